"""From tracks as they are measured to their drift and viscosity, and the movement that no game can have."""

from pathlib import Path

import numpy as np
import pytest
from builders import TIMED, gathered_for, make_spec
from scipy.linalg import expm
from scipy.stats import multivariate_normal
from tracked import RING, WALLED, gathered, in_a_well, rows_of, source, walks

from gppi_cli.data.measured import Measured
from gppi_cli.errors import InputError
from gppi_cli.inference.diagnostics.residuals import Residuals
from gppi_cli.observations.pilot import Pilot
from gppi_cli.observations.steps import steps_of
from gppi_cli.observations.tracks.innovations import innovations
from gppi_cli.observations.tracks.region import Region
from gppi_cli.observations.tracks.transition import Transitions
from gppi_cli.observations.tracks.viscosity import Camera, diffusion_of

PLANE = WALLED | {"domain": {"x": [-2, 2], "y": [-2, 2]}}
AGENT = {"kind": "stationary_hjb", "domain": {"x": [0, 1]}, "boundary": "reflecting", "viscosity": 0.1}
AGENT |= {"discount": 1, "cost": "unknown"}


def tracks(rows, problem=RING, header="id,t,x", **keys):
    return gathered("tracks", header, rows, problem=problem, **keys)


def assert_viscosity(found, true=0.1, within=0.05):
    """Within three standard errors, of which each is below that share."""
    rows = found.data["steps"]
    std = np.sum(rows.std**-2.0) ** -0.5
    assert abs(np.average(rows.values, weights=rows.std**-2.0) - true) < 3 * std < 3 * within * true


def steps_from(problem, starts, durations):
    ids, times = np.repeat(np.arange(len(starts)), 2), np.column_stack([0 * durations, durations]).ravel()
    points = np.column_stack([starts, starts + 0.3]).reshape(-1, 1)
    return steps_of(problem, Measured(points, 0 * points, ids=ids, times=times))


def test_the_moments_of_a_step_are_those_of_the_exact_chain_between_walls():
    problem, x = make_spec(WALLED | {"cost": "0"}).problem, (np.arange(400) + 0.5) / 400

    def drift(x):
        return np.sin(2 * np.pi * x)

    rates = np.diag(0.1 * 400**2 + 200 * drift(x[:-1]), 1) + np.diag(0.1 * 400**2 - 200 * drift(x[1:]), -1)
    durations = np.where(np.arange(400) % 2, 0.2, 0.07)
    laws = {one: expm(one * (rates - np.diag(rates.sum(axis=1)))) for one in (0.07, 0.2)}
    law = np.array([laws[one][i] for i, one in enumerate(durations)])
    pilot, spreads = Pilot(problem, lambda points: (drift(points), 0.1 + 0 * points)), np.sqrt(0.2 * durations[:, None])
    transitions = Transitions(Region(problem, None, False), steps_from(problem, x, durations), spreads, pilot)
    moments = transitions.moments(np.ones(1), np.ones(1))
    np.testing.assert_allclose(moments.means[:, 0], law @ x - x, atol=2e-3)
    np.testing.assert_allclose(moments.variances[:, 0], law @ x**2 - (law @ x) ** 2, rtol=0.015)


