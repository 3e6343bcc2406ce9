"""Separable tables and borrowed factors give what dense tables and fresh factors give."""

import numpy as np
import pytest
from builders import SQUARE, STATIONARY, TIMED, make_spec

from gppi_cli.gp.collocation import discretisation
from gppi_cli.gp.collocation.resolution import Resolution
from gppi_cli.gp.collocation.rows import State
from gppi_cli.gp.equations.system import equations
from gppi_cli.gp.strategies.half_step import HalfStep
from gppi_cli.gp.strategies.start import first_state
from gppi_cli.numerics import least_squares
from gppi_cli.numerics.least_squares import Dense, Factor
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import design_of

SWITCHING = {"populations": {"a": {"switch": {"b": "1 + x"}}, "b": {"switch": {"a": 2}, "viscosity": "0.2 + x * y"}}}
CASES = {
    "walls and time": (TIMED | {"boundary": "reflecting", "viscosity": "0.1 + t"}, {}, (7, 9)),
    "three axes": (TIMED | {"domain": SQUARE, "boundary": {"y": ["reflecting", {"exit": 0}]}}, {}, (5, 3, 6)),
    "populations": (STATIONARY | {"domain": SQUARE, "boundary": "reflecting"} | SWITCHING, {}, (6, 5)),
    "given scales": (TIMED, {"priors": {"u": {"length_scale": 2, "time_scale": 1}}}, (5, 4)),
}


@pytest.mark.parametrize(("problem", "sections", "level"), CASES.values(), ids=CASES)
def test_separable_rows_have_the_products_and_the_gram_matrix_of_dense_ones(problem, sections, level, monkeypatch):
    monkeypatch.setattr(discretisation, "_SEPARABLE_ENTRIES", 0)
    spec, random = make_spec(problem, **sections), np.random.default_rng(0)
    d = discretisation.Discretisation(Resolution(design_of(spec.problem, spec.settings), level), {}, None)
    flat = first_state(d, {}, Tuning())
    state = State(flat.weights, random.normal(size=flat.policy.shape), flat.tuning)
    halves = [HalfStep(d, equation, state) for equation in equations(d)]
    monkeypatch.setattr(discretisation, "_SEPARABLE_ENTRIES", np.inf)
    plain = discretisation.Discretisation(d.resolution, {}, None)
    for half, equation in zip(halves, equations(plain), strict=True):
        ours, theirs = half.factor.matrix, HalfStep(plain, equation, state).factor.matrix
        assert isinstance(theirs, Dense) and not isinstance(ours, Dense)
        values, weights = (random.normal(size=count) for count in ours.shape)
        for one, other in (
            (ours.times(weights), theirs.times(weights)),
            (ours.pulled(values), theirs.pulled(values)),
            (np.triu(ours.gram()), np.triu(theirs.gram())),
            (ours.dense(), theirs.dense()),
        ):
            np.testing.assert_allclose(one, other, rtol=0, atol=1e-11 * np.abs(other).max())


def test_a_factor_is_lent_only_to_rows_near_its_own_and_their_mean_is_exact(monkeypatch):
    monkeypatch.setattr(least_squares, "_WORTH_REUSING", 0)
    random, std = np.random.default_rng(0), np.ones(30)
    rows, change, target = random.normal(size=(90, 30)), random.normal(size=(90, 30)), random.normal(size=90)
    factor, near = Factor(rows, std), rows + 0.01 * change
    borrowed, mean = factor.lent_to(Dense(near), target)
    np.testing.assert_allclose(mean, Factor(near, std).mean(target), atol=1e-11)
    np.testing.assert_allclose(borrowed.mean(target, rough=True), mean, atol=1e-3 * np.linalg.norm(mean))
    assert factor.lent_to(Dense(rows + change), target) is None
    assert factor.lent_to(Dense(np.nan * rows), target) is None
