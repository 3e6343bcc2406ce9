import numpy as np
import pytest
from builders import HJB, SQUARE, make_spec

from gppi_cli.model.formulas.enclosure import enclose
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.formulas.tabulated import Tabulated
from gppi_cli.numerics.axes import Axis
from gppi_cli.numerics.intervals import Interval, find_above
from gppi_cli.spec.formulas import trees

AXES = (Axis("x", -3.0, 3.0, False), Axis("y", -3.0, 3.0, True))
RANDOM = np.random.default_rng(0)
EDGES = tuple(np.concatenate([[-3], np.sort(RANDOM.uniform(-3, 3, count)), [3]]) for count in (20, 9))
TREES = [(name, ("-", "x", ("*", 0.3, "y"))) for name in {*trees.UNARY.values(), "abs", "neg"}]
TREES += [(name, "x", "y") for name in {*trees.BINARY.values(), *"+-*/^<>", "<=", ">=", "minimum", "maximum"}]
TREES += [("^", "x", power) for power in (2.0, 3.0, -1.0, -2.0, 0.5, -1.5, 0.0)]
TREES += [("*", "x", "x"), ("mod", "x", 0.7), ("where", (">", "x", 0.0), "y", ("exp", "y"))]
TABLES = [
    Tabulated(AXES, RANDOM.normal(size=(37, 12))),
    Tabulated(AXES, RANDOM.normal(size=(22, 11)), EDGES),
    Tabulated(AXES, RANDOM.normal(size=(21, 10)), EDGES),
]


def boxes(size):
    low = np.random.default_rng(1).uniform(-3.5, 3.5, (400, 2))
    return Interval(low, low + size * np.random.default_rng(2).random((400, 2)))


@pytest.mark.parametrize("tree", [*sorted(TREES, key=str), *((table, "x", "y") for table in TABLES)])
@pytest.mark.parametrize("size", [4.0, 0.1])
def test_no_value_lies_outside_the_enclosure(tree, size):
    formula, (low, high) = Formula("", tree), boxes(size)
    values = formula.at(AXES, low + (high - low) * np.random.default_rng(3).random((50, *low.shape)))
    bounds = enclose(formula, AXES, Interval(low, high))
    slack = 1e-12 * (1 + np.abs(values))
    assert not np.any((values < bounds.low - slack) | (values > bounds.high + slack))


@pytest.mark.parametrize("tree", sorted(TREES, key=str), ids=str)
def test_the_enclosure_of_a_tiny_box_is_tight(tree):
    formula, small = Formula("", tree), boxes(1e-9)
    bounds, is_defined = enclose(formula, AXES, small), np.isfinite(formula.at(AXES, small.middle))
    assert np.median(bounds.high[is_defined] - bounds.low[is_defined]) < 1e-7


def test_branch_and_bound_finds_a_spike_that_no_sample_would():
    cost = "x * (1 - x) + exp(-((x - 0.4137)^2 + (y - 0.77)^2) / 1e-12)"
    problem = make_spec(HJB | {"domain": SQUARE, "cost": cost}).problem
    formula, axes = problem.populations[0].cost, problem.space
    halves = Interval(np.array([[0.0, 0.0], [0.5, 0.0]]), np.array([[0.5, 1.0], [1.0, 1.0]]))
    found, points = find_above(
        lambda at: formula.at(axes, at), lambda box: enclose(formula, axes, box).high, halves, np.full(2, 0.5)
    )
    assert found.tolist() == [0]
    np.testing.assert_allclose(points[0], [0.4137, 0.77], atol=2e-6)
