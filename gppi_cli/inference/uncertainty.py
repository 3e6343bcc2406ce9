"""What a fit knows of its own errors, in the form that a result keeps, whichever engine made it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np

from gppi_cli.inference.diagnostics.coverage import covered
from gppi_cli.inference.diagnostics.identifiability import Unidentified
from gppi_cli.inference.estimate import Estimate
from gppi_cli.inference.experiment import ASSUMED_NOISE, Candidates, leading_directions
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.functions import FittedFunction, free_levels
from gppi_cli.model.family import Family
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array, PerAxis, mesh
from gppi_cli.numerics.series import Series
from gppi_cli.observations.motion import Chosen, Motion
from gppi_cli.priors.function import COST

# A later run is given this many directions of the uncertainty at most, on this many nodes along each axis, both by
# dimension; and no more than hold this share of the effect on the crowd.
_MOST_DIRECTIONS, _NODES, _HELD = {1: 48, 2: 96, 3: 96}, {1: 257, 2: 41, 3: 13}, 0.9999
# A parameter takes part in a combination from this share of its direction.
_INVOLVED = 0.15
# A further measurement may be made at so many nodes along each axis.
_CANDIDATES = PerAxis({1: 200, 2: 28, 3: 11, 4: 6})


class Posterior(Protocol):
    """How an engine's fields follow the unknowns of a fit, near its end."""

    def slopes(self) -> dict[str, Array]:
        """The gradient, by the last so many unknowns, of each value that the problem tunes."""

    def variances(self, conclusion: Conclusion) -> Mapping[str, Series | Tabulated]: ...

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        """Those (*nodes, columns) of a field on a tensor grid, for some columns of changes of the unknowns."""


@runtime_checkable
class PolicyPosterior(Protocol):
    """A posterior that also knows how the policy follows them."""

    def jacobian(self, observed: Motion) -> Array:
        """(rows, unknowns)."""


@dataclass(frozen=True)
class Uncertainty:
    """`stds` and `correlations` are those of parameters. `changes` are joint, as `store.result.Stored` has them."""

    variances: Mapping[str, Series | Tabulated] = field(default_factory=dict)
    changes: Mapping[str, Array] = field(default_factory=dict)
    stds: Mapping[str, float] = field(default_factory=dict)
    correlations: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    functions: Mapping[str, Estimate] = field(default_factory=dict)
    candidates: Candidates | None = None


def uncertainty(conclusion: Conclusion, posterior: Posterior, solution: Solution) -> Uncertainty:
    """`solution` is the fitted one."""
    problem, family, data = solution.problem, conclusion.family, conclusion.evidence.data
    fitted = [FittedFunction(conclusion, one, covered(one, solution, data)) for one in family.expansions]
    conclusion = conclusion.doubting(*(column for one in fitted for column in one.partners[1].T))
    root = conclusion.root
    rows = {name: slope @ root[len(root) - len(slope) :] for name, slope in posterior.slopes().items()}
    stds = {name: float(np.linalg.norm(row)) for name, row in rows.items()}
    names = [one.name for one in family.base.estimated]
    correlations = {a: {b: float(rows[a] @ rows[b] / (stds[a] * stds[b] + 1e-300)) for b in names} for a in names}
    warnings = [
        *_on_limits(family, problem),
        *_unidentified_warnings(conclusion, names, problem),
        *free_levels(fitted, problem.inverse),
    ]
    variances, changes = posterior.variances(conclusion), _for_later(conclusion, problem, posterior)
    estimates = {own.name: one.estimate(own, root) for one, own in zip(fitted, problem.functions, strict=True)}
    warnings += [warning for one in fitted for warning in one.warnings(estimates[one.name])]
    candidates = _candidates(conclusion, posterior, solution, fitted)
    return Uncertainty(variances, changes, stds, correlations, tuple(warnings), estimates, candidates)


def _candidates(
    conclusion: Conclusion, posterior: Posterior, solution: Solution, fitted: list[FittedFunction]
) -> Candidates | None:
    """For more rows of each field that has values, with the noise of those; or else of the density, roughly known."""
    problem = solution.problem
    prior, root, data = conclusion.evidence.prior, conclusion.root, conclusion.evidence.data
    kinds = {one.field: name for name, one in data.items() if isinstance(one, Chosen) or not isinstance(one, Motion)}
    if len(problem.space) not in _NODES or not (kinds or problem.game):
        return None
    errors = [root[prior.spans[COST]]] * problem.inverse + [one.wanted @ root[one.span] for one in fitted]
    errors += list(root[prior.size :][: len(problem.estimated), None])
    columns, shares = leading_directions(root, errors)
    count = _CANDIDATES[len(problem.axes)]
    nodes = [axis.uniform(count + 1)[1:] if axis.name == "t" else axis.centres(count) for axis in problem.shown]
    points, changes = mesh(nodes), {}
    sizes = {"m": (problem.mass or 1.0) / problem.volume} if problem.game else {}
    if not problem.populations[0].name and 0 < (spread := float(np.nanstd(solution.on("u", nodes)))) < np.inf:
        sizes["u"] = spread
    kinds = kinds or {"m": ""}
    unobserved = tuple(symbol for symbol in sizes if symbol not in kinds)
    for symbol, name in (kinds | dict.fromkeys(unobserved, "")).items():
        observed, noise = data.get(name), ASSUMED_NOISE * sizes.get(symbol, 0.0)
        if observed:
            noise = conclusion.tuning.noise.get(name, 1.0) * float(np.median(observed.std))
        if isinstance(observed, Chosen) and isinstance(posterior, PolicyPosterior):
            blank = np.zeros(len(points))
            moved = posterior.jacobian(Chosen(symbol, points, 0 * points, blank, blank + 1, "fixed")) @ columns
        else:
            fields = problem.names(Role.DENSITY) if symbol == "m" else [symbol]
            moved = np.sum([posterior.changes(one, nodes, columns) for one in fields], axis=0).reshape(len(points), -1)
        changes[symbol] = np.nan_to_num(moved / noise)
    is_open = ~np.all([one.blocks(problem.axes, points) for one in problem.populations], axis=0)
    return Candidates(points[is_open], {name: values[is_open] for name, values in changes.items()}, shares, unobserved)


