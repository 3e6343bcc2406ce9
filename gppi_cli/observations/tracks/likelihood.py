"""The data that tracks give to a fit.

If their steps are those of a diffusion, these are the drift, the viscosity and, in a game at rest, the positions. If
not, the positions stand alone for the map, since they ask nothing of how the agents got there.
"""

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.errors import InputError
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.dependence import BLOCKS
from gppi_cli.observations.findings import Findings, some_of
from gppi_cli.observations.motion import Motion
from gppi_cli.observations.movement import circulation, net_flow, unlike_diffusion
from gppi_cli.observations.observed import Observed
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.sightings import Sightings
from gppi_cli.observations.steps import Steps, are_short, group_means, steps_of
from gppi_cli.observations.tracks.camera import camera_fault
from gppi_cli.observations.tracks.drift import drift_rows
from gppi_cli.observations.tracks.ground import Ground
from gppi_cli.observations.tracks.jumps import Cleaned, without_jumps
from gppi_cli.observations.tracks.resting import resting
from gppi_cli.observations.tracks.viscosity import Camera, Diffusion, diffusion_of

# A step that lasts this many times as long as this share of them is a gap. The few of those tell little, at great cost.
_GAP, _MOST = 2.5, 0.97
# A figure shows at most this many points of the tracks.
_MOST_DRAWN = 20_000


class TrackLikelihood:
    """`factors` are those on the pilot's viscosity along each axis, once `data` has found any."""

    def __init__(self, ground: Ground, rows: Measured, exposure: float, pilot: Pilot, findings: Findings) -> None:
        self.ground, self.problem, self.pilot, self.findings = ground, ground.problem, pilot, findings
        self.factors: Array | None = None
        cleaned = without_jumps(self.problem, rows)
        self.rows, self.steps = cleaned.rows, steps_of(self.problem, cleaned.rows)
        if not len(self.steps) or not self.steps.moves.any(axis=0).all():
            raise InputError("observations.tracks: the agents never move along one of the axes; check the columns")
        self.is_short = are_short(self.problem, self.steps)
        if self.is_short.any():
            self._list_jumps(cleaned)
        else:  # between rows so far apart, an agent may go anywhere
            self.rows = rows
        self.camera = Camera(self.rows.std, exposure * float(np.median(self.steps.durations)))
        findings.paths = _paths(self.problem, self.steps)

    def _warn(self, fault: str) -> None:
        self.findings.warnings.append(f"tracks: {fault}")

    def _list_jumps(self, cleaned: Cleaned) -> None:
        if cleaned.wild:
            self._warn(f"{len(cleaned.wild):,} wild fix(es) are left out, on the row(s) {some_of(cleaned.wild)}")
        if cleaned.cuts:
            self._warn(
                f"{len(cleaned.cuts):,} jump(s) are far longer than other steps, as when an id is used again, and are "
                f"cut out before the row(s) {some_of(cleaned.cuts)}"
            )
        if cleaned.wild or cleaned.cuts:
            self.findings.outliers["tracks"] = sorted(cleaned.wild + cleaned.cuts)

    def data(self) -> dict[str, Observed]:
        problem, is_short = self.problem, self.is_short
        if not is_short.any() or (is_short.mean() < 0.5 and problem.game):
            return self._positions_alone("most steps are too long to show the drift or the viscosity")
        if is_short.mean() < 0.5:
            self._warn(f"{1 - is_short.mean():.0%} of the steps are too long to show the drift, and are left out")
        is_short = is_short & (self.steps.durations <= _GAP * np.quantile(self.steps.durations[is_short], _MOST))
        steps, flow = self.steps.only(is_short), net_flow(problem, self.steps)
        # Agents who walk through also keep their direction, and in a game with time their places may say little.
        fault = flow or unlike_diffusion(problem, self.rows, steps)
        if fault and not flow and problem.game and not problem.timed:
            return self._positions_alone(fault) | self._effective_viscosity(steps)
        if fault:
            remedy = "keep only rows that are further apart in time, or fit each kind of agent alone with rows"
            self._warn(
                flow or f"{fault}, which the model's noise does not, so the fit and its band may be wrong; {remedy}"
            )
        return self._of_diffusion(steps, is_faulty=bool(fault))

    def _positions_alone(self, reason: str) -> dict[str, Observed]:
        if not self.problem.game:
            raise InputError(
                f"observations.tracks: {reason}; give rows that are closer in time, and clear of the edges"
            )
        self._warn(f"{reason}; so the map rests on where the agents were, and not on their steps")
        return {"tracks": Sightings(self.problem, self.rows, self.ground.seen).counted()}

    def _effective_viscosity(self, steps: Steps) -> dict[str, Observed]:
        """One mean along each axis, with the error that the scatter of long stretches shows."""
        diffusion = diffusion_of(self.ground, steps, self.camera, Pilot(self.problem))
        if diffusion is None:
            return {}
        self._report(diffusion)
        rows, squares = diffusion.rows, np.nan_to_num(diffusion.innovations**2, nan=1.0)
        stretches = group_means(np.arange(len(steps)) * BLOCKS // len(steps), squares)
        shares = stretches.std(axis=0, ddof=1) / stretches.mean(axis=0) / np.sqrt(BLOCKS)
        means = group_means(rows.components, np.column_stack([rows.points, rows.values]), rows.std**-2)
        points, values = means[:, :-1], means[:, -1]
        std = np.hypot(np.bincount(rows.components, rows.std**-2) ** -0.5, shares * values)
        return {
            "steps": Motion("viscosity", points, 0 * points, values, std, "fixed", std, components=np.arange(len(std)))
        }

    def _of_diffusion(self, steps: Steps, is_faulty: bool) -> dict[str, Observed]:
        problem, ground, at_rest = self.problem, self.ground, resting(self.ground, self.rows)
        diffusion = diffusion_of(ground, steps, self.camera, self.pilot)
        drift = drift_rows(ground, steps, diffusion, self.pilot, bool(at_rest)) if diffusion else None
        if diffusion is None or drift is None:
            return self._positions_alone("too few steps start clear of the walls, and of the edge of what was seen")
        self._report(diffusion)
        if not is_faulty:
            eddy = circulation(problem, steps.only(at_rest.is_resting[steps.firsts])) if at_rest else None
            for fault in filter(None, [eddy, camera_fault(steps, self.camera, diffusion)]):
                self._warn(fault)
        data: dict[str, Observed] = {"tracks": drift, "steps": diffusion.rows}
        return data | ({"positions": at_rest.positions(ground, self.rows)} if at_rest and problem.game else {})

    def _report(self, diffusion: Diffusion) -> None:
        self.factors, rows = diffusion.factors, diffusion.rows
        self.findings.viscosity = group_means(rows.components, rows.values[:, None], rows.std**-2)[:, 0]
        self.findings.position_error = float(np.sqrt(max(diffusion.errors.mean(), 0)))


def _paths(problem: Problem, steps: Steps) -> Array:
    """The points of the steps, thinned evenly, and broken where a track is, or passes around a ring."""
    every = 1 + len(steps) // _MOST_DRAWN
    tracks = np.cumsum(np.append(0, ~steps.is_followed[:-1]))[::every]
    points = steps.starts[::every, problem.timed :]
    is_around = np.abs(np.diff(points, axis=0)) > [
        axis.length / 2 if axis.periodic else np.inf for axis in problem.space
    ]
    return np.insert(points, 1 + np.flatnonzero((np.diff(tracks) != 0) | is_around.any(axis=1)), np.nan, axis=0)
