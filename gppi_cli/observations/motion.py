"""The drift, the viscosity or a control at some places, from the derivatives of u and the crowd there."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.observed import Observed

if TYPE_CHECKING:
    from gppi_cli.model.pointwise import AgentFunctions

# The slope of a viscosity is a difference across this share of an axis, either way.
_OF_LENGTH = 1e-3


@dataclass(frozen=True, eq=False)
class Motion(Observed):
    """Its `field` is the drift or the viscosity, along the space axis that `components` gives for each row.

    Drifts that are `relative_to` a viscosity show only their ratio to it, so the model's are scaled to the same one.
    In a crowd at rest that ratio is the slope of log(viscosity m), so they also take that one's `relative_log_slopes`.
    """

    components: Array = None  # type: ignore[assignment]
    relative_to: Array | None = None
    relative_log_slopes: Array | None = None

    def values_of(self, problem: Problem, derivatives: Array, crowd: Array) -> Array:
        """What each row should be."""
        return self.predict(problem, derivatives, crowd, with_gradient=False)[0]

    def predict(
        self, problem: Problem, derivatives: Array, crowd: Array, with_gradient: bool = True
    ) -> tuple[Array, Array]:
        """The same, and its gradient (rows, inputs) by [derivatives, crowd]."""
        values, gradient = self._of(self.field, problem, derivatives, crowd, with_gradient)
        if self.relative_to is None:
            return values, gradient
        viscosity, its_gradient = self._of("viscosity", problem, derivatives, crowd, with_gradient)
        factors, log_slopes = self.relative_to / viscosity, np.zeros(1)
        if self.relative_log_slopes is not None:
            log_slopes = log_viscosity_slopes(problem, self.points, self.components) - self.relative_log_slopes
        gradient = factors[:, None] * (gradient - (values / viscosity)[:, None] * its_gradient)
        return factors * values - self.relative_to * log_slopes, gradient

    def _outputs(self, field: str, agent: "AgentFunctions") -> Array | None:
        """For each row, its number among the outputs of the agent's dynamics; None for a viscosity of time alone."""
        outputs = agent.drift if field == "drift" else agent.viscosity
        return np.array(outputs)[self.components] if outputs else None

    def _of(
        self, field: str, problem: Problem, derivatives: Array, crowd: Array, with_gradient: bool
    ) -> tuple[Array, Array]:
        points, rows, (agent,) = self.points, np.arange(len(self)), _agents(problem)
        gradient = np.zeros((len(rows), derivatives.shape[1] + crowd.shape[1]))
        if (own := self._outputs(field, agent)) is None:
            return problem.typical_viscosity(points)[0, self.components, rows], gradient
        dynamics = agent.dynamics(points, self._actions(agent, derivatives, crowd), crowd)
        if with_gradient:
            by_action, by_crowd = np.hsplit(dynamics.jacobian[rows, own], [agent.width])
            gradient = np.einsum("ra,rai->ri", by_action, agent.sensitivity(points, derivatives, crowd))
            gradient[:, derivatives.shape[1] :] += by_crowd
        return dynamics.values[rows, own], gradient

    def _actions(self, agent: "AgentFunctions", derivatives: Array, crowd: Array) -> Array:
        actions = agent.best_action(self.points, derivatives, crowd)
        if not np.isfinite(actions).all():
            raise FloatingPointError("the control has no finite optimum at the iterate")
        return actions


@dataclass(frozen=True, eq=False)
class Chosen(Motion):
    """Its `field` is a control. Under a Hamiltonian the control is the drift."""

    def _outputs(self, field: str, agent: "AgentFunctions") -> Array:
        return np.full(len(self), agent.model.population.controls.names.index(field))

    def _of(
        self, field: str, problem: Problem, derivatives: Array, crowd: Array, with_gradient: bool
    ) -> tuple[Array, Array]:
        if problem.populations[0].hamiltonian:
            return super()._of(field, problem, derivatives, crowd, with_gradient)
        (agent,) = _agents(problem)
        own, gradient = self._outputs(field, agent)[0], np.zeros((len(self), derivatives.shape[1] + crowd.shape[1]))
        gradient = agent.sensitivity(self.points, derivatives, crowd)[:, own] if with_gradient else gradient
        return self._actions(agent, derivatives, crowd)[:, own], gradient


def _agents(problem: Problem) -> "list[AgentFunctions]":
    from gppi_cli.model.pointwise import agent_functions  # it loads JAX

    return agent_functions(problem)


def log_viscosity_slopes(problem: Problem, points: Array, components: Array) -> Array:
    """The slope of the logarithm of the viscosity along one space axis at each point, with the crowd held."""
    steps = _OF_LENGTH * np.array([axis.length for axis in problem.space])[components]
    offsets, rows = steps[:, None] * np.eye(len(problem.axes))[problem.timed + components], np.arange(len(points))
    ahead, behind = (problem.typical_viscosity(points + way * offsets)[0, components, rows] for way in (1, -1))
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log(ahead / behind) / (2 * steps), posinf=0.0, neginf=0.0)
