"""What the formulas' trees say of the Hamiltonian: the independent parts into which it falls.

Two controls belong to one part if they move the same axis, share a term of the cost, or share a ball.
"""

from dataclasses import dataclass
from enum import Enum, auto

from gppi_cli.model.controls.control import Shape
from gppi_cli.model.formulas.algebra import degree, summands
from gppi_cli.model.formulas.calculus import plus
from gppi_cli.model.formulas.formula import ZERO, Formula, names_in
from gppi_cli.model.population import Population

# Every corner of a box of so many controls is tried. More are left to the general search.
_MOST_LINEAR = 4


class Form(Enum):
    """How the best controls of a part are found."""

    #: All is linear in them, so that they lie at a corner of their box. A part with no controls is the simplest case.
    CORNERS = auto()
    #: One control moves one axis in proportion, at a convex cost.
    LEVER = auto()
    #: By the model's own search.
    SEARCH = auto()


@dataclass(frozen=True)
class Part:
    """The numbers of its `axes` and `controls`, and its terms of the control cost."""

    axes: tuple[int, ...]
    controls: tuple[int, ...]
    cost: Formula
    form: Form


def parts_of(population: Population) -> list[Part]:
    """They share no axis, no control and no term of the cost, and leave none out."""
    controls = population.controls
    axes = range(len(population.viscosity))
    if population.hamiltonian:
        return [Part(tuple(axes), tuple(axes), ZERO, Form.SEARCH)]
    names = set(controls.names)
    terms = summands(population.control_cost.tree, names)
    links = [formula.names & names for formula in population.drift] + [names_in(term) & names for term in terms]
    groups = [{name} for name in controls.names]
    for link in filter(None, [*links, set(controls.own.names if controls.bound else ())]):
        groups = [group for group in groups if not group & link] + [set().union(*(g for g in groups if g & link))]
    unchosen = Formula("", plus(*(term for term in terms if not names_in(term) & names)))
    parts = [Part(tuple(i for i in axes if not links[i]), (), unchosen, Form.CORNERS)]
    for group in (group for group in groups if any(group & link for link in links)):
        moved = tuple(i for i in axes if links[i] & group)
        members = tuple(i for i, name in enumerate(controls.names) if name in group)
        cost = Formula("", plus(*(term for term in terms if names_in(term) & group)))
        parts.append(Part(moved, members, cost, _form(population, moved, members)))
    return parts


def _form(population: Population, axes: tuple[int, ...], members: tuple[int, ...]) -> Form:
    controls = population.controls
    if set(members) <= population.jumping.keys() and len(members) <= _MOST_LINEAR and not controls.follows:
        return Form.CORNERS
    control = controls.members[members[0]]
    is_single = len(axes) == len(members) == 1 and controls.interval(members[0]) and control.shape is not Shape.ANY
    return Form.LEVER if is_single and degree(population.drift[axes[0]].tree, {control.name}) == 1 else Form.SEARCH
