"""Time against the number of axes, on the ring with a horizon: the sparse basis, the grid, and a network."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from many_axes.pontryagin import System, value

from bench.measure import ROOT, Row, spec_of, stored
from gppi_cli.numerics.axes import MESH_AXES
from gppi_cli.report.figures.canvas import COLOURS, MARKERS, logarithmic, panels, save, style

COUNTS, HORIZON, STATES = (2, 3, 4, 6, 8, 12, 16, 20), 1.0, 8
# The network trains for this many times our seconds.
GENEROSITY = 10
FIGURE = ROOT / "results" / "bench" / "time_against_axes.png"

# Seconds, and the largest error at the states over the largest u there.
Measured = tuple[float, float]


def _drift(x: np.ndarray) -> np.ndarray:
    return 0.2 * (np.roll(x, 1, 0) + np.roll(x, -1, 0) - 2 * x) + x - x**3


def _measure(count: int) -> dict[str, Measured]:
    from bench import network

    system = System(_drift, np.eye(count), lambda x: np.sum(x**2, axis=0) / 2, horizon=HORIZON)
    states = np.random.default_rng(count).uniform(-1, 1, (STATES, count))
    truth, found = np.array([value(system, state) for state in states]), {}
    keys = {"problem.kind": "hjb", "problem.horizon": HORIZON, "problem.discount": 0, "problem.domain.x.count": count}
    strategies = {"sparse basis": "gppi-as"} if count >= MESH_AXES else {}
    for name, strategy in (strategies | ({"grid": "grid"} if count <= MESH_AXES else {})).items():
        started = time.perf_counter()
        result = stored(spec_of("ring", **keys, **{"solver.strategy": strategy}))
        seconds, places = time.perf_counter() - started, {f"x{k + 1}": x for k, x in enumerate(states.T)}
        found[name] = seconds, result.evaluate(t=0, **places)["u"]
    if strategies:
        seconds = GENEROSITY * found["sparse basis"][0]
        found["network"] = seconds, network.trained(count, HORIZON, seconds)(states)
    return {name: (seconds, float(np.abs(u - truth).max() / truth.max())) for name, (seconds, u) in found.items()}


def many_axes(peer: Path, counts: Sequence[int] = COUNTS) -> Iterator[Row]:
    measured = {}
    for count in counts:
        measured[count] = _measure(count)
        listed = "; ".join(f"{name} {error:.1e} in {s:.3g} s" for name, (s, error) in measured[count].items())
        yield f"the ring with a horizon, {count} axes", "Pontryagin's equations", listed
    with style():
        figure, grid = panels("The ring with a horizon", 1, 2, (3.8, 3.0))
        for k, (panel, label) in enumerate(zip(grid[0], ("seconds", "relative error of u"), strict=True)):
            for name, colour, marker in zip(("sparse basis", "grid", "network"), COLOURS, MARKERS, strict=False):
                own = {count: found[name][k] for count, found in measured.items() if name in found}
                panel.semilogy(list(own), list(own.values()), color=colour, marker=marker, markersize=4, label=name)
            panel.set(xlabel="axes", ylabel=label, xticks=counts)
            logarithmic(panel.yaxis)
        grid[0, 0].legend()
        save(figure, FIGURE)
