"""The sparse basis, the agent's best action and the realised cost, each against a second route."""

from dataclasses import replace

import numpy as np
import pytest
from builders import make_spec

from gppi_cli.gp.sparse.agent import StackedAgent
from gppi_cli.gp.sparse.basis import Jet, SparseBasis
from gppi_cli.gp.sparse.estimate import estimate
from gppi_cli.gp.sparse.growth import candidates, first_basis, links
from gppi_cli.gp.sparse.paths import walk
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.gp.sparse.unseen import narrow_feature, unseen_feature
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Axis
from gppi_cli.simulation.audits.audit import audit

FIVE = {"kind": "stationary_hjb", "domain": {"x": {"range": [-1, 1], "count": 5}}, "boundary": "open"}
FIVE |= {"viscosity": 0, "discount": 1, "cost": "sum(x^2)"}
RANDOM = np.random.default_rng(0)


def problem_of(**keys):
    return make_spec(FIVE | keys).problem


def test_the_jet_and_the_table_are_those_of_products_of_each_axis_own_functions():
    axes = Axis("t", 0, 2, False), Axis("a", -1, 3, True), Axis("b", 5, 5.5, False), Axis("c", -2, 2, False)
    numbers = np.unique(
        np.vstack([np.zeros(4, int), RANDOM.integers(6, size=(30, 4)) * (RANDOM.random((30, 4)) < 0.6)]), axis=0
    )
    points = np.array([RANDOM.uniform(axis.low, axis.high, 9) for axis in axes])

    def table(along=None, order=0):
        parts = [
            functions.evaluate(a, 6, points[i], order * (i == along))[:, numbers[:, i]] for i, a in enumerate(axes)
        ]
        return np.prod(parts, axis=0).T

    plain = Jet(table(), *(np.array([table(i, order) for i in range(4)]) for order in (1, 2)))
    basis, weights = SparseBasis(axes, numbers), RANDOM.normal(size=len(numbers))
    for found, truth in zip(basis.jet(weights, points), plain, strict=True):
        np.testing.assert_allclose(found, weights @ truth, rtol=1e-9, atol=1e-8)
    c, b, a = RANDOM.normal(size=9), *RANDOM.normal(size=(2, 4, 9))
    truth = c * plain.value + np.sum(b[:, None] * plain.slopes + a[:, None] * plain.curvatures, axis=0)
    np.testing.assert_allclose(basis.table(points, Jet(c, b, a)), truth, rtol=1e-9, atol=1e-8)


def test_beyond_its_reach_a_high_degree_goes_on_along_its_tangent_and_a_quadratic_as_it_is():
    basis = SparseBasis((Axis("x", -1, 1, False),), np.array([[0], [2], [4]]), np.array([[-1.0], [1.0]]))
    at_3 = [basis.jet(weights, np.array([[3.0]])).value.item() for weights in np.eye(3)[1:]]
    assert at_3 == pytest.approx([5**0.5 * (3 * 9 - 1) / 2, 3 * (1 + 10 * 2)])


def test_only_axes_that_the_formulas_link_come_to_share_a_new_term():
    problem = problem_of(boundary="periodic", cost="cos(pi*(x1 - x2)) + sum(cos(pi*x))", drift="q + 0*x")
    assert np.argwhere(np.triu(links(problem), 1)).tolist() == [[0, 1]]
    basis = first_basis(problem)
    new = candidates(SparseSolution(problem, basis, np.ones(basis.size)), RANDOM)
    shared = new[np.count_nonzero(new, axis=1) > 1]
    assert len(shared) and not shared[:, 2:].any()


BOUNDED = {"controls": {"a": {"range": [-0.5, 1], "count": 5}}, "drift": "a - x"}


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        (BOUNDED, lambda p: np.clip(-p, -0.5, 1)),
        (BOUNDED | {"control_cost": 0}, lambda p: np.where(p > 0, -0.5, 1)),
        (BOUNDED | {"control_cost": "sum(cosh(a))"}, lambda p: np.clip(np.arcsinh(-p), -0.5, 1)),
        ({"control_bound": 2}, lambda p: -p * np.minimum(1, 2 / np.linalg.norm(p, axis=0))),
        ({"control_cost": "(sum(q^2) + sum(q)^2) / 2"}, lambda p: -np.linalg.solve(np.eye(5) + 1, p)),
        ({"hamiltonian": "sum(p^4) / 4"}, lambda p: -(p**3)),
    ],
    ids=["intervals", "bang-bang", "line search", "ball", "matrix", "hamiltonian"],
)
def test_the_best_controls_are_the_closed_form(keys, truth):
    points, slopes = np.random.default_rng(1).normal(size=(2, 5, 40))
    found = StackedAgent(problem_of(**keys)).best(points, Jet(points[0], slopes, 0 * slopes))
    np.testing.assert_allclose(found.controls, truth(slopes), atol=1e-9)


