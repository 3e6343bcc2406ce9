import numpy as np
import pytest

from gppi_cli.gp.refinement.support import is_disconnected
from gppi_cli.numerics.axes import Axis

X = np.linspace(0, 1, 200)


@pytest.mark.parametrize(
    ("m", "periodic", "split"),
    [
        (np.exp(20 * np.cos(4 * np.pi * X)), True, True),
        (np.exp(5 * np.cos(4 * np.pi * X)), True, False),
        (np.exp(20 * np.cos(2 * np.pi * X)), True, False),
        (np.exp(20 * np.cos(2 * np.pi * X)), False, True),
    ],
    ids=["two deep wells", "two shallow wells", "one well across the seam", "the same between walls"],
)
def test_crowds_are_split_only_by_a_gap_that_is_not_resolved(m, periodic, split):
    assert is_disconnected((Axis("x", 0, 1, periodic),), m, 1e-11) == split