def test_the_innovations_give_the_normal_likelihood_of_steps_with_errors():
    problem, random = make_spec(RING | {"cost": "0"}).problem, np.random.default_rng(0)
    points = random.random((8, 1))
    steps = steps_of(problem, Measured(points, 0 * points, ids=np.arange(8) // 5, times=np.arange(8.0)))
    residuals, variances, gains, errors = random.normal(size=6), *random.uniform(0.5, 1, (2, 6)), random.random(8)
    mixing = np.eye(8)[steps.lasts] - gains[:, None] * np.eye(8)[steps.firsts]
    law = multivariate_normal(cov=np.diag(variances) + mixing * errors @ mixing.T)
    found = innovations(steps, residuals, variances, gains, errors[[steps.firsts, steps.lasts]], 0.0)
    assert found.deviance == pytest.approx(-2 * law.logpdf(residuals) - 6 * np.log(2 * np.pi))


def test_steps_show_the_drift_and_the_viscosity():
    found = tracks(walks(drift=2, agents=200), RING | {"drift": "q + 2"})
    drift = found.data["tracks"]
    assert np.std(drift.decorrelated((drift.values - 2) / drift.std)) == pytest.approx(0.9, abs=0.2)
    assert found.findings.viscosity == pytest.approx(0.1, rel=0.02) and not found.findings.warnings


def test_a_wall_does_not_bias_the_drift_beside_it():
    ids, t, x = walks(duration=2e-3, steps=1500).T
    drift = tracks(np.column_stack([ids, t, 1 - np.abs(1 - 2 * x)]), WALLED).data["tracks"]
    assert drift.points.min() < 0.05 and np.abs(drift.values / drift.std).max() < 4


def test_a_step_beside_a_wall_still_shows_the_drift_along_it():
    ids, t, x = walks(duration=2e-3, steps=1500, drift=0.5).T
    y = np.empty_like(x)
    y[np.lexsort([t, ids])] = 1 - np.abs(1 - np.cumsum(np.random.default_rng(1).normal(0, 0.02, len(x))) % 2)
    corridor = RING | {"domain": {"x": [0, 1], "y": [0, 1]}, "boundary": {"y": "reflecting"}, "drift": ["qx + 1", "qy"]}
    drift = tracks(np.column_stack([ids, t, x, y]), corridor, "id,t,x,y").data["tracks"]
    along = drift.components == 0
    assert drift.points[along, 1].min() < 0.02
    assert np.average(drift.values[along], weights=drift.std[along] ** -2) == pytest.approx(0.5, abs=0.1)


def test_the_edge_of_a_crop_is_no_wall():
    found = tracks(walks(duration=2e-3, steps=2000), WALLED | {"domain": {"x": [0.2, 0.8]}}, crop=True)
    assert_viscosity(found)
    assert found.data["tracks"].points.min() > 0.24


@pytest.mark.parametrize("stated", ["auto", 0.02])
def test_an_error_of_position_does_not_add_to_the_viscosity(stated):
    found = tracks(walks(error=0.02), position_error=stated)
    assert_viscosity(found)
    assert found.findings.position_error == pytest.approx(0.02, rel=0.03) and not found.findings.warnings


@pytest.mark.parametrize(("stated", "word"), [(0, "larger"), (0.012, "smaller")])
def test_a_stated_error_that_the_steps_belie_is_told(stated, word):
    (warning,) = tracks(walks(error=0.008), position_error=stated).findings.warnings
    assert f"show a {word} error of position than the stated" in warning


def test_each_row_may_have_its_own_error_in_the_units_of_its_position():
    (ids, t, x), random = walks().T, np.random.default_rng(1)
    errors = random.choice([0.002, 0.05], len(x))
    rows = np.column_stack([ids, t, 1000 * ((x + random.normal(0, errors)) % 1), 1000 * errors])
    found = tracks(rows, header="id,t,x,accuracy", position_error="accuracy", scale={"x": 1e-3})
    assert_viscosity(found, within=0.03)
    assert not found.findings.warnings


def test_errors_beside_degrees_are_metres_unless_they_are_scaled():
    rows = rows_of(0.01 * in_a_well((3, 20, 2), 0.1), 0.1)
    keys = source("id,t,x,y,hdop", rows, np.full(60, 30.0), position_error="hdop", lonlat=[0, 0])
    for scale, km in [({}, 0.03), ({"position_error": 0.01}, 0.3)]:
        spec = make_spec(PLANE, observations={"tracks": keys | {"scale": scale}})
        np.testing.assert_allclose(spec.measured["tracks"].std, km)


@pytest.mark.parametrize(("keys", "warns"), [({"exposure": 1}, 0), ({"exposure": 1, "position_error": 0}, 0), ({}, 1)])
def test_blur_does_not_take_from_the_viscosity(keys, warns):
    fine = np.cumsum(np.random.default_rng(0).normal(0, np.sqrt(0.2 * 1e-4), (40, 400, 20)).reshape(40, -1), axis=1)
    found = tracks(rows_of((np.arange(40)[:, None] / 40 + fine.reshape(40, 400, 20).mean(axis=2)) % 1, 2e-3), **keys)
    assert_viscosity(found)
    assert ["give exposure" in text for text in found.findings.warnings] == [True] * warns


def test_bursts_of_fixes_show_the_error_and_the_waits_the_viscosity():
    random, waits = np.random.default_rng(0), np.tile([5e-3, 1e-6, 1e-6, 1e-6], 150)
    x = random.random((40, 1)) + np.cumsum(random.normal(0, np.sqrt(0.2 * waits), (40, 600)), axis=1)
    found = tracks(rows_of((x + random.normal(0, 0.01, x.shape)) % 1, np.cumsum(waits)))
    assert_viscosity(found)
    assert found.findings.position_error == pytest.approx(0.01, rel=0.03) and not found.findings.warnings


def test_wild_fixes_and_an_id_used_again_are_cut_out_and_listed():
    rows = walks(duration=1e-4)
    rows = rows[np.lexsort(rows.T[1::-1])]
    rows[[100, 999, 7000], 2] += 0.3
    rows[3200:3500, 2] += 0.5
    found = tracks(rows % [np.inf, np.inf, 1])
    assert found.findings.outliers == {"tracks": [102, 1001, 3202, 7002]}
    assert "3 wild fix(es)" in found.findings.warnings[0] and "before the row(s) 3202" in found.findings.warnings[1]
    assert_viscosity(found)


def test_tracks_of_one_step_cannot_show_an_error():
    (warning,) = tracks(walks(agents=3000, steps=2)).findings.warnings
    assert "too few steps follow each other" in warning


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("tracks", {"drift": 2}, "walk through, by +"),
        ("agents", {"drift": -2}, "walk through, by -"),
        ("tracks", {"memory": 0.6}, "keep their direction"),
        ("tracks", {"viscosity": np.repeat([0.1, 0.03], 20)[:, None]}, "mix mobilities"),
        ("tracks", {"viscosity": np.where(np.arange(500) // 25 % 2, 0.1, 0.01)}, "mix mobilities"),
    ],
)
def test_movement_that_the_model_cannot_have_is_told(name, change, message):
    assert message in " ".join(gathered(name, "id,t,x", walks(**change), problem=RING).findings.warnings)


def test_steps_that_are_no_diffusion_leave_the_map_to_the_positions():
    assert tracks(walks(memory=0.6)).data["tracks"].field == "m"


@pytest.mark.parametrize(("rate", "word"), [(1.0, "anticlockwise"), (-1.0, " clockwise"), (0.0, None)])
def test_circulation_is_told_with_its_sense(rate, word):
    turned = in_a_well((20, 300, 2), 0.05) @ [1, 1j] * np.exp(0.05j * rate * np.arange(300))
    found = tracks(rows_of(np.stack([turned.real, turned.imag], axis=-1), 0.05), PLANE, "id,t,x,y")
    assert [word in text for text in found.findings.warnings] == [True] * bool(word)


@pytest.mark.parametrize(
    ("name", "header", "latitude", "warns"),
    [("agents", "a,b,lon,lat", 60, 1), ("agents", "a,b,lon,lat", 5, 0), ("tracks", "id,t,x,y", 60, 1)],
)
def test_degrees_that_are_taken_for_distances_are_told(name, header, latitude, warns):
    paths = in_a_well((20, 200, 2), 0.05) * [1 / np.cos(np.radians(latitude)), 1] + [10, latitude]
    problem = WALLED | {"domain": {"x": [6, 14], "y": [latitude - 2, latitude + 2]}}
    columns = dict(zip("xy", header.split(",")[2:], strict=True))
    found = gathered(name, header, rows_of(paths, 0.05), problem=problem, columns=columns)
    assert sum("project them with lonlat: [" in text for text in found.findings.warnings) == warns


@pytest.mark.parametrize(("start", "frames", "counted"), [(None, 10, 1), (0.5, 10, None), (0.5, 400, 0)])
def test_positions_count_only_once_the_crowd_has_come_to_rest(start, frames, counted):
    """Agents that were all released in one place have hardly left it after ten frames."""
    paths = in_a_well((300, frames), 0.05, viscosity=0.05)
    if start:
        paths += (start - paths[:, :1]) * np.exp(-0.05 * np.arange(frames))
    positions = tracks(rows_of(paths, 0.05), WALLED | {"domain": {"x": [-2, 2]}}).data.get("positions")
    assert (positions is None) == (counted is None)
    if positions is not None:
        assert abs(np.average(positions.points[:, 0], weights=positions.counts)) < 0.04


@pytest.mark.parametrize("wells", [0, 1], ids=["one well", "seldom left"])
def test_rows_that_have_forgotten_each_other_are_sightings(wells):
    random = np.random.default_rng(0)
    x = 0.5 + random.normal(0, 0.05, 2000) + 0.1 * wells * (-1) ** (np.arange(2000) // 100)
    found = tracks(rows_of(x[None], 1.0), WALLED)
    assert list(found.data) == ["tracks"] and "too long to show the drift" in found.findings.warnings[0]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("id,x\n1,0.5\n", {}, "no column 't'"),
        ("id,t,x\n1,0,0.5\n2,0,0.5\n", {}, "no id has two rows, so there are no steps$"),
        ("id,t,x\na,0,0.5\nb,0,0.1\na,0,0.6\n", {}, "rows 2 and 4 put one agent in two places"),
        ("id,t,x\n1,0,0.2\n1,1,0.8\n1,2,0.1\n", {}, "most steps are too long"),
        ("id,t,x\n1,0,0.5\n1,1,0.5\n", {}, "never move"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"seen": "x > 2"}, "holds at none of the rows"),
        ("id,t,x,e\n1,0,0.5,1\n1,1,0.51,-1\n", {"position_error": "e"}, "row 3.*is no standard deviation"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"position_error": "hdop"}, "no column 'hdop'"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"position_error": -1}, "position_error"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"position_error": ""}, "is empty"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"seen": "x < 0.505"}, "no agent has two rows that were seen"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n1,2,0.515\n2,0,0.1\n2,1,0.11\n", {}, "too few steps show a viscosity"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"position_error": 15}, "position_error: 15 is larger than any step"),
        ("id,t,x\n1,0,0.5\n1,1,0.51\n", {"exposure": 1.5}, "exposure"),
    ],
)
def test_tracks_that_show_no_drift_are_refused_where_there_is_no_crowd_to_show(text, keys, message):
    Path("d.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        gathered_for(make_spec(AGENT, observations={"tracks": {"file": "d.csv", **keys}}))


@pytest.mark.parametrize("drift", [0.0, 3.0])
def test_a_few_frames_in_a_game_with_time_leave_residuals_like_noise(drift):
    problem = TIMED | {"horizon": 1, "viscosity": 0.1, "cost": "unknown"}
    rows = tracks(walks(drift=drift, agents=2000, steps=21, duration=0.05), problem).data["tracks"]
    residuals = Residuals(make_spec(problem | {"cost": "0"}).problem.axes, rows, np.full(len(rows), drift))
    assert residuals.misfit < 1.1 and not residuals.structure


def test_agents_that_were_released_at_one_side_do_not_walk_through():
    paths = in_a_well((300, 200), 0.05, viscosity=0.05)
    paths += (1 - paths[:, :1]) * np.exp(-0.05 * np.arange(200))
    assert not tracks(rows_of(paths, 0.05), WALLED | {"domain": {"x": [-2, 2]}}).findings.warnings


def test_errors_of_position_that_last_are_told():
    rows = walks(duration=5e-3)
    rows = rows[np.lexsort(rows.T[1::-1])]
    rows[:, 2] = (rows[:, 2] + in_a_well((40, 500), 0.5, viscosity=0.04**2).ravel()) % 1
    assert "errors of position last" in tracks(rows).findings.warnings[0]


def test_a_stated_error_as_large_as_half_a_well_leaves_the_steps_in_use():
    paths = 0.5 + in_a_well((40, 300), 0.02, rate=10) + np.random.default_rng(1).normal(0, 0.06, (40, 300))
    assert "steps" in tracks(rows_of(paths, 0.02), position_error=0.06).data


def test_persistence_alone_is_not_taken_for_mixed_mobilities():
    assert "mobilities" not in " ".join(tracks(walks(memory=0.8)).findings.warnings)


def test_a_crowd_that_spreads_from_one_point_leaves_residuals_like_noise():
    kicks = np.random.default_rng(0).normal(0, np.sqrt(0.2 * 0.01), (300, 40))
    paths, problem = 0.5 + np.cumsum(kicks, axis=1), TIMED | {"horizon": 0.4, "viscosity": 0.1}
    rows = tracks(rows_of(paths % 1, 0.01), problem | {"cost": "unknown"}).data["tracks"]
    assert Residuals(make_spec(problem).problem.axes, rows, np.zeros(len(rows))).misfit < 1.1


def test_tracks_along_three_axes_show_the_viscosity_of_each():
    problem = WALLED | {"domain": {name: [-2, 2] for name in "xyz"}}
    found = tracks(rows_of(in_a_well((30, 300, 3), 0.01) * [1, 1, 0.5], 0.01), problem, "id,t,x,y,z")
    assert found.findings.viscosity == pytest.approx([0.1, 0.1, 0.025], rel=0.08)


def test_long_steps_between_walls_show_no_blur():
    random = np.random.default_rng(0)
    paths = 1 - np.abs(1 - (random.random((300, 1)) + np.cumsum(random.normal(0, 0.13, (300, 100)), axis=1)) % 2)
    problem, rows = make_spec(WALLED | {"cost": "0"}).problem, rows_of(paths, 0.13**2 / 0.2)
    steps = steps_of(problem, Measured(rows[:, 2:], 0 * rows[:, 2:], ids=rows[:, 0], times=rows[:, 1]))
    pilot = Pilot(problem, lambda points: (0 * points, 0.1 + 0 * points))
    found = diffusion_of(Region(problem, None, False), steps, Camera(None, 0.0, 0.0), pilot)
    assert abs(found.errors) < 3 * found.error_stds and found.factors == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("keys", "term"),
    [
        ({"domain": {"x": [0, 1], "y": [0, 1]}, "noise": {"w": {"x": 0.1, "y": 0.1}}}, "correlated noise"),
        ({"jumps": {"j": {"rate": 1, "to": {"x": "x / 2"}}}}, "jumps"),
        ({"controls": {"pay": [0, "inf"]}, "drift": "0.2 - pay", "control_cost": "pay"}, "a singular control"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tracks_are_refused_beside_motion_that_their_likelihood_leaves_out(keys, term):
    Path("d.csv").write_text("id,t,x,y\n1,0,0.5,0.5\n1,1,0.51,0.51\n")
    with pytest.raises(InputError, match=f"tracks.*together with {term}"):
        make_spec(AGENT | keys, observations={"tracks": {"file": "d.csv"}})
