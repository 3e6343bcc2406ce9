"""An unknown function as a fit has found it, in the form that a result keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gppi_cli.model.formulas.deviation import Deviation, places_of
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.parameters import UnknownFunction
from gppi_cli.numerics.axes import Array, Axes

# A band holds 95% of a normal variable within this many standard deviations.
BAND = 1.96


@dataclass(frozen=True)
class Estimate:
    """`variance` is that of the function's deviation, and `coverage` is 1 where the data cover its arguments.

    If the data leave a constant in it free, `shape_variance` is what is left once its mean there is given.
    Each method takes the `places` along its arguments, which are broadcast.
    """

    function: UnknownFunction
    variance: Deviation
    shape_variance: Deviation | None
    coverage: Deviation

    @property
    def axes(self) -> Axes:
        return self.function.deviation.axes

    @property
    def ranges(self) -> dict[str, list[float]]:
        """The least and the greatest value of each argument that the data cover; empty if they cover nothing."""
        is_covered = self.coverage.values
        parts = zip(self.axes, places_of(self.axes, is_covered.shape), np.nonzero(is_covered), strict=True)
        return {axis.name: places[[own.min(), own.max()]].tolist() for axis, places, own in parts if len(own)}

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "arguments": list(self.function.arguments),
            "covered": self.ranges,
            "free_constant": bool(self.shape_variance),
        }

    def of(self, formula: Formula, places: Sequence[Array]) -> Array:
        """Any formula of its arguments."""
        return np.asarray(formula(self.function.coordinates(self.axes, places)) + np.zeros(np.broadcast(*places).shape))

    def value(self, places: Sequence[Array]) -> Array:
        return self.of(self.function.formula, places)

    def band(self, places: Sequence[Array], variance: Deviation | None = None) -> tuple[Array, Array]:
        """Its two ends, which keep to the function's range."""
        function = self.function
        middle, spread = ((table, *function.arguments) for table in (function.deviation, variance or self.variance))
        low, high = (function.departing((sign, middle, ("*", BAND, ("^", spread, 0.5)))) for sign in "-+")
        return self.of(low, places), self.of(high, places)

    def std(self, places: Sequence[Array], variance: Deviation | None = None) -> Array:
        """Where a range makes the band lopsided, that of its wider side."""
        (low, high), value = self.band(places, variance), self.value(places)
        return np.asarray(np.maximum(high - value, value - low) / BAND)

    def is_covered(self, places: Sequence[Array]) -> Array:
        return self.of(Formula("", (self.coverage, *self.function.arguments)), places) > 0.5

    def levelled(self, places: Sequence[Array], values: Array, truth: Array) -> Array:
        """`values` on a tensor grid, with any free constant chosen to match `truth` where the data cover it."""
        function = self.function
        if self.shape_variance is None:
            return values
        weights, timed = self.is_covered(places), len(self.axes) > 1 and self.axes[0].name == "t"

        def mean(field: Array) -> Array:
            over = tuple(range(timed, len(self.axes)))
            return np.asarray(
                np.sum(np.where(weights, field, 0), over, keepdims=True)
                / np.maximum(weights.sum(over, keepdims=True), 1)
            )

        if not function.is_bounded:
            return values + mean(truth - values)
        end = function.low if np.isfinite(function.low) else function.high
        return np.asarray(end + (values - end) * mean(truth - end) / (mean(values - end) + 1e-300))
