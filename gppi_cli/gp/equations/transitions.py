"""Transitions, such as a discount or switching, as terms of order zero. The rows and their check both take them here.

The left side of the HJB equation of population k gains rate (u_k - u_target). The Fokker-Planck equations gain the
adjoint of those that move mass: rate m_k for k itself, and -rate m_k for the target.
"""

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array


def transitions(problem: Problem, index: int, symbol: str, points: Array) -> list[tuple[str, Array]]:
    """Each field, and its factor at `points`, on the left side of a population's equation for `symbol`, u or m."""
    found = []
    for k, one in enumerate(problem.populations):
        for term in one.transitions:
            for other, sign in ((k, 1), (term.target, -1)):
                row, column = (k, other) if symbol == "u" else (other, k)
                if row == index and column is not None and (symbol == "u" or term.moves_mass):
                    found.append((problem.populations[column].field(symbol), sign * term.rate.at(problem.axes, points)))
    return found
