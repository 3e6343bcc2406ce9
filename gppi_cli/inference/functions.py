"""The band of each unknown function, and what the data cannot fix of it: a constant, values that never occur, waves
that nothing excites, or all that another function could do as well."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # its subpackages load on first use

from gppi_cli.inference.diagnostics.coverage import LARGE_GAP
from gppi_cli.inference.diagnostics.identifiability import UNINFORMED, confounded
from gppi_cli.inference.estimate import BAND, Estimate
from gppi_cli.inference.fit import Conclusion
from gppi_cli.model.formulas.deviation import DensityAxis
from gppi_cli.model.parameters import UnknownFunction
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.least_squares import Factor
from gppi_cli.priors.expansion import Expansion
from gppi_cli.priors.function import UNWATCHED_SHARE, FunctionPrior

# Beyond what the data cover, a function is free again within this share of the length of its table.
_FORGOTTEN = 0.1
# A band says nothing if it is wider than the function varies, and its standard deviation is this share of a unit.
_VAGUE = 0.25


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """One function at the end of a fit, whose arguments the data cover where `is_covered` holds."""

    conclusion: Conclusion
    expansion: Expansion
    is_covered: Array

    @property
    def name(self) -> str:
        return self.expansion.name

    @property
    def _prior(self) -> FunctionPrior:
        return next(one for one in self.conclusion.evidence.prior.members if one.name == self.name)

    @property
    def span(self) -> slice:
        return self.conclusion.evidence.prior.spans[self.name]

    @property
    def _counted(self) -> Array:
        """Where its level and its shape are taken: everywhere, if nothing is covered."""
        return np.asarray(self.is_covered | ~self.is_covered.any())

    @cached_property
    def _table(self) -> Array:
        """(*nodes, weights), in units of the function."""
        return self.expansion.on(np.eye(self.expansion.size), list(self.is_covered.shape)) / self.expansion.unit

    @cached_property
    def _shape(self) -> Array:
        """The same less the mean over what is covered; at each time, if it has other arguments too."""
        over, weights = tuple(range(self._prior.timed, self.is_covered.ndim)), self._counted[..., None]
        means = np.sum(self._table * weights, over, keepdims=True) / np.maximum(weights.sum(over, keepdims=True), 1)
        return np.asarray(self._table - means)

    def _spread(self, rows: Array) -> float:
        """The mean posterior variance of some rows of the table."""
        return float(np.sum((np.linalg.qr(rows, mode="r") @ self.conclusion.root[self.span]) ** 2) / len(rows))

    @cached_property
    def has_free_level(self) -> bool:
        level = self._table[self._counted].mean(axis=0)[None]
        return self._spread(level) > UNINFORMED * self._prior.offset**2

    @cached_property
    def partners(self) -> tuple[tuple[str, ...], Array]:
        """The functions that can stand in for it, and the changes of the unknowns that the band must allow for."""
        shape = np.asarray(np.linalg.qr(self._shape[self._counted], mode="r"))
        return confounded(self.conclusion.evidence.prior, self.conclusion.regression, self.name, shape)

    @property
    def wanted(self) -> Array:
        """Rows on its weights whose variance more data should lower: all places, but only densities that occur."""
        table = self._shape if self.has_free_level else self._table
        is_wanted = self._counted | (not any(isinstance(axis, DensityAxis) for axis in self.expansion.axes))
        return np.asarray(np.linalg.qr(table[is_wanted], mode="r"))

    def estimate(self, function: UnknownFunction, root: Array) -> Estimate:
        """`root` is that of the covariance of all unknowns."""
        expansion, own = self.expansion, np.asarray(np.linalg.qr(root[self.span].T, mode="r")).T
        beyond = self.conclusion.omitted_from(self.name) + self._uncovered_variance()
        tables = [self._table, *[self._shape] * self.has_free_level]
        whole, *shape = (expansion.table(expansion.unit**2 * (np.sum((t @ own) ** 2, -1) + beyond)) for t in tables)
        return Estimate(function, whole, next(iter(shape), None), expansion.table(1.0 * self.is_covered))

    def _uncovered_variance(self) -> Array:
        """A smooth prior would carry the fit on into values that nothing has shown."""
        prior, tuning = self._prior, self.conclusion.tuning.of(self.name)
        distances = scipy.ndimage.distance_transform_edt(~self.is_covered) / (len(self.is_covered) - 1)
        distances = np.where(self.is_covered.any(), distances, np.inf)
        size = np.hypot(tuning.amplitude * prior.slow_share(tuning.scales), UNWATCHED_SHARE * prior.telling)
        return np.asarray((size * -np.expm1(-((distances / _FORGOTTEN) ** 2))) ** 2)

    def warnings(self, estimate: Estimate) -> Iterator[str]:
        name, axes = self.name, self.expansion.axes
        if partners := self.partners[0]:
            yield (
                f"{name} cannot be told from {' or '.join(partners)} with these data, and their bands allow for that; "
                "data of another kind, or at several times, may separate them"
            )
        elif self._is_vague():
            yield f"the data do not determine {name}: its 95% band is wider than it varies; more data would narrow it"
        if self._may_circulate():
            yield (
                f"densities alone may fit quite another {name}, even one of the opposite sign, since they do not show "
                f"which way agents flow; the band does not cover that, so do not trust {name} without tracks of short "
                "steps or values of the policy"
            )
        if not self.is_covered.any():
            yield f"the data cover none of {name}: no agent meets it where and when they were taken, so it is a guess"
        elif crowded := [axis.name for axis in axes if isinstance(axis, DensityAxis)]:
            ranges = " and ".join("{} from {:.2g} to {:.2g}".format(one, *estimate.ranges[one]) for one in crowded)
            yield f"the data show {name} only for {ranges}; other values never occur, and its band is wide there"
        elif (share := 1 - self.is_covered.mean()) > LARGE_GAP:
            function = self.expansion.function
            where = "times and places are" if "t" in function.arguments else "domain is"
            what = "offsets never occur" if function.is_kernel else f"{where} unwatched, or no agent goes there"
            yield f"the data do not cover all of {name}: {share:.0%} of the {what}; its band is wide there"
        if self.expansion.function.is_kernel and (waves := self._unseen_waves()):
            yield f"the crowd does not excite the modes of {name} with {waves} cycles; they are left to the prior"

    def _may_circulate(self) -> bool:
        """Whether it moves the agents, of whom the data show only where they are."""
        is_drift = bool({"drift", "hamiltonian"} & set(self.expansion.function.keys))
        return is_drift and {one.field for one in self.conclusion.evidence.data.values()} <= {"m", "V", "viscosity"}

    def _is_vague(self) -> bool:
        rows = (self._shape if self.has_free_level else self._table)[self._counted]
        values, std = rows @ self.conclusion.regression.mean()[self.span], self._spread(rows) ** 0.5
        return std > _VAGUE and 2 * BAND * std > np.ptp(values)

    def _unseen_waves(self) -> str | None:
        """Those that the data would not notice even if they were as high as the function varies, or as its unit."""
        basis, regression = self.expansion.basis, self.conclusion.regression
        size = float(np.linalg.norm(regression.mean()[self.span][1:])) or 1.0
        root = Factor(size * regression.matrix[:, self.span], np.ones(basis.size)).whiten(np.eye(basis.size))
        parts = zip(basis.axes, basis.shape, basis.index, strict=True)
        along = [functions.orders(axis, count)[index] / (1 if axis.periodic else 2) for axis, count, index in parts]
        cycles = np.ceil(np.linalg.norm(along, axis=0) - 1e-9).astype(int)
        unseen = set(cycles[np.sum(root**2, axis=0) > UNINFORMED].tolist()) - {0}
        if not unseen:
            return None
        tail = max(set(cycles.tolist()) - unseen, default=0) + 1
        return ", ".join([*map(str, sorted(k for k in unseen if k < tail)), *[f"{tail} or more"] * (tail in unseen)])


def free_levels(fitted: Sequence[FittedFunction], has_cost: bool) -> list[str]:
    """One warning for all functions that the data fix only up to a constant."""
    free: Mapping[str, bool] = {one.name: one.expansion.function.is_bounded for one in fitted if one.has_free_level}
    if not free:
        return []
    what = " or ".join(f"a constant {'factor on' if is_factor else 'added to'} {n}" for n, is_factor in free.items())
    shared = ", nor tell it from one added to V" * has_cost
    return [
        f"the data cannot fix {what}{shared}; the band includes that, and the figure also shows the band of the shape"
    ]
