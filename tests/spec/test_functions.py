"""Parameters that are functions, and the errors that name them."""

from pathlib import Path

import numpy as np
import pytest
from builders import HJB, SQUARE, STATIONARY, TIMED, make_spec

from gppi_cli.errors import InputError

DATA = {"u": {"file": "u.csv", "noise": 0.01}}
OF_X = {"unknown": ["x"]}
WALLED = STATIONARY | {"boundary": "reflecting"}


@pytest.fixture(autouse=True)
def with_data(in_an_empty_folder):
    Path("u.csv").write_text("t,x,y,u\n0.5,0.1,0.5,0.9\n0.5,0.4,0.5,1.0\n0.5,0.7,0.5,1.1\n")


@pytest.mark.parametrize(
    ("problem", "parameters", "message"),
    [
        (STATIONARY, {"F": OF_X}, "parameters.F.*used by no formula"),
        (STATIONARY | {"cost": "F"}, {"F": {"unknown": "x"}}, "must list its arguments"),
        (STATIONARY | {"cost": "F"}, {"F": {"unknown": ["y"]}}, "F cannot depend on 'y'"),
        (STATIONARY | {"cost": "F"}, {"F": {"unknown": ["t"]}}, "F cannot depend on t, as this kind has no time"),
        (HJB | {"cost": "F"}, {"F": {"unknown": ["m"]}}, "F cannot depend on m, as this kind has no crowd"),
        (STATIONARY | {"cost": "F"}, {"F": {"unknown": ["x", "x"]}}, "names an argument twice"),
        (TIMED | {"domain": SQUARE, "coupling": "F"}, {"F": {"unknown": list("txym")}}, "at most 3"),
        (TIMED | {"initial_density": "F"}, {"F": {"unknown": ["m"], "guess": 1}}, "initial_density.*F"),
        (STATIONARY | {"cost": "F"}, {"F": OF_X | {"guess": "m"}}, "F.guess"),
        (STATIONARY | {"cost": "F + G"}, {"F": OF_X, "G": OF_X | {"guess": "F"}}, "holds another unknown function"),
        (STATIONARY | {"cost": "F"}, {"F": OF_X | {"guess": "x - 0.5", "range": [0, 1]}}, "outside its range"),
        (
            STATIONARY | {"coupling": "F"},
            {"F": {"unknown": ["m"], "guess": "1 - m/5", "range": [0, "inf"]}},
            "outside its range",
        ),
        (STATIONARY | {"cost": "F"}, {"F": OF_X | {"guess": 0, "range": [0, 1]}}, "lies on an end of its range"),
        (STATIONARY | {"cost": "F"}, {"F": OF_X | {"clears": "mean(x)"}}, "F.clears.*unknown key"),
        (TIMED | {"cost": "F + r*x"}, {"F": OF_X, "r": {"guess": 1, "clears": "mean(q)"}}, "F.*beside the path of r"),
        (STATIONARY | {"cost": "V"}, {"V": OF_X | {"guess": 1}}, "parameters.V.*takes no guess or range; give"),
        (STATIONARY | {"cost": "2 * V"}, {"V": OF_X}, "parameters.V.*stands only as `cost: V`"),
        (STATIONARY | {"cost": "V", "coupling": "V * m"}, {"V": OF_X}, "parameters.V.*stands only as `cost: V`"),
        (STATIONARY | {"cost": "V", "domain": SQUARE}, {"V": OF_X}, "parameters.V.*all the axes"),
        (STATIONARY | {"cost": "V", "populations": {"a": {}, "b": {}}}, {"V": OF_X}, "parameters.V.*with populations"),
        (WALLED | {"obstacle": "x + F > 0.9"}, {"F": OF_X}, "edge of an obstacle"),
        (STATIONARY | {"cost": "F + F_std"}, {"F": OF_X, "F_std": {"guess": 1}}, "as F_std, which is taken"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unknown_that_cannot_be_fitted_is_refused_by_name(problem, parameters, message):
    with pytest.raises(InputError, match=message):
        make_spec(problem, parameters=parameters, observations=DATA)


def test_an_unknown_needs_data():
    with pytest.raises(InputError, match=r"parameters.F.*nothing to fix it"):
        make_spec(STATIONARY | {"cost": "F"}, parameters={"F": OF_X})


def test_the_cost_as_a_parameter_is_the_unknown_cost():
    named = make_spec(STATIONARY | {"cost": "V"}, parameters={"V": OF_X}, observations=DATA).problem
    plain = make_spec(STATIONARY | {"cost": "unknown"}, observations=DATA).problem
    assert named.inverse and not named.functions and named.populations == plain.populations


def test_a_known_field_stands_in_a_formula():
    x = np.linspace(0, 1, 41)
    np.savetxt("forest.csv", np.column_stack([x, x**2]), delimiter=",", header="x,forest", comments="")
    problem = make_spec(WALLED | {"cost": "2 * forest + 1"}, parameters={"forest": {"file": "forest.csv"}}).problem
    points = np.array([[0.3], [0.81]])
    assert problem.populations[0].cost.at(problem.axes, points) == pytest.approx([1.18, 2.3122], abs=1e-3)
    Path("forest.csv").unlink()
    with pytest.raises(InputError, match=r"forest.csv"):
        make_spec(WALLED | {"cost": "forest"}, parameters={"forest": {"file": "forest.csv"}})
