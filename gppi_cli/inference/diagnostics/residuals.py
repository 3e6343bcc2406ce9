"""What is left of a data set after a fit: its outliers, and any structure in the rest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gppi_cli.data import places
from gppi_cli.numerics.axes import MESH_AXES, Array, Axes, Axis, PerAxis, mesh
from gppi_cli.observations.observed import Counted, Observed, root_mean_square

# The standard deviation of a normal variable, per median of its size.
_PER_MEDIAN = 1.4826
# An outlier is this many standard deviations off, both by all rows and by this many around it, in a set of at least
# this many. It also stands alone: its nearest neighbour is off by less than this share of it, or the other way.
_OUTLYING, _AROUND, _ENOUGH_ROWS, _ALONE = 5.0, 10, 20, 0.3
# Residuals below this share of the data's variation, or of the stated noise, show only how far the solver went.
_OF_VARIATION, _OF_NOISE = 1e-3, 0.3
# Neighbours are correlated beyond chance from this z-score; and a wave stands out by this many nats beyond the
# luckiest of all that are tried.
_CORRELATED, _WAVE_MARGIN = 4.0, 8.0
# Residuals are cut off at this many standard deviations for those tests, so that no single row decides them.
_CLIPPED = 4.0
# The most cycles along an axis that are looked for, by dimension.
_MOST_CYCLES = PerAxis({1: 100, 2: 24, 3: 6})
# A count that expects fewer sightings than this is far from normal, and says nothing of the misfit.
_FEW = 1.0


@dataclass(frozen=True)
class Structure:
    """`cycles` are those of the strongest wave along each space axis, and `correlation` that of neighbours."""

    cycles: tuple[float, ...]
    correlation: float


@dataclass(frozen=True)
class Residuals:
    """Those of `observed`, where the model's field gives `predicted`. `left_out` are the numbers of outlying rows."""

    axes: Axes
    observed: Observed
    predicted: Array
    left_out: Sequence[int] = ()

    @cached_property
    def expected(self) -> Array:
        return self.observed.expected(self.predicted)

    @cached_property
    def scaled(self) -> Array:
        """In units of the noise that was assumed at first."""
        return self.observed.decorrelated((self.observed.values - self.expected) / self.observed.noise(self.expected))

    @cached_property
    def kept(self) -> Array:
        return np.delete(np.arange(len(self.observed)), list(self.left_out))

    @cached_property
    def _stated(self) -> Array | None:
        """The noise that a misfit is judged against, in the same units."""
        observed = self.observed
        if observed.stated is None:
            return None
        return np.ones(len(observed)) if isinstance(observed, Counted) else observed.stated / observed.std

    @property
    def misfit(self) -> float | None:
        """The root mean square in units of the stated noise, if there is one."""
        observed, rows = self.observed, self.kept
        if isinstance(observed, Counted) and (is_normal := observed.exposure * self.expected >= _FEW).any():
            rows = np.flatnonzero(is_normal)
        return None if self._stated is None else float(np.sqrt(np.mean((self.scaled / self._stated)[rows] ** 2)))

    @cached_property
    def _negligible(self) -> float:
        observed = self.observed
        if self._stated is not None:
            return _OF_NOISE * float(np.median(self._stated))
        return _OF_VARIATION * float(np.median(np.abs(observed.values - np.median(observed.values)) / observed.std))

    def _places(self, rows: Array) -> tuple[Axes, Array]:
        """Rows of different components are never neighbours, which a further, long axis sees to."""
        points, components = self.observed.points[rows], self.observed.components
        if components is None:
            return self.axes, points
        apart = Axis("component", 0.0, max(1.0, float(components.max())), False)
        return (*self.axes, apart), np.column_stack([points, components[rows]])

    def outliers(self) -> tuple[int, ...]:
        """Where the noise is fixed, or that of counts, the likelihood stands as it is."""
        observed, sizes = self.observed, np.abs(self.scaled)
        if observed.trust == "fixed" or isinstance(observed, Counted) or len(observed) < _ENOUGH_ROWS:
            return ()
        if observed.correlation_root is not None:  # no such row stands alone
            return ()
        usual = max(_PER_MEDIAN * float(np.median(sizes)), self._negligible / _OF_NOISE)
        rows = np.flatnonzero(sizes > _OUTLYING * usual)
        if not len(rows):
            return ()
        beside = places.neighbours(*self._places(np.arange(len(observed))), rows, _AROUND)
        stands_out = sizes[rows] > _OUTLYING * _PER_MEDIAN * np.median(sizes[beside], axis=1)
        return tuple(rows[stands_out & (self.scaled[beside[:, 0]] / self.scaled[rows] < _ALONE)].tolist())

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        """Some of the kept rows, and for each the position among those of its nearest neighbour."""
        rows = self.kept[places.thinned(len(self.kept))]
        return rows, places.neighbours(*self._places(rows), np.arange(len(rows)), 1)[:, 0]

    @property
    def spread(self) -> float:
        """The root mean square of the kept rows."""
        return root_mean_square(self.scaled[self.kept])

    @property
    def is_negligible(self) -> bool:
        return not self.spread > self._negligible

    def local_spread(self) -> float:
        """What that would be if neighbouring residuals were independent."""
        rows, nearest = self._sample
        return root_mean_square(self.scaled[rows] - self.scaled[rows[nearest]]) / math.sqrt(2)

    @cached_property
    def structure(self) -> Structure | None:
        if len(self.kept) < _ENOUGH_ROWS or self.is_negligible:
            return None
        rows, nearest = self._sample
        # Where the noise is too high for fine features, what is left of wide ones makes neighbours go together.
        is_conservative = self.observed.is_conservative and self.spread < 1
        values = np.clip(self.scaled[rows] / (1.0 if is_conservative else self.spread), -_CLIPPED, _CLIPPED)
        first, second = np.unique(np.sort([np.arange(len(rows)), nearest], axis=0), axis=1)
        products = values[first] * values[second]
        correlation = float(products.mean() / np.mean(values**2))
        # Where only some rows scatter, as counts do in a crowd, chance correlations are larger.
        chance = max(float(np.linalg.norm(products)), np.mean(values**2) * math.sqrt(len(products)))
        points = self.observed.points if self.observed.nodes is None else self.observed.nodes
        energy = len(values) if is_conservative else values @ values
        cycles, excess = self._strongest_wave(points[rows], values / math.sqrt(energy))
        is_found = (products.sum() > _CORRELATED * chance and not is_conservative) or excess > _WAVE_MARGIN
        return Structure(cycles, correlation) if is_found else None

    def _strongest_wave(self, points: Array, values: Array) -> tuple[tuple[float, ...], float]:
        """Its cycles, and its power beyond that of the luckiest in noise of norm 1, whose powers are exponential."""
        space = [(i, axis) for i, axis in enumerate(self.axes) if axis.name != "t"]
        if len(space) > MESH_AXES:  # there are too many waves to try
            return (0.0,) * len(space), 0.0
        most = min(len(values) ** (1 / len(space)) / 2, _MOST_CYCLES[len(space)])
        along, phases = [], []
        for k, (i, axis) in enumerate(space):
            limit, step = min(most, len(np.unique(points[:, i])) / 2), 1 if axis.periodic else 0.5
            along.append(np.arange(-math.floor(limit) if k else 0, limit + 1e-9, step))
            phases.append(np.exp(2j * np.pi * np.outer(points[:, i] / axis.length, along[-1])))
        weighted = values[:, None] * phases[0]
        for phase in phases[1:-1]:
            weighted = (weighted[:, :, None] * phase[:, None, :]).reshape(len(values), -1)
        sums = (weighted.T @ phases[-1] if len(space) > 1 else weighted.sum(axis=0)).ravel()
        # On a lattice the slowest and the finest waves are real, and so twice as likely to be large.
        powers = np.abs(sums) ** 2 / np.where(np.abs(sums.imag) < 1e-9 * np.abs(sums), 2, 1)
        return tuple(np.abs(mesh(along)[np.argmax(powers)]).tolist()), float(powers.max()) - math.log(len(powers))