def quadratic(problem, gain):
    """u = gain |x|^2, since x^2 = (1 + 2 P_2) / 3."""
    basis = first_basis(problem)
    weights = gain * (basis.numbers.max(axis=1) == 2) * 2 / 3 / 5**0.5
    weights[0] = gain * 5 / 3
    return SparseSolution(problem, basis, weights)


# A bound that is never met makes a problem count as nonlinear, so that its paths are followed to their end.
NEVER_BOUND = {"control_bound": 1e9}


@pytest.mark.parametrize("viscosity", [0, 0.1])
def test_paths_measure_the_realised_cost_of_a_wrong_policy(viscosity):
    """Under q = -2 g x, the cost is J = c (|x|^2 + 10 viscosity), with c = (1 + 2 g^2) / (1 + 4 g)."""
    gain, starts = 0.8, np.random.default_rng(2).uniform(-1, 1, (400, 5))
    found = walk(quadratic(problem_of(viscosity=viscosity, **NEVER_BOUND), gain), starts, np.arange(400), RANDOM)
    squares = np.sum(starts**2, axis=1)
    truth = (1 + 2 * gain**2) / (1 + 4 * gain) * (squares + 10 * viscosity) - gain * squares
    assert np.mean(found.gaps) == pytest.approx(truth.mean(), abs=0.03) and not found.doubts.any()
    assert np.corrcoef(found.gaps, truth)[0, 1] > 0.6


def test_the_estimate_covers_the_error_whatever_constant_is_in_the_cost():
    """The value is |x|^2 / 2."""
    plain, raised = (quadratic(problem_of(cost=f"sum(x^2) + {c}", **NEVER_BOUND), 0.55) for c in (0, 1e6))
    raised = replace(raised, weights=raised.weights + 1e6 * (np.arange(raised.basis.size) == 0))
    errors = [estimate(one, np.random.default_rng(0)).error for one in (plain, raised)]
    assert 0.05 / 0.55 <= errors[0] < 0.2 and errors[1] == pytest.approx(errors[0], rel=0.05)


def test_the_root_that_does_not_stabilise_has_no_residual_but_fails_its_estimate_and_its_audit():
    wrong = quadratic(problem_of(**NEVER_BOUND), -1.0)
    found = estimate(wrong, RANDOM)
    assert found.residual < 1e-9 and found.error > 1
    assert "the least that any agent can pay" in audit(wrong, 1e-6, 0).fault


def test_the_audit_refuses_a_wrong_u_and_passes_the_right_one():
    problem = problem_of()
    assert audit(quadratic(problem, 0.5), 1e-6, 0).fault is None
    assert "agents who start at x" in audit(quadratic(problem, 0.7), 1e-6, 0).fault


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        ("- exp(-200 * sum((x - 0.6)^2))", "has a feature near x1 = 0."),
        ("- 50 * exp(-4 * (x2 - 5)^2)", "is lower near x2 = 5"),
        ("+ 50 * exp(-4 * (x2 - 5)^2)", None),
        ("- exp(-sum(x^2)) + sum(tanh(x)) + exp(x1)", None),
    ],
)
def test_a_bump_that_no_site_shows_is_found_if_it_can_matter(cost, words):
    fault = unseen_feature(problem_of(cost=f"sum(x^2) {cost}"), np.random.default_rng(0).uniform(-1, 1, (3000, 5)))
    assert words in fault if words else fault is None


def test_a_spike_along_one_axis_is_narrow_and_a_wide_bump_is_not():
    assert "x3 = 0.3" in narrow_feature(problem_of(cost="sum(x^2) + exp(-1e5 * (x3 - 0.3)^2)"))
    assert narrow_feature(problem_of(cost="sum(x^2) + exp(-10 * (x3 - 0.3)^2)")) is None
