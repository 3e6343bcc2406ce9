"""Each likelihood's noise is that of the data which it stands for."""

import numpy as np
import pytest
from builders import STATIONARY, make_spec

from gppi_cli.data.measured import Measured
from gppi_cli.observations.observed import counted


@pytest.mark.parametrize("mean", [5, 400])
def test_poisson_counts_scatter_by_their_stated_noise(mean):
    rows, problem = 20_000, make_spec(STATIONARY).problem
    counts = np.random.default_rng(0).poisson(mean, rows).astype(float)
    boxes = Measured(problem.axes[0].centres(rows)[:, None], np.full((rows, 1), 1 / rows), counts)
    observed = counted(problem, boxes, np.zeros(rows, dtype=int), np.full(rows, 1 / rows))
    expected = observed.expected(np.ones(rows))
    assert np.std((observed.values - expected) / observed.noise(expected)) == pytest.approx(1, abs=0.02)
