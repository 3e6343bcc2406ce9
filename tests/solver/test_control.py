"""Whole runs with targets and opponents: their errors against their estimates, and what can be done with a result."""

import numpy as np
import pytest
from builders import HJB, distance, gppi, make_spec, solve_spec, solved, standard
from problems import control

from gppi_cli import Result
from gppi_cli.errors import InputError
from gppi_cli.grid.arcs.solver import ArcGrid
from gppi_cli.grid.mesh.cells import make_cells
from gppi_cli.grid.refinement import thinning
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.margins import widened
from gppi_cli.report.figures.fields import FieldFigures
from gppi_cli.simulation.audits.audit import audit
from gppi_cli.simulation.crowd import Crowd

LINE = {"kind": "stationary_hjb", "domain": {"x": [-1, 1]}, "boundary": "reflecting"}
UNSTABLE = LINE | {"domain": {"x": [-2, 2]}, "viscosity": 0, "controls": {"a": [-1, 1]}, "drift": "x + a"}
UNSTABLE |= {"control_cost": 0, "cost": 1, "target": "abs(x) < 0.1"}
TIMED = LINE | {"kind": "hjb", "horizon": 1, "boundary": "open", "viscosity": 0}
X = np.random.default_rng(0).uniform(-1, 1, 2000)
T = np.random.default_rng(1).uniform(0, 1, 2000)
P = np.linspace(-2, 2, 2001)[:, None]


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (
            LINE | {"viscosity": 0.5, "drift": 0, "cost": 1, "target": {"where": "abs(x) < 0.237", "cost": 2}},
            2 + 0.763**2 - (1 - np.maximum(np.abs(X), 0.237)) ** 2,
        ),
        (
            TIMED | {"control_bound": 1, "control_cost": 0, "cost": 1, "target": "x < t / 2 - 0.8"},
            np.clip((X + 0.8 - T / 2) / 1.5, 0, 1 - T),
        ),
        (  # Hopf's formula, for a terminal cost that is concave
            TIMED | {"hamiltonian": "(p^2 - 1) * (p^2 - 4) / 4", "terminal_cost": "-2 * abs(x)"},
            np.min(P * X - (1 - T) * (P**2 - 1) * (P**2 - 4) / 4, axis=0),
        ),
        (  # a perpetual claim, which the opponent takes at x = 1/2
            LINE | {"boundary": "open", "viscosity": 0.25, "drift": 0, "discount": 1, "opponent_stopping_cost": "x"},
            np.where(X < 0.5, np.exp(2 * X - 1) / 2, X),
        ),
    ],
    ids=["a target with noise", "a moving target", "a hamiltonian that is not convex", "an opponent who stops"],
)
def test_the_estimate_covers_the_error(problem, truth):
    stored = solved(problem, solver={"accuracy": 1e-2})
    u = stored.evaluate(np.column_stack([T] * stored.problem.timed + [X]))["u"]
    in_l1 = np.abs(u - truth).mean() / np.abs(truth).mean()
    assert (in_l1 if "target" in problem and not problem["viscosity"] else distance(u, truth)) < stored.summary[
        "error_estimate"
    ]


@pytest.mark.parametrize("strategy", ["gppi-as", "grid"])
def test_both_engines_solve_a_robust_regulator(strategy):
    stored = solve_spec(standard("robust"), strategy)
    fields, gain = stored.evaluate(2 * X[:, None]), np.roots([0.75, -1.9, -1]).max()
    limit = 1e-8 if strategy != "grid" else stored.summary["error_estimate"]
    assert distance(fields["u"], gain * (4 * X**2 + 1)) < limit and distance(fields["w"], gain * X / 2) < 3 * limit


def test_an_opponent_who_is_too_cheap_leaves_no_value():
    with pytest.raises(InputError, match="the game has no finite value"):
        solve_spec(standard("robust", {"problem.control_cost": "a^2 - w^2 / 2"}))