def slopes_of(problem: Problem, nudged: Sequence[Problem], step: float) -> dict[str, Array]:
    return {name: np.array([dict(one.tuned)[name] - value for one in nudged]) / step for name, value in problem.tuned}


def _for_later(conclusion: Conclusion, problem: Problem, posterior: Posterior) -> dict[str, Array]:
    """The leading directions, by their effect on the crowd: it feels a fine wave of V far less than a slow one."""
    basis, root, space = conclusion.evidence.prior.cost.basis, conclusion.root, problem.shown[problem.timed :]
    if len(problem.populations) > 1 or len(space) not in _NODES:
        return {}
    parts = zip(basis.axes, basis.shape, basis.index, strict=True)
    orders = [functions.orders(axis, count)[index] for axis, count, index in parts]
    effects = np.vstack([root[: basis.size] / (1 + np.linalg.norm(orders, axis=0))[:, None], root[basis.size :]])
    for part in np.vsplit(effects, [basis.size]):
        part /= np.linalg.norm(part) + 1e-300
    _, sizes, turns = np.linalg.svd(effects, full_matrices=False)
    count = min(int(np.searchsorted(np.cumsum(sizes**2), _HELD * sizes @ sizes)) + 1, _MOST_DIRECTIONS[len(space)])
    nodes, found = nodes_of(space, [_NODES[len(space)]] * len(space)), {}
    for name in ["V"] * (problem.inverse and not problem.cost_is_timed) + ["m"] * problem.game + ["u"]:
        time = [np.array([problem.axes[0].high * (name == "m")])] * problem.timed
        changes = posterior.changes(name, time + nodes, root @ turns[:count].T)
        found[name] = changes[(0,) * problem.timed].astype(np.float32)
    return found


def _on_limits(family: Family, problem: Problem) -> list[str]:
    return [
        f"the estimate of {one.name} ends on the {which} end of its range, {end:g}, and the data would take it "
        "further, so its standard deviation means little; widen the range, or check the model"
        for one in family.base.estimated
        for which, end in (("low", one.low), ("high", one.high))
        if abs(one.place(dict(problem.tuned)[one.name]) - one.place(end)) < 1e-6
    ]


def _unidentified_warnings(conclusion: Conclusion, names: list[str], problem: Problem) -> list[str]:
    """One warning for all that cannot be told from a function, and one for the others."""

    def involved(unidentified: list[Unidentified]) -> list[str]:
        shares = np.linalg.norm([np.zeros(len(names)), *(one.direction[: len(names)] for one in unidentified)], axis=0)
        return [name for name, share in zip(names, shares, strict=False) if share > _INVOLVED]

    kinds = {one.observed.field for one in conclusion.residuals.values()}
    is_alone, has_tracks = not problem.populations[0].name, "tracks" in conclusion.residuals
    advice = {
        "tracks": is_alone and not has_tracks,
        "tracks with shorter steps": has_tracks and "viscosity" not in kinds,
        "densities at several times (in a kind with time)": problem.game and not problem.timed,
        "densities": problem.game and "m" not in kinds,
        "values of u": is_alone and "u" not in kinds,
    }
    helpful = [data for data, would_help in advice.items() if would_help]
    held, warnings = "keeps the guess, and the error bar is only that of the prior", []
    if listed := involved([combination for combination in conclusion.unidentified if combination.partners]):
        partners = " or ".join(dict.fromkeys(name for one in conclusion.unidentified for name in one.partners))
        data = (
            ", ".join(helpful[:2]) + " or values of V"
            if partners == "V"
            else " or ".join(helpful[:2]) or "a known formula"
        )
        fault = f"{' and '.join(listed)} cannot be told from {partners} with these data"
        warnings.append(f"{fault}: the fit {held}; {data} would separate them")
    others = [combination for combination in conclusion.unidentified if not combination.partners]
    if listed := involved(others):
        fault = "cannot be told from each other" if len(listed) > len(others) else "cannot be told"
        data = " or ".join(helpful[:2]) or "more data"
        warnings.append(
            f"{' and '.join(listed)} {fault} with these data: the fit {held}; {data} may help, or give a number for one"
        )
    return warnings
