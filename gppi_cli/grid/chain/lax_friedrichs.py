"""The chain of a game between two players, or of a Hamiltonian that is not convex: local Lax-Friedrichs.

There the best action is a saddle point, which comparing costs cannot find. So the model is asked for it at the central
slopes, and its drift b gives the slopes behind and ahead the weights

    max(nu / w, a / 2) - b / 2,    max(nu / w, a / 2) + b / 2,

where a is the greatest speed among the slopes between the one-sided ones (Osher and Shu, 1991). Where the cell resolves
that speed, this is the central scheme of second order.
"""

import itertools

import jax.numpy as jnp
from jax import Array

from gppi_cli.grid.chain.kushner_dupuis import KushnerDupuis, cut_weights
from gppi_cli.grid.chain.scheme import Flow, Policy, Stencil
from gppi_cli.model.agent import Values
from gppi_cli.model.controls.optimum import Action

# Besides the corners of the box of slopes, speeds are taken at these shares of its diagonal. The first is its middle.
_SHARES = (0.5, 0.25, 0.75)


class LaxFriedrichs(KushnerDupuis):
    def _asked(self, values: Values, stencil: Stencil) -> tuple[Action, list[Array]]:
        """The action at the central slopes, and the greatest speed along each axis."""
        count = len(stencil.slopes)
        shares = [(share,) * count for share in _SHARES] + list(itertools.product((0.0, 1.0), repeat=count))
        slopes = []
        curvatures = []
        for axis, (behind, ahead) in enumerate(stencil.slopes):
            # At the far end of a margin, u goes straight on.
            low, high = (mark > 0 for mark in stencil.confined[axis])
            behind, ahead = jnp.where(low, ahead, behind), jnp.where(high, behind, ahead)
            slopes.append(jnp.stack([behind + share[axis] * (ahead - behind) for share in shares]))
            curvatures.append(stencil.noise[axis] * (ahead - behind) * stencil.inverse_width[axis])
        actions = self.agent.best(values, slopes, curvatures)
        speeds = [jnp.abs(drift).max(axis=0) for drift in self.agent.motion(values, actions).drift]
        return [part[0] for part in actions], speeds

    def policy(self, values: Values, stencil: Stencil) -> Policy:
        values = {**values, **stencil.readings}
        action, speeds = self._asked(values, stencil)
        motion = self.agent.motion(values, action)
        weights = []
        excess = []
        for axis, (drift, speed) in enumerate(zip(motion.drift, speeds, strict=True)):
            inverse_width = stencil.inverse_width[axis]
            conductance = (motion.viscosity[axis] + stencil.added[axis]) * stencil.noise[axis] * inverse_width
            raised = jnp.maximum(conductance, speed / 2)
            if self.is_cut:
                weights.append(cut_weights(drift, raised, stencil.apertures[axis]))
            else:
                weights.append((raised - drift / 2, raised + drift / 2))
            excess.append(jnp.where(drift < 0, -1, 1) * (raised - conductance) / inverse_width)
        return Policy(weights, motion.cost + self.agent.coupling(values, action), excess, self.further(values, action))

    def flow(self, values: Values, stencil: Stencil) -> Flow:
        policy = self.policy(values, stencil)
        values = {**values, **stencil.readings}
        shown = self.agent.controls(values, self._asked(values, stencil)[0])
        return Flow(policy.weights, [], shown, (), policy.further._replace(feedback=()))

    def correction(self, stencil: Stencil, policy: Policy) -> Array:
        """Antidiffusion could lead a Hamiltonian that is not convex away from the viscosity solution."""
        return super().correction(stencil, policy) if self.agent.population.controls.is_convex else jnp.zeros(())
