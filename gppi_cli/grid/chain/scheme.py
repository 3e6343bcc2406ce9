"""What a scheme is: at each cell, a rule from the slopes of u on its faces to the weights of a Markov chain, such that

    min over actions of { drift.grad u + viscosity u_ii + cost } = sum over axes of (ahead u'+ - behind u'-) + running.

`grid.chain.kushner_dupuis` has the usual one. A `GridProblem` takes any other subclass of `Scheme` in its place.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from gppi_cli.grid.chain.nonlocal_terms import Link
from gppi_cli.model.agent import Agent, Values
from gppi_cli.model.controls.optimum import Action

Pair = tuple[Array, Array]


class Stencil(NamedTuple):
    """What the scheme reads at each cell; lists go by axis, and pairs are (behind, ahead).

    `inner` is 1 where both faces lead to cells. `added` is a viscosity that continuation adds. For
    `softness`, see `Agent.best`. `readings` has, by name, the gains that the choice depends on, and u if that counts.
    """

    slopes: list[Pair]
    inverse_width: list[Array]
    confined: list[Pair]
    noise: list[Array]
    apertures: list[Pair]
    inner: list[Array]
    added: list[Array]
    softness: list[Array]
    readings: dict[str, Array]


class Further(NamedTuple):
    """What an action does besides moving along the axes.

    `factors` are those of `Population.factors`. `viscosity` is given only beside a correlation, and `feedback`, the
    derivative of the running cost by u, only if that reads u. `grid.chain.moves` adds the `links` of a correlation.
    """

    factors: Sequence[Array] = ()
    viscosity: Sequence[Array] = ()
    feedback: Sequence[Array] = ()
    links: Sequence[Link] = ()


class Policy(NamedTuple):
    """For the HJB equation: the weights, and control_cost + coupling.

    `excess` is the viscosity that upwinding adds, with the sign of the drift.
    """

    weights: list[Pair]
    running: Array
    excess: list[Array]
    further: Further = Further()

    def speed(self, stencil: Stencil) -> Any:
        """The cells per unit of time that upwinding moves an agent across."""
        return sum(2 * abs(excess) * w**2 for excess, w in zip(self.excess, stencil.inverse_width, strict=True))


class Flow(NamedTuple):
    """For the Fokker-Planck equation: the weights, what the cell adds to the tallies, and the controls to show.

    `excess` is what upwinding adds to each weight beyond its central value, and `drifts` are those toward each face,
    where the scheme `antidiffuses`.
    """

    weights: list[Pair]
    integrands: list[Array]
    shown: Action
    excess: Sequence[Pair] = ()
    further: Further = Further()
    drifts: Sequence[Pair] = ()


@dataclass(frozen=True)
class Scheme(ABC):
    """`constrained` lists the axes whose ends hold the control in, and `is_cut` says whether an obstacle cuts cells.

    Its methods are JAX code. `policy` and `flow` read one cell alone, so that they can run on any set of cells.
    """

    agent: Agent
    constrained: tuple[int, ...]
    is_cut: bool
    #: Whether its flows are to get antidiffusion.
    antidiffuses: bool = False

    @property
    def searches_at_limits(self) -> bool:
        """Whether the action that keeps to a constraint has no closed form."""
        return False

    def further(self, values: Values, action: Action) -> Further:
        agent = self.agent
        viscosity = agent.motion(values, action).viscosity if agent.population.correlations else []
        return Further(agent.factors(values, action), viscosity, agent.feedback(values, action))

    @abstractmethod
    def policy(self, values: Values, stencil: Stencil) -> Policy: ...

    @abstractmethod
    def flow(self, values: Values, stencil: Stencil) -> Flow: ...

    @abstractmethod
    def correction(self, stencil: Stencil, policy: Policy) -> Array:
        """A cost that raises the order of an explicit step of u. It may read the stencil of any cell."""
