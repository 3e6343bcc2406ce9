from pathlib import Path

import numpy as np
import pytest
from builders import AUTOMATIC, HJB, STATIONARY, TIMED, config, distance, error, solve_spec, solved

UNKNOWN = {"cost": "unknown"}
TRUTH = {"cost": "sin(2*pi*x)"}


def over_seeds(name, strategy, overrides=None, seeds=5):
    return [solve_spec(config(name, (overrides or {}) | {"seed": seed}), strategy) for seed in range(seeds)]


def median_error(runs, field):
    return np.median([error(run, field) for run in runs])


def from_density(count):
    return AUTOMATIC | {"observations": {"m": {"count": count, "noise": 1e-3}}}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "limits", "iterations"),
    [
        ("mfg1d_inverse", {"m": 1.2e-3}, 5),
        ("mfg2d_inverse", {"m": 4.9e-3}, 5),
        ("mfg2d_inverse_nonquadratic", {"m": 6.1e-4}, 5),
        ("hjb_inverse", {"u": 6.3e-3}, 6),
        ("mfg_time_inverse", {"m": 2e-3, "V": 2e-2}, 6),
    ],
)
def test_the_papers_problems_are_recovered_and_both_strategies_agree(name, limits, iterations):
    runs = over_seeds(name, "gppi-as")
    assert max(run.summary["iterations"] for run in runs) <= iterations
    for field, limit in limits.items():
        assert median_error(runs, field) < limit
    plain = solve_spec(config(name), "gppi")
    for field in (*limits, "V"):
        assert distance(plain.root.arrays[field], runs[0].root.arrays[field]) < 1e-4


@pytest.mark.parametrize(("name", "count"), [("mfg1d_inverse", 30), ("mfg2d_inverse", 200), ("mfg_time_inverse", 300)])
def test_the_cost_is_recovered_from_the_density_alone(name, count):
    runs = over_seeds(name, None, from_density(count))
    assert median_error(runs, "V") < 0.03
    assert runs[0].summary["strategy"] == "joint" and "up to a constant" in runs[0].summary["normalisation"]


@pytest.mark.long
def test_the_band_is_calibrated():
    runs = over_seeds("mfg1d_inverse", "joint", from_density(30), seeds=20)
    for field in ("V", "m", "u"):
        misses = np.array([run.root.arrays[field] - run.reference[field] for run in runs])
        stds = np.array([run.root.arrays[f"{field}_std"] for run in runs])
        assert 0.85 < np.mean(np.abs(misses) < 1.96 * stds) < 0.995
        assert 1 / 3 < np.linalg.norm(stds) / np.linalg.norm(misses) < 3


def test_the_cost_is_recovered_from_agents():
    runs = over_seeds("mfg1d_inverse", "joint", AUTOMATIC | {"observations": {"agents": {"count": 100_000}}})
    assert median_error(runs, "V") < 0.3
    assert np.mean([np.abs(r.root.arrays["V"] - r.reference["V"]) < 1.96 * r.root.arrays["V_std"] for r in runs]) > 0.9


def test_changing_the_noise_keeps_the_points_and_scales_the_draws():
    exact, low, high = (
        solve_spec(config("mfg1d_inverse", {"observations.m.relative_noise": noise}), "gppi-as")
        for noise in (0, 1e-3, 1e-2)
    )
    seen = [run.observations["m"].arrays for run in (exact, low, high)]
    assert np.array_equal(low.collocation["interior"], high.collocation["interior"])
    assert np.isin(seen[1]["points"], high.collocation["interior"]).all()
    np.testing.assert_allclose(10 * (seen[1]["values"] - seen[0]["values"]), seen[2]["values"] - seen[0]["values"])


def test_automatic_noise_finds_the_true_level():
    observations = {"m": {"count": 300, "noise": "auto", "relative_noise": 4e-3}}
    stored = solved(STATIONARY | UNKNOWN, reference=TRUTH, observations=observations)
    assert stored.summary["hyperparameters"]["noise"]["m"] == pytest.approx(4e-3, rel=0.15)


