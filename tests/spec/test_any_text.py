"""No text that a reader is given raises anything but InputError, and every stated limit holds."""

from contextlib import suppress
from pathlib import Path

import pytest
from builders import HJB, STATIONARY, make_spec, spec_text
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gppi_cli.data.columns import Wanted
from gppi_cli.data.table import read_table
from gppi_cli.errors import InputError
from gppi_cli.solver.spec import load

many = settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])


def texts(*words):
    """Mostly of words that mean something to the reader, since random letters get no further than its first check."""
    return st.lists(st.sampled_from(words) | st.sampled_from(words) | st.text(max_size=3), max_size=14).map("".join)


FORMULA = (
    "x m q qx t pi 0 1 2.5 1e308 1e-400 + - * / ^ ** % ( ) ( ) , | < >= "
    "sin( log( norm( mean( convolve( where( max( dot("
)
SPEC = [
    "\n",
    "\n  ",
    "\n    ",
    ": ",
    ", ",
    "{",
    "}",
    "[",
    "]",
    "- ",
    "&a ",
    "*a",
    "<<: ",
    "!!int ",
    '"',
    "null",
    "true",
    "-1",
    "0",
]
SPEC += [
    "name",
    "seed",
    "parameters",
    "reference",
    "observations",
    "solver",
    "priors",
    "boundary",
    "controls",
    "populations",
    "domain",
    "cost",
]
SPEC += [
    "x",
    "m",
    "guess",
    "range",
    "clears",
    "file",
    "result",
    "count",
    "exit",
    "switch",
    "strategy",
    "initial",
    "drift",
    "unknown",
    ".inf",
    "1e999",
]
TABLE = [
    "x",
    "m",
    "t",
    "id",
    ",",
    ";",
    "\t",
    " ",
    "|",
    "\n",
    "\n",
    "\r",
    '"',
    "#",
    "0.5",
    "1",
    "0,5",
    "NA",
    "1e999",
    "-",
]
TABLE += ["2020-01-31", "31/01/2020", "10:00", "99:99", "True", "(km)"]


@many
@given(texts(*FORMULA.split(), " and ", " not ", r"\frac{", "}"), st.sampled_from(["cost", "coupling", "control_cost"]))
def test_any_formula(text, key):
    with suppress(InputError):
        make_spec(STATIONARY | {key: text})


@many
@given(texts(*SPEC), st.sampled_from(["", "\n  ", "observations:\n  ", "solver:\n  ", "parameters:\n  a: "]))
def test_any_spec(text, start):
    Path("s.yaml").write_bytes((spec_text(STATIONARY).rstrip() + "\n" + start + text).encode(errors="replace"))
    with suppress(InputError):
        load(Path("s.yaml"))


@many
@given(
    texts(*TABLE),
    st.sampled_from(["", "x,m\n", "t;x;m\n", "id t x m\n", "x\tm\n0\t1\n"]),
    st.sampled_from([{}, {"x": 1, "m": 2}, {"t": 1, "x": 2, "m": 3}]),
)
def test_any_table(text, start, renamed):
    Path("d.csv").write_bytes((start + text).encode(errors="replace"))
    with suppress(InputError):
        read_table(Path("d.csv"), Wanted([("x",), ("m", "value")], ["t", "id"], renamed))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("#" * 2**20, "limit of 1 MB"),
        ("seed: " + "[" * 17 + "]" * 17, "limit of 16 levels"),
        ("seed: " + "[" * 400_000, "limit of 16 levels"),
        ("seed: [" + "1," * 20_000 + "]", "limit of 20000 values"),
        ("seed: [" + "1," * 400_000 + "]", "limit of 20000 values"),
        ("parameters: {a: " + "1" * 20_001 + "x}", "limit of 20000 characters"),
        ("parameters: {a: " + "1+" * 202 + "1}", "limit of 200 operations"),
        ("  cost: 1e101 * x", "is not finite"),
        ("  populations: {" + ", ".join(f"p{i}: {{}}" for i in range(65)) + "}", "limit of 64"),
        ("name: " + "a" * 151, "up to 150 characters"),
        ("priors: {u: {length_scale: 101}}", "between 0.01 and 100"),
        ("collocation: {interior: 1000000001}", "less than or equal to 1000000000"),
    ],
    ids=lambda value: value[:24],
)
def test_every_stated_limit_of_a_spec_holds(extra, message):
    Path("s.yaml").write_text(spec_text(HJB) + extra)
    with pytest.raises(InputError, match=message):
        load(Path("s.yaml"))
