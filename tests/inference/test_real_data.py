"""Fits of data as people have them: right, with an honest band, or else with a warning that says why not."""

import numpy as np
import pytest
from builders import STATIONARY, TIMED, distance, gathered_for, make_spec, solved
from calibration.rows import ROWS
from calibration.trial import Figures, trial
from calibration.world import World

from gppi_cli.gp.collocation.resolution import Resolution
from gppi_cli.gp.refinement.residual import assess
from gppi_cli.inference.evidence import Evidence
from gppi_cli.inference.regression import Linear
from gppi_cli.model.family import Family
from gppi_cli.priors.cost import CostPrior, Tuning
from gppi_cli.priors.design import design_of
from gppi_cli.priors.joint import JointPrior
from gppi_cli.report.figures.canvas import style, with_warnings
from gppi_cli.report.figures.fit import data_and_fit

GAME = STATIONARY | {"viscosity": 0.1, "coupling": "m", "cost": "unknown"}
WAVE = World(lambda x: 0.5 * np.sin(2 * np.pi * x[..., 0]))


def table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), header=header)
    return {"file": name}


@pytest.mark.slow
@pytest.mark.parametrize(
    "label",
    [
        "smooth cost",
        "ripples",
        "a kink",
        "a narrow bump",
        "2,000 agents in clusters, 2D",
        "half of the domain",
        "1% outliers",
        "50 agents seen 2,000 times",
        "agents watched in part",
    ],
)
def test_the_band_holds_the_cost(label):
    figures = Figures(ROWS[label], [trial(label, seed) for seed in range(3)])
    assert figures.holds, (figures.error, figures.coverage, figures.width)
    assert not (figures.row.clean and figures.warned)


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("1% outliers", "4 outlier(s) are left out of the fit, on the row(s) 2, 3, 4, 5"),
        ("half of the domain", "of the domain unwatched"),
        ("a mass of 1.2 or 2", "but the model's mass is 1"),
        ("a viscosity off by 2, V observed", "where neighbouring rows show only"),
        ("walls under a periodic spec", "set boundary: reflecting"),
    ],
)
def test_each_fault_gives_its_warning(label, message):
    assert message in " ".join(trial(label, 0).summary["warnings"])


def test_a_false_spike_at_a_seam_is_not_refined():
    assert trial("walls under a periodic spec", 1).summary["basis_size"] < 100


def test_structure_that_no_cost_explains_is_told_even_within_the_stated_noise():
    random = np.random.default_rng(0)
    t, x = random.random((2, 600))
    m = 1 + 0.004 * np.sin(6 * np.pi * t) * np.cos(2 * np.pi * x) + random.normal(0, 2e-3, 600)
    source = table("m.csv", "t x m", t, x, m) | {"noise": 2e-3}
    (warning,) = solved(TIMED | {"cost": "unknown"}, observations={"m": source}).summary["warnings"][:1]
    assert "the residuals of m have structure" in warning


def test_a_band_wider_than_the_cost_is_told_and_the_figures_say_so_too():
    stored = solved(GAME, observations={"agents": table("a.csv", "x", WAVE.agents(np.random.default_rng(0), 12))})
    with style():
        figure = with_warnings(data_and_fit(stored), stored)
    assert (
        "the data do not determine V" in stored.summary["warnings"][0]
        and "do not determine" in figure.texts[-1].get_text()
    )


def test_the_figure_shows_data_and_fit_in_the_plane():
    points = np.random.default_rng(0).random((300, 2)) ** 2
    plane = GAME | {"domain": {"x": [0, 1], "y": [0, 1]}, "boundary": "reflecting"}
    with style():
        panels = data_and_fit(solved(plane, observations={"agents": table("a.csv", "x y", points)})).axes[:3]
    data, fit, _ = (panel.collections[0].get_array() for panel in panels)
    assert [panel.get_title() for panel in panels] == ["agents", "fit", "residual / noise"]
    assert data.mean() == pytest.approx(1) == fit.mean() and np.std(fit) < np.std(data)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [{}, {"nugget": 1e-4}], ids=["in log m", "in m"])
def test_tracks_give_the_cost_and_show_a_wrong_viscosity(solver):
    errors, coverages = [], []
    for seed in range(5):  # the errors of one draw go together, so that a band can only be judged over several
        path, (times, ids) = WAVE.tracks(np.random.default_rng(seed), 500, 400, 1e-2), np.indices((400, 500))
        observations = {"tracks": table("t.csv", "id t x", ids.ravel(), 0.01 * times.ravel(), path.ravel())}
        stored = solved(GAME, observations=observations, solver=solver)
        fields = stored.root.arrays
        truth = WAVE.cost(fields["x"][:, None])
        errors.append(distance(fields["V"], truth))
        coverages.append(np.mean(np.abs(fields["V"] - truth) < 1.96 * fields["V_std"]))
        assert not stored.summary["warnings"]
    assert np.mean(errors) < 0.15 and np.mean(coverages) > 0.88
    (warning,) = solved(GAME | {"viscosity": 0.2}, observations=observations, solver=solver).summary["warnings"]
    assert "show a viscosity of 0.1" in warning or "show a viscosity of 0.099" in warning


@pytest.mark.parametrize(
    "change", [{}, {"discount": 2, "control_cost": "2 * q^2", "coupling": "log(m) + x * m"}], ids=str
)
def test_a_fit_in_log_m_solves_the_equations(change):
    agents = np.random.default_rng(0).normal(0.4, 0.07, 3000)
    stored = solved(GAME | {"boundary": "reflecting"} | change, observations={"agents": table("a.csv", "x", agents)})
    assert "interior" not in stored.collocation and stored.root.arrays["V"][:-1].mean() == pytest.approx(0, abs=0.3)
    assert assess(stored.problem, stored.solution.fields).error < 1e-6


def test_the_gradient_of_the_evidence_is_that_of_its_value():
    observations = {"m": {"count": 30, "noise": "auto"}, "V": {"count": 9, "noise": 0.1}}
    spec = make_spec(GAME | {"boundary": "reflecting"}, reference={"cost": "x"}, observations=observations)
    design, data, random = (
        design_of(spec.problem, spec.settings),
        gathered_for(spec).data,
        np.random.default_rng(0),
    )
    basis = Resolution(design, (16,)).bases["V"]
    linear = {name: Linear.of(random.normal(size=(len(one), basis.size + 3))) for name, one in data.items()}
    tuning = Tuning({"x": 0.7}, 1.0, {"m": 2.0, "V": 1.5}, 0.3, 1.2, {(3.5,): 0.2})
    evidence = Evidence(JointPrior(CostPrior(design, basis, data), Family(spec.problem), data), linear, data, tuning)
    values = evidence.values(tuning)
    steps = 1e-5 * np.eye(len(values))
    differences = [
        (evidence.at(values + step).negative_log_evidence - evidence.at(values - step).negative_log_evidence) / 2e-5
        for step in steps
    ]
    np.testing.assert_allclose(evidence.at(values).gradient, differences, atol=2e-3)
