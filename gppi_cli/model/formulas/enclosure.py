"""Bounds on a formula over boxes: its natural interval extension (Moore, 1966).

They are never too narrow, and they close in on its true range as the boxes shrink.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from gppi_cli.model.formulas.formula import COMPARISONS, Formula, Node, interpret
from gppi_cli.numerics import intervals
from gppi_cli.numerics.axes import Array, Axes
from gppi_cli.numerics.intervals import Interval

_ALL = (-np.inf, np.inf)
# The functions that only rise or only fall, with their domains.
_MONOTONE = dict.fromkeys(("exp", "expm1", "sinh", "tanh", "erf", "arctan", "arcsinh", "sign", "floor"), _ALL)
_MONOTONE |= dict.fromkeys(("log", "log2", "log10"), (0.0, np.inf)) | {"log1p": (-1.0, np.inf)}
_MONOTONE |= dict.fromkeys(("arcsin", "arccos", "arctanh"), (-1.0, 1.0))


def enclose(formula: Formula, axes: Axes, boxes: Interval, **others: Any) -> Interval:
    """Its bounds over each of `boxes` (count, axes). Any other variable has the given value, or Interval."""
    values = {axis.name: Interval(boxes.low[:, i], boxes.high[:, i]) for i, axis in enumerate(axes)}
    values |= {name: one if isinstance(one, Interval) else _exactly(one) for name, one in others.items()}
    with np.errstate(all="ignore"):
        low, high = _enclosure(formula.tree, values)
    zeros = np.zeros(len(boxes.low))
    return Interval(low + zeros, high + zeros)


def _exactly(value: float | Array) -> Interval:
    return Interval(np.asarray(value), np.asarray(value))


def _enclosure(node: Node, values: Mapping[str, Interval]) -> Interval:
    if isinstance(node, float):
        return _exactly(node)
    if isinstance(node, str):
        return values[node]
    name, *operands = node
    if name == "^" and isinstance(operands[1], float):
        return intervals.power(_enclosure(operands[0], values), operands[1])
    if name == "*" and operands[0] == operands[1]:
        return intervals.power(_enclosure(operands[0], values), 2.0)
    low, high = _operation(name)(*(_enclosure(operand, values) for operand in operands))
    return Interval(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))


def _operation(name: Any) -> Callable[..., Interval]:
    if callable(name):
        return name.bounds  # type: ignore[no-any-return]
    if name in COMPARISONS:
        return partial(_compared, COMPARISONS[name])
    if name in _MONOTONE:
        return lambda a: intervals.monotone(lambda x: interpret((name, "x"), {"x": x}, np), a, *_MONOTONE[name])
    return _OPERATIONS[name]


def _compared(comparison: Callable[[Array, Array], Array], a: Interval, b: Interval) -> Interval:
    extremes = comparison(a.low, b.high), comparison(a.high, b.low)
    return intervals.hull(*(np.where(holds, 1.0, 0.0) for holds in extremes))


def _where(condition: Interval, one: Interval, other: Interval) -> Interval:
    always = (condition.low > 0) | (condition.high < 0)
    never = (condition.low == 0) & (condition.high == 0)
    return intervals.either(always, one, intervals.either(never, other, intervals.hull(*one, *other)))


def _extreme(choose: Callable[[Array, Array], Array], *parts: Interval) -> Interval:
    return Interval(reduce(choose, [part.low for part in parts]), reduce(choose, [part.high for part in parts]))


def _general_power(base: Interval, exponent: Interval) -> Interval:
    logarithm = intervals.monotone(np.log, base, 0.0)
    positive = intervals.monotone(np.exp, intervals.multiply(logarithm, exponent))
    return intervals.either(base.low < 0, intervals.EVERYTHING, positive)


_OPERATIONS: dict[str, Callable[..., Interval]] = {
    "+": intervals.add,
    "-": lambda a, b: intervals.add(a, intervals.negative(b)),
    "*": intervals.multiply,
    "/": lambda a, b: intervals.multiply(a, intervals.reciprocal(b)),
    "^": _general_power,
    "neg": intervals.negative,
    "abs": intervals.absolute,
    "cosh": lambda a: intervals.monotone(np.cosh, intervals.absolute(a)),
    "cos": intervals.cosine,
    "sin": lambda a: intervals.cosine(intervals.add(a, _exactly(-np.pi / 2))),
    "tan": intervals.tangent,
    "mod": intervals.remainder,
    "arctan2": intervals.angle,
    "where": _where,
    "minimum": partial(_extreme, np.minimum),
    "maximum": partial(_extreme, np.maximum),
}
