"""Builds the trees of formulas from their parts, with constants folded and vectors written out by element."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from gppi_cli.model.formulas.algebra import is_squares
from gppi_cli.model.formulas.formula import Node, Tunable, interpret

# The functions of one number and of two, by the names that users write and by numpy's.
UNARY = {name: name for name in "sin cos tan sinh cosh tanh exp log log2 log10 log1p expm1 sign floor erf".split()}  # noqa: SIM905
UNARY |= {prefix + name: "arc" + name for name in ("sin", "cos", "tan", "sinh", "tanh") for prefix in ("a", "arc")}
UNARY["ln"] = "log"
BINARY = {"atan2": "arctan2", "arctan2": "arctan2", "mod": "mod", "pow": "^"}

# Products with matrices that are nested in each other multiply in size, and may come to this many operations in all.
_MAX_OPERATIONS = 100_000

Vector = list[Node]


class FormulaError(ValueError):
    """A fault in a formula; the caller adds the file and line."""


def is_zero(tree: Node) -> bool:
    """A number that is solved for may leave 0, and so does not count."""
    return type(tree) is float and tree == 0


def limited(trees: Vector) -> Vector:
    """The same trees, unless the parts that they share make them too large to walk."""
    waiting = list(trees)
    count = 0
    while waiting:
        if isinstance(node := waiting.pop(), tuple):
            waiting += node[1:]
            count += 1
            if count > _MAX_OPERATIONS:
                raise FormulaError(f"has more than the limit of {_MAX_OPERATIONS:,} operations, once written out")
    return trees


def by_element(vectors: list[Vector]) -> list[tuple[Node, ...]]:
    """The operands of each element of a result. A number stands for every element."""
    sizes = list(dict.fromkeys(len(vector) for vector in vectors if len(vector) > 1)) or [1]
    if len(sizes) > 1:
        raise FormulaError(f"combines a vector of {sizes[0]} elements with one of {sizes[1]}; the sizes must agree")
    return list(zip(*(vector * (sizes[0] // len(vector)) for vector in vectors), strict=True))


def norm(parts: Vector) -> Node:
    if len(parts) == 1:
        return applied("abs", parts[0])
    return applied("^", summed([applied("^", part, 2.0) for part in parts]), 0.5)


def rolled(vector: Vector, shift: Vector) -> Vector:
    """As numpy's: element i of the result is element i - shift, around the end."""
    if len(shift) > 1 or type(shift[0]) is not float or not shift[0].is_integer():
        raise FormulaError("roll is written roll(v, k), with a whole number k")
    first = -int(shift[0]) % len(vector)
    return vector[first:] + vector[:first]


def combination(factors: Sequence[float], vector: Vector) -> Node:
    """A factor that is 0 leaves no trace, so that the tree shows which axes are linked."""
    pairs = [(a, part) for a, part in zip(factors, vector, strict=True) if a or isinstance(a, Tunable)]
    return summed([applied("*", *pair) for pair in pairs] or [0.0])


def compared(relations: list[str], sides: Sequence[Node]) -> Node:
    tests = [applied(relation, *sides[i : i + 2]) for i, relation in enumerate(relations)]
    return reduce(lambda a, b: applied("*", a, b), tests)


def called(name: str, args: Sequence[Node]) -> Node:
    if name == "sqrt":
        return applied("^", args[0], 0.5)
    if name in ("step", "heaviside"):
        return applied(">=", args[0], 0.0)
    if name == "clip":
        return applied("minimum", applied("maximum", args[0], args[1]), args[2])
    return applied((UNARY | BINARY | {"min": "minimum", "max": "maximum"}).get(name, name), *args)


def single(vector: Vector) -> Node:
    if len(vector) > 1:
        raise FormulaError("uses a vector as a number; write norm(q)^2, dot(q, q) or components such as qx")
    return vector[0]


def summed(parts: Vector) -> Node:
    return reduce(lambda a, b: applied("+", a, b), parts)


def vector_arithmetic(symbol: str, left: Vector, right: Vector) -> Vector:
    if symbol in ("+", "-") and len(left) == len(right):
        return [applied(symbol, a, b) for a, b in zip(left, right, strict=True)]
    if symbol == "*" and len(left) == 1:
        return [applied(symbol, left[0], part) for part in right]
    if symbol in ("*", "/"):
        return [applied(symbol, part, single(right)) for part in left]
    return [applied(symbol, single(left), single(right))]


def applied(name: str, *operands: Node) -> Node:
    """One operation, with constants folded and |v|^a rewritten as (v.v)^(a/2), which is smooth for a = 2."""
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            value = float(interpret((name, *operands), {}, np))
        return Tunable(value) if any(isinstance(operand, Tunable) for operand in operands) else value
    match (name, *operands):
        case ("^", _, Tunable()):
            pass
        case ("abs", ("abs", _) | ("^", _, 0.5) as size):
            return size
        case ("^", ("abs", inner), float(power)):
            return ("^", ("^", inner, 2.0), power / 2)
        case ("^", ("^", inner, 0.5), float(power)) if is_squares(inner):
            return ("^", inner, power / 2)
    return (name, *operands)