@pytest.mark.parametrize(("scale", "scatter"), [(1, 0.03), (2, 0)], ids=["noisier than stated", "wrong units"])
def test_data_that_the_model_cannot_fit_give_a_warning(scale, scatter):
    x = np.linspace(0, 1, 200)
    values = scale * (1 + 0.1 * np.sin(2 * np.pi * x)) + np.random.default_rng(0).normal(0, scatter, 200)
    np.savetxt("m.csv", np.column_stack([x, values]), header="x m")
    stored = solved(STATIONARY | UNKNOWN, observations={"m": {"file": "m.csv", "noise": 1e-3}})
    assert "the model and the data disagree" in stored.summary["warnings"][0]


def test_box_means_and_a_std_column_are_honoured():
    truth = solved(STATIONARY | {"boundary": "reflecting", "cost": "x^2"})
    edges, random = np.linspace(0, 1, 9), np.random.default_rng(0)
    means = [truth.evaluate(a + (np.arange(500)[:, None] + 0.5) / 4000)["m"].mean() for a in edges[:-1]]
    rows = [(a, a + 0.125, mean + 1e-5 * random.normal(), 1e-5) for a, mean in zip(edges, means, strict=False)]
    np.savetxt("m.csv", [*rows, (0.1, 0.2, 5.0, 100.0)], delimiter=",", header="x_min,x_max,m,std")
    problem = STATIONARY | UNKNOWN | {"boundary": "reflecting"}
    stored = solved(problem, reference={"cost": "x^2"}, observations={"m": {"file": "m.csv"}})
    assert error(stored, "V") < 0.02 and not stored.summary["warnings"]
    Path("m.csv").unlink()
    assert stored.evaluate(np.array([[0.5]]))["V"][0] == pytest.approx(0.25 - 1 / 3, abs=5e-3)


def test_a_cost_that_moves_is_recovered_up_to_a_function_of_time():
    truth = {"cost": "t + sin(2*pi*x) * cos(2*t)"}
    stored = solved(
        TIMED | {"cost": "unknown(x, t)"}, reference=truth, observations={"m": {"count": 400, "noise": 1e-3}}
    )
    assert error(stored, "V") < 0.03 and error(stored, "u") < 0.01
    assert (
        np.abs(stored.root.arrays["V"].mean(axis=1)).max() < 1e-9
        and "function of time" in stored.summary["normalisation"]
    )


@pytest.mark.parametrize("strategy", ["gppi", "gppi-as", "joint"])
@pytest.mark.parametrize(
    ("problem", "observed"),
    [(HJB, "u"), (STATIONARY | {"boundary": "reflecting", "control_cost": "(1 + m) * q^2"}, "mV"), (TIMED, "umV")],
    ids=["hjb", "congested between walls", "in time"],
)
def test_every_strategy_recovers_a_cost_and_its_offset_without_priors(problem, observed, strategy):
    observations = {name: {"count": 40, "noise": 1e-4} for name in observed}
    sections = {"observations": observations, "solver": {"strategy": strategy, "relaxation": 0.5}}
    stored = solved(problem | UNKNOWN, reference={"cost": "3 + sin(2*pi*x)"}, **sections)
    assert error(stored, "V") < 3e-3 and stored.summary["normalisation"] is None


def test_sightings_at_given_times():
    observations = {"agents": {"count": 60_000, "times": [0.2, 0.6, 1]}}
    assert error(solved(TIMED | UNKNOWN, reference=TRUTH, observations=observations), "V") < 0.2


def test_a_hundred_thousand_rows():
    stored = solved(STATIONARY | UNKNOWN, reference=TRUTH, observations={"m": {"count": 100_000, "noise": 1e-2}})
    assert error(stored, "V") < 3e-3 and stored.summary["misfit"]["m"] == pytest.approx(1, abs=0.02)


def test_a_splitting_with_too_few_observations_of_the_cost_points_to_joint():
    few = solve_spec(config("mfg1d_inverse", {"observations.V.count": 2}), "gppi-as")
    assert any("cannot identify V" in text and "joint" in text for text in few.summary["warnings"])
    assert not solve_spec(config("mfg1d_inverse"), "gppi-as").summary["warnings"]
