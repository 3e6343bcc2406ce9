"""The problems that the reference solvers cover: those of the paper, with walls and convolutions."""

from typing import Any

from gppi_cli.model.controls.control import Search
from gppi_cli.model.crowd import Convolved
from gppi_cli.model.games.classes import is_classic
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array


class Classic:
    """Such a problem with a known cost, in the terms that the reference solvers use."""

    def __init__(self, problem: Problem) -> None:
        (one,) = problem.populations
        assert one.cost and is_classic(problem)
        self.axes, self.space, self.timed, self.volume = problem.axes, problem.space, problem.timed, problem.volume
        self.game, self.mass = problem.game, one.mass
        self.viscosity = one.viscosity[0]
        self.cost = one.cost
        self.drift, self.control_cost, self.hamiltonian = one.drift, one.control_cost, one.hamiltonian
        self.coupling, self.terminal_cost, self.initial_density = one.coupling, one.terminal_cost, one.initial_density
        self.control_bound = one.controls.bound
        self.rest = one.controls.rest[0]
        self.closed_form = one.controls.search is Search.VERTEX
        convolved = [variable for variable in problem.crowd if isinstance(variable, Convolved)]
        self.kernels = [variable.kernel for variable in convolved]
        self.crowd = ["m", *(variable.name for variable in convolved)] if problem.game else []

    def vector(self, name: str, values: Array) -> dict[str, Any]:
        """The components of `q` or `p` (..., dimension) by name, as formulas take them."""
        return {name + axis.name: values[..., i] for i, axis in enumerate(self.space)}
