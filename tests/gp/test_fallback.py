"""When the GP engine gives way to the grid."""

import pytest
from builders import SQUARE, TIMED, make_spec

from gppi_cli.engine.job import Fallback
from gppi_cli.gp.refinement.fallback import FallbackRule
from gppi_cli.solver.plan import attempts
from gppi_cli.solver.run import _attempt, _prepared

STEEP_END = {
    "kind": "hjb",
    "domain": {"x": [0, 1]},
    "boundary": "open",
    "viscosity": 0.45,
    "horizon": 1,
    "terminal_cost": "-0.9 * log(1 + 57 * exp(-(x - 0.4)^2 / (2 * 0.017^2)))",
}
RARE_EXIT = {
    "kind": "stationary_mfg",
    "domain": {"x": [0, 1], "y": [0, 1]},
    "boundary": {"x": "periodic", "y": ["open", {"exit": 0.2}]},
    "viscosity": 0.25,
    "cost": "0.06 + 0.25 * cos(2 * pi * x)^2",
    "drift": {"x": "qx", "y": "qy + 31 * (0.5 - y)"},
    "inflow": "exp(-((y - 0.5) / 0.12)^2)",
}


@pytest.mark.parametrize(("problem", "reason"), [(STEEP_END, "stalled"), (RARE_EXIT, "fewer did about as well")])
def test_on_a_margin_it_gives_way_without_easing_the_viscosity_or_refining_in_vain(problem, reason, monkeypatch):
    monkeypatch.setattr("gppi_cli.numerics.iteration.continuation._PATIENCE", 0.0)
    spec = make_spec(problem)
    with pytest.raises(Fallback, match=reason):
        _attempt(spec, attempts(spec, "gppi-as")[0].engine, _prepared(spec, print, "gppi-as"), lambda line: None)


@pytest.mark.long
def test_it_gives_way_at_the_first_large_basis_that_fails_on_log_m():
    attraction = {
        "kind": "stationary_mfg",
        "domain": {"x": [0, 1], "y": [0, 1]},
        "viscosity": 0.0686,
        "hamiltonian": "norm(p)^2",
        "cost": "-0.414 * (sin(2*pi*x) + sin(2*pi*y) + cos(4*pi*x))",
        "coupling": "-0.421 * log(m)",
    }
    spec = make_spec(attraction)
    with pytest.raises(Fallback, match=r"with 1,\d+ smooth functions, "):
        _attempt(spec, attempts(spec, "gppi-as")[0].engine, _prepared(spec, print, "gppi-as"), lambda line: None)


def test_it_gives_way_when_newtons_steps_grow_on_a_large_basis():
    problem, rule = make_spec(TIMED | {"domain": SQUARE}).problem, FallbackRule(is_patient=True)
    rule.watch(problem, 1456, [3.0, 13.0, 9.0])
    rule.watch(problem, 400, [13.0, 3.0, 20.0])
    with pytest.raises(Fallback, match="steps of Newton's method grow"):
        rule.watch(problem, 1456, [13.0, 3.0, 20.0])
