"""What turning rows into a likelihood brings to light, for the result to report."""

from dataclasses import dataclass, field

from gppi_cli.numerics.axes import Array

_LISTED = 10


@dataclass
class Findings:
    """`outliers` has lines of each entry's file. Only tracks give the others.

    `paths` (count, space axes) are the tracks that were used, with a row of NaN between each two.
    """

    warnings: list[str] = field(default_factory=list)
    outliers: dict[str, list[int]] = field(default_factory=dict)
    viscosity: Array | None = None
    position_error: float | None = None
    paths: Array | None = None


def some_of(rows: list[int]) -> str:
    return ", ".join(map(str, rows[:_LISTED])) + ", ..." * (len(rows) > _LISTED)
