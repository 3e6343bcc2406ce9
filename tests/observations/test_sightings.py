"""From sightings to likelihoods."""

import numpy as np
import pytest
from builders import TIMED, gathered_for, make_spec
from scipy.stats import poisson
from tracked import RING, WALLED, gathered, walks

from gppi_cli.errors import InputError


def test_the_deviance_of_counts_is_poissons():
    observed = gathered("m", "x,count", [0.25, 0.75], [7, 3], values="counts").data["m"]
    means, counts = observed.exposure * [1.2, 0.8], np.array([7, 3])
    np.testing.assert_allclose(means, [6, 4])
    np.testing.assert_allclose(
        observed.deviance(np.array([1.2, 0.8])), 2 * (poisson.logpmf(counts, counts) - poisson.logpmf(counts, means))
    )


@pytest.mark.parametrize("problem", [WALLED, RING], ids=["walls", "ring"])
@pytest.mark.parametrize("decimals", [1, 2, 3])
def test_rounded_positions_make_no_comb(problem, decimals):
    x = np.round((np.arange(200_000) + 0.5) / 200_000, decimals)
    np.testing.assert_allclose(gathered("agents", "x", x, problem=problem).data["agents"].values, 1, rtol=0.01)


def test_clumps_at_scattered_places_count_as_the_places_do():
    x = np.random.default_rng(0).random(30)
    found = gathered("agents", "x,count", x, np.full(30, 100))
    assert found.data["agents"].counts.sum() == pytest.approx(30) and "share one place" in found.findings.warnings[0]


@pytest.mark.parametrize("agents", [1, 200])
def test_an_agent_that_hardly_moves_counts_about_once(agents):
    found = gathered("agents", "id,t,x", walks(agents=agents, steps=400, duration=1e-7), problem=RING)
    assert found.data["agents"].counts.sum() == pytest.approx(agents, rel=0.3, abs=15)


def test_independent_sightings_count_in_full_whatever_their_ids():
    random = np.random.default_rng(0)
    found = gathered("agents", "id,x", np.arange(5000) % 1000, random.random(5000))
    assert found.data["agents"].counts.sum() == pytest.approx(5000) and not found.findings.warnings


def test_only_what_was_seen_is_fitted():
    found = gathered("agents", "x", (np.arange(1000) + 0.5) / 1000, seen="x < 0.5")
    assert (
        found.data["agents"].points.max() <= 0.5 and "500 of 1,000 rows lie outside seen" in found.findings.warnings[0]
    )


def test_a_splitting_refuses_data_that_it_cannot_be_conditioned_on():
    with pytest.raises(InputError, match="gppi-as cannot use tracks; use strategy: joint"):
        gathered("tracks", "id,t,x", walks(), solver={"strategy": "gppi-as"})


def test_rows_at_the_start_alone_say_nothing_of_the_cost():
    with pytest.raises(InputError, match="all rows are at t = 0"):
        gathered("agents", "t,x", np.zeros(9), np.linspace(0, 1, 9), problem=TIMED | {"cost": "unknown"})


@pytest.mark.parametrize(
    ("factor", "reach", "warns"), [(1, 1, 0), (1.1, 1, 1), (0.9, 1, 1), (1.5, 0.5, 0), (3, 0.5, 1)]
)
def test_a_mass_that_the_model_cannot_have_is_told(factor, reach, warns):
    x = reach * np.random.default_rng(0).random(100)
    np.savetxt("d.csv", np.column_stack([x, factor * (1 + 0.1 * np.sin(4 * np.pi * x))]), header="x m")
    warnings = make_spec(WALLED, observations={"m": {"file": "d.csv"}}).warnings
    assert len(warnings) == warns and all("the model's mass is 1" in text for text in warnings)


def test_rows_in_an_obstacle_are_left_out():
    found = gathered("agents", "x", [0.1, 0.5, 0.9], problem=WALLED | {"obstacle": "0.2 - x"})
    assert found.data["agents"].counts.sum() == pytest.approx(2) and "first row 2" in found.findings.warnings[0]


def test_rows_without_ids_that_follow_one_path_count_as_one_agent():
    _, t, x = walks(agents=1, steps=4000).T
    assert gathered("agents", "t,x", t, x, problem=RING).data["agents"].counts.sum() < 100
    assert gathered("agents", "x", x[np.argsort(t)], problem=RING).data["agents"].counts.sum() < 100


@pytest.mark.parametrize("arranged", [np.sort, lambda x: np.append(x[x < 0.5], x[x >= 0.5])], ids=["sorted", "grouped"])
def test_independent_rows_in_some_order_are_no_path(arranged):
    found = gathered("agents", "x", arranged(np.random.default_rng(0).random(2000)))
    assert found.data["agents"].counts.sum() == pytest.approx(2000) and not found.findings.warnings


@pytest.mark.parametrize(
    ("header", "change", "solver", "is_advised"),
    [
        ("id,t,x", {}, None, True),
        ("id,frame_no,x", {}, None, False),
        ("id,t,x", {"memory": 0.8}, None, False),
        ("id,t,x", {}, {"strategy": "gppi-as"}, False),
    ],
    ids=["fit for them", "no times", "persistent", "a splitting"],
)
def test_tracks_are_advised_only_where_their_steps_would_be_used(header, change, solver, is_advised):
    np.savetxt("d.csv", walks(**change), header=header, delimiter=",", comments="")
    np.savetxt("V.csv", [[0.1, 0.0], [0.5, 1.0]], header="x V")
    observations = {"agents": {"file": "d.csv"}, "V": {"file": "V.csv"}}
    warnings = " ".join(gathered_for(make_spec(RING, observations=observations, solver=solver)).findings.warnings)
    assert "independent ones" in warnings and ("as tracks" in warnings) == is_advised
