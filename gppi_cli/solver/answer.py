"""What an engine is asked, what it reports as it goes, and what it answers."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gppi_cli.data.observed import Observed
from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.inference.residuals import Residuals
from gppi_cli.inference.uncertainty import Uncertainty
from gppi_cli.model.compiled import compile_seconds
from gppi_cli.model.domain import Array
from gppi_cli.model.family import Family, Rebuild
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Guessed, Solution
from gppi_cli.spec.schema import Settings

# Told a line of progress at every iteration.
Progress = Callable[[str], None]


@dataclass(frozen=True)
class Iterate:
    """`solution` is None where it is too large to keep for every iteration."""

    solution: Solution | None
    increment: float
    length: float
    seconds: float
    size: int
    stiffening: float


@dataclass
class Journal:
    """The iterates of a run so far, and the `latest` solution. They stay valid if the run is interrupted."""

    progress: Progress = lambda line: None
    history: list[Iterate] = field(default_factory=list)
    latest: Solution | None = None
    _started: float = field(default_factory=time.perf_counter)
    _compiled: float = field(default_factory=compile_seconds)

    @property
    def compile_seconds(self) -> float:
        return compile_seconds() - self._compiled

    @property
    def seconds(self) -> float:
        """From the start to the last iterate, less compilation."""
        return self.history[-1].seconds if self.history else 0.0

    def add(self, solution: Solution | None, increment: float, length: float, size: int, stiffening: float) -> None:
        seconds = time.perf_counter() - self._started - self.compile_seconds
        self.history.append(Iterate(solution, increment, length, seconds, size, stiffening))
        self.latest = solution or self.latest


@dataclass(frozen=True)
class Job:
    """All that an engine is told. Its settings hold no reference, and `rebuild` serves to clear markets.

    `family` holds the problems among which a fit chooses, of which `problem` is the first.
    """

    problem: Problem
    settings: Settings
    strategy: str
    data: Mapping[str, Observed]
    guesses: Mapping[str, Guessed]
    journal: Journal
    rebuild: Rebuild
    family: Family


@dataclass(frozen=True)
class Verdict:
    status: str
    message: str | None = None


@dataclass(frozen=True)
class Answer:
    """`estimate` is the relative error as far as known, and `size` the most functions or cells of a field.

    `tuning` and `residuals` are those of a fit.
    """

    solution: Solution
    verdict: Verdict
    estimate: float | None = None
    residual: float | None = None
    size: int | None = None
    mass: float | None = None
    mass_error: float | None = None
    least_density: float | None = None
    mass_on_limits: dict[str, dict[str, float]] | None = None
    warnings: tuple[str, ...] = ()
    collocation: Mapping[str, Array] = field(default_factory=dict)
    tuning: Tuning | None = None
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    residuals: Mapping[str, Residuals] = field(default_factory=dict)
