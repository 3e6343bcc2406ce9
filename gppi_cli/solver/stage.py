"""One solve of the GP engine, at one resolution and one viscosity."""

from collections.abc import Mapping
from dataclasses import dataclass

from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.residual import Assessment
from gppi_cli.gp.resolution import Resolution
from gppi_cli.gp.series import Series
from gppi_cli.inference.posterior import Posterior
from gppi_cli.model.domain import Array

# A field below this share of all fields together is taken as zero, and has no relative error.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Stage:
    """`estimate` is its relative error as far as known; `lacked` is what ended refinement early."""

    resolution: Resolution
    stiffening: float
    fields: dict[str, Series]
    tuning: Tuning
    failure: str | None
    assessment: Assessment
    estimate: float
    posterior: Posterior | None
    collocation: dict[str, Array]
    iterations: int
    lacked: str | None = None

    @property
    def size(self) -> int:
        return self.resolution.size

    @property
    def is_eased(self) -> bool:
        """Whether it is only a step of continuation, at a larger viscosity than the problem's."""
        return self.stiffening > 1

    def distance(self, other: "Stage") -> float:
        """The largest relative L2 distance of u or m from those of `other`."""
        return _distance(self.fields, other.fields)


def _distance(fields: Mapping[str, Series], others: Mapping[str, Series]) -> float:
    floor = _NEGLIGIBLE * sum(series.norm() for series in others.values()) + 1e-300
    return max(fields[n].distance(others[n]) / (others[n].norm() + floor) for n in fields.keys() & {"u", "m"})
