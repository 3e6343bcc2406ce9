"""Made-up tracks, and the data that a spec gathers from them."""

import numpy as np
from builders import STATIONARY, gathered_for, make_spec

WALLED = STATIONARY | {"cost": "unknown", "boundary": "reflecting", "viscosity": 0.1}
RING = WALLED | {"boundary": "periodic"}


def source(header, *columns, **keys):
    np.savetxt("d.csv", np.column_stack(columns), header=header, delimiter=",", comments="")
    return {"file": "d.csv", **keys}


def gathered(name, header, *columns, problem=WALLED, solver=None, **keys):
    return gathered_for(make_spec(problem, observations={name: source(header, *columns, **keys)}, solver=solver))


def walks(drift=0.0, memory=0.0, error=0.0, agents=40, steps=500, duration=1e-3, viscosity=0.1):
    """id, t and x of walks around a ring, shuffled."""
    random = np.random.default_rng(0)
    kicks = random.normal(0, np.sqrt(2 * viscosity * duration), (agents, steps))
    for k in range(1, steps):
        kicks[:, k] += memory * kicks[:, k - 1]
    x = random.random((agents, 1)) + np.cumsum(kicks + drift * duration, axis=1) + random.normal(0, error, kicks.shape)
    return random.permutation(rows_of(x % 1, duration))


def rows_of(paths, times):
    """id, t and the coordinates, from (agents, frames) or (agents, frames, axes). `times` may be their spacing."""
    ids, frames = np.indices(paths.shape[:2]).reshape(2, -1)
    return np.column_stack([ids, times[frames] if np.ndim(times) else times * frames, paths.reshape(len(ids), -1)])


def in_a_well(shape, duration, rate=1.0, viscosity=0.1, seed=0):
    """Exact steps (agents, frames, ...) of an Ornstein-Uhlenbeck process at rest."""
    kept, paths = np.exp(-rate * duration), np.random.default_rng(seed).normal(0, np.sqrt(viscosity / rate), shape)
    for k in range(1, shape[1]):
        paths[:, k] = kept * paths[:, k - 1] + np.sqrt(1 - kept**2) * paths[:, k]
    return paths
