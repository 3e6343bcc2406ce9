"""Step 3 of the paper: Q = argmin over actions of { drift.grad u + viscosity u_ii + cost } at each interior point."""

from functools import cached_property

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, Weights, chain
from gppi_cli.numerics.axes import Array


class Improvement:
    """`policy` is the improved one."""

    def __init__(self, d: Discretisation, weights: Weights) -> None:
        self.d = d
        self.crowd = d.crowd(d.interior, weights)
        # For each population, the tables of the derivatives of its u that its choice depends on.
        self.tables = [
            [d.table(one.u, d.interior, along, order) for order in agent.orders for along in d.space]
            for one, agent in zip(d.problem.populations, d.agents, strict=True)
        ]
        self.inputs = [
            (d.interior.points, np.stack([table @ weights[one.u] for table in tables], axis=1), self.crowd)
            for one, tables in zip(d.problem.populations, self.tables, strict=True)
        ]
        actions = [agent.best_action(*inputs) for agent, inputs in zip(d.agents, self.inputs, strict=True)]
        self.policy = d.policy_of(actions, self.crowd)
        if not np.isfinite(self.policy).all():
            raise FloatingPointError("the control has no finite optimum at the iterate")

    @cached_property
    def _jacobians(self) -> list[Array]:
        return [agent.sensitivity(*inputs) for agent, inputs in zip(self.d.agents, self.inputs, strict=True)]

    def tangent(self, change: Change) -> Array | None:
        """The change of the policy (points, columns, batch) for a change of the weights."""
        d = self.d
        parts = []
        for k, population in enumerate(d.problem.populations):
            inputs = [(0, change.through(population.u, self.tables[k]))]
            if d.agents[k].model.choice_sees_crowd:
                inputs += d.crowd_change(d.interior, change, len(self.tables[k]))
            parts.append((d.actions[k].start, chain(self._jacobians[k], inputs)))
        if d.carries_crowd:
            parts += d.crowd_change(d.interior, change, d.actions[-1].stop)
        moved = [(first, part) for first, part in parts if part is not None]
        if len(moved) == 1 and moved[0][1].shape[1] == self.policy.shape[1]:
            return moved[0][1]
        if not moved:
            return None
        total = np.zeros((*self.policy.shape, moved[0][1].shape[2]))
        for first, part in moved:
            total[:, first : first + part.shape[1]] += part
        return total
