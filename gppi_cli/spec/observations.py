"""Checks the `observations` of a spec against its problem."""

import numpy as np

from gppi_cli.model.domain import Axes
from gppi_cli.model.problem import Problem
from gppi_cli.spec.document import Document
from gppi_cli.spec.schema import AgentsSection, Settings, ValuesSection


def sources(settings: Settings) -> dict[str, ValuesSection | AgentsSection]:
    """The observations that the spec holds, by name."""
    return {name: source for name, source in settings.observations if source is not None}


def observed_field(name: str) -> str:
    return "m" if name == "agents" else name


def observed_axes(problem: Problem, name: str) -> Axes:
    """The coordinates of an observation: those of the problem, less time for a V that does not depend on it."""
    return problem.space if name == "V" and not problem.cost_is_timed else problem.axes


def check_observations(document: Document, settings: Settings, problem: Problem) -> None:
    given = sources(settings)
    if problem.inverse and not given:
        raise document.error(("problem", "cost"), "is unknown, but there are no data; add observations")
    if given and not problem.inverse:
        raise document.error(("observations",), "are used only to recover a cost; set cost: unknown or remove them")
    if given and problem.populations[0].name:
        raise document.error(("observations",), "cannot be used together with populations; remove one of them")
    for name, source in given.items():
        key, axes = ("observations", name), observed_axes(problem, name)
        if observed_field(name) not in problem.unknowns:
            raise document.error(key, f"kind {problem.kind} has no density; remove it or change the kind")
        if name == "agents" and problem.groups[0].mass is None:
            raise document.error(key, "show only shares of a mass that exits or inflow change; observe m instead")
        if (source.count is None) == (source.file is None):
            raise document.error(key, "needs either count (synthetic data) or file (measured data)")
        if isinstance(source, ValuesSection):
            _check_values(document, name, source, axes, settings.collocation.interior)
        elif source.times is not None and (source.file or not problem.timed):
            raise document.error((*key, "times"), "is only for synthetic agents in a kind with time; remove it")
        elif source.times is not None and axes[0].outside(np.array(source.times)).any():
            raise document.error((*key, "times"), f"must lie in the time interval [0, {axes[0].high:g}]")


def _check_values(document: Document, name: str, source: ValuesSection, axes: Axes, interior: int | None) -> None:
    key = ("observations", name)
    if source.relative_noise is not None and source.noise not in (None, "auto"):
        raise document.error((*key, "relative_noise"), "cannot be given together with noise; keep one")
    if source.weight is not None and source.noise == "auto":
        raise document.error((*key, "weight"), "fixes the noise that noise: auto would choose; keep one")
    if source.at is not None and source.file is not None:
        raise document.error((*key, "at"), "is only for synthetic data, as a file has its own points; remove it")
    if source.at == "collocation" and (source.count or 0) > (interior or np.inf):
        raise document.error((*key, "count"), f"exceeds the {interior} collocation points; lower it or remove 'at'")
    lengths = {axis.name: axis.length for axis in axes}
    for axis_name, width in (source.box or {}).items():
        if width > lengths.get(axis_name, 0):
            raise document.error((*key, "box", axis_name), f"must be an axis of {name}, and no wider than that axis")


def box_widths(source: ValuesSection, axes: Axes) -> list[float]:
    widths = {str(name): width for name, width in (source.box or {}).items()}
    return [widths.get(axis.name, 0.0) for axis in axes]
