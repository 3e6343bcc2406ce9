"""The viscosity that steps show, once their drift, their length and the errors of their positions are allowed for.

Along each axis, Fisher's scoring finds three numbers: a factor on the pilot's viscosity, one on its drift, and the
variance of the errors. The second is there so that only the shape of the pilot's drift matters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import Damping, Direction, Trial, newton
from gppi_cli.observations.motion import Motion
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.steps import Steps, group_means, scatter
from gppi_cli.observations.tracks.innovations import LONGEST_EXPOSURE, Innovations, innovations
from gppi_cli.observations.tracks.region import REACH, Region
from gppi_cli.observations.tracks.transition import Moments, Transitions

# The viscosity is far smoother than the drift, and its errors are Gaussian only for many steps to a box.
_STEPS_PER_BOX, _MOST_BOXES = 400, 64
# It takes this many steps along an axis to show its viscosity, and as many pairs of successive ones for an error.
_ENOUGH = 10
# Steps beside a wall can be spared if this share is clear of it.
_MOST_CLEAR = 0.6
# The briefest steps, which show the errors best, are this share of all.
_BRIEF = 0.1
# They may be all error, as in a burst of fixes, so its variance starts at this share of theirs.
_FIRST_ERROR = 0.1
# The parameters are the logarithms of the two factors, and the variance of the errors in units of a short step's. These
# are the steps of their differences, which lie above the noise of the backward equation's solver.
_DIFFERENCES = np.array([1e-2, 1e-2, 1e-4])
# The precisions of their priors around the start. That of the drift matters where the pilot has next to none.
_PRECISIONS = np.array([1e-2, 1.0, 1e-4])
# Steps that are short enough to use hide no more of the viscosity than this, and a drift is within such a factor.
_HIGHEST = np.array([[np.log(6.0)], [np.log(20.0)], [np.inf]])
# The scores of this many steps are taken together, as one bad fix spoils its neighbours too.
_STEPS_PER_SCORE = 8
# Errors of position bias the viscosity by about these shares of their variance over a step's, for each step beside a
# wall that is used, and each that only the filter takes. They were measured on walks between walls.
_WALL_BIASES = 0.5, 0.08
# For each jump that is found, others are too short to tell. They add about this many steps' variance.
_HIDDEN_JUMPS = 1.5
# No logarithm moves further in a step than the first figure. Scoring ends with a step below the second, in standard
# errors.
_LONGEST_MOVE, _SETTLED, _MOST_STEPS, _DAMPING = 1.0, 0.3, 25, Damping(halvings=6, sufficient=0.05)


@dataclass(frozen=True)
class Camera:
    """How positions were measured. `errors` has the standard deviation for each row, unless it is to be estimated.

    `exposure` is the time over which each is averaged, and `wild_share` that of the rows at which jumps were found.
    """

    errors: Array | None
    exposure: float
    wild_share: float


@dataclass(frozen=True)
class Diffusion:
    """By space axis: the `factors` on the pilot's viscosity, and the variance of a position's error.

    `smearing` is that variance less what an exposure takes from it. `innovations` (steps, space axes) are in standard
    deviations, and NaN where a step was not used.
    """

    rows: Motion
    factors: Array
    errors: Array
    error_stds: Array
    smearing: Array
    innovations: Array


@dataclass(frozen=True)
class _Setting:
    """All that stays the same from one iterate to the next. The filter takes every step, but not each `is_used`,
    and not each of those `is_clear` of the walls.

    `first` are the factors on the pilot that the search starts from, and `units` those of the errors' variances.
    """

    steps: Steps
    camera: Camera
    transitions: Transitions
    first: Array
    units: Array
    is_used: Array
    is_clear: Array
    #: The steps less a rough drift, where there is no pilot to give a better one.
    residuals: Array | None

    @cached_property
    def finds_errors(self) -> Array:
        pairs = np.sum(self.is_used & np.roll(self.steps.is_followed, 1)[:, None], axis=0)
        return np.asarray((pairs >= _ENOUGH) & (self.camera.errors is None))

    def viscosities(self, moments: Moments) -> Array:
        """Along each axis, what the variances of the steps that are used would mean without a drift."""
        durations = self.steps.durations @ self.is_used
        return np.asarray(np.sum(moments.variances * self.is_used, axis=0) / (2 * durations))

    def innovations(self, moments: Moments, errors: Array) -> list[Innovations]:
        found, steps, stated = [], self.steps, self.camera.errors
        residuals = steps.moves - moments.means if self.residuals is None else self.residuals
        for axis, error in enumerate(self.units * errors):
            at_ends = np.full((2, 1), max(error, 0)) if stated is None else stated[[steps.firsts, steps.lasts]] ** 2
            # A negative variance is blur that was not stated. As such it shrinks with the steps beside a wall.
            exposure = self.camera.exposure + 3 * max(-error, 0) / self.viscosities(moments)[axis]
            own = residuals[:, axis], moments.variances[:, axis], moments.gains[:, axis]
            every = innovations(steps, *own, at_ends, exposure)
            found.append(every.only(self.is_used[:, axis]))
        return found


@dataclass(frozen=True)
class _Iterate:
    """`parameters` is (3, space axes). The axes are taken one by one, though they share each solve of the moments."""

    setting: _Setting
    parameters: Array

    @property
    def factors(self) -> Array:
        """(2, space axes): on the viscosity, and on the drift."""
        return np.asarray(self.setting.first * np.exp(self.parameters[:2]))

    @cached_property
    def moments(self) -> Moments:
        return self.setting.transitions.moments(*self.factors)

    @cached_property
    def innovations(self) -> list[Innovations]:
        return self.setting.innovations(self.moments, self.parameters[2])

    @property
    def deviance(self) -> float:
        return sum(one.deviance for one in self.innovations) + float(np.sum(_PRECISIONS @ self.parameters**2))

    @cached_property
    def regressions(self) -> list[tuple[Array, Array]]:
        """The matrix and the target for each axis."""
        shifts = np.diag(_DIFFERENCES)[:2, :, None]
        others = [_Iterate(self.setting, self.parameters + shift).innovations for shift in shifts]
        others.append(
            self.setting.innovations(self.moments, self.parameters[2] + _DIFFERENCES[2] * self.setting.finds_errors)
        )
        return [own.rows(moved, _DIFFERENCES) for own, *moved in zip(self.innovations, *others, strict=True)]

    @cached_property
    def informations(self) -> Array:
        """(space axes, 3, 3)."""
        return np.array([matrix.T @ matrix + np.diag(_PRECISIONS) for matrix, _ in self.regressions])

    @property
    def stds(self) -> Array:
        """(3, space axes). Where steps are not quite normal, Huber's sandwich is the larger, and is taken."""
        found = []
        for (matrix, target), inverse in zip(self.regressions, np.linalg.inv(self.informations), strict=True):
            scores = (matrix * target[:, None]).reshape(2, -1, 3).sum(axis=0)
            moves = np.add.reduceat(scores, np.arange(0, len(scores), _STEPS_PER_SCORE)) @ inverse
            found.append(np.maximum(np.diag(inverse), np.sum(moves**2, axis=0)))
        # Where scoring has stalled short of the optimum, the rest of the way counts as an error too.
        return np.sqrt(np.array(found) + [self._step(axis) ** 2 for axis in range(len(found))]).T

    def _step(self, axis: int) -> Array:
        """If the errors would fall below what blur can explain, they stop there."""
        (matrix, target), information, here = self.regressions[axis], self.informations[axis], self.parameters[:, axis]
        score = matrix.T @ target - _PRECISIONS * here
        step = np.linalg.solve(information, score)
        setting = self.setting
        unstated = LONGEST_EXPOSURE * np.quantile(setting.steps.durations, _BRIEF) - setting.camera.exposure
        least = -setting.viscosities(self.moments)[axis] * max(unstated, 0) / 3 / setting.units[axis]
        if here[2] + step[2] < least:
            step[2] = least - here[2]
            step[:2] = np.linalg.solve(information[:2, :2], score[:2] - information[:2, 2] * step[2])
        return np.asarray(step / max(1.0, np.abs(step[:2]).max() / _LONGEST_MOVE))

    def direction(self) -> "Direction[_Iterate]":
        step = np.array([self._step(axis) for axis in range(len(self.informations))])
        size = float(np.einsum("ai,aij,aj", step, self.informations, step))

        def trial(length: float) -> Trial[_Iterate]:
            there = _Iterate(self.setting, np.minimum(self.parameters + length * step.T, _HIGHEST))
            return Trial(there, size**0.5, size < _SETTLED**2, size + there.deviance - self.deviance)

        return Direction(trial, size)


