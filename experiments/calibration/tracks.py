"""Tracks with the faults of real ones. Their viscosity is estimated, from a guess that is twice the truth."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from calibration.draws import Draw, Row, axes_of, draw_of, smooth, table, wells
from calibration.world import World

# Frames that are simulated for each that a blurred camera takes.
_SUBFRAMES = 10
# The costs are this many times those of other rows, so that a bias would stand out from the noise.
_STRENGTH = 3.0


def _world(random: Generator, dimension: int = 1, periodic: bool | None = None) -> World:
    base = smooth(random, dimension, periodic)
    return World(lambda x: _STRENGTH * base.cost(x), dimension, base.periodic)


def _tracked(world: World, path: np.ndarray, times: np.ndarray, ids: np.ndarray | None = None, **keys: object) -> Draw:
    """`path` is (frames, agents, dimension). Errors that carry a fix through a wall are folded back."""
    frames, agents = np.indices(path.shape[:2])
    path = path % 1 if world.periodic else 1 - np.abs(1 - np.abs(path))
    columns = (agents if ids is None else ids).ravel(), times[frames].ravel(), path.reshape(-1, world.dimension)
    draw = draw_of(world, tracks=table("paths.csv", f"id,t,{axes_of(world)}", *columns) | keys)
    return replace(draw, problem=draw.problem | {"viscosity": "nu"}, parameters={"nu": world.viscosity})


def _plain(
    random: Generator, agents: int, frames: int, duration: float, error: float = 0.0, dimension: int = 1
) -> Draw:
    world = _world(random, dimension)
    path = world.tracks(random, agents, frames, duration)
    return _tracked(world, path + random.normal(0, error, path.shape), duration * np.arange(frames))


def _blurred(random: Generator) -> Draw:
    world, exposed = _world(random), int(random.choice([_SUBFRAMES // 2, _SUBFRAMES]))
    path = world.tracks(random, 200, 300 * _SUBFRAMES, 0.01 / _SUBFRAMES)
    path = np.unwrap(path, period=1, axis=0) if world.periodic else path
    means = path.reshape(300, _SUBFRAMES, *path.shape[1:])[:, :exposed].mean(axis=1)
    means += random.normal(0, 0.01, means.shape)
    return _tracked(world, means, 0.01 * np.arange(300), exposure=exposed / _SUBFRAMES)


def _in_bursts(random: Generator) -> Draw:
    """Three fixes in quick succession, with an error that is larger than their steps; then a wait of any length."""
    world, waits = _world(random), np.ones(300, dtype=int)
    waits[::3] = random.integers(10, 80, 100)
    frames = np.cumsum(waits)
    path = world.tracks(random, 200, frames[-1] + 1, 5e-4)[frames]
    return _tracked(world, path + random.normal(0, 0.015, path.shape), 5e-4 * frames)


def _with_jumps(random: Generator) -> Draw:
    """One fix in a hundred is anywhere, and each id serves two agents in turn."""
    world = _world(random)
    path = world.tracks(random, 200, 500, 2e-3)
    path[250:] = np.roll(path[250:], 1, axis=1)
    is_wild = random.random(path.shape) < 0.01
    return _tracked(world, np.where(is_wild, random.random(path.shape), path), 2e-3 * np.arange(500))


def _resting(random: Generator) -> Draw:
    """Their clocks stop for long spells, which leaves the density as it is. The viscosity is that of their moves."""
    world = wells(random)
    is_moving = np.cumsum(random.random((600, 20)) < 0.05, axis=0) % 2 == 0
    path = world.tracks(random, 20, 601, 5e-3)[np.cumsum(is_moving, axis=0), np.arange(20)]
    draw = _tracked(world, path + random.normal(0, 2e-3, path.shape), 5e-3 * np.arange(600))
    return replace(draw, problem=draw.problem | {"viscosity": world.viscosity}, parameters={})


def _two_mobilities(random: Generator) -> Draw:
    world = _world(random)
    parts = [world.tracks(random, 30, 300, duration) for duration in (1e-2, 1e-2 * random.uniform(0.05, 0.3))]
    return _tracked(world, np.concatenate(parts, axis=1), 1e-2 * np.arange(300))


def _varying_viscosity(random: Generator) -> Draw:
    """A ring is stretched in one place and squeezed in another, which scales the viscosity by the square of that."""
    world = _world(random, periodic=True)
    path = world.tracks(random, 60, 300, 4e-3)
    return _tracked(world, path + random.uniform(0.02, 0.05) * np.sin(2 * np.pi * path), 4e-3 * np.arange(300))


def _circulating(random: Generator) -> Draw:
    """Agents in a round well, seen from a frame that turns."""
    places, angles = (
        [random.normal(0, 0.1, (40, 2))],
        random.choice([-1, 1]) * random.uniform(0.01, 0.03) * np.arange(300),
    )
    for _ in angles[1:]:
        places.append(0.96 * places[-1] + random.normal(0, 0.028, (40, 2)))
    turned = (np.array(places) @ [1, 1j]) * np.exp(1j * angles)[:, None]
    path = 0.5 + np.stack([turned.real, turned.imag], axis=-1)
    return _tracked(World(lambda x: np.sum((x - 0.5) ** 2, axis=-1), 2, False), path, 4e-3 * np.arange(300))


def _fitted(draw: Callable[[Generator], Draw], count: int = 10, clean: bool = True) -> Row:
    return Row(draw, count, clean=clean, coverage=0.9)


ROWS = {
    "tracks with errors of half a step": _fitted(partial(_plain, agents=200, frames=500, duration=1e-2, error=0.022)),
    "tracks with blur and errors": _fitted(_blurred),
    "tracks of long steps": _fitted(partial(_plain, agents=200, frames=100, duration=0.08)),
    "tracks in bursts, unevenly": _fitted(_in_bursts),
    "10,000 tracks of 5 steps, 2D": _fitted(partial(_plain, agents=10_000, frames=6, duration=5e-3, dimension=2), 6),
    "tracks with wild fixes and ids used again": _fitted(_with_jumps, clean=False),
    "tracks of agents who rest, in clusters, 2D": _fitted(_resting, 4, clean=False),
    "tracks of two mobilities": Row(_two_mobilities, 10, fittable=False, cause="mix mobilities"),
    "tracks under a varying viscosity": Row(_varying_viscosity, 10, fittable=False, cause="varies in space"),
    "tracks that circulate, 2D": Row(_circulating, 4, fittable=False, cause="circulate"),
}
