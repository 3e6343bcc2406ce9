"""The scheme for games with a quadratic cost of moving: its kernel, its steps, and its answers on one grid."""

import numpy as np
import pytest
from builders import TIMED, distance, make_spec, standard
from scipy.special import logsumexp

from gppi_cli.grid.hopf_cole.kernel import TOO_STEEP, HeatKernel, trapezoid_rates
from gppi_cli.grid.hopf_cole.solver import HopfColeGrid
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.methods import Method, methods_of
from gppi_cli.grid.timed.solver import TimedGrid

START = {"initial_density": "1.2 + cos(2*pi*x)", "normalize_density": True}


def on_grids(problem, *counts):
    solved = None
    for count in counts:
        guess = solved.solution.guess if solved else lambda *_: None
        solved = HopfColeGrid.on(problem, [count] * len(problem.space), solved).solve(guess, 1.0, 1e-6, 40)
        assert not solved.failure
    return solved


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(90,), (90, 6), (5, 90, 4)])
@pytest.mark.parametrize("deviation", [0.8, 40.0])
def test_the_kernel_is_the_sum_over_images_however_far_the_logarithms_range(shape, periodic, deviation):
    axis, cell = shape.index(90), np.arange(90)
    line = (400 if deviation < 1 else 100) * np.cos(2 * np.pi * cell / 90 + 1)
    images = [cell + 90 * k for k in range(-9, 10)]
    images = images if periodic else [part[:: 1 if k % 2 else -1] for k, part in enumerate(images)]
    weights = logsumexp([-((cell[:, None] - part) ** 2) / (2 * deviation**2) for part in images], axis=0)
    truth = logsumexp(weights + line, axis=1) - logsumexp(weights[0])
    spread = [-1 if i == axis else 1 for i in range(len(shape))]
    kernel = HeatKernel(shape, [periodic] * len(shape), [deviation] * len(shape))
    assert np.allclose(kernel(line.reshape(spread) + np.zeros(shape)), truth.reshape(spread), atol=1e-8)


def test_a_kernel_narrower_than_a_cell_keeps_its_variance():
    weights = np.exp(HeatKernel([21], [True], [0.3])(np.where(np.arange(21) == 10, 0.0, -500.0)))
    assert weights @ (np.arange(21) - 10) ** 2 == pytest.approx(0.09, rel=1e-3)


def test_logarithms_beyond_all_bands_are_refused():
    with pytest.raises(FloatingPointError, match=TOO_STEEP):
        HeatKernel([8], [True], [1.0])(1e6 * np.arange(8.0))


def test_the_trapezoidal_rule_adds_up_a_steady_wave_exactly():
    wave, deviation = np.cos(np.pi * 5 * (np.arange(32) + 0.5) / 32), 6.0
    (rate,) = trapezoid_rates(3 + wave, [False], [np.array([deviation])])
    damping = (np.pi * 5 / 32 * deviation) ** 2 / 2
    assert np.allclose((rate - 3) * (1 + np.exp(-damping)) / 2, -wave * np.expm1(-damping) / damping)


@pytest.mark.parametrize(
    "changes",
    [
        {"coupling": "2 * log(m)", "terminal_cost": "20 * m", "control_cost": "1.5 * q^2", "boundary": "reflecting"},
        {"coupling": "convolve(m, cos(2*pi*x)) + t * sin(2*pi*x) * mean(sin(2*pi*x))", "hamiltonian": "p^2"},
        {"populations": {"a": {"coupling": "m_a + m_b/2", "viscosity": 0.2}, "b": {"coupling": "m", "mass": 0.3}}},
        {"terminal_density": "1.1 + sin(2*pi*x)"},
        {"populations": {"a": {"coupling": "3 * total(cos(2*pi*x)) * cos(2*pi*x)", "mass": 0.3}, "b": {"mass": 0.2}}},
    ],
    ids=["stiff", "at a distance", "two crowds", "bridge", "a total"],
)
def test_it_agrees_with_the_markov_chain(changes):
    problem = make_spec(TIMED | START | {"viscosity": 0.1, "horizon": 0.5} | changes).problem
    assert methods_of(problem) == [Method.HOPF_COLE, Method.CHAIN]
    ours, theirs = (
        on_grids(problem, 64, 64, 64, 256),
        TimedGrid(make_cells(problem, [128], 4)).solve(lambda *_: None, 1.0, 1e-6, 40),
    )
    nodes = [np.linspace(0, 0.45, 10), np.linspace(0.02, 0.98, 49)]
    for name in (name for one in problem.populations for name in (one.u, one.m)):
        assert not theirs.failure and distance(ours.solution.on(name, nodes), theirs.solution.on(name, nodes)) < 3e-3, (
            name
        )


