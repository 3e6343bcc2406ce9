"""What a frozen policy makes one population do at the interior points, and how that moves with the policy."""

from collections.abc import Sequence

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, State, chain
from gppi_cli.numerics.axes import Array


class Frozen:
    """`values` (points, outputs) are the chosen `outputs` of the population's dynamics."""

    def __init__(self, d: Discretisation, state: State, index: int, outputs: Sequence[int]) -> None:
        self.own = d.actions[index]
        self.carried = slice(d.actions[-1].stop, None)
        crowd = state.policy[:, self.carried]
        if not d.carries_crowd:
            crowd = np.tile([*d.problem.typical_crowd.values()], (len(crowd), 1))
        dynamics = d.agents[index].dynamics(d.interior.points, state.policy[:, self.own], crowd)
        self.values, self.jacobian = dynamics.values[:, outputs], dynamics.jacobian[:, outputs]

    def moved(self, change: Change) -> Array | None:
        """The change (points, outputs, batch) of the values."""
        if change.policy is None:
            return None
        count = self.own.stop - self.own.start
        return chain(self.jacobian, [(0, change.policy[:, self.own]), (count, change.policy[:, self.carried])])
