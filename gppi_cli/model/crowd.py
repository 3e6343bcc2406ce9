"""The variables through which formulas see the other agents."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics.axes import Array

# On a grid, formulas read a density as at least this, which is near the least number that floating point holds.
LEAST_DENSITY = 1e-290


@dataclass(frozen=True)
class Density:
    """The summed density of the populations numbered `members`, at the agent's own place."""

    name: str
    members: tuple[int, ...]


@dataclass(frozen=True)
class Convolved:
    """The integral of kernel(x - x') against their summed density, or against the variable `source`."""

    name: str
    members: tuple[int, ...]
    kernel: Formula
    source: str | None = None


@dataclass(frozen=True)
class Mean:
    """The average over their agents of a formula, which `formulas` holds as each member reads it.

    One that `is_total` is the integral of the formula against their density, and is not divided by their mass.
    """

    name: str
    members: tuple[int, ...]
    formulas: tuple[Formula, ...]
    is_total: bool = False


@dataclass(frozen=True)
class Weighted:
    """The sum of each member's density times its formula, at the agent's own place. Only a planner's tolls use it."""

    name: str
    members: tuple[int, ...]
    formulas: tuple[Formula, ...]


@dataclass(frozen=True)
class Price:
    """The path in time, within [low, high], that makes `excess` 0. That is a formula of means, prices and time.

    `label` is the name of its parameter.
    """

    name: str
    label: str
    guess: float
    low: float
    high: float
    excess: Formula
    members: tuple[int, ...] = ()


# The variables that depend on how the agents act, and so are unknowns in their own right.
Tally = Mean | Weighted
CrowdVariable = Density | Convolved | Tally | Price


def density_names(crowd: Iterable[CrowdVariable]) -> list[str]:
    """Those of the variables that are a density at the agent's own place."""
    return [variable.name for variable in crowd if isinstance(variable, Density)]


def log_density(density: Any) -> Array:
    return np.asarray(np.log(np.maximum(density, LEAST_DENSITY)))


def derivative_name(axis: str, order: int) -> str:
    """The variable through which a toll sees a derivative of the agent's own u."""
    return f"u*{axis}*{order}"
