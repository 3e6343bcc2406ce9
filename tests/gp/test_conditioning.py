import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.stats import multivariate_normal

from gppi_cli.numerics.iteration.krylov import minimal_residual
from gppi_cli.numerics.least_squares import Factor, compress


@pytest.mark.parametrize("weight", [1.0, 1e4, 1e9])
@pytest.mark.parametrize("rows", [10, 60])
def test_the_mean_is_right_however_tight_the_rows_are(weight, rows):
    random = np.random.default_rng(0)
    matrix, target = weight * random.normal(size=(rows, 30)), weight * random.normal(size=rows)
    std = np.geomspace(1, 1e-3, 30)
    left, sizes, right = np.linalg.svd(matrix * std, full_matrices=False)
    expected = std * (right.T @ (sizes / (sizes**2 + 1) * (left.T @ target)))
    factor = Factor(matrix, std)
    for mean in (factor.mean(target), factor.gain() @ target):
        np.testing.assert_allclose(mean, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("shape", [(4, 9), (9, 4)])
def test_a_factor_gives_the_negative_log_marginal_likelihood(shape):
    random = np.random.default_rng(1)
    matrix, target = random.normal(size=shape), random.normal(size=shape[0])
    density = multivariate_normal(cov=matrix @ matrix.T + np.eye(shape[0])).logpdf(target)
    factor = Factor(matrix.T, np.ones(shape[0]))
    negative_log_evidence = (np.sum(factor.whiten(target) ** 2) + factor.log_determinant()) / 2
    assert negative_log_evidence == pytest.approx(-density - shape[0] / 2 * np.log(2 * np.pi))


def test_compressed_rows_keep_every_norm():
    rows = np.random.default_rng(2).normal(size=(100, 6))
    small = compress(np.array_split(rows, 30))
    assert len(small) == 6
    np.testing.assert_allclose(small.T @ small, rows.T @ rows, atol=1e-11)


def test_rows_that_are_not_finite_raise():
    with pytest.raises(FloatingPointError):
        Factor(np.array([[np.nan]]), np.ones(1))


@pytest.mark.parametrize(("forcing", "limit", "enough"), [(1e-6, 50, 0.0), (1e-12, 4, 0.0), (1e-12, 50, 1e-3)])
def test_gmres_gives_the_answer_of_scipy_for_one_product_less(forcing, limit, enough):
    random, calls = np.random.default_rng(0), []
    matrix, target = np.eye(40) + 0.05 * random.normal(size=(40, 40)), random.normal(size=40)

    def product(vector):
        calls.append(vector)
        return matrix @ vector

    operator = LinearOperator(matrix.shape, product, dtype=float)
    expected, count = gmres(operator, target, rtol=forcing, atol=enough, restart=limit, maxiter=1)[0], len(calls)
    np.testing.assert_array_equal(minimal_residual(product, target, forcing, limit, enough), expected)
    assert len(calls) - count == count - 1
