"""The Markov chain where the drift outweighs the noise: antidiffusion, boundary layers and the preconditioner."""

from dataclasses import replace

import numpy as np
import pytest
from builders import SQUARE, TIMED, distance, make_spec

from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.mesh.layers import layers_of
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.grid.timed import preconditioner
from gppi_cli.grid.timed.fixed_point import mixed_fixed_point
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.numerics.iteration.newton import unobserved

CARRIED = TIMED | {"viscosity": 0, "coupling": 0, "cost": 0, "drift": "q + 1", "initial_density": "1 + cos(2*pi*x)"}


def solution_of(grid):
    return grid.solve(lambda *_: None, 1.0, 1e-6, 20).solution


def test_a_current_carries_the_density_at_the_second_order_and_keeps_its_mass_and_sign():
    problem, errors = make_spec(CARRIED).problem, []
    for count, steps in ((64, 2), (128, 4)):
        solution = solution_of(TimedGrid(make_cells(problem, [count], steps)))
        m = solution.fields["m"]
        assert m.min() >= 0 and np.allclose(m.mean(axis=1), 1)
        errors.append(distance(m[-1], m[0]))
    assert errors[1] < min(errors[0] / 3, 2e-2)


def test_antidiffusion_is_stable_and_of_second_order_where_a_step_crosses_several_cells():
    problem, errors = make_spec(CARRIED | {"drift": "q + 3"}).problem, []
    for count, steps in ((256, 4), (512, 8)):
        m = solution_of(TimedGrid(make_cells(problem, [count], steps))).fields["m"]
        errors.append(distance(m[-1], m[0]))
    assert errors[1] < min(errors[0] / 3, 2e-2)


def test_cells_gather_in_the_layer_at_an_exit_that_a_drift_points_away_from():
    """u is 1 outside a layer of the width viscosity / speed, in which it falls to the exit's cost."""
    held = {"kind": "stationary_hjb", "domain": SQUARE, "discount": 1, "viscosity": 0.02, "cost": 1}
    held |= {
        "boundary": {"x": ["reflecting", {"exit": 0}]},
        "drift": {"x": "qx - 2*x", "y": "qy"},
        "control_cost": "99 * norm(q)^2",
    }
    problem = make_spec(held).problem
    first = StationaryGrid.on(problem, [16, 16], None).solve(lambda *_: None, 1.0, 1e-6, 20)
    (layer,) = layers_of(first.solution)
    assert layer[:2] == (0, 1.0) and layer.width == pytest.approx(0.01, rel=0.15)
    widths = StationaryGrid.on(problem, [32, 32], first).cells.widths[0]
    assert widths[-1] < layer.width / 2 < widths[0]


@pytest.mark.long
def test_the_preconditioner_keeps_the_sweeps_level_as_the_horizon_grows_and_the_noise_falls(monkeypatch):
    def sweeps(horizon, viscosity):
        even = TIMED | {"horizon": horizon, "viscosity": viscosity, "cost": "0.05 * sin(2*pi*x)"}
        responses, calls = TimedGrid(make_cells(make_spec(even).problem, [32], 4)).best_responses(lambda *_: None), []
        counted = replace(responses, mapping=lambda z: calls.append(z) or responses.mapping(z))
        assert not mixed_fixed_point(counted, 1e-5, 20, unobserved).failure
        return len(calls)

    easy, hard = sweeps(1, 0.1), sweeps(4, 0.03)
    monkeypatch.setattr(preconditioner, "_STIFF", np.inf)
    assert hard <= 2 * easy and hard < sweeps(4, 0.03) / 2
