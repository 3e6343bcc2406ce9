"""Tells from the data, or from the first stages, that the GP engine will not succeed, so that it can give way early.

A problem that it may yet solve must stay with it, so each rule asks for clear evidence.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gppi_cli.data.places import empty_share, probes
from gppi_cli.engine.job import Fallback, Job
from gppi_cli.engine.margins import needed_share
from gppi_cli.gp.collocation.resolution import MAX_BASIS
from gppi_cli.gp.refinement.check_grid import is_too_narrow
from gppi_cli.gp.refinement.rules import TINY_SIZE, has_periodic_jump
from gppi_cli.gp.refinement.stage import FORWARD_LIMIT, UNDERSHOOT_LIMIT, Stage
from gppi_cli.model.features.search import described, features_of
from gppi_cli.model.games.classes import is_classic
from gppi_cli.model.margins import is_linear_quadratic, open_sides, widened
from gppi_cli.model.problem import Problem
from gppi_cli.observations.observed import Counted, Observed

# A stage says something about the last affordable one, at most a few times as large, from this size on.
_CONCLUSIVE_SIZE = 1000
# From a flat start the second step may well be the longer one. A later step that outgrows both has strayed.
_FIRST_STEPS = 2
# No problem has been seen to come down from this error, at such a size, to the limit.
_FALLBACK_ERROR = 0.4
# The trend of two stages is believed if the error is this many times the limit.
_FAR_ABOVE = 5.0
# It is too slow if it is set to end at this many times the limit.
_ENDS_ABOVE = 1.5
# Ripples this many times deeper than the limit, which a finer stage has not halved, come from a jump.
_DEEP = 3.0
# Where the engine has no earlier claim: a viscosity that is this many times larger and still does not help, and the
# size at which solving again and again on wider margins is slower than the grid.
_USELESS_FACTOR = 16.0
_MARGIN_SIZE = 1500
# On a margin of more lengths than this, few of the functions would serve the box shown.
_WIDEST_MARGIN = 4.0
# A fit is left to another method if it fails from this size on.
_FAILED_FIT_SIZE = 100
# With patience, that size is this many times as large.
_PATIENCE = 3
# It is also left if it asks for a finer cost from this size on.
_ROUGH_FIT_SIZE = 400
# Nor is it tried if this share of its data is nearly empty, or if twice that share of its start is void.
_EMPTY = 0.25
# A start is void where it lies below this share of its mean.
_VOID = 1e-4
# Data are clustered, and better fitted in terms of log m, if this share of their rows is nearly empty.
_CLUSTERED = 0.05


@dataclass
class FallbackRule:
    """`is_patient` holds for the paper's problems and for fits, where the grid engine would gain least."""

    is_patient: bool
    last: Stage | None = None

    def __call__(self, stage: Stage) -> None:
        """Raises Fallback if the stages so far show that."""
        if stage.problem.is_fitted and (reason := _hard_to_fit(stage, self.is_patient)):
            raise Fallback(reason)
        is_finer = self.last and self.last.viscosity_factor == stage.viscosity_factor and self.last.size < stage.size
        reason = None if self.is_patient else _not_worth_it(stage, self.last if is_finer else None)
        if not stage.failure and stage.size >= _CONCLUSIVE_SIZE:
            reason = reason or _too_sharp(stage) or (_too_slow(self.last, stage) if self.last and is_finer else None)
        reason = reason or _too_hard(stage)
        if reason:
            raise Fallback(reason)
        self.last = self.last if stage.failure else stage

    def watch(self, problem: Problem, size: int, increments: Sequence[float]) -> None:
        """Raises Fallback if Newton's method strays on a basis so large that a failure there would raise it too."""
        has_strayed = len(increments) > _FIRST_STEPS and increments[-1] > max(increments[:_FIRST_STEPS])
        if has_strayed and _is_failure_conclusive(problem, size):
            raise Fallback(f"with {size:,} smooth functions, the steps of Newton's method grow")


def fallback_rule(job: Job, gives_way_to: str) -> FallbackRule:
    """Raises Fallback at once if the data show that the next attempt suits them better."""
    if gives_way_to == "grid":
        _refuse_features(job.problem)
        _refuse_logarithms(job.problem)
        _refuse_empty_regions(job.problem, job.data)
        return FallbackRule(is_classic(job.problem) or job.problem.is_fitted)
    for one in job.data.values():
        # Tracks are linear in log m. Counts in the plane are mostly of empty boxes, as clustered data are anywhere.
        is_sparse = one.field != "m" or (isinstance(one, Counted) and len(job.problem.space) > 1)
        if is_sparse or empty_share(job.problem.axes, one.points, one.values) > _CLUSTERED:
            raise Fallback("the data are clustered")
    return FallbackRule(is_patient=False)


def _refuse_features(problem: Problem) -> None:
    """Raises Fallback if a formula has something too narrow for a smooth basis, or too far beyond an open side."""
    share = needed_share(problem) if open_sides(problem) and not is_linear_quadratic(problem) else 0.0
    if share > _WIDEST_MARGIN:
        raise Fallback(f"its formulas change as far as {share:g} lengths beyond an open side")
    if narrow := [one for one in features_of(widened(problem, share)).found if is_too_narrow(one, problem)]:
        raise Fallback(f"{described(narrow)} changes too sharply for a smooth basis")


