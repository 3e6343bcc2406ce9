"""The scheme on single grids: monotone, conservative, and of the order that it claims."""

import numpy as np
import pytest
from builders import HJB, LINE, SQUARE, STATIONARY, TIMED, distance, make_spec
from manufactured import CASES
from scipy.integrate import quad

from gppi_cli.grid.chain.generator import Generator, Numbering, factorised
from gppi_cli.grid.chain.kushner_dupuis import KushnerDupuis
from gppi_cli.grid.crowd import Convolution
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.mesh.cut_cells import openings
from gppi_cli.grid.steady.equations import Choices
from gppi_cli.grid.steady.solver import StationaryGrid
from gppi_cli.grid.timed.solver import TimedGrid
from gppi_cli.numerics.axes import mesh

STEADY = {"kind": "stationary_hjb", "domain": LINE, "discount": 1, "viscosity": 0}


def on_cells(problem, counts, steps=1, implicit=False):
    cells = make_cells(make_spec(problem).problem, counts, steps)
    grid = TimedGrid(cells) if cells.problem.timed else StationaryGrid(cells)
    grid.implicit = implicit
    solved = grid.solve(lambda name, nodes: None, 1.0, 1e-8, 50, lambda *step: None)
    assert solved.failure is None
    return solved.solution


def error_of(solution, name, formula):
    problem = solution.problem
    truth = make_spec(HJB | {"domain": {a.name: [a.low, a.high] for a in problem.space}, "cost": formula}).problem
    values = truth.populations[0].cost.at(problem.axes, mesh(solution.nodes))
    return distance(solution.fields[name].ravel(), values)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"viscosity": 0.02, "drift": "q + sin(2*pi*x)"},
        {"controls": {"a": [-1, 2]}, "drift": "a", "control_cost": 0},
        {"controls": {"a": [0, 1]}, "drift": "a - 0.5", "viscosity": "0.05 * a"},
        {"boundary": "constrained", "controls": {"c": [0, 9]}, "drift": "1 + x - c", "control_cost": "1/c"},
        {"domain": SQUARE, "boundary": {"x": {"exit": "y"}, "y": "reflecting"}, "obstacle": "0.3 - norm(x - 0.4, y)"},
    ],
    ids=str,
)
def test_raising_a_neighbour_never_lowers_the_hamiltonian(change):
    problem, random = make_spec(STEADY | change).problem, np.random.default_rng(0)
    grid = StationaryGrid(make_cells(problem, [24] * len(problem.space), 1))
    state = grid.guessed(lambda name, nodes: random.normal(size=[len(part) for part in nodes]) / 40)[0]
    before = Choices(grid, state, grid.added(1.0)).value_residual()
    for _ in range(20):
        is_raised = random.random(state.u.shape) < 0.3
        raised = type(state)(state.u + is_raised * random.random(state.u.shape) / 100, *list(vars(state).values())[1:])
        assert (Choices(grid, raised, grid.added(1.0)).value_residual() - before)[~is_raised].min() > -1e-12


