"""What can be learnt about a problem by evaluating its formulas: faults, warnings and structure."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gppi_cli.model.domain import Array, Axes, composite_gauss, coordinates, from_unit, mesh, product_weights
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.spec.document import Document, Key

_SAMPLES = 256


def probe(problem: Problem, document: Document, normalize: bool) -> tuple[Problem, list[str]]:
    """The problem with its structure filled in, and warnings; raises InputError for an unusable formula."""
    prober = Prober(problem, document)
    viscosity = prober.check(("problem", "viscosity"), problem.viscosity)
    if viscosity.min() <= 0:
        raise document.error(("problem", "viscosity"), f"must be positive everywhere (found {viscosity.min():g})")
    rest = prober.finite_control()
    for name in ("cost", "coupling", "terminal_cost", "control_cost", "hamiltonian"):
        if formula := getattr(problem, name):
            prober.check(("problem", name), formula, rest)
    for formula in problem.drift:
        prober.check(("problem", "drift"), formula, rest)
    for kernel in problem.kernels:
        prober.check_kernel(kernel)
    if "m" in problem.fields and problem.timed:
        problem = prober.weigh_density(normalize)
    affine, closed_form = prober.control_structure(rest)
    return replace(problem, affine=affine, closed_form=closed_form, rest=rest), list(dict.fromkeys(prober.warnings))


class Prober:
    """Evaluates formulas on a lattice that holds the ends and middle of every axis, at plausible m, q and p."""

    def __init__(self, problem: Problem, document: Document) -> None:
        self.problem, self.document = problem, document
        self.warnings: list[str] = []
        self.side = {1: 1025, 2: 65, 3: 17, 4: 9}[len(problem.axes)]
        self.lattice = _lattice(problem.axes, self.side)
        self.random = np.random.default_rng(0)
        points = from_unit(problem.axes, self.random.random((_SAMPLES, len(problem.axes))))
        crowd = {name: self.random.uniform(0.7, 1.3, _SAMPLES) / problem.volume for name in problem.crowd}
        self.sample = coordinates(problem.axes, points) | crowd

    def check(self, key: Key, formula: Formula, control: float = 0.0) -> Array:
        """The formula on the lattice: an error where it is not finite, a warning if it jumps across a seam."""
        problem = self.problem
        vector = np.ones(len(problem.space))
        others = dict.fromkeys(problem.crowd, 1 / problem.volume)
        others |= problem.vector("q", control * vector) | problem.vector("p", 0.3 * vector)
        lattice = self.lattice
        if key[-1] == "terminal_cost" and problem.timed:
            lattice = lattice.copy()
            lattice[..., 0] = problem.axes[0].high
        values = formula.at(problem.axes, lattice, **others)
        point = _singularity(problem.axes, lambda points: formula.at(problem.axes, points, **others), lattice, values)
        if point is not None:
            where = [
                f"{a.name} = {round(v, 6):g}"
                for a, v in zip(problem.axes, point, strict=True)
                if a.name in formula.names
            ]
            at = " at " + ", ".join(where) if where else ""
            raise self.document.error(key, f"'{formula.text[:60]}' is not finite{at}; change it or the domain")
        if key[-1] in ("control_cost", "drift"):
            others |= problem.vector("q", (control + 0.1) * vector)
        seen = formula.at(problem.axes, lattice, **others)
        for i, axis in enumerate(problem.axes):
            jump = np.abs(seen.take(0, i) - seen.take(-1, i)).max()
            if axis.periodic and jump > 1e-4 * np.ptp(seen) + 1e-12 * np.abs(seen).max():
                self.warnings.append(
                    f"{self.document.place(key)}: '{formula.text[:60]}' jumps by {jump:.3g} across the periodic "
                    f"boundary in {axis.name}, which costs accuracy; make it periodic or set boundary: reflecting"
                )
        return values

    def check_kernel(self, kernel: Formula) -> None:
        space = self.problem.space
        reach = [axis.length / (2 if axis.periodic else 1) for axis in space]
        offsets = mesh([np.linspace(-r, r, self.side) for r in reach])
        if not np.isfinite(kernel.at(space, offsets)).all():
            name = next(key for key, text in self.document.data["problem"].items() if "convolve" in str(text))
            raise self.document.error(("problem", name), f"the kernel '{kernel.text}' is not finite; smooth it")

    def weigh_density(self, normalize: bool) -> Problem:
        """The problem with the mass of its initial density, which is rescaled only on request."""
        problem, key = self.problem, ("problem", "initial_density")
        density = problem.initial_density
        lowest = self.check(key, density).min()
        unit, shares = composite_gauss({1: 2000, 2: 40, 3: 8}[len(problem.space)])
        values = density.at(problem.space, from_unit(problem.space, mesh([unit] * len(problem.space))))
        weights = product_weights([shares] * len(problem.space))
        mass, lowest = float(weights @ values) * problem.volume, min(lowest, values.min())
        if lowest < -1e-12 * values.max() or not mass > 0:
            raise self.document.error(key, f"must not be negative, and needs some mass (its minimum is {lowest:.3g})")
        if normalize:
            scaled = Formula(f"({density.text}) / {mass:.6g}", ("/", density.tree, mass))
            return replace(problem, initial_density=scaled)
        if abs(mass - 1) > 1e-4:
            self.warnings.append(
                f"{self.document.place(key)}: its mass is {mass:.6g}, not 1, and it is solved as given; "
                "set normalize_density: true to rescale it"
            )
        return replace(problem, mass=mass)

    def _of(self, formula: Formula, name: str, vector: Array) -> Array:
        return formula(self.sample | self.problem.vector(name, vector)) + np.zeros(_SAMPLES)

    def _vectors(self, size: float) -> Array:
        return self.random.uniform(-size, size, (_SAMPLES, len(self.problem.space)))

    def finite_control(self) -> float:
        """A value for every component of q around which the control cost is finite: 0 if it can be."""
        problem = self.problem
        unit = min(1.0, problem.control_bound or 1.0)
        ones = np.ones(len(problem.space))
        options = (0.0, 0.5 * unit, -0.5 * unit)
        for q in options:
            if all(
                np.isfinite(self._of(problem.control_cost, "q", (q + h * unit) * ones)).all() for h in (-1e-3, 0, 1e-3)
            ):
                return q
        return 0.0

    def control_structure(self, rest: float) -> tuple[bool, bool]:
        """Whether the drift is affine in q, and whether the best q has a closed form."""
        problem, bound = self.problem, self.problem.control_bound
        if problem.hamiltonian:
            self._require_convex("hamiltonian", problem.hamiltonian, "p", 0.0, (0.1, 1.0, 10.0))
            return True, bound is None
        sizes = tuple(s * bound / len(problem.space) ** 0.5 for s in (0.05, 1.0)) if bound else (0.1, 1.0, 10.0)
        if bound is None:
            self._require_growth()
        self._require_convex("control_cost", problem.control_cost, "q", rest * (bound is None), sizes)

        def cost(q: Array) -> Array:
            return self._of(problem.control_cost, "q", q)

        affine = all(self._is_polynomial(lambda q, f=f: self._of(f, "q", q), 1) for f in problem.drift)  # type: ignore[misc]
        if not (affine and self._is_polynomial(cost, 2)):
            return affine, False
        eye = np.eye(len(problem.space))
        hessian = np.array([[cost(a + b) - cost(a) - cost(b) + cost(0 * a) for a in eye] for b in eye]).T
        curvatures = np.linalg.eigvalsh(hessian)
        round_ball = bound is None or np.allclose(curvatures[:, 0], curvatures[:, -1], rtol=1e-9, atol=0)
        return True, bool(round_ball and (curvatures[:, 0] > 1e-9 * np.abs(cost(eye[0]))).all())

    def _is_polynomial(self, function: Callable[[Array], Array], degree: int) -> bool:
        """Whether differences of order degree + 1 vanish along random lines, at sizes from 0.01 to 1000."""
        for size in (0.01, 1.0, 30.0, 1000.0):
            start, step = self._vectors(size), self._vectors(size)
            values = np.array([function(start + k * step) for k in range(degree + 2)])
            with np.errstate(all="ignore"):
                if not np.abs(np.diff(values, degree + 1, axis=0)).max() <= 1e-12 * np.abs(values).max() < np.inf:
                    return False
        return True

    def _require_convex(self, key: str, formula: Formula, name: str, centre: float, sizes: tuple[float, ...]) -> None:
        for size in sizes:
            a, b = centre + self._vectors(size), centre + self._vectors(size)
            left, middle, right = (self._of(formula, name, v) for v in (a, (a + b) / 2, b))
            with np.errstate(all="ignore"):
                if (2 * middle - left - right > 1e-9 * (np.abs(left) + np.abs(right)) + 1e-13).any():
                    raise self.document.error(("problem", key), f"is not convex in {name}, which is not supported")

    def _require_growth(self) -> None:
        """Without a bound, p.drift + control_cost has a minimum for every p only if the cost outgrows the drift."""
        problem = self.problem
        directions = self._vectors(1.0)
        eye = np.eye(len(problem.space))
        directions[: 2 * len(eye)] = np.concatenate([eye, -eye])
        with np.errstate(all="ignore"):
            near, far = (
                self._of(problem.control_cost, "q", size * directions)
                / (1 + sum(np.abs(self._of(part, "q", size * directions)) for part in problem.drift))
                for size in (1e6, 1e12)
            )
            if (np.isfinite(far) & ((far <= 0) | (far < 1.2 * near))).any() or np.isneginf(far).any():
                raise self.document.error(
                    ("problem", "control_cost"),
                    "has no finite optimum, as it does not grow faster than the drift in q; "
                    "make it steeper or add control_bound",
                )


def _lattice(axes: Axes, side: int) -> Array:
    points = mesh([np.linspace(axis.low, axis.high, side) for axis in axes])
    return points.reshape(*[side] * len(axes), len(axes))


def _singularity(axes: Axes, function: Callable[[Array], Array], lattice: Array, values: Array) -> Array | None:
    """A point at which the function is not finite. A pole between lattice points is found by zooming in on the peak."""
    points, sizes = lattice.reshape(-1, len(axes)), np.abs(values).ravel()
    low, high = points.min(axis=0), points.max(axis=0)
    cell = mesh([np.linspace(-1, 1, 7)] * len(axes)) * (high - low) / (len(lattice) - 1)
    peaks = []
    for zoom in 3.0 ** -np.arange(21):
        usable = sizes < 1e100  # past this, squares overflow
        if not usable.all():
            return points[~usable][0]
        peak = points[np.argmax(sizes)]
        points = np.clip(peak + zoom * cell, low, high)
        sizes = np.abs(function(points))
        peaks.append(sizes.max())
        if len(peaks) == 4 and max(peaks) <= 1.01 * min(peaks):
            # Level at this zoom, unless the lattice hit a pole that rounding keeps finite, as in tan(pi/2).
            aside = np.abs(function(np.clip(peak + 1e-3 * cell[[0, -1]], low, high)))
            return peak if aside.min() < 1e-9 * peaks[0] and peaks[0] > 1e13 else None
    return peak if peaks[-1] > 100 * peaks[10] else None
