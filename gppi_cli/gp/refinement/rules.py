"""The rules by which the GP engine refines: its aim, how large an error is, when that is enough, and where to grow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.gp.collocation.resolution import Resolution
from gppi_cli.gp.refinement.stage import Stage
from gppi_cli.gp.refinement.support import ROUNDING
from gppi_cli.gp.strategies.strategy import Tolerance
from gppi_cli.inference.diagnostics.periodic_jumps import axes_with_jump
from gppi_cli.model.distance import distance
from gppi_cli.numerics.rounding import TINY
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.design import Design, Orders

# A finer stage's error is the change from the coarser one, times twice the fall of its residual, within limits.
_GAIN_LIMITS = (0.02, 1.0)
# A change this many times what the residuals promised, and this large, shows a problem that amplifies them.
_AMPLIFYING = 30
_LARGE_CHANGE = 1e-2
# The finer stage is then given at least this share of the change.
_AMPLIFIED_GAIN = 0.5

# A step of continuation is resolved well enough at this error.
_EASED_ACCURACY = 1e-2
# Past this size, a residual that has not halved shows a solution that is not smooth. Refinement gains little.
_ROUGH_SIZE = 700
_ROUGH_ACCURACY = 3e-4
# Two stages confirm each other within this multiple of the aim, or within an error that nobody would notice. Their
# distance covers the policy, whose error is a few times that of u.
_CONFIRMING = 10
_UNNOTICED = 3e-5

# A fit that jumps where a periodic axis closes would only sharpen a false spike, and ends at this error.
_JUMP_ACCURACY = 1e-2
# It is looked at on so many nodes along a periodic axis, and along any other.
_JUMP_NODES = 64
_OTHER_NODES = 16

# An axis grows if it holds this share of the worst axis's error, and this share of the aim.
_SHARE_OF_WORST = 0.25
_SHARE_OF_AIM = 0.5
# If the axes that can grow hold less than this share of the error, the spec's own priors are what limits it.
_REACHABLE_SHARE = 0.1
# An error is far from the aim if it is this many times as large.
_FAR = 10
# A basis is tiny, and costs next to nothing, below this size.
TINY_SIZE = 300
# Factors on the number of functions, whose cube is the work: near the aim, far from it, and far but still tiny.
_GROWTH_NEAR = 1.7
_GROWTH_FAR = 2.4
_GROWTH_TINY = 3.2
_MAX_GROWTH_PER_AXIS = 1.8
# Where a whole step does not fit, these shares of it are tried; the least only if the error is still of concern.
_PARTIAL_STEPS = (1.0, 0.75, 0.5)
_LEAST_STEP = 0.3
# An error below this is of no concern.
ACCEPTABLE = 1e-3

# The aim eases where each further digit costs much: (functions from which it holds, estimated error).
_STATIONARY = ((0, 3e-8), (1500, 3e-7), (2500, 1e-4), (3200, 2e-4))
_IN_TIME = ((0, 1e-5), (2500, 1e-4), (3200, 2e-4))
_MANY_AXES = ((0, 1e-4), (1500, 3e-4), (2500, 5e-4))
# A fit needs no more than this share of its data's standard error, within these limits.
_SHARE_OF_NOISE = 0.1
_FIT_LIMITS = (1e-6, 1e-4)

# Newton's last step leaves far less than its increment, so it may stop at a multiple of the aim, within limits.
_NEWTON_SLACK = 30
_NEWTON_LIMITS = (1e-6, 1e-3)
# Plain iteration converges linearly and must go below the aim, down to what rounding allows.
_PLAIN_MARGIN = 3
_PLAIN_LEAST = 1e-7
# A step of continuation only has to start the next.
_EASED_TOLERANCE = 1e-2
# A residual this large, at a solution, marks a kink. Digits beyond its error then mean nothing.
_KINKED_RESIDUAL = 0.1


@dataclass(frozen=True)
class Aim:
    design: Design
    data: Mapping[str, Observed]

    def accuracy(self, size: int) -> float:
        """The estimated error at which to stop refining, with `size` functions."""
        problem = self.design.problem
        if self.design.solver.accuracy:
            return self.design.solver.accuracy
        many_axes = len(problem.axes) > 2
        steps = _MANY_AXES if many_axes else _IN_TIME if problem.timed else _STATIONARY
        accuracy = max(error for start, error in steps if size >= start)
        if problem.is_fitted and not many_axes:
            noise = min(float(np.median(d.std)) / d.size / math.sqrt(len(d.values)) for d in self.data.values())
            accuracy = max(accuracy, float(np.clip(_SHARE_OF_NOISE * noise, *_FIT_LIMITS)))
        return accuracy

    def tolerance(self, size: int, is_newton: bool, viscosity_factor: float, start: Stage | None) -> Tolerance:
        if viscosity_factor > 1:
            return Tolerance(None, _EASED_TOLERANCE)
        accuracy = self.accuracy(size)
        if is_newton:
            relative = float(np.clip(_NEWTON_SLACK * accuracy, *_NEWTON_LIMITS))
        else:
            relative = max(accuracy / _PLAIN_MARGIN, _PLAIN_LEAST)
        if start and start.assessment.residual > _KINKED_RESIDUAL:
            relative = max(relative, min(start.assessment.error, _NEWTON_LIMITS[1]))
        return Tolerance(self.design.solver.tolerance, relative)


def compared(stage: Stage, coarser: Stage | None) -> Stage:
    """The change from a coarser solution is about that one's error; this one's is less as its residual is."""
    if (
        coarser is None
        or coarser.viscosity_factor != stage.viscosity_factor
        or stage.resolution.design.problem.is_fitted
    ):
        return stage
    gain = float(np.clip(2 * stage.assessment.error / (coarser.assessment.error + TINY), *_GAIN_LIMITS))
    change = distance(coarser.solution, stage.solution)
    if change > max(_AMPLIFYING * coarser.assessment.error, _LARGE_CHANGE):
        gain = max(gain, _AMPLIFIED_GAIN)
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
        if assessment.error < _JUMP_ACCURACY and has_periodic_jump(stage):
            return True
        return assessment.error < accuracy and not _prior_is_cut(stage)
    confirmed = bool(coarser and not coarser.is_eased and stage.estimate < max(_CONFIRMING * accuracy, _UNNOTICED))
    return assessment.error < accuracy and confirmed


def next_orders(stage: Stage, accuracy: float, coupled: bool, memory: float) -> tuple[Orders | None, str | None]:
    """The next orders, grown along the axes that hold the error; or else what that would need."""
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
    shares = (*_PARTIAL_STEPS, _LEAST_STEP) if stage.estimate > ACCEPTABLE else _PARTIAL_STEPS
    for share in shares:
        factor = min(growth ** (share / wanted.sum()), _MAX_GROWTH_PER_AXIS)
        finer = tuple(
            math.ceil(k * factor) if grow else k for k, grow in zip(stage.resolution.orders, wanted, strict=True)
        )
        lacked = Resolution(design, finer).shortage(coupled, memory)
        if lacked is None:
            return finer, None
    return None, lacked


def has_periodic_jump(stage: Stage) -> bool:
    problem = stage.problem
    series = stage.fields["m" if problem.game else "u"]
    nodes = [axis.uniform(_JUMP_NODES if axis.periodic else _OTHER_NODES) for axis in problem.axes]
    return bool(axes_with_jump(problem.axes, series.on(nodes)))


def _prior_is_cut(stage: Stage) -> bool:
    return stage.conclusion is not None and stage.conclusion.wants_finer_cost(stage.size, stage.resolution.orders)