def test_an_infinite_value_is_stored_evaluated_and_drawn_and_agents_arrive():
    stored = solved(UNSTABLE, solver={"accuracy": 1e-2})
    fields = stored.root.arrays
    assert np.isposinf(fields["u"][np.abs(fields["x"]) > 1.02]).all() and np.isnan(fields["a"][0])
    with open("at.csv", "w") as table:
        table.write("x\n1.5\n0.55\n")
    far, near = (row.split(",") for row in gppi("eval", stored.path, "--at", "at.csv").stdout.split()[1:])
    assert (far[1], far[3]) == ("inf", "nan") and float(near[1]) == pytest.approx(np.log(2), abs=1e-2)
    first, *_, last = Crowd(stored.solution, 200, 0).snapshots(2, 1.0)
    assert np.abs(first.points).min() >= 0.1 and np.abs(first.points).max() < 1.02
    late = np.abs(first.points[:, 0]) > 1 - 0.9 * np.exp(-2)
    assert len(set(last.ids) ^ set(first.ids[late])) <= 2
    ((_, figure),) = FieldFigures(stored, [stored])
    assert {"target", "u is infinite"} <= set(figure.axes[0].get_legend_handles_labels()[1])


def test_the_audit_sees_a_wrong_cost_of_arriving():
    right = solved(UNSTABLE | {"drift": "a"}, solver={"accuracy": 1e-2}).solution
    wrong = CellSolution(right.cells, {"u": right.fields["u"] + 0.5}, lambda _: right.extras)
    assert not audit(right, 1e-3, 0).fault and audit(wrong, 1e-3, 0).fault


def test_a_map_of_the_value_shows_the_target_the_zero_level_and_paths():
    keys = {"domain": {"x": [-1, 1], "y": [-1, 1]}, "control_bound": 1, "control_cost": 0, "viscosity": 0, "cost": 1}
    target = {"where": "norm(x, y) < 0.3", "cost": -0.3}
    stored = solved(LINE | keys | {"target": target}, solver={"accuracy": 5e-2})
    panel = next(iter(FieldFigures(stored, [stored])))[1].axes[0]
    assert {"target", "u = 0", "optimal paths"} <= set(panel.get_legend_handles_labels()[1])
    ends = [line.get_xydata()[-1] for line in panel.lines if line.get_label() == "optimal paths"]
    assert len(ends) == 8 and np.allclose(np.linalg.norm(ends, axis=1), 0.3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["double_integrator", "pendulum", "zermelo", "lockdown", "air3d"])
def test_a_first_course_in_control(name):
    errors = list(getattr(control, name)(Result(solve_spec(standard(name)))))
    assert all(error <= limit for _, error, limit in errors), errors


def test_keeping_fewer_times_never_costs_a_result_its_accuracy(monkeypatch):
    problem = make_spec(HJB).problem
    cells = make_cells(problem, [64], 8)
    solution = CellSolution(cells, {"u": np.sin(40 * cells.times[:, None] + 2 * np.pi * cells.centres[0])}, dict)
    monkeypatch.setattr(thinning, "_KEPT", 64 * 20)
    lost = thinning.thinned(solution, 1.0)[1]
    assert thinning.thinned(solution, 1.0, spare=lost / 10)[1] <= lost / 10


def test_a_game_that_is_lost_from_every_state_has_no_result():
    problem = LINE | {"boundary": "constrained", "viscosity": 0, "discount": 1, "cost": 1, "control_cost": 0}
    problem |= {"controls": {"a": [-1, 1]}, "opponent": {"w": [-1, 1]}, "drift": "a + 2 * w"}
    assert "infinite everywhere" in solved(problem, "not_converged").summary["message"]


def test_a_discounted_agent_that_is_carried_off_does_not_give_up():
    """Beyond x = 1 it can only brake: x - 1 grows as exp(t), which a discount of 3 outweighs."""
    problem = UNSTABLE | {"domain": {"x": [-2, 2], "y": [-1, 1]}, "boundary": {"x": "open", "y": "reflecting"}}
    problem |= {"drift": ["x + a", "-y"], "cost": "x^2", "discount": 3}
    spec = make_spec({key: value for key, value in problem.items() if key != "target"})
    wide = widened(spec.problem, 8.0)
    solution = ArcGrid(make_cells(wide, [256, 6], 1)).solve(lambda *_: None, 1.0, 1e-3, 100).solution
    assert solution.at("u", np.array([[1.8, 0.0]])) == pytest.approx(1 / 3 + 0.8 + 0.8**2, rel=0.1)
