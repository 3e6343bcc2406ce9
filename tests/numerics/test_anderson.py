"""Anderson's acceleration."""

import numpy as np

from gppi_cli.numerics.iteration.anderson import Evaluation, anderson
from gppi_cli.numerics.iteration.newton import NOT_FINITE, unobserved


def fixed_point(function, start, tolerance=1e-6):
    calls = []

    def mapping(z):
        calls.append(z)
        return Evaluation(function(z), 1.0, z)

    return anderson(mapping, start, tolerance, 30, unobserved), len(calls)


def test_a_linear_map_takes_about_as_many_steps_as_it_has_eigenvalues():
    factors = np.repeat([0.999, -3.0, 0.5, 2.0], 10)
    root, calls = fixed_point(lambda z: factors * z + 1, np.zeros(40), 1e-3)
    assert not root.failure and calls < 20 and np.allclose(root.iterate, 1 / (1 - factors), atol=1e-2)


def test_a_small_gap_is_not_taken_for_a_small_error_where_the_map_is_slow():
    root, _ = fixed_point(lambda z: 0.9999 * z + 1e-4 * np.array([1.0, 2.0]), np.zeros(2), 1e-3)
    assert np.allclose(root.iterate, [1, 2], atol=3e-3)


def test_a_wild_mixture_gives_way_to_the_plain_step():
    """Far out the gap is all but constant, so that a secant overshoots to where it is huge."""
    root, _ = fixed_point(lambda z: z + np.expm1(-z), np.array([12.0]))
    assert not root.failure and abs(root.iterate[0]) < 1e-5


def test_a_map_without_a_value_fails_by_name():
    assert fixed_point(lambda z: z * np.nan, np.ones(2))[0].failure == NOT_FINITE


def test_a_map_that_is_constant_ends_at_once():
    calls = []
    root = anderson(lambda z: calls.append(z) or Evaluation(np.ones(3), 1.0, z), np.zeros(3), 1e-6, 50, unobserved)
    assert not root.failure and len(calls) == 2
