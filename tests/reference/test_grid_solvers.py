import numpy as np
import pytest
from builders import HJB, STATIONARY, TIMED, config, distance, make_spec

from gppi_cli.reference.spectral import solve_spectral
from gppi_cli.sweep.baseline import run_baseline


def forward(name):
    spec = config(name)
    return spec.problem.with_cost(spec.truth.get("V"))


@pytest.mark.parametrize(
    ("name", "true"),
    [
        ("mfg1d_forward", 1.9938296673),
        ("mfg1d_inverse", 1.0023966521),
        ("mfg2d_inverse", 0.9295269868),
        ("mfg2d_inverse_nonquadratic", 1.0014029246),
    ],
)
def test_lambda_of_the_papers_games_is_the_true_one(name, true):
    assert solve_spectral(forward(name)).fields["lambda"].values.flat[0] == pytest.approx(true, abs=1e-9)


@pytest.mark.parametrize("name", ["hjb_forward", "mfg_time_forward", "mfg2d_inverse"])
def test_the_papers_problems_are_solved_to_1e_8(name):
    problem = forward(name)
    nodes, finer = [axis.uniform(40) for axis in problem.axes], solve_spectral(problem, 1e-11)
    for field, values in solve_spectral(problem).fields.items():
        assert distance(values.on(problem.axes, nodes), finer.fields[field].on(problem.axes, nodes)) < 1e-8


def test_the_time_dependent_value_is_the_true_one():
    u = solve_spectral(forward("mfg_time_forward")).fields["u"].on((), [np.zeros(1), np.arange(64) / 64])
    assert u.mean() == pytest.approx(1.0533757, abs=1e-7)


def test_walls_give_the_true_lambda():
    problem = make_spec(STATIONARY | {"boundary": "reflecting", "viscosity": 0.2, "cost": "2*x"}).problem
    assert solve_spectral(problem).fields["lambda"].values[0] == pytest.approx(2.0434212, abs=1e-7)


@pytest.mark.parametrize(
    "problem",
    [
        STATIONARY,
        STATIONARY | {"domain": {"x": [0, 1], "y": [0, 2]}, "boundary": {"y": "reflecting"}, "cost": "y*cos(2*pi*x)"},
        TIMED,
        HJB | {"terminal_cost": "cos(2*pi*x) / 9", "drift": "q + 0.3"},
    ],
    ids=["1D", "2D with walls", "in time", "hjb"],
)
def test_finite_differences_converge_at_first_order(problem):
    spec = make_spec(problem, reference=True)
    runs = [run_baseline(spec, [cells] * len(spec.problem.axes)) for cells in (24, 48)]
    assert [run["status"] for run in runs] == ["converged"] * 2
    assert 1.5 < runs[0]["errors"]["u"]["l2"] / runs[1]["errors"]["u"]["l2"] < 4.5
