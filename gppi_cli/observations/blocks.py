"""Cuts sightings into blocks that hardly depend on each other, so that some can be held out."""

from dataclasses import replace

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.data.places import lattice_spacing
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.dependence import stretches_of

# Blocks are few enough to be long, and enough to show how they scatter.
BLOCKS = 16


def blocks_of(data: Measured) -> Array:
    """The number of each row's block. Short tracks stay whole, and go by the time at which they begin.

    Their ids are not followed, since a tracker numbers the agents of a frame by their places.
    """
    _, agents, lengths = np.unique(np.asarray(data.ids), return_inverse=True, return_counts=True)
    if lengths.max() > len(data) / BLOCKS:
        return stretches_of(data, BLOCKS)
    begins = np.full(len(lengths), np.inf)
    np.minimum.at(begins, agents, 0.0 if data.times is None else data.times)
    order = np.lexsort([np.random.default_rng(0).random(len(lengths)), begins])
    before = np.cumsum(lengths[order]) - lengths[order]
    return np.asarray((before * BLOCKS // len(data))[np.argsort(order)][agents])


def halves(data: Measured, random: np.random.Generator) -> tuple[Measured, Measured]:
    """Every other block. Without ids a coin is tossed for each row, or for each agent that a lattice's cell counts."""
    if data.ids is not None:
        blocks = blocks_of(data)
        data = replace(data, ids=BLOCKS * np.unique(data.ids, return_inverse=True)[1] + blocks)
        return data.only(blocks % 2 == 0), data.only(blocks % 2 == 1)
    if data.values is None or not lattice_spacing(data.points[:, -1]):
        is_first = random.random(len(data)) < 0.5
        return data.only(is_first), data.only(~is_first)
    whole = np.ceil(data.values).astype(np.int64)
    first = data.values * random.binomial(whole, 0.5) / np.maximum(whole, 1)
    return replace(data, values=first).only(first > 0), replace(data, values=data.values - first).only(
        first < data.values
    )
