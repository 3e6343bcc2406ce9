"""Single steps against the paper's own formulas."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import HJB, STATIONARY, TIMED, gathered_for, make_spec

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.resolution import Resolution
from gppi_cli.gp.collocation.rows import State
from gppi_cli.gp.equations.improvement import Improvement
from gppi_cli.gp.equations.system import equations
from gppi_cli.gp.strategies.gppi import sweep
from gppi_cli.gp.strategies.half_step import HalfStep
from gppi_cli.gp.strategies.schwarz import Linearisation
from gppi_cli.gp.strategies.start import first_state
from gppi_cli.numerics.compiled import compiled
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import design_of

SCALE = 0.4
INVERSE = {
    "reference": {"cost": "sin(2*pi*x)"},
    "observations": {name: {"count": 3, "noise": 1e-2, "weight": 1e3} for name in "mV"},
    "priors": {name: {"length_scale": SCALE, "weight": 0.5} for name in "muqV"} | {"lambda": {"weight": 0.5}},
}


def discretise(spec, level):
    data, tuning = gathered_for(spec).data, Tuning({"x": SCALE}, 1.0)
    d = Discretisation(Resolution(design_of(spec.problem, spec.settings), level), data, tuning)
    return d, first_state(d, {}, tuning), data


def gram(left, right):
    """K(left, right) for functionals (points, order of derivative); the order None is the integral."""

    def block(x, a, y, b):
        def kernel(x, y):
            return jnp.exp((jnp.cos(2 * jnp.pi * (x - y)) - 1) / SCALE**2)

        for argument in [0] * (a or 0) + [1] * (b or 0):
            kernel = jax.grad(kernel, argument)
        values = compiled(jax.vmap(jax.vmap(kernel, (None, 0)), (0, None)), x, y)(x, y)
        values = values.mean(0, keepdims=True) if a is None else values
        return values.mean(1, keepdims=True) if b is None else values

    return np.block([[block(*one, *other) for other in right] for one in left])


def test_one_conditioning_step_equals_the_papers_representer_formula():
    sections = INVERSE | {"collocation": {"interior": 4, "layout": "grid"}, "solver": {"nugget": 1e-7}}
    d, state, data = discretise(make_spec(STATIONARY | {"cost": "unknown"}, **sections), (1,))
    x, seen, everywhere = d.interior.points[:, 0], data["m"].points[:, 0], np.arange(64) / 64
    policy = np.array([0.3, -0.2, 0.1, 0.4])
    ours = d.bases["m"].series(HalfStep(d, equations(d)[0], replace(state, policy=policy[:, None])).weights["m"])

    # The appendix: latent values rho of (m, m', m'', data, integral), constrained by the equation and the mass.
    divergence = gram([(x, 1)], [(x, 0)]) @ np.linalg.solve(gram([(x, 0)], [(x, 0)]), policy)
    functionals = [(x, 0), (x, 1), (x, 2), (seen, 0), (everywhere, None)]
    precision, eye = np.linalg.inv(gram(functionals, functionals)), np.eye(16)
    constraints = np.vstack([divergence[:, None] * eye[:4] + policy[:, None] * eye[4:8] - 0.3 * eye[8:12], eye[15]])
    system = np.block(
        [[0.5 * precision + 1e3 * eye[12:15].T @ eye[12:15], constraints.T], [constraints, np.zeros((5, 5))]]
    )
    rho = np.linalg.solve(system, np.concatenate([1e3 * eye[12:15].T @ data["m"].values, [0, 0, 0, 0, 1]]))[:16]
    np.testing.assert_allclose(ours.on([everywhere]), gram([(everywhere, 0)], functionals) @ precision @ rho, atol=1e-6)


GENERAL = {"boundary": ["reflecting", {"exit": "t"}], "discount": 0.5, "viscosity": "0.2 + 0.01 * (q^2 + m)"}
GENERAL |= {"drift": "q + mean(x)", "coupling": "m + x * mean(q)"}
CROWDED = {"boundary": "reflecting", "drift": "q / (1 + m)", "terminal_cost": "m", "coupling": "convolve(m, x^2)"}


@pytest.mark.parametrize(
    ("problem", "sections", "level"),
    [
        (
            STATIONARY | {"cost": "unknown"},
            INVERSE | {"collocation": {"interior": 12}, "solver": {"nugget": 1e-2}},
            (1,),
        ),
        (TIMED | CROWDED, {}, (3, 4)),
        (HJB | {"cost": "sin(2*pi*x)", "control_cost": "q^2 + q^4"}, {}, (3, 2)),
        (TIMED | GENERAL, {}, (3, 4)),
    ],
    ids=["stationary inverse", "congested between walls", "hjb", "controlled noise and means"],
)
def test_one_schwarz_step_equals_a_dense_newton_step_on_phi(problem, sections, level):
    d, state, _ = discretise(make_spec(problem, **sections), level)
    swept = sweep(d, state)
    state = replace(swept, policy=(state.policy + swept.policy) / 2)

    def flatten(state):
        return np.concatenate([*(state.weights[name] for name in d.problem.unknowns), state.policy.ravel()])

    def phi(w):
        *parts, policy = np.split(w, np.cumsum([d.bases[name].size for name in d.problem.unknowns]))
        at = State(dict(zip(d.problem.unknowns, parts, strict=True)), policy.reshape(state.policy.shape), state.tuning)
        halves = {name: v for equation in equations(d) for name, v in HalfStep(d, equation, at).weights.items()}
        return w - flatten(State(halves, Improvement(d, at.weights).policy, at.tuning))

    w = flatten(state)
    jacobian = np.array([phi(w + 1e-6 * e) - phi(w - 1e-6 * e) for e in np.eye(len(w))]).T / 2e-6
    dense = np.linalg.solve(jacobian, -phi(w))
    np.testing.assert_allclose(
        flatten(Linearisation(d, state).newton(1e-12)) - w, dense, atol=1e-5 * np.abs(dense).max()
    )
