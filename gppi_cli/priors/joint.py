"""The prior of all the functions of a fit, which are independent: the cost first, and then each unknown function."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from scipy.linalg import block_diag

from gppi_cli.model.family import Family
from gppi_cli.model.formulas.deviation import DensityAxis
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.packing import layout
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import CostPrior, gaps_of
from gppi_cli.priors.function import FunctionPrior, Part, Tuning

# The prior of a function's mean is this many of its units wide: a factor of about 4 for one that has a range.
_OFFSET = 2.0


class JointPrior:
    """`spans` says where the weights of each lie among the unknowns, and `size` how many those are."""

    def __init__(self, cost: CostPrior, family: Family, data: Mapping[str, Observed]) -> None:
        self.cost, self.problem = cost, cost.problem
        self.members: list[FunctionPrior] = [cost]
        for one in family.expansions:
            is_of_space = one.axes[one.axes[0].name == "t" :] == self.problem.space and not one.function.is_kernel
            gaps = gaps_of(self.problem, tuple(data.values())) if is_of_space else None
            may_ripple = not any(isinstance(axis, DensityAxis) for axis in one.axes)
            self.members.append(FunctionPrior(one.name, one.basis, 1.0, _OFFSET, gaps, may_ripple))
        self.spans = layout({one.name: one.basis.size for one in self.members})
        self.size = sum(one.basis.size for one in self.members)

    @property
    def unknown(self) -> list[FunctionPrior]:
        """Without the stand-in for a known cost."""
        return [one for one in self.members if one.axes]

    @property
    def automatic(self) -> list[FunctionPrior]:
        return [one for one in self.members if one.is_automatic]

    def parts(self, tuning: Tuning) -> Iterator[Part]:
        for one in self.members:
            first = self.spans[one.name].start
            yield from (replace(part, first=first) for part in one.parts(tuning.of(one.name)))

    def factor(self, tuning: Tuning) -> Array:
        return block_diag(*(one.factor(tuning.of(one.name)) for one in self.members))

    def omitted_variances(self, tuning: Tuning) -> dict[str, float]:
        return {one.name: sum(one.omitted_variances(tuning.of(one.name))) for one in self.members}
