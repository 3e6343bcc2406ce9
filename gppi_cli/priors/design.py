"""The prior of each field, f = sum of w_k psi_k with w_k ~ N(0, s_k^2): as a spec sets it, or from a resolution."""

from dataclasses import dataclass
from functools import cached_property

from gppi_cli.model.margins import is_linear_quadratic, open_sides
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Axis
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.kernels import CONSTANT, CUTOFF, QUADRATIC, Spectrum, band_kernel, paper_kernel
from gppi_cli.spec.schema import CollocationSection, Prior, PriorsSection, ScalarPrior, Settings, SolverSection

# The highest wavenumber or degree along each axis, for the fields whose prior leaves it open.
Orders = tuple[int, ...]

# The slack on exact rows, by whether there are data. It must then be wider, or truncation error would outweigh them.
_NUGGET = {False: 1e-7, True: 1e-4}
# The amplitude of a prior, in nuggets: too wide to pull on a field that the equations alone settle, and less so where
# the spec gives its scales.
_WIDE, _WIDE_IF_SCALED = 1e10, 1e6
# With all scales given, a function is dropped if its variance is below this share of the nugget's, up to a limit.
_DROWNED, _LARGEST_CUTOFF = 1e-2, 1e-10
# A tolerance above this could end a solve so early that two levels agree on a wrong answer.
_LOOSE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Design:
    """All that the solver is told about a spec, besides the data. The reference is not part of it."""

    problem: Problem
    collocation: CollocationSection
    priors: PriorsSection
    solver: SolverSection
    seed: int

    @property
    def nugget(self) -> float:
        """The slack on exact rows."""
        return self.solver.nugget or _NUGGET[self.problem.is_fitted]

    def prior(self, field: str) -> ScalarPrior | None:
        """Populations share the prior of each role, and a mean has none."""
        if field == "q":
            return self.priors.q or self.priors.u
        role = self.problem.unknowns[field].role
        return getattr(self.priors, "lambda_" if role is Role.LEVEL else role.value, None)

    def varies(self, field: str, axis: Axis) -> bool:
        return field == "q" or axis in self.problem.unknowns[field].axes

    @cached_property
    def _quadratic_axes(self) -> set[Axis]:
        problem = self.problem
        return {problem.space[side.axis] for side in open_sides(problem)} if is_linear_quadratic(problem) else set()

    def is_quadratic(self, field: str, axis: Axis) -> bool:
        """Whether the field is known to be so along an axis. Further functions would only amplify rounding there."""
        return axis in self._quadratic_axes and field in ("q", *self.problem.names(Role.VALUE))

    def scale(self, field: str, axis: Axis) -> float | None:
        """The length or time scale that the spec gives the field along the axis."""
        prior = self.prior(field)
        if not isinstance(prior, Prior):
            return None
        scale = prior.time_scale if axis.name == "t" else prior.length_scale
        if isinstance(scale, dict):
            return next((value for name, value in scale.items() if name == axis.name), None)
        return None if isinstance(scale, str) else scale

    def amplitude(self, field: str) -> float | None:
        """The paper's alpha |f|^2 is a prior of variance 1 / (2 alpha)."""
        prior = self.prior(field)
        return None if prior is None or isinstance(prior.weight, str) else (2 * prior.weight) ** -0.5

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields that have a basis: the unknowns and, in a game, the interpolant of the drift."""
        return tuple(self.problem.unknowns) + ("q",) * self.problem.game

    def is_open(self, axis: Axis, *fields: str) -> bool:
        """Whether refinement along the axis changes the basis of any field, or of any of `fields`."""
        return any(self.varies(field, axis) and self.scale(field, axis) is None for field in fields or self.fields)

    @property
    def is_constrained(self) -> bool:
        """Whether the spec chose something that could make successive levels agree on a wrong answer."""
        chosen = self.collocation.interior or self.solver.nugget or any(prior for _, prior in self.priors)
        return bool(chosen or (self.solver.tolerance or 0) > _LOOSE_TOLERANCE)

    @property
    def refinable(self) -> bool:
        return any(map(self.is_open, self.problem.axes))

    def basis(self, field: str, orders: Orders) -> Basis:
        axes = self.problem.axes
        chosen = [bool(self.scale(field, axis)) for axis in axes if self.varies(field, axis)]
        # Functions that the nugget would drown are left out, except in time, where layers need them all.
        drowned = min(max(_DROWNED * self.nugget**2, CUTOFF), _LARGEST_CUTOFF)
        cutoff = drowned if all(chosen) and not self.problem.timed else CUTOFF
        spectra = [self.spectrum(field, axis, order, cutoff) for axis, order in zip(axes, orders, strict=True)]
        wide = _WIDE_IF_SCALED if any(chosen) else _WIDE * max(1.0, *(axis.length for axis in axes)) ** 2
        return Basis(axes, spectra, self.amplitude(field) or wide * self.nugget, cutoff)

    def spectrum(self, field: str, axis: Axis, order: int, cutoff: float) -> Spectrum:
        scale = self.scale(field, axis)
        if not self.varies(field, axis):
            return CONSTANT
        if self.is_quadratic(field, axis):
            return QUADRATIC
        if scale is None:
            return band_kernel(axis, order)
        spectrum = paper_kernel(axis, scale, cutoff)
        return spectrum.marginal() if field == "V" else spectrum  # priors.cost restores the correlations


def design_of(problem: Problem, settings: Settings) -> Design:
    return Design(problem, settings.collocation, settings.priors, settings.solver, settings.seed)
