"""The parts of a fit that keep it honest, each on a case small enough to need no whole fit."""

from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from builders import STATIONARY, TIMED, gathered_for, make_spec
from tracked import source, walks

from gppi_cli.grid.fits.model import narrowest
from gppi_cli.inference.descent import Descent, Model, _Patient
from gppi_cli.inference.diagnostics.checks import cost_warnings
from gppi_cli.inference.diagnostics.coverage import covered
from gppi_cli.inference.estimate import BAND
from gppi_cli.inference.functions import FittedFunction
from gppi_cli.model.formulas.deviation import places_of
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.iteration.newton import unobserved
from gppi_cli.priors.cost import Tuning, is_gauged, repulsion
from gppi_cli.priors.design import design_of
from gppi_cli.priors.expansion import first_weights
from gppi_cli.report.figures.functions import _on_a_line
from gppi_cli.solver.truth import find_truth
from gppi_cli.store.functions import shown_nodes

WALLED = STATIONARY | {"boundary": "reflecting"}
OF_X, X = {"f": {"unknown": ["x"]}}, np.linspace(0, 1, 513)


class Direct(Model):
    """The data are values of the one unknown function, or of V, so that no equation is solved."""

    #: The factor by which its derivatives are off.
    steepness = 1.0

    def moved(self, unknowns):
        return replace(self, unknowns=unknowns)

    def _table(self, name):
        points = self.data[name].points
        if not self.family.expansions:
            return self.basis.at(points)
        (one,) = self.family.expansions
        return np.column_stack([np.zeros(len(points)), one.unit * one.basis.at(points)])

    def predicted(self, name):
        return self._table(name) @ self.unknowns

    def tangent(self, name, rows):
        return self.steepness * self._table(name)[rows]


def direct_fit(problem, x, values, noise, parameters=OF_X, model=Direct, grows=False, field="u", **keys):
    rows = source(f"x,{field}", x, values + np.random.default_rng(0).normal(0, noise, len(x)), noise=noise)
    spec = make_spec(problem, parameters=parameters, observations={field: rows})
    found, descent = gathered_for(spec), Descent(design_of(spec.problem, spec.settings), 30, unobserved, **keys)
    basis = descent.basis((12,))
    fitted = descent.fit(
        model(found.family, basis, found.data, np.zeros(basis.size + found.family.size)), (12,), Tuning()
    )
    return descent.refined(fitted, 1.5, lambda *_: False) if grows else fitted


def reported(fitted, is_covered):
    """The estimate of its function, and the warnings."""
    family = fitted.model.family
    function = FittedFunction(fitted.conclusion, family.expansions[0], is_covered)
    estimate = function.estimate(family.at(fitted.model.parameters).functions[0], fitted.conclusion.root)
    return estimate, " ".join(function.warnings(estimate))


@pytest.fixture(scope="module")
def of_a_line(tmp_path_factory):
    """The data are of 20 (x - 0.5), in the middle of the domain."""
    x = np.random.default_rng(1).normal(0.5, 0.12, 60).clip(0, 1)
    with chdir(tmp_path_factory.mktemp("line")):
        return direct_fit(WALLED | {"cost": "f"}, x, 20 * (x - 0.5), 1.0)


def test_a_function_that_keeps_growing_is_not_bent_back_to_its_guess(of_a_line):
    estimate = reported(of_a_line, np.ones(len(X), dtype=bool))[0]
    assert estimate.value([X[[0, -1]]]) == pytest.approx([-10, 10], rel=0.2)
    assert np.all(np.abs(estimate.value([X]) - 20 * (X - 0.5)) < BAND * estimate.std([X]))


def test_a_large_gap_is_named_and_widens_the_band(of_a_line):
    (whole, silent), (part, said) = (reported(of_a_line, np.abs(X - 0.5) < reach) for reach in (1.0, 0.25))
    assert "do not cover all of f: 50%" in said and "do not cover" not in silent
    assert part.std([X[0]]) > whole.std([X[0]])


def test_a_function_of_which_nothing_is_covered_is_kept_and_drawn_as_that(of_a_line):
    estimate, said = reported(of_a_line, np.zeros(len(X), dtype=bool))
    assert "cover none of f" in said and estimate.summary["covered"] == {} and not estimate.is_covered([X]).any()
    assert np.isfinite(estimate.std([X])).all() and shown_nodes(estimate, of_a_line.model.family.base, [X])
    assert _on_a_line("", estimate, [X], ["x"], None).axes[0].get_yscale() == "linear"


