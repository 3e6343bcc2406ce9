"""The attempts that a run will make, as `gppi check` prints them."""

import pytest
from builders import HJB, STATIONARY, gppi, make_spec, write_spec

from gppi_cli.solver.plan import attempts

DATA = {"reference": {"cost": "sin(2*pi*x)"}, "observations": {"m": {"count": 5}}}


@pytest.mark.parametrize(
    ("problem", "sections", "engines"),
    [
        (STATIONARY, {}, ["gppi-as", "joint", "grid"]),
        (STATIONARY, {"solver": {"strategy": "gppi-as"}}, ["gppi-as"]),
        (STATIONARY, {"solver": {"max_basis": 99}}, ["gppi-as", "joint"]),
        (HJB, {}, ["gppi-as", "grid"]),
        (HJB | {"viscosity": 0}, {}, ["grid"]),
        (STATIONARY | {"cost": "unknown"}, DATA, ["joint", "joint in terms of log m", "grid"]),
    ],
)
def test_only_a_default_strategy_is_followed_by_others(problem, sections, engines):
    spec = make_spec(problem, **sections)
    assert [str(attempt.engine) for attempt in attempts(spec, spec.strategies[0])] == engines


def test_check_prints_the_plan():
    printed = gppi("check", write_spec(STATIONARY)).stdout
    assert printed.index("strategy: gppi-as") < printed.index("then joint") < printed.index("then grid")
