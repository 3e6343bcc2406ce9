"""From the text of a formula to its tree. Python's parser reads the syntax; nothing is ever executed."""

import ast
import math
import warnings
from collections.abc import Collection, Mapping
from functools import reduce

import numpy as np

from gppi_cli.errors import suggest
from gppi_cli.model.formula import Formula, Node, interpret

MAX_LENGTH = 20_000
MAX_DEPTH = 200

_UNARY = {name: name for name in "sin cos tan sinh cosh tanh exp log log2 log10 log1p expm1 sign floor erf".split()}  # noqa: SIM905
_UNARY |= {prefix + name: "arc" + name for name in ("sin", "cos", "tan", "sinh", "tanh") for prefix in ("a", "arc")}
_UNARY["ln"] = "log"
_BINARY = {"atan2": "arctan2", "arctan2": "arctan2", "mod": "mod", "pow": "^"}
_ARITY = dict.fromkeys([*_UNARY, "sqrt", "abs", "step", "heaviside"], 1) | dict.fromkeys(_BINARY, 2)
_ARITY |= {"dot": 2, "convolve": 2, "where": 3, "clip": 3}
FUNCTIONS = (*_ARITY, "norm", "min", "max", "minimum", "maximum")
VARIABLES = ("x", "y", "z", "t", "m", "q", "p", "qx", "qy", "qz", "px", "py", "pz")

_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "mod"}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
# `^` must become `**` before parsing, or x^2+1 would group as x^(2+1).
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "²": "**2", "³": "**3"})

Vector = list[Node]


class FormulaError(ValueError):
    """A fault in a formula; the caller adds the file and line."""


