"""The explicit steps: of second order, stable under a drift, and cheap where they are stiff."""

import numpy as np
import pytest
from builders import SQUARE, TIMED, distance, make_spec

from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.timed.runge_kutta import monotone_method, quickest_method
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.numerics.compiled import compiled


def amplification(method, z):
    """What a step makes of 1, where step A is z."""
    y, before = 1 + 0 * z, 0 * z
    for j in range(int(method.stages)):
        euler = (1 + method.length * z) * y
        y, before = euler + method.momentum(j) * (euler - before), y
    return 1 - method.share + method.share * y


@pytest.fixture(scope="module")
def quickest():
    return compiled(lambda stiffness, drift: quickest_method(stiffness, drift, 10_000), 1.0, 1.0)


@pytest.mark.parametrize("stiffness", [0.3, 9.0, 40.0, 700.0, 9000.0])
def test_every_method_is_stable_and_of_second_order(quickest, stiffness):
    angles = np.linspace(0, np.pi, 1500)
    for drift in stiffness * np.geomspace(1e-4, 2, 14):
        method = quickest(stiffness, drift)
        eigenvalues = stiffness * (np.cos(angles) - 1) + 1j * np.sqrt(drift * stiffness / 2) * np.sin(angles)
        assert np.abs(amplification(method, eigenvalues)).max() <= 1 + 1e-9
        assert amplification(method, -0.01) == pytest.approx(np.exp(-0.01), abs=0.01**3 / 6)


def test_stages_go_as_the_root_of_the_stiffness_unless_the_drift_is_upwinded(quickest):
    monotone = compiled(lambda stiffness: monotone_method(stiffness, 10_000), 1.0)(900.0)
    assert quickest(900.0, 0.0).stages <= np.sqrt(6 * 900) + 1
    assert quickest(900.0, 1800.0).stages == monotone.stages >= 901


@pytest.mark.parametrize("wind", [0, 12])
def test_a_stiff_crowd_in_a_wind_spreads_as_the_heat_equation_says(wind):
    wave = "(1 + cos(2*pi*x)) * (1 + cos(pi*y))"
    problem = TIMED | {"domain": SQUARE, "boundary": {"y": "reflecting"}, "viscosity": 0.5, "horizon": 0.1}
    problem |= {"drift": {"x": f"qx + {wind}", "y": "qy"}, "initial_density": wave}
    problem |= {"coupling": 0, "cost": 0, "terminal_cost": 0}
    cells = make_cells(make_spec(problem).problem, [96, 96], 1)
    grid = TimedGrid(cells)
    m = grid.solve(lambda name, nodes: None, 1.0, 1e-8, 50).solution.fields["m"]
    t, x, y = np.ix_(cells.times, *cells.centres)
    along_x = 1 + np.exp(-2 * np.pi**2 * t) * np.cos(2 * np.pi * (x - wind * t))
    assert distance(m, along_x * (1 + np.exp(-(np.pi**2) * t / 2) * np.cos(np.pi * y))) < 4e-3
    assert m.min() >= 0
    stiffness = 4 * 0.5 * 96**2 * np.diff(cells.times).mean()
    assert not grid.implicit and grid.stages < stiffness / 2


def test_a_stiff_step_leaves_no_negative_mass_behind_a_front():
    problem = TIMED | {"domain": SQUARE, "viscosity": 0.5, "horizon": 0.05, "drift": {"x": "qx + 30", "y": "qy"}}
    problem |= {"coupling": 0, "cost": 0, "terminal_cost": 0, "normalize_density": True}
    problem |= {"initial_density": "(abs(x - 0.5) < 0.01) * (abs(y - 0.5) < 0.01)"}
    cells = make_cells(make_spec(problem).problem, [64, 64], 1)
    m = TimedGrid(cells).solve(lambda name, nodes: None, 1.0, 1e-8, 50).solution.fields["m"]
    assert m.min() >= 0
    np.testing.assert_allclose((m * cells.volumes).sum(axis=(1, 2)), 1, atol=1e-12)
