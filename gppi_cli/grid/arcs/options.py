"""What the agents at some nodes may do, and what each choice is worth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gppi_cli.grid.arcs.paths import Arcs, Paths
from gppi_cli.numerics.axes import Array


class Options(NamedTuple):
    """The agent's `controls` (starts, options, controls), and their `arcs` (starts, options, replies)."""

    controls: Array
    arcs: Arcs

    def values(self, u: Array, starts: Array | slice = slice(None)) -> Array:
        """(starts, options), under the worst reply."""
        return np.asarray(Arcs(*(part[starts] for part in self.arcs)).values(u).max(axis=-1))

    def first(self) -> "Options":
        """A copy of the first option of each start."""
        return Options(self.controls[:, :1].copy(), Arcs(*(part[:, :1].copy() for part in self.arcs)))

    def replace(self, starts: Array, others: "Options", rows: Array, chosen: Array) -> None:
        """The only option of some starts becomes the chosen one in those rows of `others`."""
        for kept, part in zip((self.controls, *self.arcs), (others.controls, *others.arcs), strict=True):
            kept[starts, 0] = part[rows, chosen]


def options_of(paths: Paths, nodes: Array, actions: Array, replies: Array, lengths: Sequence[int]) -> Options:
    """Each of `actions` (nodes or 1, actions, controls), held for each of the lengths, against each of the replies."""
    shape = (len(nodes), actions.shape[1] * len(lengths), len(replies))
    corners = 2 ** len(paths.space)
    arcs = Arcs(np.empty(shape), np.empty(shape), np.empty((*shape, corners), np.int32), np.empty((*shape, corners)))
    for k, j in np.ndindex(actions.shape[1], len(replies)):
        controls = np.array([np.broadcast_to(part, len(nodes)) for part in (*actions[:, k].T, *replies[j])])
        for rows, i, found in paths.arcs(nodes, controls, lengths):
            for whole, part in zip(arcs, found, strict=True):
                whole[rows, k * len(lengths) + i, j] = part
    return Options(np.broadcast_to(actions.repeat(len(lengths), axis=1), (*shape[:2], actions.shape[2])), arcs)