def _refuse_logarithms(problem: Problem) -> None:
    """Raises Fallback if formulas read log(m) where m is bound to be all but 0, as a series then ripples below that."""
    if problem.is_fitted or not problem.reads_log_density:
        return
    starts = [one.initial_density.at(problem.space, probes(problem.space)) for one in problem.populations]
    has_void = problem.timed and any(np.mean(start < _VOID**2 * start.mean()) > _CLUSTERED for start in starts)
    if has_void or (open_sides(problem) and not problem.timed):
        raise Fallback("its formulas read the logarithm of a density whose tails a smooth basis cannot follow")


def _refuse_empty_regions(problem: Problem, data: Mapping[str, Observed]) -> None:
    """Raises Fallback before a fit on several axes whose start, or whose data, leave much of them all but empty."""
    if len(problem.axes) == 1 or not problem.is_fitted:
        return
    start = problem.populations[0].initial_density.at(problem.space, probes(problem.space))
    if (share := np.mean(start < _VOID * start.mean())) > 2 * _EMPTY:
        raise Fallback(f"the start leaves {share:.0%} of the domain empty, which a smooth density cannot follow")
    for observed in data.values():
        if observed.field == "m" and (share := empty_share(problem.axes, observed.points, observed.values)) > _EMPTY:
            raise Fallback(f"{share:.0%} of the data are all but empty, which a smooth density cannot follow")


def _hard_to_fit(stage: Stage, is_patient: bool) -> str | None:
    if stage.failure:
        is_conclusive = stage.size >= _FAILED_FIT_SIZE * (_PATIENCE if is_patient else 1)
        return f"with a smooth density, {stage.failure}" if is_conclusive else None
    if is_patient:
        return None
    if has_periodic_jump(stage):
        return "the data jump where a periodic axis closes, which a smooth basis cannot follow"
    conclusion = stage.conclusion
    is_rough = conclusion and (conclusion.misses_detail or conclusion.is_cut) and stage.size >= _ROUGH_FIT_SIZE
    return f"the data ask for more than {stage.size:,} smooth functions" if is_rough else None


def _is_failure_conclusive(problem: Problem, size: int) -> bool:
    is_dear_game = problem.game and (len(problem.axes) > 2 or problem.reads_log_density)
    return is_dear_game and not problem.is_fitted and size >= _CONCLUSIVE_SIZE


def _outgrows_basis(stage: Stage) -> bool:
    """Whether a step of continuation shows that the true viscosity needs more functions than there can be.

    The finest feature shrinks in step with the viscosity, along every axis.
    """
    return stage.is_eased and stage.size * stage.viscosity_factor ** len(stage.problem.space) > MAX_BASIS


def _too_hard(stage: Stage) -> str | None:
    """Continuation is dear, and is not worth it for a game that will need more functions than there can be."""
    problem = stage.resolution.design.problem
    if problem.is_fitted or not problem.game:
        return None
    if stage.failure:
        is_conclusive = _is_failure_conclusive(problem, stage.size)
        return f"with {stage.size:,} smooth functions, {stage.failure}" if is_conclusive else None
    if _outgrows_basis(stage) and stage.assessment.error > _FAR_ABOVE * FORWARD_LIMIT:
        return f"{stage.size:,} smooth functions are too few even at {stage.viscosity_factor:.2g} times the viscosity"
    return None


def _too_sharp(stage: Stage) -> str | None:
    if stage.assessment.error > _FALLBACK_ERROR:
        return f"{stage.size:,} smooth functions still leave an error of {stage.assessment.error:.0%}"
    if _outgrows_basis(stage):
        return f"a smooth basis needs {stage.size:,} functions even at {stage.viscosity_factor:.2g} times the viscosity"
    return None


def _too_slow(coarser: Stage, stage: Stage) -> str | None:
    before, now = coarser.assessment, stage.assessment
    if now.undershoot > max(_DEEP * UNDERSHOOT_LIMIT, before.undershoot / 2):
        return f"a smooth density ripples down to {now.least_density:.2g}, and more functions do not mend that"
    power = math.log(before.error / now.error) / math.log(stage.size / coarser.size)
    final = now.error * (stage.size / MAX_BASIS) ** max(power, 0.0)
    is_believed = not stage.is_eased and power > 0 and now.error > _FAR_ABOVE * FORWARD_LIMIT
    if is_believed and final > _ENDS_ABOVE * FORWARD_LIMIT:
        return f"the error of a smooth basis is {now.error:.1e} at {stage.size:,} functions, and falls too slowly"
    return None


def _not_worth_it(stage: Stage, coarser: Stage | None) -> str | None:
    """Each wider margin is harder than the last and is solved from the start, so whatever is slow would be repeated."""
    problem, error = stage.resolution.design.problem, stage.assessment.error
    has_margin = problem.axes != problem.shown
    is_repeated = has_margin and not problem.is_fitted  # a fit has its own patience with small stages
    if stage.failure and (is_repeated or stage.viscosity_factor >= _USELESS_FACTOR or stage.size >= _CONCLUSIVE_SIZE):
        return f"with a smooth basis, {stage.failure}"
    if has_margin and stage.size > _MARGIN_SIZE:
        return f"a smooth basis needs {stage.size:,} functions for each margin beyond the open sides"
    is_stuck = coarser and stage.size >= TINY_SIZE and error > max(_FALLBACK_ERROR, coarser.assessment.error / 2)
    if is_repeated and is_stuck:
        return f"{stage.size:,} smooth functions leave an error of {error:.0%}, and fewer did about as well"
    return None
