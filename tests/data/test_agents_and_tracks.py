"""From sightings and tracks to likelihoods, and the movement that no game can have."""

from pathlib import Path

import numpy as np
import pytest
from builders import STATIONARY, TIMED, make_spec
from scipy.stats import poisson

from gppi_cli.errors import InputError
from gppi_cli.solver.observing import gather

WALLED = STATIONARY | {"cost": "unknown", "boundary": "reflecting", "viscosity": 0.1}
RING = WALLED | {"boundary": "periodic"}


def gathered(name, header, *columns, problem=WALLED, solver=None, **keys):
    np.savetxt("d.csv", np.column_stack(columns), header=header, delimiter=",", comments="")
    return gather(make_spec(problem, observations={name: {"file": "d.csv", **keys}}, solver=solver), None)


def walks(drift=0.0, memory=0.0, blur=0.0, agents=40, steps=500, duration=1e-3, viscosity=0.1):
    """id, t and x of walks that are never folded back, shuffled."""
    random = np.random.default_rng(0)
    kicks = random.normal(0, np.sqrt(2 * viscosity * duration), (agents, steps))
    for k in range(1, steps):
        kicks[:, k] += memory * kicks[:, k - 1]
    x = random.random((agents, 1)) + np.cumsum(kicks + drift * duration, axis=1) + random.normal(0, blur, kicks.shape)
    ids, counts = np.indices(x.shape)
    return random.permutation(np.column_stack([ids.ravel(), duration * counts.ravel(), x.ravel() % 1]))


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
    assert found.data["agents"].counts.sum() == pytest.approx(30) and "share one place" in found.warnings[0]


@pytest.mark.parametrize("agents", [1, 200])
def test_an_agent_that_hardly_moves_counts_about_once(agents):
    found = gathered("agents", "id,t,x", walks(agents=agents, steps=400, duration=1e-7), problem=RING)
    assert found.data["agents"].counts.sum() == pytest.approx(agents, rel=0.3, abs=15)


def test_independent_sightings_count_in_full_whatever_their_ids():
    random = np.random.default_rng(0)
    found = gathered("agents", "id,x", np.arange(5000) % 1000, random.random(5000))
    assert found.data["agents"].counts.sum() == pytest.approx(5000) and not found.warnings


def test_only_what_was_seen_is_fitted():
    found = gathered("agents", "x", (np.arange(1000) + 0.5) / 1000, seen="x < 0.5")
    assert found.data["agents"].points.max() <= 0.5 and "500 of 1,000 rows lie outside seen" in found.warnings[0]


def test_steps_show_the_drift_and_the_viscosity():
    problem = RING | {"drift": "q + 2"}
    found = gathered("tracks", "id,t,x", walks(drift=2, agents=200), problem=problem)
    drift, viscosity = found.data["tracks"], found.data["steps"]
    assert np.std((drift.values - 2) / drift.std) == pytest.approx(1, abs=0.2) and not found.warnings
    assert np.average(viscosity.values, weights=viscosity.std**-2) == pytest.approx(0.1, rel=0.02)


def test_steps_that_a_wall_would_bias_are_left_out():
    ids, t, x = walks(duration=1e-2, steps=2000).T
    drift = gathered("tracks", "id,t,x", ids, t, 1 - np.abs(1 - 2 * x)).data["tracks"]
    assert drift.points.min() > 0.2 and np.abs(drift.values / drift.std).max() < 4


def test_a_step_beside_a_wall_still_shows_the_drift_along_it():
    ids, t, x = walks(duration=2e-3, steps=5000, drift=0.5).T
    y = np.empty_like(x)
    y[np.lexsort([t, ids])] = 1 - np.abs(1 - np.cumsum(np.random.default_rng(1).normal(0, 0.02, len(x))) % 2)
    corridor = RING | {"domain": {"x": [0, 1], "y": [0, 1]}, "boundary": {"y": "reflecting"}, "drift": ["qx + 1", "qy"]}
    drift = gathered("tracks", "id,t,x,y", ids, t, x, y, problem=corridor).data["tracks"]
    along, across = drift.components == 0, drift.components == 1
    assert drift.points[along, 1].min() < 0.02 and drift.points[across, 1].min() > 0.05
    assert np.average(drift.values[along], weights=drift.std[along] ** -2) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("tracks", {"drift": 2}, "walk through, by +"),
        ("agents", {"drift": -2}, "walk through, by -"),
        ("tracks", {"memory": 0.6}, "keep their direction"),
        ("tracks", {"blur": 0.02}, "undo each other"),
    ],
)
def test_movement_that_the_model_cannot_have_is_told(name, change, message):
    assert message in gathered(name, "id,t,x", walks(**change), problem=RING).warnings[0]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("id,x\n1,0.5\n", {}, "no column 't'"),
        ("id,t,x\n1,0,0.5\n2,0,0.5\n", {}, "no id has two rows"),
        ("id,t,x\na,0,0.5\nb,0,0.1\na,0,0.6\n", {}, "rows 2 and 4 put one agent in two places"),
        ("id,t,x\n1,0,0.2\n1,1,0.8\n", {}, "every step is too long"),
        ("id,t,x\n1,0,0.01\n1,1,0.03\n", {}, "every step starts too near a wall"),
        ("id,t,x\n1,0,0.5\n1,1,0.5\n", {}, "never move"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"seen": "x > 2"}, "holds at none of the rows"),
    ],
)
def test_tracks_that_show_no_drift_are_refused(text, keys, message):
    Path("d.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        gather(make_spec(WALLED, observations={"tracks": {"file": "d.csv", **keys}}), None)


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
    assert found.data["agents"].counts.sum() == pytest.approx(2) and "first row 2" in found.warnings[0]
