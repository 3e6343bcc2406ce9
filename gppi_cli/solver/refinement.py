"""The rules by which the GP engine refines: how large an error is, when it is small enough, and where to grow."""

import math
from dataclasses import replace

import numpy as np

from gppi_cli.gp.resolution import Level, Resolution
from gppi_cli.gp.wells import ROUNDING
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.seams import torn_axes
from gppi_cli.solver.stage import Stage

# A finer level's error is the change from the coarser one, times twice the fall of its residual, within limits.
_GAIN_LIMITS = (0.02, 1.0)
# A change this many times what the residuals promised, and this large, shows a problem that amplifies them.
_AMPLIFYING = 30
_LARGE_CHANGE = 1e-2

# A step of continuation is resolved well enough at this error.
_EASED_ACCURACY = 1e-2
# Past this size, a residual that has not halved shows a solution that is not smooth. Refinement gains little.
_ROUGH_SIZE = 700
_ROUGH_ACCURACY = 3e-4
# Two levels confirm each other within this multiple of the aim, or within an error that nobody would notice.
_CONFIRMING = 3
_UNNOTICED = 1e-5
# The basis of V grows for the sake of its band below the first size, and for detail that the residuals show below the
# second; but not past this order along an axis.
_CHEAP_SIZE, _DETAIL_SIZE, _FINEST_COST = 700, 1200, 150

# A fit that jumps at a seam would only sharpen a false spike, and ends at this error. It is looked at on so many nodes.
_TORN_ACCURACY, _TORN_NODES = 1e-2, 64

# An axis grows if it holds this share of the worst axis's error, and this share of the aim.
_SHARE_OF_WORST = 0.25
_SHARE_OF_AIM = 0.5
# If the axes that can grow hold less than this share of the error, the spec's own priors are what limits it.
_REACHABLE_SHARE = 0.1
# Factors on the number of functions, whose cube is the work: near the aim, far from it, and far but still tiny.
_FAR = 10
_GROWTH_NEAR, _GROWTH_FAR, _GROWTH_TINY = 1.7, 2.4, 3.2
TINY_SIZE = 300
_MAX_GROWTH_PER_AXIS = 1.8
# Where a whole step does not fit, these shares of it are tried; the least only if the error is still of concern.
_PARTIAL_STEPS = (1.0, 0.75, 0.5)
_LEAST_STEP = 0.3
ACCEPTABLE = 1e-3


def compared(stage: Stage, coarser: Stage | None) -> Stage:
    """The change from a coarser solution is about that one's error; this one's is less as its residual is."""
    if coarser is None or coarser.stiffening != stage.stiffening or stage.resolution.design.problem.is_fitted:
        return stage
    gain = float(np.clip(2 * stage.assessment.error / (coarser.assessment.error + 1e-300), *_GAIN_LIMITS))
    change = coarser.distance(stage)
    if change > max(_AMPLIFYING * coarser.assessment.error, _LARGE_CHANGE):
        gain = max(gain, 0.5)
    return replace(stage, estimate=max(stage.estimate, gain * change))


def is_fine_enough(stage: Stage, coarser: Stage | None, accuracy: float) -> bool:
    design, assessment = stage.resolution.design, stage.assessment
    if stage.is_eased:
        return assessment.error < _EASED_ACCURACY
    if assessment.split:
        return assessment.error < ROUNDING
    if coarser and stage.size > _ROUGH_SIZE and assessment.residual > coarser.assessment.residual / 2:
        accuracy = design.solver.accuracy or max(accuracy, _ROUGH_ACCURACY)
    if design.problem.is_fitted:
        if assessment.error < _TORN_ACCURACY and is_torn(stage):
            return True
        return assessment.error < accuracy and not _prior_is_cut(stage)
    confirmed = bool(coarser and not coarser.is_eased and stage.estimate < max(_CONFIRMING * accuracy, _UNNOTICED))
    return assessment.error < accuracy and confirmed


def next_level(stage: Stage, accuracy: float, coupled: bool, memory: float) -> tuple[Level | None, str | None]:
    """The next level, grown along the axes that hold the error; or else what that would need."""
    design, error = stage.resolution.design, stage.assessment.error
    axes = design.problem.axes
    errors = stage.assessment.by_axis * [design.is_open(axis) for axis in axes]
    if errors.max() < _REACHABLE_SHARE * error and not _prior_is_cut(stage):
        return None, "shorter scales in priors (or leave them out)"
    wanted = errors >= min(errors.max(), max(_SHARE_OF_AIM * accuracy, _SHARE_OF_WORST * errors.max()))
    if error < accuracy:
        wanted = np.array([not design.problem.inverse or design.varies("V", axis) for axis in axes])
    growth = _GROWTH_NEAR
    if error > _FAR * accuracy or _prior_is_cut(stage):
        growth = _GROWTH_TINY if stage.size < TINY_SIZE else _GROWTH_FAR
    lacked = None
    for share in _PARTIAL_STEPS + (_LEAST_STEP,) * (stage.estimate > ACCEPTABLE):
        factor = min(growth ** (share / wanted.sum()), _MAX_GROWTH_PER_AXIS)
        finer = tuple(
            math.ceil(k * factor) if grow else k for k, grow in zip(stage.resolution.level, wanted, strict=True)
        )
        lacked = Resolution(design, finer).shortage(coupled, memory)
        if lacked is None:
            return finer, None
    return None, lacked


def wants_finer_cost(conclusion: Conclusion, size: int, level: Level) -> bool:
    """Whether a fit with `size` functions asks for more, and they can be afforded."""
    limit = _DETAIL_SIZE if conclusion.misses_detail else _CHEAP_SIZE if conclusion.is_cut else 0
    return size < limit and max(level) < _FINEST_COST


def is_torn(stage: Stage) -> bool:
    problem = stage.problem
    series = stage.fields["m" if problem.game else "u"]
    return bool(
        torn_axes(problem.axes, series.on([a.uniform(_TORN_NODES // (1 if a.periodic else 4)) for a in problem.axes]))
    )


def _prior_is_cut(stage: Stage) -> bool:
    posterior = stage.posterior
    return posterior is not None and wants_finer_cost(posterior.conclusion, stage.size, stage.resolution.level)
