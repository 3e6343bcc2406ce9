"""Refinement of the sparse basis: solve, follow the policy, and add functions and sites where that shows a need."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.engine.job import INFINITE_VALUE, OUT_OF_ITERATIONS, Iterate, Job
from gppi_cli.errors import InputError
from gppi_cli.gp.sparse import sizes
from gppi_cli.gp.sparse.basis import SparseBasis
from gppi_cli.gp.sparse.collocation import Collocation, Iteration, iterate_policy
from gppi_cli.gp.sparse.estimate import Estimate, estimate
from gppi_cli.gp.sparse.growth import first_basis, grown
from gppi_cli.gp.sparse.paths import is_quadratic
from gppi_cli.gp.sparse.sites import explored, in_box, reach_of, sites_for
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.gp.sparse.start import Projected
from gppi_cli.numerics.axes import at_times
from gppi_cli.numerics.iteration.refinement import refine
from gppi_cli.numerics.machine import threads_for
from gppi_cli.numerics.points import Sites, stream

# If the first policy is unstable, it is sought on boxes of these relative sizes in turn: on a wider one the growth of
# the costs outweighs a hump, and a narrow one gives the linearisation at the centre.
_OTHER_SCALES = (2.0, 0.25, 4.0)
# A policy counts as unstable if agents run off, or if the estimate exceeds this.
_UNSTABLE_ERROR = 20.0
# A basis grows by this factor, and by at least so many functions.
_GROWTH = 1.7
_LEAST_GROWTH = 120
# Its sites grow by at least this factor.
_MORE_SITES = 1.4
# Unless the spec states an accuracy, refinement goes on toward this one for as long as that is cheap.
_AIM = 1e-3
# It is cheap up to this size, without time and with it.
_CHEAP_SIZE = {False: 1500, True: 2000}
# From this size on, the fall of the error is extrapolated to all the functions that are allowed.
_TREND_SIZE = 600
# Its rate is that over the last so many stages.
_TREND_STAGES = 3
# Refinement gives up if the error would then still be so many times too large.
_OUT_OF_REACH = 2.0
# It also does if so many stages have not lowered the error by the factor `_GAIN`.
_PATIENCE = 4
_GAIN = 0.6
_MOST_STAGES = 16
# A stage whose typical gap is within this factor of the least is built on.
_AS_GOOD = 2.0
# The tolerance of the policy is this multiple of the error that is aimed at, which is of second order in it.
_OF_POLICY = 10.0
# It is this where the first basis is exact.
_EXACT = 1e-11
# The most steps of the policy at one stage, without time and with it. The sites are those of the stage before, and
# with time later policies soon lead away from them.
_MOST_ITERATIONS = {False: 12, True: 6}


@dataclass(frozen=True, eq=False)
class Stage:
    """It holds the `sites` and not their tables, which are large. One that has a `failure` has no estimate."""

    solution: SparseSolution
    sites: Sites
    found: Estimate | None
    failure: str | None = None
    #: Whether its u stayed finite over the whole horizon.
    is_whole: bool = True

    @property
    def is_unstable(self) -> bool:
        if not (self.found and self.is_whole):
            return True
        return not self.error < _UNSTABLE_ERROR or bool(self.found.walk.has_run_off.any())

    @property
    def error(self) -> float:
        return self.found.error if self.found else math.inf

    @property
    def typical(self) -> float:
        return self.found.typical if self.found else math.inf

    @property
    def size(self) -> int:
        return self.solution.basis.size


class Stages:
    """`all` are those so far, of which the answer is the `best`. `lacked` says what ended refinement early."""

    def __init__(self, job: Job, strategy: str, small: int | None = None) -> None:
        """It ends before a basis of more than `small` functions, but for the first that it iterates on."""
        self.job, self.problem, self.solver, self.strategy = job, job.problem, job.settings.solver, strategy
        self.accuracy = self.solver.accuracy or sizes.ACCURACY
        self.aim = self.solver.accuracy or _AIM
        self.most, self.limited_by = sizes.most_functions(job.settings)
        self.small = small or math.inf
        self.random = stream(job.settings.seed, "sparse basis")
        self.is_exact = is_quadratic(self.problem)
        self.all: list[Stage] = []
        self.lacked: str | None = None
        self._iterations = self._sites = 0

    @property
    def best(self) -> Stage:
        return min(self.all, key=lambda stage: (stage.error, bool(stage.failure)))

    @property
    def _base(self) -> Stage:
        """The last that is about as good as the best, since an estimate is partly chance."""
        least = min(stage.typical for stage in self.all)
        return next(stage for stage in reversed(self.all) if stage.found and stage.typical <= _AS_GOOD * least)

    @np.errstate(all="ignore")
    def solve(self) -> None:
        """Raises InputError if the value is surely infinite."""
        tried = [self._first(1.0)]
        for scale in () if self.is_exact else _OTHER_SCALES:
            if tried[-1].is_unstable:
                tried.append(self._first(scale))
        self._keep(min(tried, key=lambda stage: (stage.is_unstable, stage.error)))
        if self.best.found:
            self.lacked = refine(self.best, self._finer, self._refined, lambda _: False)[1]
        # The least of several estimates may be so by chance, so one that a later stage did not beat is made again.
        confirmed = [self.all[-1]]
        while (best := self.best) not in confirmed and best.error <= self.accuracy:
            confirmed.append(max(best, self._assessed(best.solution, best.sites), key=lambda one: one.error))
            self.all[self.all.index(best)] = confirmed[-1]

    def _first(self, scale: float) -> Stage:
        """In the first basis, on a box that is `scale` times that of the open axes."""
        problem = self.problem
        basis = first_basis(self.problem)
        middles = np.concatenate([axis.centres(1) for axis in problem.space])
        places = in_box(problem.space, sizes.site_count(basis.size), self.random)
        places = middles + (places - middles) * [1.0 if axis.periodic else scale for axis in problem.space]
        points = at_times(problem.timed, problem.axes[0].centres(len(places)), places)
        sites = Sites(points, np.full(len(places), 1 / len(places)))
        self.job.journal.progress(f"finding a first policy, {basis.size} functions")
        try:
            with threads_for(0):
                projected = Projected(problem, basis, places)
                solution, is_whole = projected.marched(self.is_exact) if problem.timed else projected.limit()
                solution = self._exact(solution, sites, is_whole) if self.is_exact else solution
                return replace(self._assessed(solution, sites), is_whole=is_whole)
        except FloatingPointError as error:
            return Stage(SparseSolution(problem, basis, np.zeros(basis.size)), sites, None, str(error))

    def _exact(self, first: SparseSolution, sites: Sites, is_whole: bool) -> SparseSolution:
        """A quadratic u. With time it is exact already, and counts as one step from rest; a limit is still rough."""
        c = Collocation(self.problem, first.basis, sites)
        if not self.problem.timed:
            if not is_whole:
                raise InputError(INFINITE_VALUE)
            return self._iterated(c, first)
        if not is_whole:
            raise FloatingPointError("u grows without bound before t = 0, or the horizon is too long")
        self._record(c, float(np.linalg.norm(c.row_weights[:, None] * first.controls(0, sites.points))), 1.0)
        return first

    def _keep(self, stage: Stage) -> Stage:
        self.all.append(stage)
        self.job.journal.latest = self.best.solution
        return stage

    def _finer(self, last: Stage) -> tuple[int | None, str | None]:
        """The size of the next basis; or None, with what ends refinement early if anything does."""
        best, base = self.best, self._base
        size = min(max(round(_GROWTH * base.size), base.size + _LEAST_GROWTH), self.most)
        if len(self.all) == 1 and not self.is_exact and base.size < self.most:
            return size, None  # the first policy has seen only the box
        is_worth_more = size <= _CHEAP_SIZE[self.problem.timed] and last is base
        if best.error <= (self.aim if is_worth_more else self.accuracy):
            return None, None
        if size > self.small:
            return None, f"so rough a problem gets {self.small} functions unless solver.max_basis is set"
        if self._iterations >= self.solver.max_iterations:
            return None, OUT_OF_ITERATIONS
        if size <= base.size:
            return None, f"more than {base.size:,} functions would pass the limit set by {self.limited_by}"
        now, earlier = (
            min((one.typical for one in part), default=math.inf) for part in (self.all, self.all[:-_PATIENCE])
        )
        if self.is_exact or now > _GAIN * earlier or len(self.all) >= _MOST_STAGES:
            return None, last.failure or "more functions do not lower it"
        if base.size >= _TREND_SIZE and self._foreseen() > _OUT_OF_REACH * self.accuracy:
            return None, f"it falls too slowly to get there with {self.most:,} functions"
        return size, None

    def _foreseen(self) -> float:
        """The error with the most functions, by a power law through the last stages."""
        if len(self.all) < _TREND_STAGES:
            return 0.0
        earlier = self.all[-_TREND_STAGES]
        error = self.best.error
        size = self._base.size
        rate = np.log(earlier.error / error) / np.log(max(size / earlier.size, _GROWTH))
        return float(error * (size / self.most) ** rate)

    def _refined(self, size: int, last: Stage) -> Stage:
        """Where a stage adds few functions, the next still has more sites, which let it tell more from chance."""
        self._sites = max(sizes.site_count(size), min(round(_MORE_SITES * self._sites), sizes.site_count(self.most)))
        problem, base, count = self.problem, self._base, self._sites
        assert base.found
        sites = sites_for(problem, explored(base.solution, base.found.walk, count, self.random), count, self.random)
        basis = SparseBasis(problem.axes, base.solution.basis.numbers, reach_of(problem, sites))
        try:
            with threads_for(size**2):
                basis = grown(Collocation(problem, basis, sites), base.solution, size, self.random)
                solution = self._iterated(Collocation(problem, basis, sites), base.solution)
                return self._keep(self._assessed(solution, sites))
        except FloatingPointError as error:
            return self._keep(replace(base, found=None, failure=str(error)))

    def _assessed(self, solution: SparseSolution, sites: Sites) -> Stage:
        self.job.journal.progress(f"following the policy, {solution.basis.size} functions")
        affordable = known.walk.affordable if self.all and (known := self.best.found) else 0
        return Stage(solution, sites, estimate(solution, self.random, affordable))

    def _iterated(self, c: Collocation, start: SparseSolution) -> SparseSolution:
        solver = self.solver
        left = self.solver.max_iterations - self._iterations
        relaxation = solver.relaxation if self.strategy == "gppi" else None
        limit = min(left, math.ceil(_MOST_ITERATIONS[self.problem.timed] / (relaxation or 1.0)))
        rule = Iteration(_EXACT if self.is_exact else _OF_POLICY * self.aim, limit, solver.tolerance, relaxation)
        return iterate_policy(c, start, rule, lambda _, *step: self._record(c, *step))

    def _record(self, c: Collocation, increment: float, length: float) -> None:
        self._iterations += 1
        self.job.journal.add(Iterate(increment, length, c.basis.size), f"{c.basis.size} functions", "policy increment")
