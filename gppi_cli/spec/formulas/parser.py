"""From the syntax of a formula to its tree, with the names that a spec declares and that each key allows."""

import ast
import math
import operator
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from gppi_cli.errors import excerpt, suggest
from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.spec.formulas.crowd import CrowdVariables
from gppi_cli.spec.formulas.spelling import as_declared, typed_form
from gppi_cli.spec.formulas.syntax import MAX_DEPTH, Unreadable, formula_text, syntax_of, too_deep
from gppi_cli.spec.formulas.trees import (
    BINARY,
    UNARY,
    FormulaError,
    Vector,
    applied,
    by_element,
    called,
    combination,
    compared,
    limited,
    norm,
    rolled,
    single,
    summed,
    vector_arithmetic,
)

# Named formulas that use each other can double in size with each, and may expand to this many names in all.
_MAX_EXPANSIONS = 2000
# A longer rewriting of a formula would not be read in a message.
_LONGEST_ADVICE = 400
# A whole number beyond this would overflow as a float.
_LARGEST_FLOAT = 1e308

_ARITY = dict.fromkeys([*UNARY, "sqrt", "abs", "step", "heaviside"], 1) | dict.fromkeys(BINARY, 2)
_ARITY |= {"dot": 2, "convolve": 2, "where": 3, "clip": 3}
FUNCTIONS = (*_ARITY, "mean", "norm", "min", "max", "minimum", "maximum")
# These are functions only where they are called, so that an axis or a control may still be named roll.
_OF_VECTORS = {"sum": 1, "roll": 2}
VARIABLES = ("x", "y", "z", "t", "m", "q", "p", "qx", "qy", "qz", "px", "py", "pz")

# Among the variables of a formula, this allows the paths of prices. So does m.
PATHS = "paths*"

_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.Mod: "mod"}
_FOLDED = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


class _Misplaced(FormulaError):
    """A variable that the key does not allow."""


class Function(NamedTuple):
    """A parameter that is a function. Its name stands for `tree` wherever all of its `arguments` may stand."""

    tree: Node
    arguments: tuple[str, ...]


