import numpy as np
import pytest
from builders import HJB, LINE, SQUARE, make_spec

from gppi_cli.model.agent import control_for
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
    q = control_for(problem).controls(np.zeros((len(p), 1 + len(domain))), p, np.zeros((len(p), 0)))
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
    points, crowd, control = np.zeros((len(p), len(problem.axes))), np.zeros((len(p), 0)), control_for(problem)
    motion = control.dynamics(points, control.best_action(points, p, crowd), crowd)[0]
    height = -np.sum(p * motion[:, :-1], axis=1) - motion[:, -1]
    np.testing.assert_allclose(height, Hamiltonian(problem, points)(p, crowd)[0], atol=1e-7)
