import numpy as np
import pytest
from scipy.integrate import dblquad, quad

from gppi_cli.gp.collocation.convolution import Convolution
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Axis, from_unit
from gppi_cli.numerics.series import expand
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.kernels import paper_kernel

TIME, RING, WALLED = Axis("t", 0, 2, False), Axis("x", -1, 2, True), Axis("y", 1, 3, False)


def series_of(axes, function, count=25):
    return expand(axes, Formula("", (function, *(axis.name for axis in axes))), [count] * len(axes))


@pytest.mark.parametrize("scale", [0.2, 0.9, 3.0])
def test_the_eigenbasis_is_the_papers_kernel(scale):
    basis = Basis((TIME, RING), [paper_kernel(TIME, scale), paper_kernel(RING, scale)], 2.0)
    unit = np.random.default_rng(0).random((30, 2))
    table = basis.at(from_unit((TIME, RING), unit)) * basis.std
    dt, dx = (unit[:, None] - unit).T
    np.testing.assert_allclose(table @ table.T, 4 * np.exp((np.cos(2 * np.pi * dx) - 1 - dt**2) / scale**2), atol=1e-9)


def test_the_triangular_factor_has_the_kernels_covariance():
    root, x = paper_kernel(TIME, 0.5).triangle(30), np.linspace(0, 2, 7)
    table = functions.evaluate(TIME, 30, x) @ root
    np.testing.assert_allclose(table @ table.T, np.exp(-((x[:, None] - x) ** 2)), atol=1e-7)
    assert not np.triu(root, 1).any()


@pytest.mark.parametrize("axis", [RING, WALLED])
def test_derivatives_and_box_means_are_exact(axis):
    k, x = 2 * np.pi / 3, np.array([1.2, 1.9])
    series = series_of((axis,), lambda x: np.sin(k * x))
    np.testing.assert_allclose(series.on([x], {0: 1}), k * np.cos(k * x), atol=1e-9)
    np.testing.assert_allclose(series.at(x[:, None], {0: 2}), -(k**2) * np.sin(k * x), atol=1e-7)
    means = functions.average(axis, 25, x, np.array([0.3, 0.0])) @ series.coefficients
    np.testing.assert_allclose(means, [quad(lambda x: np.sin(k * x), 1.05, 1.35)[0] / 0.3, np.sin(k * 1.9)], atol=1e-10)


def test_a_jump_is_projected_with_its_true_weight():
    assert series_of((RING,), lambda x: 1.0 * (x > 0.1)).coefficients[0] == pytest.approx(1.9 / 3, abs=1e-4)


def test_convolution_takes_short_offsets_on_a_ring_and_stops_at_walls():
    def kernel(dx, dy):
        return np.exp(-((dx - 0.2) ** 2) - (dy + dx / 2) ** 2)

    def density(x, y):
        return np.exp(np.sin(2 * np.pi * x / 3)) * y

    axes = (RING, WALLED)
    exponent = ("+", ("^", ("-", "x", 0.2), 2.0), ("^", ("+", "y", ("/", "x", 2.0)), 2.0))
    convolved = Convolution(axes, (25, 25), Formula("", ("exp", ("neg", exponent))))(series_of(axes, density))
    direct = dblquad(lambda y, x: kernel(0.4 - x, 1.3 - y) * density(x, y), -1.1, 1.9, 1, 3)[0]
    assert convolved.at(np.array([[0.4, 1.3]]))[0] == pytest.approx(direct, rel=1e-8)


@pytest.mark.parametrize("axis", [RING, WALLED])
def test_a_kernel_with_a_jump_is_weighed_well(axis):
    k = 2 * np.pi / 3
    convolution = Convolution((axis,), (25,), Formula("", ("<", ("abs", axis.name), 0.1234)))
    convolved = convolution(series_of((axis,), lambda x: 2 + np.sin(k * x)))
    direct = quad(lambda x: 2 + np.sin(k * x), 1.9 - 0.1234, 1.9 + 0.1234)[0]
    assert convolved.at(np.array([[1.9]]))[0] == pytest.approx(direct, rel=1e-8 if axis.periodic else 1e-2)
