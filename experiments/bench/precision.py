"""Error against time on the paper's time-dependent game, for every solver."""

from pathlib import Path

from bench.measure import run_peer, solve, spec_of, timed
from gppi_cli.numerics.machine import threads_for
from gppi_cli.reference.spectral import solve_spectral
from gppi_cli.report.figures.canvas import COLOURS, MARKERS, logarithmic, panels, save, style
from gppi_cli.store.record import relative_errors
from gppi_cli.sweep.baseline import run_baseline

Point = tuple[float, float]


def _spectral(accuracy: float, finest: object) -> Point:
    problem = spec_of("mfg_time_forward").problem
    solve_spectral.cache_clear()
    with threads_for(0):
        seconds = timed(lambda: solve_spectral(problem, accuracy))
    nodes = [axis.uniform(64) for axis in problem.axes]
    return seconds, relative_errors(solve_spectral(problem, accuracy).fields["m"].on((), nodes), finest.on((), nodes))[
        "l2"
    ]


def draw(peer: Path, path: Path) -> None:
    spec, curves = spec_of("mfg_time_forward"), {}
    for strategy in ("gppi", "gppi-as", "joint"):
        solve(spec, strategy)
        runs = [
            solve(spec_of("mfg_time_forward", **{"solver.accuracy": a}), strategy) for a in (1e-3, 1e-6, 1e-7, 1e-9)
        ]
        curves[strategy] = [(run["seconds"]["solve"], run["errors"]["m"]["l2"]) for run in runs]
    runs = [run_baseline(spec, [cells, cells]) for cells in (25, 50, 100, 200)]
    curves["finite differences"] = [(run["seconds"]["solve"], run["errors"]["m"]["l2"]) for run in runs]
    finest = solve_spectral(spec.problem, 1e-11).fields["m"]
    curves["spectral grid solver"] = [_spectral(accuracy, finest) for accuracy in (1e-2, 1e-6, 1e-8)]
    curves["mfgsolver"] = [run_peer(peer, "mfg_time_forward", cells)[::2] for cells in (25, 50, 100, 200)]
    with style():
        figure, grid = panels("The paper's time-dependent game, forward", 1, 1, (5.4, 3.6))
        for (name, points), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=True):
            grid[0, 0].loglog(*zip(*points, strict=True), color=colour, marker=marker, markersize=4, label=name)
        grid[0, 0].set(xlabel="seconds to solve", ylabel="relative L2 error of m")
        logarithmic(grid[0, 0].xaxis)
        logarithmic(grid[0, 0].yaxis)
        grid[0, 0].legend()
        save(figure, path)
