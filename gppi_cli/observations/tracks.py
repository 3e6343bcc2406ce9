"""The steps of tracked agents, dX ~ N(drift dt, 2 viscosity dt), as observations of the drift and the viscosity."""

from dataclasses import replace

import numpy as np

from gppi_cli.data.columns import Wanted, is_alias
from gppi_cli.data.measured import Measured, measured_sightings
from gppi_cli.data.table import Table
from gppi_cli.errors import InputError
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, wrapped
from gppi_cli.observations.agents import observe_agents, only_seen, read_seen
from gppi_cli.observations.motion import Motion
from gppi_cli.observations.movement import Steps, movement_warnings, steps_of
from gppi_cli.observations.observation import Observation
from gppi_cli.observations.observed import Observed
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import TracksSection

# A step is left out if it starts within this many of its standard deviations of an obstacle, or of where watching
# ends, which would bias it; or if that deviation exceeds this share of an axis, over which the drift changes too much.
# A wall biases only the part of a step that points at it.
_MARGIN, _LONGEST = 2.5, 0.1
# Steps are pooled in at most this many boxes, which hold this many on average.
_MAX_BOXES, _STEPS_PER_BOX = 2048, 8
# The viscosity is far smoother than the drift, and its errors are Gaussian only for many steps to a box.
_STEPS_PER_VISCOSITY_BOX, _MAX_VISCOSITY_BOXES = 400, 64
# An agent whose times repeat at over this share of its steps, and this often, is several agents under one id.
_SHARED, _OFTEN = 0.25, 5


class Tracks(Observation[TracksSection]):
    field, beyond_values = "u", "tracks"

    def study(self, reader: Reader) -> None:
        if self.source.file is None or self.source.count:
            raise self.error("needs a file, and takes no count")
        self.seen = read_seen(reader, self)

    @property
    def columns(self) -> Wanted:
        required = [("t",), *((axis.name,) for axis in self.problem.space)]
        return Wanted(required, ["id"], self.source.columns, tracked=True)

    def read(self, table: Table, warnings: list[str]) -> Measured:
        rows = measured_sightings(table, self.axes, warnings)
        if rows.ids is None:
            rows = replace(rows, ids=np.zeros(len(rows)))
        _check_tracks(table, rows, warnings)
        return rows

    def likelihood(self, rows: Measured, warnings: list[str]) -> dict[str, Observed]:
        problem = self.problem
        warnings += movement_warnings(problem, self.name, steps_of(problem, rows))
        steps = steps_of(problem, only_seen(problem, rows, self.seen, self.name, warnings))
        return observe_tracks(problem, steps, self.seen, warnings)

    def at_start(self, rows: Measured, is_first: Array) -> tuple[Observed, Measured]:
        """Those rows are sightings, and they still start steps."""
        return observe_agents(self.problem, replace(rows.only(is_first), ids=None), self.seen, []), rows


def _check_tracks(table: Table, data: Measured, warnings: list[str]) -> None:
    assert data.ids is not None and data.times is not None
    source, has_ids, order = table.path, "id" in table.columns, np.lexsort([data.times, data.ids])
    agents = np.unique(data.ids, return_inverse=True)[1][order]
    is_step = np.diff(agents) == 0
    if not is_step.any():
        raise InputError(f"{source}: no id has two rows, so there are no steps; give the table as agents")
    remedy = "correct its id" if has_ids else "name the column that tells agents apart, as in columns: {id: NAME}"
    is_clash = is_step & (np.diff(data.times[order]) == 0) & np.diff(data.points[order], axis=0).any(axis=1)
    clashes, steps = np.bincount(agents[1:], is_clash), np.bincount(agents[1:], is_step)
    is_shared = ((clashes >= _OFTEN) & (clashes > _SHARED * steps)) | (clashes.sum() == steps.sum())

    def first_pair(marked: Array) -> str:
        return "rows {} and {}".format(*sorted(table.rows[order[np.argmax(marked) :][:2]]))

    if (is_fault := is_clash & is_shared[agents[1:]]).any():
        finer = ", or give the times more digits"
        raise InputError(f"{source}: {first_pair(is_fault)} put one agent in two places at one time; {remedy}{finer}")
    if is_clash.any():
        warnings.append(
            f"{source}: {is_clash.sum():,} repeated time(s) put an agent in two places, first on "
            f"{first_pair(is_clash)}; the step between such rows is left out"
        )
    if not has_ids and (sign := _sign_of_several(table)):
        warnings.append(
            f"{source}: has no id, so it is read as one track, though {sign}; if it holds several, {remedy}"
        )


