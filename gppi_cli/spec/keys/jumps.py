"""Reads `jumps`."""

import math
from collections.abc import Collection
from typing import Any

from gppi_cli.errors import suggest
from gppi_cli.model.formulas.algebra import degree, summands
from gppi_cli.model.formulas.calculus import substituted
from gppi_cli.model.formulas.formula import ZERO, Formula, Node, Tunable, names_in
from gppi_cli.model.sizes import LAWS, SIZE, Law
from gppi_cli.model.terms import Jump
from gppi_cli.spec.document import Key
from gppi_cli.spec.formulas.trees import applied, summed
from gppi_cli.spec.reader import Reader
from gppi_cli.spec.schema import JumpSection

# The bins for the mean of a cost over the size, where that mean is a number.
_BINS = 4096
# The same where it stays a sum of formulas, one for each bin. At a kink that leaves a relative error of about 1e-4.
_WRITTEN_BINS = 96
_FORMS = {"normal": "[mean, sd]", "uniform": "[low, high]", "exponential": "mean"}


def read_jump(reader: Reader, key: Key, section: JumpSection, variables: Collection[str]) -> tuple[Jump, Formula]:
    """The term, and its mean cost per unit of time. `variables` are those of its rate."""
    space, error = reader.parser.space, reader.document.error
    law = None if section.size is None else _read_law(reader, (*key, "size"), section.size)
    if not section.to:
        raise error((*key, "to"), f"names no axis; write {{{space[0]}: {space[0]} + 1}}")
    if law and SIZE in space:
        raise error((*key, "size"), "has the name of an axis; rename that")
    sized = [SIZE] if law else []
    entries = reader.entries((*key, "to"), section.to)
    moves = [
        (i, reader.scalar((*key, "to", name), section.to[name], [*space, *sized]))
        for i, name in enumerate(entries.values())
        if name in section.to
    ]
    rate = reader.scalar((*key, "rate"), section.rate, variables)
    cost = reader.scalar((*key, "cost"), section.cost, [*variables, *sized])
    if law and not any(SIZE in formula.names for formula in (cost, *dict(moves).values())):
        raise error((*key, "size"), "is in neither to nor cost; use it, or remove it")
    jump = Jump((rate,), is_live=True, name=str(key[-1]), moves=tuple(moves), size=law, cost=cost.text)
    if section.cost == 0:
        return jump, ZERO
    mean = _mean_over(law, cost.tree) if law else cost.tree
    expected = f"E ({cost.text})" if law else f"({cost.text})"
    return jump, Formula(f"rate_{jump.name} {expected}", applied("*", rate.tree, mean))


def _read_law(reader: Reader, key: Key, given: dict[str, Any]) -> Law:
    error = reader.document.error
    if len(given) != 1:
        raise error(key, "needs one law: " + ", ".join(f"{{{name}: {form}}}" for name, form in _FORMS.items()))
    ((name, texts),) = given.items()
    if name not in LAWS:
        remedy = "take a normal size, and write exp(size)" if name == "lognormal" else suggest(name, LAWS)
        raise error((*key, name), f"unknown law; {remedy}")
    numbers = [reader.number((*key, name), text) for text in (texts if isinstance(texts, list) else [texts])]
    if len(numbers) != _FORMS[name].count(",") + 1:
        raise error((*key, name), f"write it as {{{name}: {_FORMS[name]}}}")
    origin = 0.0 if name == "exponential" else numbers[0]
    scale = numbers[-1] - origin if name == "uniform" else float(numbers[-1])
    if not 0 < scale < math.inf:
        fault = {"normal": "sd must be positive", "uniform": "low must be below high"}.get(name, "must be positive")
        raise error((*key, name), f"{fault} (found {', '.join(f'{number:g}' for number in numbers)})")
    is_tunable = any(isinstance(number, Tunable) for number in numbers)
    return Law(name, origin, Tunable(scale) if is_tunable else scale)


def _mean_over(law: Law, tree: Node) -> Node:
    """Term by term: a number where the size stands apart from the other variables, and else a rule written out."""
    kind = Tunable if isinstance(law.scale, Tunable) else float

    def mean(term: Node) -> Node:
        match term:
            case _ if degree(term, {SIZE}) <= 1:
                return substituted(term, {SIZE: kind(law.mean)})
            case _ if names_in(term) == {SIZE}:
                _, sizes, chances = law.rule(_BINS)
                return Tunable(chances @ Formula("", term)({SIZE: sizes}))
            case ("*" | "/" as operation, left, right) if SIZE not in names_in(right):
                return (operation, mean(left), right)
            case ("*", left, right) if SIZE not in names_in(left):
                return ("*", left, mean(right))
            case ("neg", operand):
                return ("neg", mean(operand))
        _, sizes, chances = law.rule(_WRITTEN_BINS)
        pairs = zip(sizes.tolist(), chances.tolist(), strict=True)
        return summed([("*", chance, substituted(term, {SIZE: kind(size)})) for size, chance in pairs])

    return summed([mean(term) for term in summands(tree, {SIZE})])
