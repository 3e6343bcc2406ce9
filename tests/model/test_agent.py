import numpy as np
import pytest
from builders import HJB, LINE, SQUARE, make_spec

from gppi_cli.model.controls.control import Search
from gppi_cli.model.pointwise import agent_functions
from gppi_cli.reference.classic import Classic
from gppi_cli.reference.hamiltonian import Hamiltonian


def size(p):
    return np.linalg.norm(p, axis=1, keepdims=True) + 1e-300


def clipped(q, bound):
    return q * np.minimum(1, bound / size(q))


def gradients(dimension, count=40):
    return np.vstack([np.zeros(dimension), np.random.default_rng(0).normal(size=(count, dimension))])


CASES = [
    ({}, lambda p: -p),
    ({"drift": "3*q", "control_cost": "norm(q)^2", "control_bound": 1}, lambda p: clipped(-1.5 * p, 1)),
    ({"control_cost": "0.75 * norm(q)^(4/3)"}, lambda p: -p * size(p) ** 2),
    ({"control_cost": "norm(q)^4 / 4", "control_bound": 0.9}, lambda p: clipped(-p / size(p) ** (2 / 3), 0.9)),
    ({"control_cost": "norm(q)^2/2 + norm(q)"}, lambda p: -p / size(p) * np.maximum(size(p) - 1, 0)),
    ({"control_cost": "norm(q)", "control_bound": 2}, lambda p: -2 * p / size(p) * (size(p) > 1)),
    ({"hamiltonian": "sqrt(1 + norm(p)^2)"}, lambda p: -p / np.sqrt(1 + size(p) ** 2)),
    ({"hamiltonian": "norm(p)^2", "control_bound": 1}, lambda p: clipped(-2 * p, 1)),
]


@pytest.mark.parametrize("domain", [LINE, SQUARE, SQUARE | {"z": [0, 1]}], ids=len)
@pytest.mark.parametrize(("model", "expected"), CASES, ids=[str(model) for model, _ in CASES])
def test_the_best_control_matches_its_closed_form(domain, model, expected):
    problem, p = make_spec(HJB | {"domain": domain} | model).problem, gradients(len(domain), 1000)
    q = agent_functions(problem)[0].controls(np.zeros((len(p), 1 + len(domain))), p, np.zeros((len(p), 0)))
    np.testing.assert_allclose(q, expected(p), atol=2e-6)
    assert size(q).max() <= model.get("control_bound", np.inf)


@pytest.mark.parametrize(
    "model",
    [
        {"domain": SQUARE, "control_cost": "qx^2 + qx*qy + 3*qy^2", "drift": ["qy + 1", "qx"]},
        {"domain": SQUARE, "control_cost": "qx^2 + qy^2 / 9", "control_bound": 0.5},
        {"drift": "sin(3*q)", "control_cost": "(q - 1)^2 / 20"},
        {"control_cost": "q * log(q)"},
        {"drift": "1 - q", "control_cost": "q^2 - 2*sqrt(q)"},
    ],
    ids=str,
)
def test_the_least_cost_agrees_with_a_direct_search(model):
    problem = make_spec(HJB | model).problem
    p = gradients(len(problem.space))
    points, crowd, control = np.zeros((len(p), len(problem.axes))), np.zeros((len(p), 0)), agent_functions(problem)[0]
    motion = control.dynamics(points, control.best_action(points, p, crowd), crowd).values
    height = -np.sum(p * motion[:, :-1], axis=1) - motion[:, -1]
    np.testing.assert_allclose(height, Hamiltonian(Classic(problem), points)(p, crowd)[0], atol=1e-7)


POSITIVE = [0, "inf"]
NAMED = {
    "1/c": ({"c": POSITIVE}, "-c", "1/c", Search.SEPARATE, lambda p: [(-p) ** -0.5]),
    "-log(c)": ({"c": POSITIVE}, "-c", "-log(c)", Search.SEPARATE, lambda p: [-1 / p]),
    "capped": ({"c": [0, 2]}, "-c", "-log(c)", Search.SEPARATE, lambda p: [np.minimum(-1 / p, 2)]),
    "negative": ({"c": ["-inf", 0]}, "c", "-log(-c)", Search.SEPARATE, lambda p: [1 / p]),
    "at its end": ({"c": POSITIVE}, "-c", "exp(-c)", Search.SEPARATE, lambda p: [np.maximum(-np.log(-p), 0)]),
    "bang-bang": ({"a": [-1, 3]}, "a", "a", Search.SEPARATE, lambda p: [np.where(p < -1, 3, -1)]),
    "kink": ({"a": [-9, 900]}, "a", "abs(a) + a^2/2", Search.SEPARATE, lambda p: [np.maximum(-p - 1, 0)]),
    "concave drift": ({"a": POSITIVE}, "2*sqrt(a)", "a", Search.SEPARATE, lambda p: [p**2]),
    "four": (
        {"c": POSITIVE, "work": [0, 1], "a": [-1, 1], "b": ["-inf", "inf"]},
        "work - c + a + b",
        "1/c + work^2 + b^4/4",
        Search.SEPARATE,
        lambda p: [(-p) ** -0.5, np.minimum(-p / 2, 1), 1 + 0 * p, np.cbrt(-p)],
    ),
    "interacting": (
        {"a": POSITIVE, "b": POSITIVE},
        "-a - 2*b",
        "1 / (a * b)",
        Search.CYCLIC,
        lambda p: [np.cbrt(-2 / p), np.cbrt(-2 / p) / 2],
    ),
    "kinked together": (
        {"a": [0, 1], "b": [0, 2]},
        "a + b",
        "max(a, b)^2",
        Search.GENERAL,
        lambda p: [np.minimum(-p, 1), np.where(p > -1, -p, np.clip(-p / 2, 1, 2))],
    ),
}


@pytest.mark.parametrize(("controls", "drift", "cost", "search", "expected"), NAMED.values(), ids=NAMED)
def test_named_controls_match_their_closed_forms_by_the_quickest_search(controls, drift, cost, search, expected):
    problem = make_spec(HJB | {"controls": controls, "drift": drift, "control_cost": cost}).problem
    p = -np.geomspace(1e-2, 50, 300)
    best = agent_functions(problem)[0].controls(np.zeros((len(p), 2)), p[:, None], np.zeros((len(p), 0)))
    assert problem.populations[0].controls.search is search
    np.testing.assert_allclose(best.T, expected(p), rtol=1e-7, atol=1e-7)


def test_an_agent_who_controls_the_noise_weighs_the_curvature():
    model = {"controls": {"a": [0, 2]}, "drift": "a", "viscosity": "0.1 + a^2", "control_cost": 0}
    derivatives = np.array([[-1.0, 1.0], [-9.0, 1.0], [1.0, -1.0], [3.0, -1.0]])
    best = agent_functions(make_spec(HJB | model).problem)[0].controls(np.zeros((4, 2)), derivatives, np.zeros((4, 0)))
    assert best.ravel().tolist() == pytest.approx([0.5, 2, 2, 0])


def test_a_control_with_no_finite_optimum_is_not_a_number():
    problem = make_spec(HJB | {"controls": {"c": POSITIVE}, "drift": "-c", "control_cost": "1/c"}).problem
    assert np.isnan(agent_functions(problem)[0].best_action(np.zeros((1, 2)), np.ones((1, 1)), np.zeros((1, 0)))).all()