def _sign_of_several(table: Table) -> str | None:
    """What suggests that a table with no id holds more than one agent."""
    steps = np.diff(table.columns["t"])
    if (steps < 0).any() and (steps > 0).any():
        return "its times are out of order"
    return next(
        (
            f"it has the column '{name}'"
            for name in table.unused
            if is_alias(name, "id") or name.casefold() in ("name", "label")
        ),
        None,
    )


def observe_tracks(problem: Problem, steps: Steps, seen: Formula | None, warnings: list[str]) -> dict[str, Observed]:
    """The mean velocity in small boxes, as `tracks`, and the viscosity in large ones, as `steps`."""
    shape = problem.typical_viscosity(steps.starts)[0].T
    shape = np.where(shape.all(axis=0), shape, 1.0)
    # The noise is taken from the steps themselves, so that a wrong viscosity cannot make the band too narrow.
    squares = steps.moves**2 / (2 * steps.durations[:, None])
    viscosity = shape * np.mean(squares / shape, axis=0)
    if not viscosity.all():
        raise InputError("observations.tracks: the agents never move along one of the axes; check the columns")
    spreads = np.sqrt(2 * viscosity * steps.durations[:, None])
    is_short = (spreads < _LONGEST * np.array([axis.length for axis in problem.space])).all(axis=1)
    is_usable = is_short[:, None] & _is_clear(problem, steps.starts, _MARGIN * spreads, seen)
    kept = is_usable.any(axis=1)
    if not kept.any():
        fault = "starts too near a wall, or the edge of what was seen" if is_short.any() else "is too long"
        raise InputError(f"observations.tracks: every step {fault} to show the drift; give the table as agents")
    if is_short.mean() < 0.5:
        warnings.append(
            f"tracks: {1 - is_short.mean():.0%} of the steps are too long to show the drift, and are left out"
        )
    # The drift adds to a step's square what it adds to its product with the next, to second order in the duration.
    squares -= steps.moves * steps.next_moves / (2 * steps.durations[:, None])
    steps, squares = steps.only(kept), squares[kept]
    viscosity = np.where(is_usable, viscosity, np.inf)[kept]  # which gives a part that is left out no weight
    fine = steps.boxes(problem, min(_MAX_BOXES, len(steps) / _STEPS_PER_BOX))
    coarse = steps.boxes(problem, min(_MAX_VISCOSITY_BOXES, len(steps) / _STEPS_PER_VISCOSITY_BOX))
    durations = steps.durations[:, None]
    return {
        "tracks": _pooled("drift", steps, fine, steps.moves / durations, 2 * viscosity / durations),
        "steps": replace(_pooled("viscosity", steps, coarse, squares, 3 * viscosity**2), trust="fixed"),
    }


def _is_clear(problem: Problem, starts: Array, reach: Array, seen: Formula | None) -> Array:
    """(steps, space axes): whether only open, watched ground lies within `reach`, and no wall across that axis."""
    is_open, is_inside = np.ones(len(starts), dtype=bool), np.ones(reach.shape, dtype=bool)
    for i, axis in enumerate(problem.space):
        for way in (-1, 0, 1):
            ends = starts.copy()
            ends[:, problem.timed + i] += way * reach[:, i]
            ends = wrapped(problem.axes, ends)
            is_inside[:, i] &= ~axis.outside(ends[:, problem.timed + i])
            is_open &= ~problem.populations[0].blocks(problem.axes, ends)
            is_open &= seen.at(problem.axes, ends) > 0 if seen else True
    return is_inside & is_open[:, None]


def _pooled(field: str, steps: Steps, boxes: Array, values: Array, variances: Array) -> Motion:
    """The weighted mean of `values` (steps, space axes) in each box, at the centre of weight of its steps."""
    parts = []
    for component, (own, weights) in enumerate(zip(values.T, 1 / variances.T, strict=True)):
        totals = np.bincount(boxes, weights)
        is_used = totals > 0
        totals = totals[is_used]
        means = [np.bincount(boxes, weights * part)[is_used] / totals for part in (*steps.starts.T, own)]
        parts.append(np.column_stack([*means, totals**-0.5, np.full(len(totals), component)]))
    *coordinates, mean, std, components = np.concatenate(parts).T
    points = np.column_stack(coordinates)
    return Motion(field, points, np.zeros_like(points), mean, std, "stated", std, components=components.astype(int))
