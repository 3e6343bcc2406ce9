"""What a problem may not have on more axes than a mesh can cover. It is refused before anything is evaluated."""

from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Discount, Drift, Noise
from gppi_cli.numerics.axes import MESH_AXES
from gppi_cli.spec.document import Document
from gppi_cli.spec.keys.population import given


def beyond_control(problem: Problem) -> tuple[str, str] | None:
    """The key and the name of what makes it more than one agent's control on an open or periodic box."""
    if problem.game:
        return "kind", "a game"
    if problem.populations[0].name:
        return "populations", "populations"
    return ("cost", "an unknown cost") if problem.inverse else _of_agent(problem.populations[0])


def _of_agent(one: Population) -> tuple[str, str] | None:
    if one.obstacle:
        return "obstacle", "an obstacle"
    if one.controls.opponent:
        return "opponent", "an opponent"
    if one.controls.singular:
        return "controls", "a singular control"
    for side in one.sides:
        if not side.boundary.is_artificial:
            return "boundary", f"a boundary that is neither open nor periodic ({side.boundary.word})"
    for term in one.terms:
        if not isinstance(term, Drift | Noise | Discount):
            return term.key, f"the key {term.key}"
    return None


def check_many_axes(document: Document, problem: Problem) -> None:
    if len(problem.space) <= MESH_AXES:
        return
    tabulated = [key for key in ("cost", "terminal_cost") if isinstance(given(document, "", key), dict)]
    if fault := beyond_control(problem) or next(((key, "a function from a file") for key in tabulated), None):
        raise document.error(
            ("problem", fault[0]),
            f"{fault[1]} is not supported on more than {MESH_AXES} axes, and the domain has {len(problem.space)}; so "
            "many can only be those of one agent, with a drift, a viscosity and a discount, on an open or periodic box",
        )
