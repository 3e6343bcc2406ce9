"""From the text of a formula to its tree. Python's parser reads the syntax; nothing is ever executed."""

import ast
import math
import operator
import warnings
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from gppi_cli.errors import suggest
from gppi_cli.model.formulas.algebra import is_squares
from gppi_cli.model.formulas.formula import Formula, Node, Tunable, interpret
from gppi_cli.spec.crowd import CrowdVariables
from gppi_cli.spec.spelling import as_declared, as_python, typed_form

MAX_LENGTH = 20_000
MAX_DEPTH = 200
# Named formulas that use each other can double in size with each, and may expand to this many names in all.
_MAX_EXPANSIONS = 2000
# A longer rewriting of a formula would not be read in a message.
_LONGEST_ADVICE = 400

_UNARY = {name: name for name in "sin cos tan sinh cosh tanh exp log log2 log10 log1p expm1 sign floor erf".split()}  # noqa: SIM905
_UNARY |= {prefix + name: "arc" + name for name in ("sin", "cos", "tan", "sinh", "tanh") for prefix in ("a", "arc")}
_UNARY["ln"] = "log"
_BINARY = {"atan2": "arctan2", "arctan2": "arctan2", "mod": "mod", "pow": "^"}
_ARITY = dict.fromkeys([*_UNARY, "sqrt", "abs", "step", "heaviside"], 1) | dict.fromkeys(_BINARY, 2)
_ARITY |= {"dot": 2, "convolve": 2, "where": 3, "clip": 3}
FUNCTIONS = (*_ARITY, "mean", "norm", "min", "max", "minimum", "maximum")
VARIABLES = ("x", "y", "z", "t", "m", "q", "p", "qx", "qy", "qz", "px", "py", "pz")

_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "mod"}
_FOLDED = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}

Vector = list[Node]


class FormulaError(ValueError):
    """A fault in a formula; the caller adds the file and line."""


class _Unreadable(FormulaError):
    """Text that may be a formula in another notation."""


class _Misplaced(FormulaError):
    """A variable that the key does not allow."""


