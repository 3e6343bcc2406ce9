"""Where to measure next."""

import csv

import numpy as np
import pytest
from builders import ROOT, STATIONARY, solved

from gppi_cli.commands.suggest import suggest
from gppi_cli.errors import InputError
from gppi_cli.inference.experiment import Candidates

STORE = ROOT / "tests" / "store"


def test_each_suggestion_is_the_one_that_leaves_the_least_variance():
    random = np.random.default_rng(0)
    rows, shares, taken = random.normal(size=(30, 4)), np.array([0.5, 0.3, 0.15, 0.05]), []

    def variance(chosen):
        return shares @ np.diag(np.linalg.inv(np.eye(4) + rows[chosen].T @ rows[chosen]))

    suggestions = Candidates(np.arange(30.0)[:, None], {"m": rows}, shares).suggestions(["m"])
    for one, _ in zip(suggestions, range(6), strict=False):
        taken.append(min(set(range(30)) - set(taken), key=lambda row: variance([*taken, row])))
        assert (one.point[0], one.remaining**2) == (taken[-1], pytest.approx(variance(taken)))


def test_suggestions_go_where_there_are_no_data(capsys):
    x = np.linspace(0.01, 0.5, 40)
    np.savetxt("m.csv", np.column_stack([x, 1 + 0.3 * np.cos(2 * np.pi * x)]), delimiter=",", header="x,m", comments="")
    rows = {"file": "m.csv", "noise": 0.01}
    path = solved(STATIONARY | {"cost": "unknown"}, observations={"m": rows}).path
    suggest(path, 2, "u")
    printed = capsys.readouterr()
    assert printed.out.count(",u,") == 2 and "u was not observed" in printed.err
    suggest(path, 5, None)
    table = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    remaining = [float(row["remaining"]) for row in table]
    assert len(table) == 5 and all(0.5 < float(row["x"]) < 1 and row["field"] == "m" for row in table)
    assert remaining == sorted(remaining, reverse=True) and remaining[0] < 1


@pytest.mark.parametrize(
    ("name", "count", "field", "message"),
    [
        ("format_2_economy", 1, None, "has no unknowns to narrow"),
        ("format_2_fit", 1, None, "run its spec again"),
        ("format_3_function", 1, "u", "can suggest only m"),
        ("format_3_function", 10**7, None, "places to choose from"),
    ],
)
def test_what_cannot_be_suggested_is_refused(name, count, field, message):
    with pytest.raises(InputError, match=message):
        suggest(STORE / f"{name}.h5", count, field)
