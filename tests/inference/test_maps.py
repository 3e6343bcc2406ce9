"""Fits to tracks and sightings: their parameters, their maps, and their scores on what was held out."""

import numpy as np
import pytest
from builders import STATIONARY, solved
from calibration.rows import ROWS
from calibration.trial import Figures, trial
from scipy.stats import gaussian_kde, norm
from tracked import WALLED, in_a_well, rows_of, source

from gppi_cli.inference.diagnostics.checks import data_warnings
from gppi_cli.inference.diagnostics.residuals import Residuals
from gppi_cli.numerics.axes import Axis
from gppi_cli.observations.motion import Motion
from gppi_cli.report.figures.canvas import style
from gppi_cli.report.figures.fields import FieldFigures

POSITIVE = {"guess": 0.3, "range": [0, "inf"]}


@pytest.mark.parametrize(("duration", "error"), [(0.5, 0.0), (0.1, 0.1)], ids=["long steps", "large errors"])
def test_a_spring_is_found_without_eulers_bias(duration, error):
    """Euler's likelihood gives k = 0.62 for the long steps, and errors that are not taken out make the well wider."""
    paths = in_a_well((200, 200), duration) + np.random.default_rng(1).normal(0, error, (200, 200))
    problem = WALLED | {"domain": {"x": [-2, 2]}, "viscosity": "nu", "cost": "k * x^2 / 2", "coupling": 0}
    observations = {"tracks": source("id,t,x", rows_of(paths, duration))}
    summary = solved(problem, parameters={"k": POSITIVE, "nu": POSITIVE}, observations=observations).summary
    for name, true in {"k": 1.0, "nu": 0.1}.items():
        assert abs(summary["parameters"][name]["value"] - true) < 3 * summary["parameters"][name]["std"] < 0.2 * true
    assert summary["hyperparameters"]["position_error"] == pytest.approx(error, abs=0.05 if duration > 0.1 else 0.005)
    assert not summary["warnings"]


def test_the_held_out_scores_are_mean_log_densities():
    agents = np.random.default_rng(0).normal(0.9, 0.15, 4000)
    stored = solved(WALLED | {"domain": {"x": [0, 2]}}, observations={"agents": source("x", agents)})
    best = -norm(0.9, 0.15).entropy()
    assert stored.summary["held_out"] == pytest.approx(
        {"fit": best, "kernel_estimate": best, "flat": -np.log(2)}, abs=0.05
    )


def test_a_fit_that_loses_to_a_kernel_estimate_says_so():
    agents = np.random.default_rng(0).normal(np.random.default_rng(1).choice([0.3, 0.7], 2000), 0.04)
    problem = STATIONARY | {"boundary": "reflecting", "cost": "k * (x - 0.5)^2"}
    summary = solved(problem, parameters={"k": POSITIVE}, observations={"agents": source("x", agents)}).summary
    assert "worse than a kernel density estimate" in " ".join(summary["warnings"])


def test_what_is_held_out_does_not_reach_the_fit_that_it_scores():
    """Each block is a visit to a place of its own, so that no honest map can foresee the others."""
    places = np.repeat(np.random.default_rng(0).permutation(16) / 20 + 0.1, 100)
    rows = rows_of((places + np.random.default_rng(1).normal(0, 0.003, 1600))[None], 1.0)
    assert solved(WALLED, observations={"agents": source("id,t,x", rows)}).summary["held_out"]["fit"] < 0.3


def roaming(random, bouts):
    """One animal that walks straight between three dens and other places, and rests at each. In km."""
    dens, stops = np.array([[-1.0, -0.5], [0.8, 0.6], [0.3, -0.9]]), [np.zeros(2)]
    for _ in range(bouts):
        goal = dens[random.integers(3)] if random.random() < 0.7 else random.uniform(-1.3, 1.3, 2)
        stops += [*np.linspace(stops[-1], goal, 12), *[goal] * random.integers(5, 30)]
    return stops + random.normal(0, 0.03, (len(stops), 2))


@pytest.mark.slow
def test_an_animal_that_rests_and_persists_gets_a_better_map_than_a_kernel_estimate():
    random = np.random.default_rng(0)
    path, later = roaming(random, 60), roaming(random, 60)
    keys = source("id,t,x,y", rows_of(path[None] / [111.319, 110.574], 1.0), lonlat=[0, 0])
    problem = WALLED | {"domain": {"x": [-2, 2], "y": [-2, 2]}, "coupling": 0, "viscosity": "nu"}
    stored = solved(problem, parameters={"nu": POSITIVE}, observations={"tracks": keys})
    found, scores = stored.evaluate(later), stored.summary["held_out"]
    assert np.log(found["m"]).mean() > gaussian_kde(path.T).logpdf(later.T).mean() + 0.2
    assert scores["fit"] > scores["kernel_estimate"] and "keep their direction" in " ".join(stored.summary["warnings"])
    with style():
        panel = next(iter(FieldFigures(stored, [stored])))[1].axes[0]
    assert panel.get_xlabel() == "x (km)" and np.abs(panel.lines[0].get_xydata()[:50] - path[:50]).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("label", "draws"), [("tracks with blur and errors", 10), ("tracks of agents who rest, in clusters, 2D", 2)]
)
def test_the_band_holds_the_cost(label, draws):
    """On a line the errors of one draw go together, so that a band can only be judged over many."""
    figures = Figures(ROWS[label], [trial(label, seed) for seed in range(draws)])
    assert figures.holds, (figures.coverage, figures.width, figures.parameter_miss)


@pytest.mark.parametrize(
    ("ratios", "std", "message"),
    [
        ([1.0, 1.5, 1.0, 0.5], 0.05, "varies in space, from 0.5 near x = 0.8 to 1.5 near x = 0.4"),
        ([1.5] * 4, 0.05, "show a viscosity of 1.5"),
        ([1.05] * 4, 0.01, "the misfit of steps is 5.0"),
        ([1.0, 1.05, 1.0, 0.95], 0.05, None),
    ],
)
def test_steps_that_show_another_viscosity_are_told(ratios, std, message):
    points, stds = np.arange(1, 5)[:, None] / 5, np.full(4, std)
    rows = Motion("viscosity", points, 0 * points, np.array(ratios), stds, "fixed", stds, components=np.zeros(4, int))
    warnings = data_warnings({"steps": Residuals((Axis("x", 0, 1, False),), rows, np.ones(4))}, "joint")
    assert [message in text for text in warnings] == [True] * bool(message)


def test_parameters_that_leave_every_field_as_it_is_are_still_fitted_to_the_end():
    problem = {"kind": "stationary_hjb", "domain": {"x": [-2, 2]}, "boundary": "reflecting", "cost": 0}
    problem |= {"viscosity": "nu", "drift": "q - k * x"}
    observations = {"tracks": source("id,t,x", rows_of(in_a_well((100, 200), 0.05, rate=3), 0.05))}
    found = solved(problem, parameters={"k": POSITIVE, "nu": POSITIVE | {"guess": 1}}, observations=observations)
    for name, true in {"k": 3.0, "nu": 0.1}.items():
        estimate = found.summary["parameters"][name]
        assert abs(estimate["value"] - true) < 3 * estimate["std"] < 0.3 * true