class Parser:
    """Parses the formulas of one population.

    Vectors (`q`, `p`) are expanded into components, so every tree is scalar. In a list of variables, `q` stands
    for the controls, which are `controls` if the spec names them, and `m` for all that `crowd` knows. `peers` are
    the parsers of every population, as each reads the formula inside a mean with its own names. Named `formulas` are
    read anew wherever they are used, and so may hold whatever could stand there.

    `vectors` are the axes and controls that have a count, with the names of their elements, and `arrays` the constant
    vectors and matrices. In a spec that `is_elementwise`, and inside any sum(), operations act on each element.
    """

    def __init__(self, space: Collection[str], crowd: CrowdVariables | None = None) -> None:
        self.space = tuple(space)
        self.crowd = crowd or CrowdVariables()
        self.constants: dict[str, float] = {"pi": math.pi, "e": math.e}
        self.formulas: dict[str, ast.expr] = {}
        self.functions: dict[str, Function] = {}
        self.vectors: dict[str, tuple[str, ...]] = {}
        self.arrays: dict[str, list[Any]] = {}
        self.is_elementwise = False
        self.controls: tuple[str, ...] = ()
        self.opponent: tuple[str, ...] = ()
        self._expansions = 0
        self.peers = [self]

    def learn_from(self, other: "Parser") -> None:
        """The parameters and the vectors that it knows."""
        self.constants, self.formulas = dict(other.constants), dict(other.formulas)
        self.vectors = dict(other.vectors)
        self.arrays = dict(other.arrays)
        self.is_elementwise = other.is_elementwise
        self.functions = dict(other.functions)

    def scalar(self, text: Any, variables: Collection[str]) -> Formula:
        parts = self.vector(text, variables)
        if len(parts) > 1 and self.is_elementwise:
            raise FormulaError(
                f"is a vector of {len(parts)} elements where a number is needed; use sum(...) or norm(...)"
            )
        if len(parts) > 1:
            raise FormulaError("is a vector where a number is needed; use norm(...) or components such as qx")
        return parts[0]

    def number(self, text: Any) -> float:
        value = self.scalar(text, ()).tree
        assert isinstance(value, float)
        if not math.isfinite(value):
            raise FormulaError(f"'{excerpt(text)}' is not finite; change it")
        return value

    def vector(self, text: Any, variables: Collection[str]) -> list[Formula]:
        text = formula_text(text)
        for parser in self.peers:
            parser._expansions = 0
        try:
            trees = self._read(syntax_of(text), self._scope(variables), 0)
        except Unreadable:
            if typed := self._advice(text, variables):
                raise FormulaError(f"cannot read '{excerpt(text)}'; type it as: {typed}") from None
            raise
        return [Formula(text, tree) for tree in limited(trees)]

    def _advice(self, text: str, variables: Collection[str]) -> str | None:
        """What to type in place of text in another notation, if that can be read."""
        typed = typed_form(text, FUNCTIONS)
        if typed == text or len(typed) > _LONGEST_ADVICE or set(text) & set("'\""):
            return None
        try:
            self._read(syntax_of(typed), self._scope(variables), 0)
        except Unreadable:
            return None
        except FormulaError:
            pass  # the user will hear of an unknown name next
        return typed

    def define(self, name: str, text: Any, controls: Collection[str]) -> None:
        """A parameter: a number if it can be one, and else a formula of any variables and any of `controls`."""
        try:
            self._replace(name, self.constants, self.number(text))
        except FormulaError:
            if not self._is_function(text, controls):
                raise
            self._replace(name, self.formulas, syntax_of(formula_text(text)))

    def define_function(self, name: str, function: Function) -> None:
        self._replace(name, self.functions, function)

    def _replace(self, name: str, kind: dict[str, Any], meaning: Any) -> None:
        for parameters in (self.constants, self.formulas, self.arrays, self.functions):
            parameters.pop(name, None)
        kind[name] = meaning

    @property
    def parameters(self) -> list[str]:
        return [*self.constants, *self.formulas, *self.arrays, *self.functions]

    def define_array(self, name: str, given: list[Any]) -> None:
        """A constant vector, or a matrix as a list of its rows."""
        lengths = sorted({len(row) if isinstance(row, list) else -1 for row in given})
        if len(lengths) > 1 and lengths[0] >= 0:
            raise FormulaError(f"its rows differ in length, from {lengths[0]} to {lengths[-1]}; make them alike")
        if lengths in ([], [0]) or len(lengths) > 1:
            raise FormulaError("write a vector as [1, 2], and a matrix as [[1, 2], [3, 4]]")
        rows = [list(map(self.number, row)) if lengths[0] > 0 else self.number(row) for row in given]
        self._replace(name, self.arrays, rows)

    def _is_function(self, text: Any, controls: Collection[str]) -> bool:
        """Reading it with every variable allowed finds its faults, even if it is never used."""
        trial = Parser(self.space, CrowdVariables(self.crowd.populations))
        trial.learn_from(self)
        trial.peers = [trial] * len(self.crowd.populations)
        trial.opponent = tuple(controls)
        parts = trial.vector(text, ["t", *self.space, "m", "q", "p", "u"])
        return len(parts) > 1 or any(part.names for part in parts)

    def _expanded(self, name: str, scope: Mapping[str, Vector], depth: int) -> Vector:
        self._expansions += 1
        if self._expansions > _MAX_EXPANSIONS:
            raise FormulaError(f"uses named formulas more than the limit of {_MAX_EXPANSIONS} times, once written out")
        try:
            return self._read(self.formulas[name], scope, depth + 1)
        except _Misplaced as error:
            raise FormulaError(f"in the parameter {name}, {error}") from None

    def _scope(self, variables: Collection[str]) -> dict[str, Vector]:
        """From each name that a formula of these variables may use to the components that it stands for."""
        scope: dict[str, Vector] = {}
        for name in variables:
            if name == "u" and name in self.parameters:
                continue
            parts: Vector = [name + axis for axis in self.space] if name in ("q", "p") else [name]
            if name == "q":
                scope |= {control: [control] for control in self.opponent}
            if name == "q" and self.controls:
                scope |= {control: [control] for control in self.controls}
            elif name == "m":
                scope |= {density: [density] for density in self.crowd.densities}
                scope[PATHS] = []
            else:
                scope |= {str(part): [part] for part in parts} | {name: parts}
        for name, elements in self.vectors.items():
            for prefix in (prefix for prefix in ("", "q", "p") if prefix + elements[0] in scope):
                scope[prefix + name] = [prefix + element for element in elements]
        return scope

    def _name(self, name: str, scope: Mapping[str, Vector], depth: int) -> Vector:
        if name not in scope and name not in self.constants:
            name = as_declared(name, [*scope, *self.parameters])
        variables = (*self.space, *self.controls, *self.opponent, *self.vectors)
        if name in scope:
            return [self.crowd.density(name)] if name in self.crowd.densities else scope[name]
        if name in self.formulas:
            return self._expanded(name, scope, depth)
        if name in self.functions:
            return [self._function(name, scope)]
        if name in self.arrays:
            if isinstance(self.arrays[name][0], list):
                raise FormulaError(f"{name} is a matrix, which stands only in dot({name}, v) or dot(v, {name})")
            return self.arrays[name]
        if name in self.constants and name not in variables:
            return [self.constants[name]]
        if name in (*VARIABLES, "u", *variables, *self.crowd.densities):
            raise _Misplaced(f"'{name}' has no meaning here; {_allowed(scope)}")
        if name.lower() in ("inf", "infinity", "nan"):
            raise FormulaError(f"'{name}' is not finite; change it")
        known = [*self.parameters, *(variable for variable in scope if variable != PATHS)]
        raise FormulaError(f"unknown name '{name}' (not in parameters); {suggest(name, known)}")

    def _function(self, name: str, scope: Mapping[str, Vector]) -> Node:
        function = self.functions[name]
        for argument in function.arguments:
            if argument not in scope:
                what = "is a price that clears a market" if argument == PATHS else f"depends on {argument}"
                raise _Misplaced(f"'{name}' {what}, and so cannot stand here; {_allowed(scope)}")
            if argument in self.crowd.densities:
                self.crowd.density(argument)
        return function.tree

    def _read(self, node: ast.expr, scope: Mapping[str, Vector], depth: int) -> Vector:
        """A tree for each component. A condition is 1 where it holds, and 0 elsewhere."""
        if depth > MAX_DEPTH:
            raise too_deep()
        # Sums and products of plain numbers may fill a megabyte, and need none of the cases below.
        if type(node) is ast.BinOp and (operation := _FOLDED.get(type(node.op))):
            first, second = self._read(node.left, scope, depth + 1), self._read(node.right, scope, depth + 1)
            if len(first) == len(second) == 1 and type(first[0]) is float and type(second[0]) is float:
                return [operation(first[0], second[0])]
            return self._arithmetic(_SYMBOLS[type(node.op)], first, second)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return [float(value) if abs(value) < _LARGEST_FLOAT else math.inf]
            case ast.Name(id=name):
                return self._name(name, scope, depth)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                parts = self._read(operand, scope, depth + 1)
                return parts if isinstance(sign, ast.UAdd) else [applied("neg", part) for part in parts]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return [applied("<=", part, 0.0) for (part,) in self._elements([self._read(operand, scope, depth + 1)])]
            case ast.BoolOp(op=op, values=values) if len(values) < MAX_DEPTH:
                joint = "minimum" if isinstance(op, ast.And) else "maximum"
                rows = self._elements([self._read(value, scope, depth + 1) for value in values])
                return [applied(joint, *(applied(">", part, 0.0) for part in row)) for row in rows]
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
                operands = self._read(left, scope, depth + 1), self._read(right, scope, depth + 1)
                return self._arithmetic(_SYMBOLS[type(op)], *operands)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                raise FormulaError("joins conditions with & or |; write 'and' or 'or' between them")
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _RELATIONS for op in ops):
                rows = self._elements([self._read(side, scope, depth + 1) for side in (left, *rest)])
                if len(ops) > 2 or (len(ops) == 2 and isinstance(rest[0], ast.Compare)):
                    raise FormulaError("chains too many comparisons; multiply them instead")
                return [compared([_RELATIONS[type(op)] for op in ops], sides) for sides in rows]
            case ast.Call(func=ast.Name(id="mean" | "total" as name), args=args, keywords=[]):
                return self._mean(name, args, scope, depth + 1)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                return self._call(name, args, scope, depth + 1)
            case ast.Tuple():
                raise FormulaError("holds a comma outside a function; write decimals with a point, as in 0.5")
        raise Unreadable("holds something that is not arithmetic; use numbers, names, + - * / ^ and functions")

    def _elements(self, vectors: list[Vector]) -> list[tuple[Node, ...]]:
        """The operands of each element of the result, which has only one unless operations act on each."""
        return by_element(vectors) if self.is_elementwise else [tuple(map(single, vectors))]

    def _arithmetic(self, symbol: str, left: Vector, right: Vector) -> Vector:
        if self.is_elementwise:
            return [applied(symbol, *operands) for operands in self._elements([left, right])]
        return vector_arithmetic(symbol, left, right)

    def _call(self, name: str, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Vector:
        if name in (*self.formulas, *self.functions) and name not in FUNCTIONS:
            kind = "a named formula" if name in self.formulas else "a parameter"
            raise FormulaError(f"{name} is {kind}, which takes no arguments; write just {name}")
        if name not in (*FUNCTIONS, *_OF_VECTORS):
            fault = Unreadable if name in scope or name in self.constants else FormulaError
            raise fault(f"unknown function '{name}'; {suggest(name, (*FUNCTIONS, *_OF_VECTORS))}")
        arity = _ARITY.get(name) or _OF_VECTORS.get(name)
        if not syntax or (arity and len(syntax) != arity):
            raise FormulaError(f"{name} takes {arity or 'one or more'} argument(s), not {len(syntax)}")
        if name == "convolve":
            return [self._convolution(syntax, scope, depth)]
        if name == "dot":
            return self._product(syntax, scope, depth)
        if name == "sum":
            return [self._sum(syntax[0], scope, depth)]
        vectors = [self._read(argument, scope, depth) for argument in syntax]
        if name == "roll":
            return rolled(*vectors)
        if name == "norm" or (name == "abs" and not self.is_elementwise):
            return [norm([part for vector in vectors for part in vector])]
        if name in ("min", "max") and len(vectors) == 1 and self.is_elementwise:
            return [called(name, vectors[0])]
        return [called(name, operands) for operands in self._elements(vectors)]

    def _sum(self, syntax: ast.expr, scope: Mapping[str, Vector], depth: int) -> Node:
        before = self.is_elementwise
        self.is_elementwise = True
        try:
            return summed(self._read(syntax, scope, depth))
        finally:
            self.is_elementwise = before

    def _product(self, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Vector:
        """Of two vectors, or of a matrix and a vector in either order."""
        for position, argument in enumerate(syntax):
            name = as_declared(argument.id, self.arrays) if isinstance(argument, ast.Name) else ""
            if name in self.arrays and isinstance((matrix := self.arrays[name])[0], list):
                rows = list(zip(*matrix, strict=True)) if position else matrix
                vector = self._read(syntax[1 - position], scope, depth)
                if len(vector) != len(rows[0]):
                    shape = f"{len(matrix)} row(s) and {len(matrix[0])} column(s)"
                    raise FormulaError(f"in dot, {name} has {shape}, but the vector has {len(vector)} element(s)")
                return [combination(row, vector) for row in rows]
        left, right = (self._read(argument, scope, depth) for argument in syntax)
        if len(left) != len(right):
            raise FormulaError(
                f"dot takes two vectors of one size, and these have {len(left)} and {len(right)} elements"
            )
        return [summed([applied("*", a, b) for a, b in zip(left, right, strict=True)])]

    def _convolution(self, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Node:
        density = as_declared(syntax[0].id, self.crowd.densities) if isinstance(syntax[0], ast.Name) else ""
        if "m" not in scope or density not in self.crowd.densities:
            raise FormulaError("convolve is written convolve(m, K), in a formula that may use m")
        tree = single(self._read(syntax[1], self._scope(self.space), depth))
        return self.crowd.convolved(density, Formula(ast.unparse(syntax[1]), tree))

    def _mean(self, word: str, syntax: list[ast.expr], scope: Mapping[str, Vector], depth: int) -> Vector:
        """The crowd's variable for total(f) = integral of f m, or for mean(f), which is that over the mass."""
        if "m" not in scope:
            raise _Misplaced(f"{word}(...) has no meaning here; it may stand only where m may, as in coupling")
        if len(syntax) not in (1, 2):
            raise FormulaError(f"{word} is written {word}(f), or {word}(f, population)")
        names = self.crowd.populations
        members = self.crowd.densities["m"]
        if syntax[1:]:
            whose = as_declared(syntax[1].id, names) if isinstance(syntax[1], ast.Name) else "?"
            if whose not in names:
                remedy = suggest(whose, names) if any(names) else f"this spec has none, so write {word}(f)"
                raise FormulaError(f"the second argument of {word} must name a population; {remedy}")
            members = (names.index(whose),)
        place = ["t", *self.space] if "t" in scope else self.space
        variables = [*place, "q", PATHS]
        vectors = [self.peers[k]._read(syntax[0], self.peers[k]._scope(variables), depth) for k in members]
        text = ast.unparse(syntax[0])
        return [
            self.crowd.mean(members, tuple(Formula(text, tree) for tree in trees), word == "total")
            for trees in zip(*vectors, strict=False)
        ]


def _allowed(scope: Mapping[str, Vector]) -> str:
    return f"this formula may use: {', '.join(name for name in scope if name != PATHS) or 'constants only'}"
