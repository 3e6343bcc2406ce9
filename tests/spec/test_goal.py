"""`terminal_density`: its mass, and whether it can be reached."""

import pytest
from builders import HJB, SQUARE, make_spec

from gppi_cli.errors import InputError
from gppi_cli.model.margins import mass_of

BRIDGE = {"kind": "time_dependent_mfg", "domain": {"x": [0, 1]}, "boundary": "reflecting", "horizon": 1, "viscosity": 0}
BRIDGE |= {"initial_density": "x < 0.2", "terminal_density": "3 * (x > 0.8)", "normalize_density": True}
ROOMS = {"domain": SQUARE, "viscosity": 0.1, "obstacle": "0.02 - abs(x - 0.5)"}


def test_normalize_density_covers_both_ends():
    problem = make_spec(BRIDGE).problem
    assert mass_of(problem.populations[0].terminal_density, problem.space) == pytest.approx(1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"normalize_density": False}, "its mass is 0.6, but that of initial_density is 0.2"),
        ({"terminal_density": "x - 0.5"}, "must not be negative"),
        ({"terminal_density": 0}, "needs some mass"),
        ({"boundary": "open", "terminal_density": "abs(x - 1.3) < 0.1"}, "lies mostly beyond the open sides"),
        ({"terminal_cost": "x"}, "not supported together with terminal_density"),
        ({"boundary": {"x": {"exit": 0}}}, "needs a mass that is kept"),
        ({"populations": {"a": {"switch": {"b": 1}}, "b": None}}, "needs a mass that is kept"),
        ({"control_bound": 0.7}, "cannot be reached: .* at speeds from -0.7 to 0.7"),
        ({"controls": {"a": ["-inf", 0]}, "drift": "a"}, "cannot be reached"),
        ({"boundary": "periodic", "control_bound": 0.1}, "cannot be reached"),
        (ROOMS, "cannot be reached: the obstacle walls off the room around x = 0.8"),
        (ROOMS | {"obstacle": "x - 0.9"}, "holds 50.0% of the terminal mass"),
    ],
)
def test_a_goal_that_cannot_be_met_is_refused_by_name(changes, words):
    with pytest.raises(InputError, match=words):
        make_spec(BRIDGE | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"control_bound": 0.81},
        {"control_bound": 0.1, "viscosity": 0.05},
        {"boundary": "periodic", "control_bound": 0.25},
        {"boundary": "periodic", "controls": {"a": ["-inf", 0]}, "drift": "a"},
        ROOMS | {"boundary": "periodic"},
        ROOMS | {"obstacle": "min(0.02 - abs(x - 0.5), y - 0.1)"},
    ],
)
def test_one_that_just_can_be_is_not(changes):
    assert make_spec(BRIDGE | changes).problem.has_terminal_density


def test_only_a_game_with_time_has_one():
    with pytest.raises(InputError, match="kind hjb does not use it"):
        make_spec(HJB | {"terminal_density": 1})


def test_the_gp_engine_names_what_it_lacks():
    with pytest.raises(InputError, match="terminal density; use strategy: grid"):
        make_spec(BRIDGE | {"viscosity": 0.1}, solver={"strategy": "gppi-as"})