@pytest.mark.parametrize(
    ("case", "implicit"), [("viscosity of x between walls", False), ("exit and inflow", False), ("exits in time", True)]
)
def test_a_resolved_game_converges_at_second_order(case, implicit):
    problem, forms = CASES[case]
    coarse, fine = (on_cells(problem, [count], count // 32, implicit) for count in (64, 128))
    assert 3.3 < error_of(coarse, "m", forms["m"]) / error_of(fine, "m", forms["m"]) < 4.7


def test_a_smooth_value_without_noise_converges_faster_than_upwinding():
    problem = HJB | {"viscosity": 0, "drift": 1, "control_cost": 0, "terminal_cost": "sin(2*pi*x)"}
    coarse, fine = (error_of(on_cells(problem, [count]), "u", "sin(2*pi*(x - t))") for count in (100, 200))
    assert coarse / fine > 3


@pytest.mark.parametrize("implicit", [False, True], ids=["explicit", "implicit"])
def test_a_rough_crowd_keeps_its_mass_and_its_sign(implicit):
    problem = TIMED | {"domain": SQUARE, "boundary": {"y": "reflecting"}, "viscosity": 0.01, "coupling": 0}
    problem |= {
        "cost": "9 * (abs(x - 0.3) < 0.1)",
        "initial_density": "(x < 0.25) * 4",
        "obstacle": "0.2 - norm(x - 0.7, y - 0.4)",
    }
    solution = on_cells(problem, [20, 20], implicit=implicit)
    m = solution.fields["m"]
    assert m.min() >= 0 and distance(m[-1], m[0]) > 0.5
    np.testing.assert_allclose((m * solution.room(0)).mean(axis=(1, 2)), 1, atol=1e-12)


def test_an_obstacle_keeps_the_scheme_near_second_order():
    """Around a disc of radius 1/4, u = x (1 + 1 / (16 r^2)) has no Laplacian and no normal derivative."""
    exact = "x * (1 + 1 / (16 * max(x^2 + y^2, 0.01)))"
    problem = STEADY | {"domain": {"x": [-1, 1], "y": [-1, 1]}, "viscosity": 1, "discount": 0, "drift": 0}
    solution = on_cells(problem | {"boundary": {"exit": exact}, "obstacle": "0.25 - norm(x, y)"}, [64, 64])
    x = np.array([0.27, 0.3, 0.5])
    np.testing.assert_allclose(solution.on("u", [x, np.zeros(1)]).ravel(), x + 1 / (16 * x), atol=1.5e-3)


def test_no_agent_passes_through_a_wall_that_is_thinner_than_a_cell():
    problem = TIMED | {"domain": SQUARE, "boundary": "reflecting", "coupling": 0, "cost": 0}
    problem |= {"obstacle": "0.012 - abs(x + 0.3 * y - 0.65)", "initial_density": "4 * (x < 0.25)"}
    solution = on_cells(problem, [16, 16])
    assert solution.fields["m"][-1, 4, 8] > 1 and solution.fields["m"][-1, 12:].max() == 0


def test_cut_cells_hold_the_open_volume():
    problem = make_spec(STEADY | {"domain": SQUARE, "obstacle": "0.3 - norm(x - 0.5, y - 0.47)"}).problem
    room = openings(make_cells(problem, [64, 64], 1), problem.populations[0].obstacle).room
    assert room.mean() == pytest.approx(1 - 0.09 * np.pi, abs=2e-3)


def test_cells_shrink_toward_a_door_whose_edges_fall_on_theirs():
    door = {"exit": 0, "where": "0.31 < y < 0.47"}
    problem = make_spec(STEADY | {"domain": SQUARE, "boundary": {"x": ["reflecting", door], "y": "reflecting"}}).problem
    across, along = make_cells(problem, [32, 32], 1).edges
    assert np.diff(across)[-1] < np.diff(across)[0] / 3
    assert max(np.abs(along - edge).min() for edge in (0.31, 0.47)) < 2e-5


@pytest.mark.parametrize("boundary", ["periodic", "constrained"])
def test_a_convolution_agrees_with_quadrature(boundary):
    problem = make_spec(
        STATIONARY | {"boundary": boundary, "coupling": "convolve(m, exp(-(x - 0.1)^2 / 0.01))"}
    ).problem
    cells = make_cells(problem, [400], 1)
    ours = Convolution(cells, problem.crowd[0].kernel)(2 + np.sin(2 * np.pi * cells.centres[0]))
    x = cells.centres[0][20]
    ends = (x - 0.5, x + 0.5) if boundary == "periodic" else (0, 1)
    direct = quad(lambda y: np.exp(-((x - y - 0.1) ** 2) / 0.01) * (2 + np.sin(2 * np.pi * y)), *ends)[0]
    assert ours[20] == pytest.approx(direct, rel=1e-3)


def test_limited_antidiffusion_carries_a_step_without_a_wiggle():
    problem = HJB | {"viscosity": 0, "drift": 1, "control_cost": 0, "terminal_cost": "abs(x - 0.5) < 0.25"}
    u = on_cells(problem, [128]).fields["u"]
    assert u.min() > -1e-3 and u.max() < 1 + 1e-3


def test_the_scheme_can_be_exchanged():
    class Upwind(KushnerDupuis):
        def correction(self, stencil, policy):
            return 0.0

    problem = make_spec(HJB | {"viscosity": 0, "drift": 1, "control_cost": 0, "terminal_cost": "sin(2*pi*x)"}).problem
    grids = [TimedGrid(make_cells(problem, [count], 8), scheme=Upwind) for count in (200, 400)]
    coarse, fine = (error_of(g.solve(lambda *_: None, 1.0, 1e-8, 1).solution, "u", "sin(2*pi*(x - t))") for g in grids)
    assert coarse / fine == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 4, 3, 5)])
