"""The laws of the size of a jump, and rules for means over them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gppi_cli.numerics.axes import Array, composite_gauss

# The variable through which formulas read the size.
SIZE = "size"
# Rules reach so many standard deviations of a normal size, and so many means of an exponential one. That leaves
# out a chance of about 2e-9.
_DEVIATIONS = 6.0
_MEANS = 20.0


class _Standard(NamedTuple):
    """A law of unit scale. `cut` takes even shares to the edges of the bins of a rule."""

    density: Callable[[Array], Array]
    cut: Callable[[Array], Array]
    mean: float
    variance: float


_STANDARDS = {
    "normal": _Standard(lambda z: np.exp(-(z**2) / 2), lambda share: _DEVIATIONS * (2 * share - 1), 0.0, 1.0),
    "uniform": _Standard(np.ones_like, lambda share: share, 0.5, 1 / 12),
    "exponential": _Standard(
        lambda z: np.exp(-z), lambda share: -4 * np.log1p(share * np.expm1(-_MEANS / 4)), 1.0, 1.0
    ),
}
LAWS = tuple(_STANDARDS)


class Rule(NamedTuple):
    """The bins between `edges`, each with the size that stands for it and its chance."""

    edges: Array
    sizes: Array
    chances: Array


@dataclass(frozen=True)
class Law:
    """That of origin + scale Z, where Z is standard normal, uniform on [0, 1], or exponential with the mean 1."""

    name: str
    origin: float
    scale: float

    def __str__(self) -> str:
        if self.name == "uniform":
            return f"uniform on [{self.origin:g}, {self.origin + self.scale:g}]"
        deviation = f" and the standard deviation {self.scale:g}" if self.name == "normal" else ""
        return f"{self.name} with the mean {self.mean:g}{deviation}"

    @property
    def mean(self) -> float:
        return self.origin + self.scale * _STANDARDS[self.name].mean

    def rule(self, count: int) -> Rule:
        """Each size is the mean within its bin, moved so that the rule has the law's own mean and variance."""
        standard = _STANDARDS[self.name]
        edges = standard.cut(np.linspace(0, 1, count + 1))
        nodes, lengths = (part.reshape(count, -1) for part in composite_gauss(edges))
        weights = lengths * standard.density(nodes)
        sizes, chances = np.average(nodes, axis=1, weights=weights), weights.sum(axis=1) / weights.sum()
        sizes -= chances @ sizes
        sizes = standard.mean + sizes * np.sqrt(standard.variance / (chances @ sizes**2))
        return Rule(self.origin + self.scale * edges, self.origin + self.scale * sizes, chances)

    def drawn(self, count: int, random: np.random.Generator) -> Array:
        return np.asarray(self.origin + self.scale * getattr(random, self.name)(size=count))