def test_a_band_that_is_a_large_factor_is_drawn_on_a_logarithmic_axis(of_a_line):
    estimate = reported(of_a_line, np.ones(len(X), dtype=bool))[0]
    function = replace(estimate.function, low=0.0, guess=replace(estimate.function.guess, tree=1.0))
    assert _on_a_line("", replace(estimate, function=function), [X], ["x"], None).axes[0].get_yscale() == "log"


@pytest.mark.parametrize(
    ("keys", "warns"), [({"drift": "q + f"}, True), ({"hamiltonian": "p^2 / 2 - f * p"}, True), ({"cost": "f"}, False)]
)
def test_whatever_moves_the_agents_is_doubted_if_only_densities_show_it(keys, warns):
    fitted = direct_fit(STATIONARY | keys, X[:-1:32], np.ones(16), 0.1, field="m")
    assert ("densities alone may fit quite another f" in reported(fitted, np.ones(len(X), dtype=bool))[1]) == warns


def test_the_basis_of_a_function_grows_until_it_holds_what_the_data_show():
    x = np.linspace(0, 1, 200, endpoint=False)
    fitted = direct_fit(
        STATIONARY | {"cost": "f"}, x, np.sin(2 * np.pi * x) + 0.3 * np.sin(26 * np.pi * x), 0.02, grows=True
    )
    assert np.std(fitted.model.predicted("u") - fitted.model.data["u"].values) < 0.03


def test_a_cost_that_must_be_positive_is_held_above_its_floor():
    def floored(*parts):
        prior = Descent.prior_of(*parts)
        prior.floor = 0.05
        return prior

    x = np.linspace(0, 1, 30)
    fitted = direct_fit(WALLED | {"cost": "unknown", "discount": 1}, x, 2 * x - 0.2, 0.2, {}, prior_of=floored)
    cost = fitted.model.basis.at(X[:, None]) @ fitted.conclusion.regression.mean()
    assert cost.min() > -0.01 and cost[-1] == pytest.approx(1.8, abs=0.3)


@pytest.mark.parametrize(("coupling", "has_floor"), [("0", True), ("m", False)])
def test_the_cost_has_a_floor_where_fast_agents_could_stay_for_ever(coupling, has_floor):
    problem = WALLED | {
        "cost": "unknown",
        "coupling": coupling,
        "boundary": {"exit": 0},
        "inflow": 1,
        "viscosity": 0.01,
    }
    rows = walks(drift=2.0, steps=60, viscosity=0.01)
    spec = make_spec(problem, observations={"tracks": source("id,t,x", rows)})
    prior = Descent.prior_of(design_of(spec.problem, spec.settings), None, gathered_for(spec).data)
    assert (prior.floor > 0) == has_floor


@pytest.mark.parametrize(("steepness", "noise", "is_far"), [(1.0, 0.3, False), (3.9, 0.3, True)])
def test_a_fit_that_stalls_far_from_its_end_has_not_converged(steepness, noise, is_far):
    """Derivatives that are too steep make each step only a share of the way."""
    x, model = np.linspace(0, 1, 30), type("Steep", (Direct,), {"steepness": steepness})
    fitted = direct_fit(WALLED | {"cost": "f"}, x, x + 1, noise, model=model, near_enough=100.0)
    assert fitted.failure is None and ("stalled" in (fitted.fault or "")) == is_far
    assert bool(fitted.conclusion.doubts) == is_far


def test_a_step_that_halves_the_last_is_progress_after_a_short_first_one():
    damping = _Patient(patience=2)
    assert not damping.has_stalled([1.4, 4.2, 60, 1.2]) and damping.has_stalled([60, 1.4, 1.3, 1.2])


@pytest.mark.parametrize("role", [Role.DENSITY, Role.VALUE])
def test_the_accuracy_of_a_fitted_solve_follows_the_band_where_it_is_narrow(role):
    field = 1 + np.sin(2 * np.pi * X)
    shape = field if role is Role.DENSITY else 1.0
    everywhere, in_part = (narrowest(field, shape * np.where(X < 0.3, 1e-3, wide), 1, role) for wide in (1e-3, 1.0))
    assert in_part == pytest.approx(everywhere) and everywhere < 2e-3