def test_the_generator_is_the_same_as_a_product_and_as_a_matrix(shape):
    random = np.random.default_rng(0)
    behind, ahead, loss = (list(random.random((len(shape), 2, *shape))) for _ in range(3))
    generator = Generator(behind, ahead, loss, {(0, 1): random.random(shape), (0, 0): -2.0}, np)
    matrix, x = generator.matrix(Numbering(shape, 2)), random.normal(size=(2, *shape))
    np.testing.assert_allclose(matrix @ x.ravel(), generator.times(x).ravel(), atol=1e-12)
    np.testing.assert_allclose(matrix.T @ x.ravel(), generator.transposed().times(x).ravel(), atol=1e-12)


@pytest.mark.parametrize("problem", [STEADY, HJB], ids=["stationary", "with time"])
def test_the_grid_takes_four_axes(problem):
    """Without control, cos(2 pi w) decays at the rate 4 pi^2 nu, which is 1 here."""
    problem = problem | {"domain": dict.fromkeys("xyzw", [0, 1]), "viscosity": "1 / (4*pi^2)", "drift": 0}
    solution = on_cells(problem | {"cost": "cos(2*pi*w)"}, [4, 4, 4, 32])
    height = 1 - np.exp(-1) if "horizon" in problem else 0.5
    assert solution.fields["u"].max() == pytest.approx(height, rel=1e-2)


@pytest.mark.parametrize("discount", [0, 2])
def test_agents_who_stop_only_at_a_wall_keep_the_second_order(discount):
    """u = 5 + t + x - x^2 / 2 meets the cost of stopping at x = 0 alone, where its slope need not vanish."""
    u = "(5 + t + x - x^2 / 2)"
    problem = {"kind": "hjb", "domain": {"x": [0, 1]}, "boundary": {"x": "reflecting"}, "horizon": 1, "viscosity": 0.1}
    problem |= {"discount": discount, "cost": f"{discount} * {u} - 0.9 + (1 - x)^2 / 2"}
    solution = on_cells(problem | {"terminal_cost": u, "stopping_cost": f"{u} + x^2"}, [64])
    x = solution.cells.centres[0]
    assert np.abs(solution.fields["u"][0] - (5 + x - x**2 / 2)).max() < 1e-3


@pytest.mark.parametrize("back", [0.0, 0.5], ids=["one way", "both ways"])
def test_factors_solve_the_system_and_do_not_fill_in_where_no_agent_returns(back):
    """Agents move toward the middle of a square, and `back` at a lower rate."""
    rates, numbering = np.random.default_rng(0).uniform(1, 2, (2, 1, 20, 20)), Numbering((20, 20), 1)
    offsets = np.indices((20, 20))[:, None] - 10
    behind, ahead = (list(rates * np.where(way * offsets > 0, 1, back)) for way in (1, -1))
    loss = [one + other + 0.1 for one, other in zip(behind, ahead, strict=True)]
    matrix = -Generator(behind, ahead, loss, {}, np).matrix(numbering)
    factors, costs = factorised(matrix)[0], rates[0].ravel()
    assert factors.solve(costs) == pytest.approx(np.linalg.solve(matrix.toarray(), costs), rel=1e-10)
    assert (factors.lu.L.nnz + factors.lu.U.nnz == matrix.nnz + numbering.size) == (not back)


def test_two_games_that_differ_only_in_stopping_are_solved_in_one_process():
    """Their agents are the same and share a compiled scheme, but only one of them reads u."""
    game = STATIONARY | {"discount": 0.2, "coupling": "m^2 / 7"}
    stopping = on_cells(game | {"stopping_cost": 0, "inflow": 1}, [16])
    staying = on_cells(game, [16])
    assert stopping.extras["stopping_rate"].any()
    assert staying.fields["m"].mean() == pytest.approx(1)
