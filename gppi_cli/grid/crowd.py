"""The crowd's variables on the cells, from the densities. A convolution is K * m = ifft(fft(K) fft(m))."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import fft

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.crowd import Convolved
from gppi_cli.model.features.panels import panels
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics.axes import Array, PerAxis, midpoints
from gppi_cli.numerics.interpolation import averaging, interpolation, transformed

# Samples of a kernel along each axis of a cell, by dimension.
_SAMPLES = PerAxis({1: 16, 2: 4, 3: 2})
# The share of all samples along an axis that is added across a narrow feature of the kernel.
_ACROSS = 0.05
# Uneven cells are moved to this many times as many even ones for a convolution.
_OVERSAMPLING = 2


class Convolution:
    """By the FFT, on even cells. Along an axis with ends they are padded, so that nothing wraps."""

    def __init__(self, cells: Cells, kernel: Formula) -> None:
        space = cells.problem.space
        count = _SAMPLES[len(cells.shape)]
        self.counts = [size * (1 if cells.is_even(i) else _OVERSAMPLING) for i, size in enumerate(cells.shape)]
        self.padded = [size * (1 if axis.periodic else 2) for axis, size in zip(space, self.counts, strict=True)]
        self.axes = tuple(range(-len(space), 0))
        self.spread = []
        self.gather = []
        bins = []
        for i, (axis, size, padded) in enumerate(zip(space, self.counts, self.padded, strict=True)):
            edges = np.linspace(axis.low, axis.high, size + 1)
            self.spread.append(averaging(cells.edges[i], edges))
            self.gather.append(interpolation(midpoints(edges), axis, cells.centres[i]))
            bins.append(axis.length / size * (np.arange(padded * count + 1) / count - padded // 2 - 0.5))
        offsets = tuple(replace(a, low=part[0], high=part[-1]) for a, part in zip(space, bins, strict=True))
        fine = panels(kernel, offsets, bins, _ACROSS * count * min(self.counts))
        nodes = [axis.shortest(midpoints(part)) for axis, part in zip(space, fine, strict=True)]
        means = transformed(
            kernel.on(space, nodes), [averaging(f, b[::count]) for f, b in zip(fine, bins, strict=True)]
        )
        self.spectrum = fft.rfftn(fft.ifftshift(means) * cells.problem.volume / np.prod(self.counts))

    def __call__(self, density: Array) -> Array:
        """`density` is (..., *cells)."""
        spectrum = fft.rfftn(transformed(density, self.spread), self.padded, self.axes) * self.spectrum
        window: Any = (..., *map(slice, self.counts))
        even = fft.irfftn(spectrum, self.padded, self.axes)[window]
        return transformed(even, self.gather)


class CrowdOnCells:
    """Works out the crowd's variables, which are linear in the unknowns."""

    def __init__(self, cells: Cells) -> None:
        self.problem = cells.problem
        self.convolutions = {
            v.name: Convolution(cells, v.kernel) for v in self.problem.crowd if isinstance(v, Convolved)
        }

    def __call__(self, fields: Mapping[str, Array]) -> dict[str, Array]:
        """From the densities (..., *cells) and the tallies, by name."""
        crowd = {}
        for variable in self.problem.crowd:
            total = np.asarray(sum(fields[name] for name in self.problem.sources(variable)))
            crowd[variable.name] = self.convolutions[variable.name](total) if isinstance(variable, Convolved) else total
        return crowd
