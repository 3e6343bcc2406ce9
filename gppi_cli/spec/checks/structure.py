"""How a population's formulas depend on its controls, which decides how the best ones are found."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gppi_cli.errors import InputError, excerpt
from gppi_cli.model.controls.control import Control, Controls, Search, Shape
from gppi_cli.model.controls.singular import capped, kinks_within, piece_degrees
from gppi_cli.model.crowd import Mean, Price
from gppi_cli.model.formulas.algebra import degree, has_tunable_power, is_separable, is_smooth
from gppi_cli.model.formulas.calculus import derivative
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, coordinates, from_unit
from gppi_cli.spec.document import Document
from gppi_cli.spec.keys.population import key_of

# A property of a formula is tested at so many random places and controls.
_SAMPLES = 256
# There a density is its typical size times a factor in this range.
_DENSITY_FACTORS = (0.7, 1.3)
# The sizes of an unbounded control at which convexity is tried, and those at which a formula must be a polynomial.
_SIZES = (0.1, 1.0, 10.0)
_POLYNOMIAL_SIZES = (0.01, 1.0, 30.0, 1000.0)
# Relative differences below these are rounding: in a sum of a few terms, and in an eigenvalue or a midpoint.
_ROUNDING = 1e-12
_LOOSE_ROUNDING = 1e-9
# A cost outgrows the drift if their ratio rises by this factor between these two sizes of q.
_OUTGROWING = 1.2
_LARGE_SIZES = (1e6, 1e12)
# A control at rest needs a finite cost this close to it on both sides, as a share of its unit.
_NEARBY = 1e-3
# An interval that lacks at most this share of 2 pi holds every heading but for the rounding of its ends.
_FULL_TURN = 1e-9
# The distances from its low end at which a control's power is read. They shrink to fit a short interval.
_DECADES = np.geomspace(1e-3, 1e3, 7)
# Nearer to 0, the power of a slope makes it a logarithm, for which the closed form loses its digits.
_LEAST_POWER = 0.05
# The most combinations of values that are tried in search of a finite cost.
_MAX_TRIALS = 200


def trial_values(control: Control, bound: float | None = None) -> list[float]:
    """Values inside its interval at which to look for a finite cost, the most natural first."""
    low, high = control.low, control.high
    zero = [0.0] if low < 0 < high else []
    if math.isfinite(high - low):
        return zero + [low + share * (high - low) for share in (0.5, 0.1, 0.9, 0.01, 0.99)]
    if math.isfinite(low) or math.isfinite(high):
        end, inward = (low, 1) if math.isfinite(low) else (high, -1)
        return zero + [end + inward * max(1, abs(end)) * size for size in (1, 0.1, 10, 1e-3, 1e3)]
    unit = min(1.0, bound or 1.0)
    return [0.0, unit / 2, -unit / 2]


class Structure:
    """Studies one population at random places and plausible values of the crowd, and of the `others`' controls."""

    def __init__(
        self, problem: Problem, population: Population, document: Document, others: Sequence[Control] = ()
    ) -> None:
        self.problem, self.population, self.document = problem, population, document
        self.controls = population.controls
        self.random = np.random.default_rng(0)
        self.sample = coordinates(
            problem.axes, from_unit(problem.axes, self.random.random((_SAMPLES, len(problem.axes))))
        )
        for variable in problem.crowd:
            size = problem.typical_crowd[variable.name]
            if isinstance(variable, Mean | Price) and size:
                self.sample[variable.name] = size
            else:
                self.sample[variable.name] = (size or _NEARBY) * self.random.uniform(*_DENSITY_FACTORS, _SAMPLES)
        self.sample |= population.usual_value
        self.sample |= {control.name: self._values_of(control, 1.0) for control in others}

    def _error(self, name: str, message: str) -> InputError:
        return self.document.error(key_of(self.document, self.population.name, name), message)

    def _of(self, formula: Formula, vectors: Array, names: Sequence[str] = ()) -> Array:
        """Its values (samples,), where `vectors` (..., controls) stand for the controls, or else for `names`."""
        chosen = {name: vectors[..., i] for i, name in enumerate(names or self.controls.names)}
        return formula(self.sample | chosen) + np.zeros(_SAMPLES)

    def _cost(self, vectors: Array) -> Array:
        return self._of(self.population.control_cost, vectors)

    def _vectors(self, size: float) -> Array:
        return self.random.uniform(-size, size, (_SAMPLES, len(self.controls)))

    def _admissible(self, size: float) -> Array:
        return np.stack([self._values_of(control, size) for control in self.controls.members], axis=1)

    def _values_of(self, control: Control, size: float) -> Array:
        """Random ones: anywhere in a finite interval, and otherwise within `size` of its end or of the rest."""
        low, high = control.stated
        first = low if math.isfinite(low) else min(control.rest, high) - size
        last = high if math.isfinite(high) else max(control.rest, low) + size
        return self.random.uniform(first, last, _SAMPLES)

    def at_rest(self) -> Controls:
        """The controls, each with a value around which the formulas are finite."""
        controls, population = self.controls, self.population
        options = [trial_values(control, controls.bound) for control in controls.members]
        trials = [*zip(*options, strict=False), *itertools.islice(itertools.product(*options), _MAX_TRIALS)]
        unit = np.array([min(1.0, controls.bound or 1.0, (c.high - c.low) / 2) for c in controls.members])
        formulas = (population.control_cost, *population.drift) if controls.named else (population.control_cost,)

        def is_finite(rest: tuple[float, ...]) -> bool:
            nearby = [np.array(rest) + side * _NEARBY * unit / 2 for side in (-1, 0, 1)]
            return all(np.isfinite(self._of(formula, point)).all() for formula in formulas for point in nearby)

        rest = next(filter(is_finite, trials), trials[0])
        members = tuple(replace(c, rest=r) for c, r in zip(controls.members, rest, strict=True))
        resting = replace(population, controls=replace(controls, members=members))
        return replace(controls, members=tuple(capped(self.problem, resting, one) for one in members))

    def studied(self) -> Controls:
        """The controls with the search that suits them; raises InputError if they can have no optimum."""
        population, controls = self.population, self.controls
        self._require_signs()
        if population.hamiltonian:
            return self._of_hamiltonian(population.hamiltonian)
        moves = any(formula.names & set(controls.names) for formula in population.controlled)
        is_plain = moves and not (controls.named or population.controls_noise or population.chosen_factors)
        return self._of_vector() if is_plain else self._of_named()

    def _require_signs(self) -> None:
        """No control may make a viscosity or a rate negative."""
        controls = self.controls
        for term in (term for term in self.population.terms if not term.is_signed):
            for part in (part for part in term.parts if part.names & set(controls.names)):
                vectors = self._admissible((controls.bound or max(_SIZES)) / len(controls) ** 0.5)
                if (lowest := np.nanmin(self._of(part, vectors))) < 0:
                    fault = f"'{excerpt(part.text)}' must not be negative, whatever the control (found {lowest:g})"
                    raise self._error(term.key, fault)

    def _of_hamiltonian(self, hamiltonian: Formula) -> Controls:
        controls = self.controls
        slopes = [f"p{axis.name}" for axis in self.problem.space]
        if not self._is_convex(hamiltonian, [self._vectors(size) for size in _SIZES], slopes):
            if self.problem.game or controls.bound:
                beside = "in a game of crowds" if self.problem.game else "together with control_bound"
                raise self._error("hamiltonian", f"is not convex in p, which is not supported {beside}")
            controls = replace(controls, is_convex=False)
        return replace(controls, search=Search.GENERAL if controls.bound else Search.VERTEX)

    def _of_named(self) -> Controls:
        """Controls in intervals are studied by the form of their formulas."""
        population, controls = self.population, self.controls
        names = set(controls.names)
        formulas = population.controlled
        for index in range(len(controls)):
            self._require_optimum(index)
        affine = all(degree(formula.tree, names) <= 1 for formula in population.moving)
        convex = affine and self._is_convex(population.control_cost, [self._admissible(size) for size in _SIZES])
        members = [self._with_pieces(self._with_shape(control, convex)) for control in controls.members]
        search = Search.GENERAL
        if len(controls) == 1 or not controls.bound:
            if all(is_separable(formula.tree, names) for formula in formulas):
                search = Search.SEPARATE
            elif all(is_smooth(formula.tree, names) for formula in formulas) and (convex or self._is_portfolio()):
                search = Search.CYCLIC
        return replace(controls, members=tuple(members), search=search, affine=convex)

    def _with_shape(self, control: Control, is_jointly_convex: bool) -> Control:
        """With the shape that the objective has in it, while the other controls are held."""
        population = self.population
        is_parabola = all(degree(formula.tree, {control.name}) <= 2 for formula in population.controlled)
        moves_linearly = all(degree(formula.tree, {control.name}) <= 1 for formula in population.moving)
        is_convex = is_jointly_convex or (moves_linearly and self._is_convex_in(control))
        is_heading = not is_convex and self._is_heading(control)
        if is_parabola:
            return replace(control, shape=Shape.QUADRATIC)
        if not is_convex:
            return replace(control, shape=Shape.HEADING if is_heading else Shape.ANY)
        if moves_linearly and (power := self._power_of(control)):
            return replace(control, shape=Shape.POWER_LAW, power=power)
        return replace(control, shape=Shape.CONVEX)

    def _power_of(self, control: Control) -> float | None:
        """The p of a cost whose curvature goes as (control - low)^(p - 1), whatever all else is, if it has one.

        None too for one that is solved for, as compiled code holds it.
        """
        cost, name = self.population.control_cost.tree, control.name
        if not math.isfinite(control.low) or not is_smooth(cost, {name}) or has_tunable_power(cost):
            return None
        curvature = Formula("", derivative(derivative(cost, name), name))
        vectors = self._admissible(1.0)
        reach = _DECADES * min(1.0, _DECADES[0] * (control.high - control.low))
        own = np.array(self.controls.names) == name
        values = np.array([self._of(curvature, np.where(own, control.low + distance, vectors)) for distance in reach])
        with np.errstate(all="ignore"):
            powers = 1 + np.diff(np.log10(values), axis=0)
        power = round(float(powers[0, 0]), 10)
        return power if np.abs(powers - power).max() < _ROUNDING and abs(power) > _LEAST_POWER else None

    def _with_pieces(self, control: Control) -> Control:
        """With its kinks, if they stand still, and the shape that the objective has between them."""
        formulas = self.population.controlled
        if self.controls.bound or not (kinks := kinks_within(control, formulas)):
            return control
        degrees = piece_degrees(control, kinks, formulas)
        piece = Shape.QUADRATIC if max(degrees) <= 2 else control.shape
        curved = [formula for formula, order in zip(formulas, degrees, strict=True) if order > 1]
        if piece is Shape.ANY and len(curved) == 1:
            either = curved[0], Formula("", ("neg", curved[0].tree))
            piece = Shape.BENT_ONE_WAY if any(self._is_convex_in(control, one) for one in either) else piece
        return replace(control, kinks=kinks, piece=piece)

    def _is_heading(self, control: Control) -> bool:
        """Whether all is a + b cos + c sin of it, over a full turn. That is the only f for which

        f(s + 3 h) - f(s) = (1 + 2 cos h) (f(s + 2 h) - f(s + h)).
        """
        if control.high - control.low < 2 * math.pi * (1 - _FULL_TURN):
            return False
        vectors = self._admissible(max(_SIZES))
        steps = self.random.uniform(0, 2, _SAMPLES)
        along = np.outer(steps, np.array(self.controls.names) == control.name)
        for formula in self.population.controlled:
            f = np.array([self._of(formula, vectors + k * along) for k in range(4)])
            with np.errstate(all="ignore"):
                gaps = f[3] - f[0] - (1 + 2 * np.cos(steps)) * (f[2] - f[1])
            if not np.abs(gaps).max() <= _ROUNDING * np.abs(f).max() < np.inf:
                return False
        return True

    def curves_downward(self, control: Control) -> bool:
        """Whether the cost is concave in this control, and not linear."""
        cost = self.population.control_cost
        return not self._is_convex_in(control) and self._is_convex_in(control, Formula(cost.text, ("neg", cost.tree)))

    def _is_portfolio(self) -> bool:
        """Whether all is convex but for the sign of u_ii, as for risky assets that are correlated."""
        population = self.population
        names = set(self.controls.names)
        vectors = [self._admissible(size) for size in _SIZES]
        quadratic = all(degree(formula.tree, names) <= 2 for formula in population.moving)
        return quadratic and all(self._is_convex(f, vectors) for f in (*population.viscosity, population.control_cost))

    def _is_convex_in(self, control: Control, cost: Formula | None = None) -> bool:
        """Whether a cost, by default the population's, is convex in this control, with the others held."""
        index = self.controls.names.index(control.name)
        for size in _SIZES:
            left = self._admissible(size)
            right = left.copy()
            right[:, index] = np.roll(left[:, index], 1)
            if not self._is_below_chord(cost or self.population.control_cost, left, right):
                return False
        return True

    def _require_optimum(self, index: int) -> None:
        population = self.population
        control = self.controls.members[index]
        order = max(degree(formula.tree, {control.name}) for formula in population.controlled)
        if order == 1 and math.isinf(control.high - control.low) and not self.controls.bound:
            remedy = "give it a finite interval in controls, or a cost that curves upward"
            remedy += "; to be a singular control it needs one finite end or a kink, and must act on the drift alone"
            raise self._error("control_cost", f"has no finite optimum, as all is linear in {control.name}; {remedy}")
        for end in filter(math.isfinite, (control.low, control.high)):
            vector = np.array(self.controls.rest)
            vector[index] = end
            if np.isneginf(self._cost(vector)).any():
                remedy = "costs are minimised, so write a utility with a minus sign"
                raise self._error("control_cost", f"falls without end toward {control.name} = {end:g}; {remedy}")

    def _of_vector(self) -> Controls:
        """The vector q is studied by its values, which also sees through forms such as norm(q)^2."""
        population, controls, bound = self.population, self.controls, self.controls.bound
        if bound is None:
            self._require_growth()
            vectors = [controls.rest + self._vectors(size) for size in _SIZES]
        else:
            vectors = [self._vectors(share * bound / len(controls) ** 0.5) for share in (0.05, 1.0)]
        if not self._is_convex(population.control_cost, vectors):
            raise self._error("control_cost", "is not convex in q, which is not supported; name the controls instead")
        affine = all(self._is_polynomial(lambda q, f=f: self._of(f, q), 1) for f in population.drift)  # type: ignore[misc]
        quadratic = self._is_polynomial(self._cost, 2)
        if not affine:
            search = Search.GENERAL
        elif quadratic and self._has_vertex():
            search = Search.VERTEX
        elif len(controls) == 1:
            search = Search.SEPARATE
        else:
            search = Search.RADIAL if self._is_radial() else Search.GENERAL
        members = tuple(replace(c, shape=Shape.QUADRATIC if quadratic else Shape.CONVEX) for c in controls.members)
        return replace(controls, members=members, search=search, affine=affine)

    def _has_vertex(self) -> bool:
        """Whether the quadratic cost is strictly convex, and round if there is a bound."""
        cost = self._cost
        eye = np.eye(len(self.controls))
        hessian = np.array([[cost(a + b) - cost(a) - cost(b) + cost(0 * a) for a in eye] for b in eye]).T
        curvatures = np.linalg.eigvalsh(hessian)
        is_round = np.allclose(curvatures[:, 0], curvatures[:, -1], rtol=_LOOSE_ROUNDING, atol=0)
        strict = (curvatures[:, 0] > _LOOSE_ROUNDING * np.abs(cost(eye[0]))).all()
        return bool(strict and (is_round or self.controls.bound is None))

    def _is_radial(self) -> bool:
        for size in _POLYNOMIAL_SIZES:
            vectors = self._vectors(size)
            turned = np.linalg.norm(vectors, axis=1, keepdims=True) * np.eye(len(self.controls))[0]
            if not np.allclose(self._cost(vectors), self._cost(turned), rtol=_LOOSE_ROUNDING, atol=0, equal_nan=True):
                return False
        return True

    def _is_polynomial(self, function: Callable[[Array], Array], order: int) -> bool:
        """Whether differences of order + 1 vanish along random lines."""
        for size in _POLYNOMIAL_SIZES:
            start, step = self._vectors(size), self._vectors(size)
            values = np.array([function(start + k * step) for k in range(order + 2)])
            with np.errstate(all="ignore"):
                if not np.abs(np.diff(values, order + 1, axis=0)).max() <= _ROUNDING * np.abs(values).max() < np.inf:
                    return False
        return True

    def _is_convex(self, formula: Formula, samples: Sequence[Array], names: Sequence[str] = ()) -> bool:
        return all(self._is_below_chord(formula, vectors, np.roll(vectors, 1, axis=0), names) for vectors in samples)

    def _is_below_chord(self, formula: Formula, a: Array, b: Array, names: Sequence[str] = ()) -> bool:
        """Midpoint convexity: f((a + b) / 2) <= (f(a) + f(b)) / 2 at every sample, up to rounding."""
        left, middle, right = (self._of(formula, vectors, names) for vectors in (a, (a + b) / 2, b))
        with np.errstate(all="ignore"):
            slack = _LOOSE_ROUNDING * (np.abs(left) + np.abs(right)) + _ROUNDING
            return not (2 * middle - left - right > slack).any()

    def _require_growth(self) -> None:
        """Without a bound, p.drift + control_cost has a minimum for every p only if the cost outgrows the drift."""
        directions = self._vectors(1.0)
        eye = np.eye(len(self.controls))
        directions[: 2 * len(eye)] = np.concatenate([eye, -eye])
        with np.errstate(all="ignore"):
            near, far = (
                self._cost(size * directions)
                / (1 + sum(np.abs(self._of(f, size * directions)) for f in self.population.drift))
                for size in _LARGE_SIZES
            )
            if (np.isfinite(far) & ((far <= 0) | (far < _OUTGROWING * near))).any() or np.isneginf(far).any():
                raise self._error(
                    "control_cost",
                    "has no finite optimum, as it does not grow faster than the drift in q; make it steeper, add "
                    "control_bound, or name a control with an interval, as in controls: {c: [0, inf]}",
                )