def diffusion_of(region: Region, steps: Steps, camera: Camera, pilot: Pilot) -> Diffusion | None:
    """None if too few steps are clear of all edges, or no viscosity explains them."""
    if not steps.moves.any(axis=0).all():
        return None
    spans = 2 * pilot.viscosity(steps.starts) * steps.durations[:, None]
    first = np.sum(steps.moves**2, axis=0) / spans.sum(axis=0)
    spreads, is_brief = np.sqrt(first * spans), steps.durations <= np.quantile(steps.durations, _BRIEF)
    units = np.maximum(np.mean(steps.moves[is_brief] ** 2, axis=0), np.min(spreads**2, axis=0))
    transitions, reach = Transitions(region, steps, spreads, pilot), REACH * np.maximum(spreads, np.sqrt(units))
    # A wall bends the mean of a step too sharply for errors to be filtered beside it. So such steps are used only if
    # the steps are so long that most would be lost.
    is_clear, is_resolved = (
        region.is_clear(steps.starts, reach, own) for own in (reach, transitions.of_walls(spreads))
    )
    is_used = np.where(is_clear.mean(axis=0) > _MOST_CLEAR, is_clear, is_resolved)
    if is_used.sum(axis=0).min() < _ENOUGH:
        return None
    residuals = None if pilot.motion else scatter(region.problem, steps)
    setting = _Setting(steps, camera, transitions, first, units, is_used, is_clear, residuals)
    start = _Iterate(setting, np.outer([0.0, 0.0, _FIRST_ERROR], setting.finds_errors))
    root = newton(_Iterate.direction, start, _DAMPING, _MOST_STEPS)
    if not np.isfinite(root.error) or (root.iterate.parameters[0] >= _HIGHEST[0]).any():
        return None
    return _diffusion(region, root.iterate, pilot)


