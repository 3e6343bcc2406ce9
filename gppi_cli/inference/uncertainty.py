"""What a fit knows of its own errors, in the form that a result keeps, whichever engine made it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.identifiability import Unidentified
from gppi_cli.model.family import Family
from gppi_cli.model.formulas.tabulated import Tabulated, nodes_of
from gppi_cli.model.problem import Problem
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.series import Series

# A later run is given this many directions of the uncertainty at most, on this many nodes along each axis, both by
# dimension; and no more than hold this share of the effect on the crowd.
_MOST_DIRECTIONS, _NODES, _HELD = {1: 48, 2: 96, 3: 96}, {1: 257, 2: 41, 3: 13}, 0.9999
# A parameter takes part in a combination from this share of its direction.
_INVOLVED = 0.15


class Posterior(Protocol):
    """How an engine's fields follow the unknowns of a fit, near its end."""

    def slopes(self) -> dict[str, Array]:
        """The gradient, by the parameters' places, of each value that the problem tunes."""

    def variances(self, conclusion: Conclusion) -> Mapping[str, Series | Tabulated]: ...

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        """Those (*nodes, columns) of a field on a tensor grid, for some columns of changes of the unknowns."""


@dataclass(frozen=True)
class Uncertainty:
    """`stds` and `correlations` are those of parameters. `changes` are joint, as `store.result.Stored` has them."""

    variances: Mapping[str, Series | Tabulated] = field(default_factory=dict)
    changes: Mapping[str, Array] = field(default_factory=dict)
    stds: Mapping[str, float] = field(default_factory=dict)
    correlations: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def uncertainty(conclusion: Conclusion, posterior: Posterior, problem: Problem) -> Uncertainty:
    """`problem` is the fitted one."""
    family, root = conclusion.family, conclusion.root[conclusion.evidence.prior.basis.size :]
    rows = {name: slope @ root for name, slope in posterior.slopes().items()}
    stds = {name: float(np.linalg.norm(row)) for name, row in rows.items()}
    names = [one.name for one in family.base.estimated]
    correlations = {a: {b: float(rows[a] @ rows[b] / (stds[a] * stds[b] + 1e-300)) for b in names} for a in names}
    warnings = [*_on_limits(family, problem), *_untold(conclusion, names, problem)]
    variances, changes = posterior.variances(conclusion), _for_later(conclusion, problem, posterior)
    return Uncertainty(variances, changes, stds, correlations, tuple(warnings))


def slopes_of(problem: Problem, nudged: Sequence[Problem], step: float) -> dict[str, Array]:
    return {name: np.array([dict(one.tuned)[name] - value for one in nudged]) / step for name, value in problem.tuned}


def _for_later(conclusion: Conclusion, problem: Problem, posterior: Posterior) -> dict[str, Array]:
    """The leading directions, by their effect on the crowd: it feels a fine wave of V far less than a slow one."""
    basis, root, space = conclusion.evidence.prior.basis, conclusion.root, problem.shown[problem.timed :]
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


def _untold(conclusion: Conclusion, names: list[str], problem: Problem) -> list[str]:
    """One warning for all that cannot be told from V, and one for the others."""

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
    if listed := involved([combination for combination in conclusion.unidentified if combination.involves_cost]):
        data = ", ".join(helpful[:2]) + " or values of V"
        warnings.append(
            f"{' and '.join(listed)} cannot be told from V with these data: the fit {held}; {data} would separate them"
        )
    others = [combination for combination in conclusion.unidentified if not combination.involves_cost]
    if listed := involved(others):
        fault = "cannot be told from each other" if len(listed) > len(others) else "cannot be told"
        data = " or ".join(helpful[:2]) or "more data"
        warnings.append(
            f"{' and '.join(listed)} {fault} with these data: the fit {held}; {data} may help, or give a number for one"
        )
    return warnings