class Parser:
    """Parses the formulas of one spec.

    Vectors (`q`, `p`) are expanded into components, so every tree is scalar. Each distinct
    `convolve(m, K)` becomes a variable `m*0`, `m*1`, ..., with its K in `kernels`.
    """

    def __init__(self, space: Collection[str]) -> None:
        self.space = tuple(space)
        self.constants: dict[str, float] = {"pi": math.pi, "e": math.e}
        self.kernels: list[Formula] = []

    def scalar(self, text: str | float, variables: Collection[str]) -> Formula:
        parts = self.vector(text, variables)
        if len(parts) > 1:
            raise FormulaError("is a vector where a number is needed; use norm(...) or components such as qx")
        return parts[0]

    def number(self, text: str | float) -> float:
        value = float(self.scalar(text, ())({}))
        if not math.isfinite(value):
            raise FormulaError(f"'{text}' is not finite; change it")
        return value

    def vector(self, text: str | float, variables: Collection[str]) -> list[Formula]:
        text = " ".join(str(text).split())
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"longer than the limit of {MAX_LENGTH} characters")
        if "#" in text:
            raise FormulaError("holds a '#'; put a space before it to start a comment")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                syntax = ast.parse(text.translate(_SPELLINGS), mode="eval").body
        except (RecursionError, MemoryError):
            raise FormulaError(f"nested deeper than the limit of {MAX_DEPTH} operations") from None
        except (SyntaxError, ValueError) as error:
            raise FormulaError(
                f"cannot read '{text[:60]}' ({getattr(error, 'msg', error)}); check the brackets, and write "
                "products with *, as in 2*x"
            ) from None
        scope: dict[str, Vector] = {name: [value] for name, value in self.constants.items()}
        for name in variables:
            parts: Vector = [name + axis for axis in self.space] if name in ("q", "p") else [name]
            scope |= {str(part): [part] for part in parts} | {name: parts}
        return [Formula(text, tree) for tree in self._read(syntax, scope, 0)]

    def _read(self, node: ast.expr, scope: Mapping[str, Vector], depth: int) -> Vector:
        if depth > MAX_DEPTH:
            raise FormulaError(f"nested deeper than the limit of {MAX_DEPTH} operations")
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return [float(value) if abs(value) < 1e308 else math.inf]
            case ast.Name(id=name) if name in scope:
                return scope[name]
            case ast.Name(id=name) if name in VARIABLES:
                allowed = ", ".join(known for known in scope if known in VARIABLES) or "constants only"
                raise FormulaError(f"'{name}' has no meaning here; this formula may use: {allowed}")
            case ast.Name(id=name):
                raise FormulaError(f"unknown name '{name}' (not in parameters); {suggest(name, scope)}")
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                parts = self._read(operand, scope, depth + 1)
                return parts if isinstance(sign, ast.UAdd) else [_apply("neg", part) for part in parts]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                operands = self._read(left, scope, depth + 1), self._read(right, scope, depth + 1)
                return _arithmetic(_SYMBOLS[type(op)], *operands)
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _RELATIONS for op in ops):
                sides = [_single(self._read(side, scope, depth + 1)) for side in (left, *rest)]
                tests = [_apply(_RELATIONS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                if len(tests) > 2 or (len(tests) == 2 and isinstance(rest[0], ast.Compare)):
                    raise FormulaError("chains too many comparisons; multiply them instead")
                return [reduce(lambda a, b: _apply("*", a, b), tests)]
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return [self._call(name, args, scope, depth + 1)]
            case ast.Tuple():
                raise FormulaError("holds a comma outside a function; write decimals with a point, as in 0.5")
        raise FormulaError(f"'{ast.unparse(node)[:60]}' is not arithmetic; use numbers, names, + - * / ^ and functions")

    def _call(self, name: str, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Node:
        if name not in FUNCTIONS:
            raise FormulaError(f"unknown function '{name}'; {suggest(name, FUNCTIONS)}")
        if not syntax or len(syntax) != _ARITY.get(name, len(syntax)):
            raise FormulaError(f"{name} takes {_ARITY.get(name, 'one or more')} argument(s), not {len(syntax)}")
        if name == "convolve":
            return self._convolution(syntax, scope, depth)
        vectors = [self._read(arg, scope, depth) for arg in syntax]
        if name in ("norm", "abs"):
            parts = [part for vector in vectors for part in vector]
            if len(parts) == 1:
                return _apply("abs", parts[0])
            return _apply("^", _total([_apply("^", part, 2.0) for part in parts]), 0.5)
        if name == "dot":
            if len(vectors[0]) != len(vectors[1]):
                raise FormulaError("dot takes two vectors")
            return _total([_apply("*", a, b) for a, b in zip(*vectors, strict=True)])
        args = [_single(vector) for vector in vectors]
        if name == "sqrt":
            return _apply("^", args[0], 0.5)
        if name in ("step", "heaviside"):
            return _apply(">=", args[0], 0.0)
        if name == "clip":
            return _apply("minimum", _apply("maximum", args[0], args[1]), args[2])
        return _apply((_UNARY | _BINARY | {"min": "minimum", "max": "maximum"}).get(name, name), *args)

    def _convolution(self, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Node:
        if "m" not in scope or self._read(syntax[0], scope, depth) != ["m"]:
            raise FormulaError("convolve is written convolve(m, K), in a formula that may use m")
        offsets: dict[str, Vector] = {name: [value] for name, value in self.constants.items()}
        offsets |= {axis: [axis] for axis in self.space}
        kernel = Formula(ast.unparse(syntax[1]), _single(self._read(syntax[1], offsets, depth)))
        if kernel not in self.kernels:
            self.kernels.append(kernel)
        return f"m*{self.kernels.index(kernel)}"


def _single(vector: Vector) -> Node:
    if len(vector) > 1:
        raise FormulaError("uses a vector as a number; write norm(q)^2, dot(q, q) or components such as qx")
    return vector[0]


def _total(parts: Vector) -> Node:
    return reduce(lambda a, b: _apply("+", a, b), parts)


def _arithmetic(symbol: str, left: Vector, right: Vector) -> Vector:
    if symbol in ("+", "-") and len(left) == len(right):
        return [_apply(symbol, a, b) for a, b in zip(left, right, strict=True)]
    if symbol == "*" and len(left) == 1:
        return [_apply(symbol, left[0], part) for part in right]
    if symbol in ("*", "/"):
        return [_apply(symbol, part, _single(right)) for part in left]
    return [_apply(symbol, _single(left), _single(right))]


def _apply(name: str, *operands: Node) -> Node:
    """One operation, with constants folded and |v|^a rewritten as (v.v)^(a/2), which is smooth for a = 2."""
    if all(isinstance(operand, float) for operand in operands):
        with np.errstate(all="ignore"):
            return float(interpret((name, *operands), {}, np))
    match (name, *operands):
        case ("^", ("abs", inner), float(power)):
            return ("^", ("^", inner, 2.0), power / 2)
        case ("^", ("^", inner, 0.5), float(power)) if _is_squares(inner):
            return ("^", inner, power / 2)
    return (name, *operands)


def _is_squares(node: Node) -> bool:
    """Whether the node is a sum of squares, and so never negative."""
    match node:
        case ("+", left, right):
            return _is_squares(left) and _is_squares(right)
        case ("^", _, 2.0):
            return True
    return isinstance(node, float) and node >= 0