def _diffusion(region: Region, found: _Iterate, pilot: Pilot) -> Diffusion:
    setting, factors = found.setting, found.factors[0]
    steps, camera, stds = setting.steps, setting.camera, found.stds
    errors = setting.units * found.parameters[2] + (0.0 if camera.errors is None else np.mean(camera.errors**2))
    variances = found.moments.variances.mean(axis=0)
    smearing = errors - setting.viscosities(found.moments) * camera.exposure / 3
    biases = np.mean(~setting.is_clear * np.where(setting.is_used, *_WALL_BIASES), axis=0) * smearing / variances
    stds[0] = np.sqrt(stds[0] ** 2 + biases**2 + (_HIDDEN_JUMPS * camera.wild_share) ** 2)
    standardised, parts = np.full(steps.moves.shape, np.nan), []
    for axis, is_used in enumerate(setting.is_used.T):
        standardised[is_used, axis] = found.innovations[axis].standardised
        points, ratios, shares = _in_boxes(region, steps.only(is_used), *found.regressions[axis])
        level = factors[axis] * pilot.viscosity(points)[:, axis]
        parts.append(np.column_stack([points, level * ratios, level * stds[0, axis] / shares**0.5, 0 * level + axis]))
    *coordinates, values, std, components = np.concatenate(parts).T
    points = np.column_stack(coordinates)
    rows = Motion("viscosity", points, 0 * points, values, std, "fixed", std, components=components.astype(int))
    return Diffusion(rows, factors, errors, setting.units * stds[2] * setting.finds_errors, smearing, standardised)


def _in_boxes(region: Region, steps: Steps, matrix: Array, target: Array) -> tuple[Array, Array, Array]:
    """For each box: its centre, its viscosity over that of all by one step of scoring, and its share of the weight."""
    boxes = steps.boxes(region.problem, min(_MOST_BOXES, len(steps) / _STEPS_PER_BOX))
    slopes, excess = matrix[len(steps) :, 0], target[len(steps) :]
    weights = slopes**2 + np.finfo(float).tiny
    means = group_means(boxes, np.column_stack([steps.starts, slopes * excess / weights]), weights)
    shares = np.bincount(boxes, weights) / weights.sum()
    return means[:, :-1], 1 + means[:, -1] - shares @ means[:, -1], shares