class Parser:
    """Parses the formulas of one population.

    Vectors (`q`, `p`) are expanded into components, so every tree is scalar. In a list of variables, `q` stands
    for the controls, which are `controls` if the spec names them, and `m` for all that `crowd` knows. `peers` are
    the parsers of every population, as each reads the formula inside a mean with its own names. Named `formulas` are
    read anew wherever they are used, and so may hold whatever could stand there.
    """

    def __init__(self, space: Collection[str], crowd: CrowdVariables | None = None) -> None:
        self.space, self.crowd = tuple(space), crowd or CrowdVariables()
        self.constants: dict[str, float] = {"pi": math.pi, "e": math.e}
        self.formulas: dict[str, ast.expr] = {}
        self.controls: tuple[str, ...] = ()
        self.opponent: tuple[str, ...] = ()
        self._expansions = 0
        self.peers = [self]

    def scalar(self, text: Any, variables: Collection[str]) -> Formula:
        parts = self.vector(text, variables)
        if len(parts) > 1:
            raise FormulaError("is a vector where a number is needed; use norm(...) or components such as qx")
        return parts[0]

    def number(self, text: Any) -> float:
        value = self.scalar(text, ()).tree
        assert isinstance(value, float)
        if not math.isfinite(value):
            raise FormulaError(f"'{str(text)[:60]}' is not finite; change it")
        return value

    def vector(self, text: Any, variables: Collection[str]) -> list[Formula]:
        text = " ".join(str(check_expression(text)).split())
        for parser in self.peers:
            parser._expansions = 0
        if len(text) > MAX_LENGTH:
            raise FormulaError(f"longer than the limit of {MAX_LENGTH} characters")
        if "#" in text:
            raise FormulaError("holds a '#'; put a space before it to start a comment")
        try:
            return [Formula(text, tree) for tree in self._read(_syntax(text), self._scope(variables), 0)]
        except _Unreadable as error:
            typed = typed_form(text, FUNCTIONS)
            if typed == text or len(typed) > _LONGEST_ADVICE or set(text) & set("'\""):
                raise
            try:
                self._read(_syntax(typed), self._scope(variables), 0)
            except _Unreadable:
                raise error from None
            except FormulaError:
                pass  # the user will hear of an unknown name next
            raise FormulaError(f"cannot read '{text[:60]}'; type it as: {typed}") from None

    def define(self, name: str, text: Any, controls: Collection[str]) -> None:
        """A parameter: a number if it can be one, and else a formula of any variables and any of `controls`."""
        try:
            self.constants[name] = self.number(text)
            self.formulas.pop(name, None)
        except FormulaError:
            if not self._is_function(text, controls):
                raise
            self.formulas[name] = _syntax(" ".join(str(text).split()))
            self.constants.pop(name, None)

    def _is_function(self, text: Any, controls: Collection[str]) -> bool:
        """Reading it with every variable allowed finds its faults, even if it is never used."""
        trial = Parser(self.space, CrowdVariables(self.crowd.populations))
        trial.constants, trial.formulas = self.constants, self.formulas
        trial.peers, trial.opponent = [trial] * len(self.crowd.populations), tuple(controls)
        return any(part.names for part in trial.vector(text, ["t", *self.space, "m", "q", "p"]))

    def _expanded(self, name: str, scope: Mapping[str, Vector], depth: int) -> Vector:
        self._expansions += 1
        if self._expansions > _MAX_EXPANSIONS:
            raise FormulaError(f"uses named formulas more than the limit of {_MAX_EXPANSIONS} times, once written out")
        try:
            return self._read(self.formulas[name], scope, depth + 1)
        except _Misplaced as error:
            raise FormulaError(f"in the parameter {name}, {error}") from None

    def _scope(self, variables: Collection[str]) -> dict[str, Vector]:
        scope: dict[str, Vector] = {}
        for name in variables:
            parts: Vector = [name + axis for axis in self.space] if name in ("q", "p") else [name]
            if name == "q":
                scope |= {control: [control] for control in self.opponent}
            if name == "q" and self.controls:
                scope |= {control: [control] for control in self.controls}
            elif name == "m":
                scope |= {density: [density] for density in self.crowd.densities}
            else:
                scope |= {str(part): [part] for part in parts} | {name: parts}
        return scope

    def _name(self, name: str, scope: Mapping[str, Vector], depth: int) -> Vector:
        if name not in scope and name not in self.constants:
            name = as_declared(name, [*scope, *self.constants, *self.formulas])
        variables = (*self.space, *self.controls, *self.opponent)
        if name in scope:
            return [self.crowd.density(name)] if name in self.crowd.densities else scope[name]
        if name in self.formulas:
            return self._expanded(name, scope, depth)
        if name in self.constants and name not in variables:
            return [self.constants[name]]
        if name in (*VARIABLES, *variables, *self.crowd.densities):
            raise _Misplaced(
                f"'{name}' has no meaning here; this formula may use: {', '.join(scope) or 'constants only'}"
            )
        if name.lower() in ("inf", "infinity", "nan"):
            raise FormulaError(f"'{name}' is not finite; change it")
        known = [*self.constants, *self.formulas, *scope]
        raise FormulaError(f"unknown name '{name}' (not in parameters); {suggest(name, known)}")

    def _read(self, node: ast.expr, scope: Mapping[str, Vector], depth: int) -> Vector:
        if depth > MAX_DEPTH:
            raise FormulaError(f"nested deeper than the limit of {MAX_DEPTH} operations")
        # Sums and products of plain numbers may fill a megabyte, and need none of the cases below.
        if type(node) is ast.BinOp and (operation := _FOLDED.get(type(node.op))):
            operands = self._read(node.left, scope, depth + 1), self._read(node.right, scope, depth + 1)
            if len(operands[0]) == len(operands[1]) == 1 and type(operands[0][0]) is type(operands[1][0]) is float:
                return [operation(operands[0][0], operands[1][0])]
            return _arithmetic(_SYMBOLS[type(node.op)], *operands)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return [float(value) if abs(value) < 1e308 else math.inf]
            case ast.Name(id=name):
                return self._name(name, scope, depth)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                parts = self._read(operand, scope, depth + 1)
                return parts if isinstance(sign, ast.UAdd) else [_apply("neg", part) for part in parts]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return [_apply("<=", _single(self._read(operand, scope, depth + 1)), 0.0)]
            case ast.BoolOp(op=op, values=values) if len(values) < MAX_DEPTH:
                tests = [_apply(">", _single(self._read(value, scope, depth + 1)), 0.0) for value in values]
                return [_apply("minimum" if isinstance(op, ast.And) else "maximum", *tests)]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                operands = self._read(left, scope, depth + 1), self._read(right, scope, depth + 1)
                return _arithmetic(_SYMBOLS[type(op)], *operands)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                raise FormulaError("joins conditions with & or |; write 'and' or 'or' between them")
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _RELATIONS for op in ops):
                sides = [_single(self._read(side, scope, depth + 1)) for side in (left, *rest)]
                tests = [_apply(_RELATIONS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
                if len(tests) > 2 or (len(tests) == 2 and isinstance(rest[0], ast.Compare)):
                    raise FormulaError("chains too many comparisons; multiply them instead")
                return [reduce(lambda a, b: _apply("*", a, b), tests)]
            case ast.Call(func=ast.Name(id="mean"), args=args, keywords=[]):
                return self._mean(args, scope, depth + 1)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return [self._call(name, args, scope, depth + 1)]
            case ast.Tuple():
                raise FormulaError("holds a comma outside a function; write decimals with a point, as in 0.5")
        raise _Unreadable("holds something that is not arithmetic; use numbers, names, + - * / ^ and functions")

    def _call(self, name: str, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Node:
        if name in self.formulas and name not in FUNCTIONS:
            raise FormulaError(f"{name} is a named formula, which takes no arguments; write just {name}")
        if name not in FUNCTIONS:
            fault = _Unreadable if name in scope or name in self.constants else FormulaError
            raise fault(f"unknown function '{name}'; {suggest(name, FUNCTIONS)}")
        if not syntax or len(syntax) != _ARITY.get(name, len(syntax)):
            raise FormulaError(f"{name} takes {_ARITY.get(name, 'one or more')} argument(s), not {len(syntax)}")
        if name == "convolve":
            return self._convolution(syntax, scope, depth)
        return _function(name, [self._read(argument, scope, depth) for argument in syntax])

    def _convolution(self, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Node:
        density = as_declared(syntax[0].id, self.crowd.densities) if isinstance(syntax[0], ast.Name) else ""
        if "m" not in scope or density not in self.crowd.densities:
            raise FormulaError("convolve is written convolve(m, K), in a formula that may use m")
        tree = _single(self._read(syntax[1], self._scope(self.space), depth))
        return self.crowd.convolved(density, Formula(ast.unparse(syntax[1]), tree))

    def _mean(self, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Vector:
        if "m" not in scope:
            raise _Misplaced("mean(...) has no meaning here; it may stand only where m may, as in coupling")
        if len(syntax) not in (1, 2):
            raise FormulaError("mean is written mean(f), or mean(f, population)")
        names, members = self.crowd.populations, self.crowd.densities["m"]
        if syntax[1:]:
            whose = as_declared(syntax[1].id, names) if isinstance(syntax[1], ast.Name) else "?"
            if whose not in names:
                remedy = suggest(whose, names) if any(names) else "this spec has none, so write mean(f)"
                raise FormulaError(f"the second argument of mean must name a population; {remedy}")
            members = (names.index(whose),)
        variables = ["t"] * ("t" in scope) + [*self.space, "q"]
        vectors = [self.peers[k]._read(syntax[0], self.peers[k]._scope(variables), depth) for k in members]
        text = ast.unparse(syntax[0])
        return [
            self.crowd.mean(members, tuple(Formula(text, tree) for tree in trees))
            for trees in zip(*vectors, strict=False)
        ]


def check_expression(value: Any) -> float | str:
    """The value, if it can be the text of a formula."""
    if value is None:
        raise FormulaError("has no value; give one or remove the key")
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise FormulaError("should be one number or formula; quote a formula that starts with a bracket")
    return value if isinstance(value, str) else float(value) if math.isfinite(value) else str(value)


def _syntax(text: str) -> ast.expr:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(as_python(text), mode="eval").body
    except (RecursionError, MemoryError):
        raise FormulaError(f"nested deeper than the limit of {MAX_DEPTH} operations") from None
    except (SyntaxError, ValueError) as error:
        raise _Unreadable(
            f"cannot read '{text[:60]}' ({getattr(error, 'msg', error)}); check the brackets, and write "
            "products with *, as in 2*x"
        ) from None


def _function(name: str, vectors: list[Vector]) -> Node:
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
