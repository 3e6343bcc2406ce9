"""Warnings on ends of the box that decide the answer, where the model should."""

import numpy as np

from gppi_cli.model.solution import Solution, crowding_at_edge, masses_of

# The user is told of an edge that is more crowded than this.
_CROWDED_EDGE = 1e-2
# And of a limit that holds back this share of the agents from where they would rather be.
_HELD_BACK = 1e-3


def edge_warnings(solution: Solution) -> list[str]:
    crowding, side = crowding_at_edge(solution)
    warnings = []
    if crowding > _CROWDED_EDGE:
        warnings.append(
            f"much mass reaches the open end {side}, where the density is {crowding:.2g} times its mean, so that the "
            "box does not show the whole crowd; widen problem.domain"
        )
    for label, share in _held_back(solution).items():
        if share > _HELD_BACK:
            warnings.append(
                f"{share:.1%} of the agents sit on the limit {label}, and would gain by going on, so that this end of "
                "the domain decides the answer; if it is no part of the model, widen problem.domain, and if they "
                "follow it there is no steady state"
            )
    return warnings


def _held_back(solution: Solution) -> dict[str, float]:
    """In a stationary game, the share of all agents on each limit toward which u falls all the way.

    A limit that is part of a model, as that on borrowing, is where agents are driven against their will.
    """
    problem = solution.problem
    nodes, _ = solution.rule()
    if problem.timed or not problem.game:
        return {}
    masses = masses_of(solution)
    held: dict[str, float] = {}
    for population, own in zip(problem.populations, masses, strict=True):
        for side in filter(lambda side: side.boundary.confines, population.sides):
            end = -1 if side.outward > 0 else 0
            u = solution.on(population.u, nodes)
            is_best = u.take(end, side.axis) <= u.min(axis=side.axis)
            share = np.sum(own[0].take(end, side.axis) * is_best) / np.sum(masses)
            held[side.label(problem.space)] = held.get(side.label(problem.space), 0.0) + float(share)
    return held
