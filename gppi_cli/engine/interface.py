"""What an engine is. A run knows no more of one than this, and nothing here loads JAX."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Term
from gppi_cli.numerics.axes import MESH_AXES
from gppi_cli.observations.observation import Observation
from gppi_cli.spec.statement import Statement

if TYPE_CHECKING:
    from gppi_cli.engine.job import Answer, Job

# How the warning begins that limits an estimate to the places of the crowd.
OVER_CROWD = "the estimated error of u and the policy holds where the crowd is"


@dataclass(frozen=True)
class Request(Statement):
    """What is known of a spec before any data are drawn or any equation is solved."""

    observations: Mapping[str, Observation]


class Engine(ABC):
    #: Its name in a spec, and that of its result's file.
    strategy: str
    #: The kinds of term that it discretises.
    terms: ClassVar[tuple[type[Term], ...]]
    #: The most axes of space that it takes.
    most_axes: ClassVar[int] = MESH_AXES

    def __str__(self) -> str:
        return self.strategy

    def lacks(self, problem: Problem) -> str | None:
        """What the problem has that this engine cannot hold, such as "an obstacle"."""
        if len(problem.space) > self.most_axes:
            return f"more than {self.most_axes} axes"
        others = [term for one in problem.populations for term in one.terms if not isinstance(term, self.terms)]
        if not others:
            return None
        words = others[0].key.replace("_", " ")
        return f"an {words}" if words[0] in "aeiou" else f"a {words}"

    def refusal(self, request: Request) -> str | None:
        """Why it cannot take a spec on, as the rest of a sentence that starts with its name."""
        lacked = self.lacks(request.problem)
        return f"cannot solve a problem with {lacked}" if lacked else None

    @abstractmethod
    def needs(self, request: Request) -> list[str]:
        """Lines on its size and memory. Raises InputError if the machine lacks that memory."""

    @abstractmethod
    def solve(self, job: "Job") -> "Answer":
        """The solution, an estimate of its error, and a verdict. Raises `Fallback` to give way to the next attempt."""

    @abstractmethod
    def fit(self, job: "Job") -> "Answer":
        """The same where there are unknowns, for which it gives `inference.fit` the solution's response to them."""
