"""Agents who follow the stored policy of evacuation, simulated with none of gppi's numerics."""

import numpy as np

from gppi_cli import Result

VISCOSITY, PILLAR, RADIUS, HALF_DOOR = 0.02, np.array([0.65, 0.5]), 0.125, 0.125


def share_inside(result: Result, agents: int, step: float = 1e-3) -> np.ndarray:
    """The share of the agents that is still in the room at each stored time."""
    fields, random = result.fields, np.random.default_rng(0)
    place = np.array([0.0, 0.125]) + random.random((agents, 2)) * [0.375, 0.75]
    counts = [agents]
    for start, end in zip(fields["t"], fields["t"][1:], strict=False):
        for time in np.arange(start + step / 2, end, step):
            drift = np.nan_to_num(result.evaluate(t=time, x=place[:, 0], y=place[:, 1])["q"])
            moved = place + step * drift + random.normal(0, np.sqrt(2 * VISCOSITY * step), place.shape)
            # A path may touch the door between two steps: this is the chance of that for a Brownian bridge.
            touched = np.exp(-np.maximum((1 - place[:, 0]) * (1 - moved[:, 0]), 0) / (VISCOSITY * step))
            left = (random.random(len(place)) < touched) & (np.abs((moved + place)[:, 1] / 2 - 0.5) < HALF_DOOR)
            offset = 1 - np.abs(1 - np.abs(moved[~left])) - PILLAR
            distance = np.linalg.norm(offset, axis=1, keepdims=True)
            place = PILLAR + offset * np.maximum(1, 2 * RADIUS / distance - 1)
        counts.append(len(place))
    return np.array(counts) / agents
