"""The scheme for numpy code: compiled once, and run on the cells of any grid in chunks."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gppi_cli.grid.chain.scheme import Flow, Policy, Scheme, Stencil
from gppi_cli.model.agent import Values
from gppi_cli.model.formulas.deviation import TABLE, adjustables_in
from gppi_cli.numerics.compiled import Pointwise

# The chunks after which careful compilation pays: if the best action has a closed form, and if it is searched for.
_PATIENCE = {False: 20_000, True: 500}


class _Packed:
    """Runs a pointwise JAX function of nested arrays on numpy arrays that broadcast to one shape.

    Its first argument is `shared` by all points. It is compiled once for each structure of the others, which the scheme
    does not fix: a game's stencil holds u only if its agents may stop.
    """

    def __init__(self, function: Callable[..., Any], patience: float) -> None:
        self.function, self.patience = function, patience
        # Both go by the structure of the inputs.
        self._pointwise: dict[Any, Pointwise] = {}
        self._outputs: dict[Any, Any] = {}

    def _traced(self, inputs: Any, packed: Any, shared: Any) -> Any:
        arguments = jax.tree.unflatten(inputs, list(packed.T))
        leaves, self._outputs[inputs] = jax.tree.flatten(self.function(shared, *arguments))
        return jnp.stack([jnp.broadcast_to(leaf, packed.shape[:1]) for leaf in leaves], axis=1)

    def __call__(self, shared: Any, *arguments: Any) -> Any:
        leaves, inputs = jax.tree.flatten(arguments)
        if inputs not in self._pointwise:
            self._pointwise[inputs] = Pointwise(partial(self._traced, inputs), self.patience)
        arrays = np.broadcast_arrays(*leaves)
        results = self._pointwise[inputs](np.stack(arrays).reshape(len(arrays), -1).T, shared=shared)
        columns = np.ascontiguousarray(results.T).reshape(-1, *arrays[0].shape)
        return jax.tree.unflatten(self._outputs[inputs], list(columns))


def _chunked(
    scheme: Scheme, function: Callable[[Values, Stencil], Any], patience: float
) -> Callable[[Values, Stencil], Any]:
    packed = _Packed(lambda tables, values, stencil: function({**values, **tables}, stencil), patience)
    keys = {table.key for table in adjustables_in(scheme.agent)}

    def run(values: Values, stencil: Stencil) -> Any:
        local = {name: value for name, value in values.items() if not name.startswith(TABLE)}
        return packed({key: values[key] for key in keys}, local, stencil)

    return run


@lru_cache(maxsize=16)
def chunked(scheme: Scheme) -> Callable[[Values, Stencil], tuple[Policy, Flow]]:
    is_dear = scheme.agent.population.controls.needs_iteration or scheme.searches_at_limits
    return _chunked(scheme, lambda *cell: (scheme.policy(*cell), scheme.flow(*cell)), _PATIENCE[is_dear])


@lru_cache(maxsize=16)
def chunked_controls(scheme: Scheme) -> Callable[[Values, Stencil], list[Any]]:
    """Only those to show, which compile far sooner."""
    return _chunked(scheme, lambda *cell: scheme.flow(*cell).shown, math.inf)