def early_data(problem, **sections):
    t, x = np.random.default_rng(0).random((2, 60)) * [[0.1], [1.0]] + [[0.2], [0.0]]
    spec = make_spec(
        TIMED | {"initial_density": 1} | problem, observations={"m": source("t,x,m", t, x, 1 + 0 * x)}, **sections
    )
    return spec.problem, gathered_for(spec)


def covered_in(problem, found, density):
    def on(_, nodes):
        return density(*np.meshgrid(*nodes, indexing="ij"))

    return covered(found.family.expansions[0], SimpleNamespace(problem=problem, on=on), found.data)


def test_a_function_of_time_is_covered_only_near_the_times_of_the_data():
    problem, found = early_data({"cost": "f * x"}, parameters={"f": {"unknown": ["t"]}})
    assert X[covered_in(problem, found, lambda t, x: 1 + 0 * x)][[0, -1]] == pytest.approx([0.05, 0.45], abs=0.01)


def test_densities_that_occur_only_long_after_the_data_are_not_covered():
    problem, found = early_data({"coupling": "f"}, parameters={"f": {"unknown": ["m"]}})
    densities = places_of(found.family.expansions[0].axes, [len(X)])[0]
    assert densities[covered_in(problem, found, lambda t, x: 1 + t)][[0, -1]] == pytest.approx([1, 1.45], abs=0.03)
    assert not covered_in(problem, found, lambda t, x: 0 * x).any()


def test_a_cost_that_changes_while_nobody_watches_is_said_to_be_a_guess():
    problem, found = early_data({"cost": "unknown(x, t)"})
    cost = np.outer(np.ones(5), np.sin(2 * np.pi * X))
    assert "of the time unwatched" in " ".join(cost_warnings(problem, found.data, cost, 0 * cost, 1 + 0 * cost))


@pytest.mark.parametrize(
    ("keys", "is_free"),
    [
        ({"discount": 1}, True),
        ({"death": 1, "inflow": 1}, True),
        ({"discount": "1 + 0.5 * sin(2*pi*x)"}, False),
        ({"death": "1 + 0.5 * sin(2*pi*x)", "inflow": 1}, False),
        ({"death": "1 + m", "inflow": 1}, False),
        ({"discount": 1, "control_cost": "q^2 / 2 - 0.1 * u^3"}, False),
    ],
    ids=str,
)
def test_the_mean_of_the_cost_is_free_only_if_a_constant_changes_no_policy(keys, is_free):
    Path("m.csv").write_text("x,m\n0.1,1\n0.5,1\n0.8,1\n")
    spec = make_spec(STATIONARY | keys | {"cost": "unknown"}, observations={"m": {"file": "m.csv", "noise": 0.1}})
    data, flat = gathered_for(spec).data, np.ones(len(X))
    assert is_gauged(spec.problem, data) == is_free
    assert ("shape of V changes" in " ".join(cost_warnings(spec.problem, data, flat, None, flat))) != is_free


@pytest.mark.parametrize(("coupling", "guess", "moves"), [("f", 0, True), ("f", "m", False), ("-f", 0, False)])
def test_a_coupling_without_a_guess_starts_as_a_repulsion(coupling, guess, moves):
    parameters, rows = {"f": {"unknown": ["m"], "guess": guess}}, source("x,m", X[::50], 1 + 0 * X[::50])
    family = gathered_for(
        make_spec(STATIONARY | {"coupling": coupling}, parameters=parameters, observations={"m": rows})
    ).family
    start = first_weights(family)
    assert start.any() == moves and (not moves or repulsion(family.at(start)) > 0)


def test_the_true_value_follows_the_mean_of_the_cost_at_the_rate_of_death():
    problem = STATIONARY | {"cost": "unknown", "death": 2, "inflow": 1}
    reference = {"cost": "3 + sin(2*pi*x)", "u": "2", "m": "0.5"}
    truth = find_truth(make_spec(problem, reference=reference, observations={"m": {"count": 10}}))
    assert truth.on([X], gauged=True)["u"] == pytest.approx(2 - 3 / 2)
