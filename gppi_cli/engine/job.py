"""What an engine is asked, what it reports as it goes, and what it answers."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from gppi_cli.inference.diagnostics.residuals import Residuals
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.uncertainty import Posterior, Uncertainty, uncertainty
from gppi_cli.model.family import Family, Rebuild
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Guessed, Solution
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.compiled import compile_seconds
from gppi_cli.numerics.iteration.newton import RAN_OUT
from gppi_cli.numerics.series import Series
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import Design, design_of
from gppi_cli.spec.schema import Settings

# Told a line of progress at every iteration.
Progress = Callable[[str], None]
OUT_OF_ITERATIONS = "the iterations ran out (raise solver.max_iterations)"
INFINITE_VALUE = (
    "the value is infinite: on the open axes the expected cost grows without bound, whatever the control does. "
    "Raise problem.discount, give the control a hold on the unstable direction, or set a horizon"
)
CHECK_DATA = "Check the observations against the model: their units, the domain and its boundary."
TRY_GRID = "Strategy grid copes with jumps, kinks, narrow features and a small viscosity."


class Fallback(Exception):
    """An engine gives way to the next attempt of the plan. The text says why, as a clause."""


@dataclass(frozen=True)
class Iterate:
    """`solution` is None where it is too large to keep for every iteration."""

    increment: float
    length: float
    size: int
    viscosity_factor: float = 1.0
    solution: Solution | None = None
    seconds: float = 0.0


@dataclass
class Journal:
    """The iterates of a run so far, and the `latest` solution. They stay valid if the run is interrupted.

    `detour` names how the grid found a solution where it failed from its start.
    """

    progress: Progress = lambda line: None
    history: list[Iterate] = field(default_factory=list)
    latest: Solution | None = None
    detour: str | None = None
    _started: float = field(default_factory=time.perf_counter)
    _compiled: float = field(default_factory=compile_seconds)

    @property
    def compile_seconds(self) -> float:
        return compile_seconds() - self._compiled

    @property
    def seconds(self) -> float:
        """From the start to the last iterate, less compilation."""
        return self.history[-1].seconds if self.history else 0.0

    def add(self, iterate: Iterate, size: str, measure: str) -> None:
        """`size` and `measure` say what its size and its increment are, for the line of progress."""
        self.history.append(replace(iterate, seconds=time.perf_counter() - self._started - self.compile_seconds))
        self.latest = iterate.solution or self.latest
        eased = f", viscosity x{iterate.viscosity_factor:.3g}" if iterate.viscosity_factor > 1 else ""
        self.progress(f"iteration {len(self.history)}, {size}{eased}, {measure} {iterate.increment:.1e}")


@dataclass(frozen=True)
class Origin:
    """Where a fit on the grid ended, for one to more of the same data to start from. `cost` is its V."""

    family: Family
    parameters: Array
    cost: Series
    has_stalled: bool


@dataclass(frozen=True)
class Job:
    """All that an engine is told. Its settings hold no reference, and `rebuild` serves to clear markets.

    `family` holds the problems among which a fit chooses, of which `problem` is the first. A fit that `is_trial` is
    wanted only for a rough solution.
    """

    problem: Problem
    settings: Settings
    data: Mapping[str, Observed]
    guesses: Mapping[str, Guessed]
    journal: Journal
    rebuild: Rebuild
    family: Family
    is_trial: bool = False
    origin: Origin | None = None

    @property
    def design(self) -> Design:
        return design_of(self.problem, self.settings)


@dataclass(frozen=True)
class Verdict:
    status: str
    message: str | None = None

    @classmethod
    def failed(cls, *sentences: str) -> Self:
        return cls("not_converged", " ".join(filter(None, sentences)))

    @classmethod
    def unresolved(cls, fault: str, *remedies: str) -> Self:
        return cls("under_resolved", " ".join([f"The solution is not resolved: {fault}.", *remedies]))

    @classmethod
    def uncleared(cls, fault: str) -> Self:
        return cls.failed(f"{fault[0].upper()}{fault[1:]}.", "Check the formula of clears, or give another guess.")


@dataclass(frozen=True)
class Answer:
    """`estimate` is the relative error as far as known, and `size` the most functions or cells of a field.

    `tuning` and `residuals` are those of a fit, and `finer` a family with larger bases if it asks for one.
    """

    solution: Solution
    verdict: Verdict
    estimate: float | None = None
    residual: float | None = None
    size: int | None = None
    least_density: float | None = None
    warnings: tuple[str, ...] = ()
    collocation: Mapping[str, Array] = field(default_factory=dict)
    tuning: Tuning | None = None
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    residuals: Mapping[str, Residuals] = field(default_factory=dict)
    finer: Family | None = None
    origin: Origin | None = None

    @property
    def failure(self) -> str | None:
        return None if self.verdict.status == "converged" else self.verdict.message

    def with_warning(self, warning: str) -> "Answer":
        return replace(self, warnings=(*self.warnings, warning))

    def fitted(self, conclusion: Conclusion, posterior: Posterior | None, failure: str | None = None) -> "Answer":
        """With what a fit concludes about its solution, or why it did not converge. Its bands need a `posterior`."""
        found = uncertainty(conclusion, posterior, self.solution) if posterior else Uncertainty()
        failure = OUT_OF_ITERATIONS if failure == RAN_OUT else failure
        verdict = Verdict.failed(f"The fit did not converge: {failure}.", CHECK_DATA) if failure else self.verdict
        return replace(
            self,
            verdict=verdict,
            tuning=conclusion.tuning,
            uncertainty=found,
            residuals=conclusion.residuals,
            finer=conclusion.family.finer(conclusion.truncated),
        )
