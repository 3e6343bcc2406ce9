"""Refinement of the sparse basis: solve, follow the policy, and add functions and sites where that shows a need."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.engine.job import INFINITE_VALUE, OUT_OF_ITERATIONS, Iterate, Job
from gppi_cli.errors import InputError
from gppi_cli.gp.sparse import sizes
from gppi_cli.gp.sparse.basis import SparseBasis
from gppi_cli.gp.sparse.collocation import Collocation, Iteration, iterate_policy, long_horizon_limit, march
from gppi_cli.gp.sparse.estimate import Estimate, estimate
from gppi_cli.gp.sparse.growth import first_basis, grown
from gppi_cli.gp.sparse.paths import is_quadratic
from gppi_cli.gp.sparse.sites import explored, reach_of, sites_for
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.machine import threads_for
from gppi_cli.numerics.points import Sites, stream
from gppi_cli.numerics.refinement import refine

# If the first policy leads astray, it is sought on boxes of these relative sizes in turn: on a wider one the growth of
# the costs outweighs a hump, and a narrow one gives the linearisation at the centre.
_OTHER_SCALES = (2.0, 0.25, 4.0)
# A basis grows by this factor, and by at least so many functions.
_GROWTH, _LEAST_GROWTH = 1.7, 120
# Unless the spec states an accuracy, refinement goes on toward this one for as long as the basis is this small.
_AIM, _CHEAP_SIZE = 1e-3, 1500
# From this size on it gives up if the error, at the rate of the last so many stages, would still be so many times too
# large with all the functions that are allowed.
_TELLING_SIZE, _TELLING_STAGES, _HOPELESS = 600, 3, 2.0
# A stage whose error is within this factor of the least is built on.
_AS_GOOD = 2.0
# It also does if so many stages have not lowered the error by this factor, and after so many in all.
_PATIENCE, _GAIN, _MOST_STAGES = 4, 0.6, 16
# The tolerances of the policy and of the steps in time, as shares of the error that is aimed at; and both where the
# first basis is exact.
_OF_POLICY, _OF_STEPS, _EXACT = 10.0, 0.1, 1e-11
# The steps of the policy at one stage. One that has not settled by then is judged as it stands.
_MOST_ITERATIONS = 12
# The most steps in time. A stage that needs so many times those of the last, or of a few, has become unstable.
MOST_STEPS, _MORE_STEPS, _FEW_STEPS = 3000, 5, 8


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
    def is_astray(self) -> bool:
        return not (self.found and self.is_whole) or bool(self.found and self.found.walk.has_run_off.any())

    @property
    def error(self) -> float:
        return self.found.error if self.found else math.inf

    @property
    def size(self) -> int:
        return self.solution.basis.size


class Stages:
    """`all` are those so far, of which the answer is the `best`. `lacked` says what ended refinement early."""

    def __init__(self, job: Job, strategy: str, most: int | None = None) -> None:
        self.job, self.problem, self.solver, self.strategy = job, job.problem, job.settings.solver, strategy
        self.accuracy, self.aim = self.solver.accuracy or sizes.ACCURACY, self.solver.accuracy or _AIM
        self.most, self.limited_by = sizes.most_functions(self.problem, job.settings)
        self.most, self.random = min(self.most, most or self.most), stream(job.settings.seed, "sparse basis")
        self.is_exact = is_quadratic(self.problem)
        self.all: list[Stage] = []
        self.lacked: str | None = None
        self._iterations, self._most_steps = 0, MOST_STEPS

    @property
    def best(self) -> Stage:
        return min(self.all, key=lambda stage: (stage.error, bool(stage.failure)))

    @property
    def _base(self) -> Stage:
        """The last that is about as good as the best, since an estimate is partly luck."""
        return next(stage for stage in reversed(self.all) if stage.error <= _AS_GOOD * self.best.error)

    @np.errstate(all="ignore")
    def solve(self) -> None:
        """Raises InputError if the value is surely infinite."""
        tried = [self._first(1.0)]
        for scale in () if self.is_exact else _OTHER_SCALES:
            if tried[-1].is_astray:
                tried.append(self._first(scale))
        self._keep(min(tried, key=lambda stage: (stage.is_astray, stage.error)))
        if self.best.found:
            self.lacked = refine(self.best, self._finer, self._refined, lambda _: False)[1]
        # The least of several estimates may be so by luck, so one that a later stage did not beat is made again.
        confirmed = [self.all[-1]]
        while (best := self.best) not in confirmed and best.error <= self.accuracy:
            confirmed.append(max(best, self._assessed(best.solution, best.sites), key=lambda one: one.error))
            self.all[self.all.index(best)] = confirmed[-1]

    def _first(self, scale: float) -> Stage:
        """In the first basis, at sites in a box that is `scale` times that of the open axes."""
        space, basis = self.problem.space, first_basis(self.problem)
        sites, middles = self._sites(None, basis.size), np.concatenate([axis.centres(1) for axis in space])
        points = middles + (sites.points - middles) * [1.0 if axis.periodic else scale for axis in space]
        c = Collocation(self.problem, basis, replace(sites, points=points))
        try:
            with threads_for(0):
                solution, is_whole = self._marched(c) if self.problem.timed else self._at_limit(c)
                return replace(self._assessed(solution, c.sites), is_whole=is_whole)
        except FloatingPointError as error:
            return Stage(c.stationary(np.zeros(basis.size)), c.sites, None, str(error))

    def _at_limit(self, c: Collocation) -> tuple[SparseSolution, bool]:
        """Unless u is quadratic, an iteration at sites in the box alone would leave the root that stabilises."""
        weights, is_bounded = long_horizon_limit(c)
        if self.is_exact and not is_bounded:
            raise InputError(INFINITE_VALUE)
        return self._iterated(c, weights) if self.is_exact else c.stationary(weights), is_bounded

    def _keep(self, stage: Stage) -> Stage:
        self.all.append(stage)
        self.job.journal.latest = self.best.solution
        return stage

    def _sites(self, stage: Stage | None, size: int) -> Sites:
        count = sizes.site_count(self.problem, size)
        walk = explored(stage.solution, stage.found.walk, count, self.random) if stage and stage.found else None
        return sites_for(self.problem.space, walk, count, self.random)

    def _finer(self, last: Stage) -> tuple[int | None, str | None]:
        best, base = self.best, self._base
        size = min(max(round(_GROWTH * base.size), base.size + _LEAST_GROWTH), self.most)
        if best.error <= self.aim or (best.error <= self.accuracy and (size > _CHEAP_SIZE or last is not base)):
            return None, None
        if self._iterations >= self.solver.max_iterations:
            return None, OUT_OF_ITERATIONS
        if size <= base.size:
            return None, f"more than {base.size:,} functions would pass the limit set by {self.limited_by}"
        earlier = min((stage.error for stage in self.all[:-_PATIENCE]), default=math.inf)
        if self.is_exact or best.error > _GAIN * earlier or len(self.all) >= _MOST_STAGES:
            return None, last.failure or "more functions do not lower it"
        if base.size >= _TELLING_SIZE and self._foreseen() > _HOPELESS * self.accuracy:
            return None, f"it falls too slowly to get there with {self.most:,} functions"
        return size, None

    def _foreseen(self) -> float:
        """The error with the most functions, by a power law through the last stages."""
        if len(self.all) < _TELLING_STAGES:
            return 0.0
        earlier, error, size = self.all[-_TELLING_STAGES], self.best.error, self._base.size
        rate = np.log(earlier.error / error) / np.log(max(size / earlier.size, _GROWTH))
        return float(error * (size / self.most) ** rate)

    def _refined(self, size: int, last: Stage) -> Stage:
        """At the sites of the last stage even if it is not built on: if its policy led astray, they show where."""
        base = self._base
        sites = self._sites(last if last.found else base, size)
        try:
            with threads_for(size**2):
                basis = SparseBasis(self.problem.space, base.solution.basis.numbers, reach_of(self.problem, sites))
                basis = grown(Collocation(self.problem, basis, sites), base.solution, size, self.random)
                c = Collocation(self.problem, basis, sites)
                solution = self._marched(c)[0] if self.problem.timed else self._iterated(c, c.weights_of(base.solution))
                return self._keep(self._assessed(solution, sites))
        except FloatingPointError as error:
            return self._keep(replace(base, found=None, failure=str(error)))

    def _assessed(self, solution: SparseSolution, sites: Sites) -> Stage:
        self.job.journal.progress(f"following the policy, {solution.basis.size} functions")
        affordable = known.walk.affordable if self.all and (known := self.best.found) else 0
        return Stage(solution, sites, estimate(solution, self.random, affordable))

    def _marched(self, c: Collocation) -> tuple[SparseSolution, bool]:
        """And whether it came all the way. The history has one entry for it, with the change of the policy from the stage before."""
        journal, size = self.job.journal, f"{c.basis.size} functions"
        tolerance = _EXACT if self.is_exact else _OF_STEPS * self.aim
        times: list[float] = []

        def progress(time: float) -> None:
            times.append(time)
            journal.progress(f"{size}, t = {time:.3g}")

        solution, reached = march(c, tolerance, self._most_steps, progress)
        if reached and self.is_exact:
            raise FloatingPointError(f"u grows without bound near t = {reached:.3g}, or the horizon is too long")
        self._most_steps = min(MOST_STEPS, _MORE_STEPS * max(len(times), _FEW_STEPS))
        points = np.column_stack([np.zeros(len(c.sites)), c.sites.points])
        change = solution.controls(0, points) - (self.best.solution.controls(0, points) if self.all else 0.0)
        self._record(c, float(np.linalg.norm(c.row_weights[:, None] * change)), 1.0)
        return solution, not reached

    def _iterated(self, c: Collocation, start: Array) -> SparseSolution:
        solver, left = self.solver, self.solver.max_iterations - self._iterations
        relaxation = solver.relaxation if self.strategy == "gppi" else None
        limit = min(left, math.ceil(_MOST_ITERATIONS / (relaxation or 1.0)))
        rule = Iteration(_EXACT if self.is_exact else _OF_POLICY * self.aim, limit, solver.tolerance, relaxation)
        return c.stationary(iterate_policy(c, start, rule, lambda _, *step: self._record(c, *step)))

    def _record(self, c: Collocation, increment: float, length: float) -> None:
        self._iterations += 1
        self.job.journal.add(Iterate(increment, length, c.basis.size), f"{c.basis.size} functions", "policy increment")