def test_without_noise_the_density_converges_at_the_second_order():
    """The added viscosity is of the first order in the cells, and is taken back."""
    problem, x = standard("bridge", {"problem.viscosity": 0}).problem, np.linspace(-2, 2, 81)
    truth = np.exp(-(x**2) / (2 * 0.186603)) / np.sqrt(2 * np.pi * 0.186603)
    errors = [distance(on_grids(problem, n).solution.on("m", [np.array([0.5]), x])[0], truth) for n in (128, 256)]
    assert errors[1] < min(errors[0] / 3.5, 3e-3)


def test_steps_gather_in_the_layers_of_a_long_horizon():
    problem = make_spec(TIMED | START | {"horizon": 50, "terminal_cost": "cos(2*pi*x)"}).problem
    steps = np.diff(on_grids(problem, *[32] * 7).solution.cells.times)
    layer = 1 / (0.3 * (2 * np.pi) ** 2)
    assert max(steps[0], steps[-1]) < layer / 2 and steps[len(steps) // 2] > 5 * layer


def test_the_sweeps_do_not_grow_in_number_with_the_cells_or_the_horizon():
    def sweeps(count, horizon):
        problem = make_spec(TIMED | START | {"horizon": horizon, "viscosity": 0.1}).problem
        grid = HopfColeGrid(make_cells(problem, [count], 1))
        grid.solve(lambda *_: None, 1.0, 1e-5, 40)
        return grid.kernels[0][0].passes

    assert max(sweeps(256, 1), sweeps(64, 8)) <= 2 * sweeps(64, 1)


def test_agents_who_outrun_the_kernel_count_as_an_error():
    fast = TIMED | {"viscosity": 0, "coupling": 0, "boundary": "reflecting", "cost": "2000 * x^2"}
    assert on_grids(make_spec(fast).problem, 32).residual > 0.1


@pytest.mark.parametrize(
    "changes",
    [
        {"discount": 1},
        {"control_cost": "q^2 / 2 * max(1, m / 50)"},
        {"drift": "max(-5, min(q, 5))"},
        {"domain": {"x": [0, 1], "y": [0, 100]}},
        {"drift": "q + 1"},
        {"control_cost": "(1 + m) * q^2"},
        {"coupling": "x * mean(q)"},
        {"viscosity": "0.1 + t"},
        {"cost": "x < 0.5"},
        {"cost": "exp(-(x - 0.5)^2 / 1e-8)"},
        {"boundary": {"x": {"exit": 0}}},
    ],
)
def test_all_that_it_does_not_hold_is_left_to_the_chain(changes):
    assert methods_of(make_spec(TIMED | changes).problem) == [Method.CHAIN]


def test_a_cost_that_is_convex_in_m_does_not_make_the_crowd_hop_between_cells():
    """Alone, the terminal cost would put everyone into one cell. Its steps are long, so that m^2 all but cancels it."""
    steep = {"horizon": 8, "viscosity": 0.15, "cost": 0, "terminal_cost": "-30 * exp(-40 * (x - 0.5)^2)"}
    m = on_grids(make_spec(TIMED | steep).problem, 24).solution.fields["m"][-1]
    assert np.all(np.diff(m[:12]) >= 0) and m.max() < 6
