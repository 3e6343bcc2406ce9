"""Named arrays as one vector z = (w_1 a_1, w_2 a_2, ...), whose Euclidean norm weighs each as the caller sees fit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gppi_cli.numerics.axes import Array


class Packing:
    """For arrays with the names and shapes of `like`. A missing weight is 1."""

    def __init__(self, like: Mapping[str, Any], weights: Mapping[str, Any] | None = None) -> None:
        self.shapes = {name: np.shape(values) for name, values in like.items()}
        self.weights = dict.fromkeys(like, 1.0) | dict(weights or {})
        self.spans = layout({name: np.size(values) for name, values in like.items()})

    def packed(self, arrays: Mapping[str, Any]) -> Array:
        return np.concatenate([np.zeros(0), *(np.ravel(self.weights[name] * arrays[name]) for name in self.shapes)])

    def unpacked(self, vectors: Array) -> dict[str, Array]:
        """`vectors` is (..., size), and each array then (..., *its shape)."""
        return {
            name: vectors[..., span].reshape(vectors.shape[:-1] + self.shapes[name]) / self.weights[name]
            for name, span in self.spans.items()
        }


def concatenated(records: Iterable[Sequence[Array]]) -> list[Array]:
    """Records that each hold the same columns, as one array for each column."""
    return [np.concatenate(column) for column in zip(*records, strict=True)]


def layout(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Consecutive slices of the given sizes."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
