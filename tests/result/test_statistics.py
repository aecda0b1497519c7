"""The surrogate and what follows from it."""

import math

import chaospy as cp
import numpy as np
import pytest
from helpers import TORSION, Plate
from scipy import stats

import mlsc_firedrake as mlsc
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.problems.one_peak import OnePeak
from mlsc_firedrake.sparse_grids.expansion import Expansion

pytestmark = pytest.mark.fast


def ishigami(y):
    return np.sin(y[0]) + 7 * np.sin(y[1]) ** 2 + 0.1 * y[2] ** 4 * np.sin(y[0])


@pytest.mark.parametrize("tolerance", [1e-1, 1e-3, 1e-6])
def test_ishigami(tolerance):
    distribution = cp.Iid(cp.Uniform(-np.pi, np.pi), 3)
    result = mlsc.collocate(ishigami, distribution, tolerance=tolerance, control="l2")
    first = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2
    second = 49 / 8
    both = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = first + second + both
    y = distribution.sample(5000, seed=1)
    assert result.converged
    assert np.sqrt(np.mean((result.surrogate(y) - ishigami(y)) ** 2)) <= result.surrogate_error <= tolerance
    assert math.sqrt(result.variance) == pytest.approx(math.sqrt(variance), abs=tolerance)
    assert result.sobol_first == pytest.approx(np.array([first, second, 0]) / variance, abs=tolerance)
    assert result.sobol_total == pytest.approx(np.array([first + both, second, both]) / variance, abs=tolerance)


def test_a_pde_with_a_separable_answer():
    result = mlsc.solve(Plate(), tolerance=1e-8, control="l2")
    m1 = math.log(2)
    v1 = 0.5 - math.log(2) ** 2
    m2 = 2
    v2 = 1 / 3
    variance = v1 * m2**2 + v2 * m1**2 + v1 * v2
    assert result.converged
    assert result.variance == pytest.approx(TORSION**2 * variance, rel=1e-5)
    assert result.sobol_first == pytest.approx(np.array([v1 * m2**2, v2 * m1**2]) / variance, abs=1e-5)
    assert result.sobol_total == pytest.approx(1 - result.sobol_first[::-1], abs=1e-12)
    assert result.surrogate([1.3, 2.9]) == pytest.approx(TORSION * 2.9 / 1.3, abs=1e-7)


def test_the_second_parameter_of_one_peak_has_no_influence():
    result = mlsc.solve(OnePeak(), tolerance=1e-5)
    assert result.sobol_total[1] < 1e-6
    assert result.sobol_first[0] > 1 - 1e-6


def test_quantiles_and_exceedance_of_a_lognormal_product():
    distribution = cp.J(cp.LogNormal(0, 0.3), cp.Normal(0, 0.4))
    result = mlsc.collocate(lambda y: y[0] * np.exp(y[1]), distribution, tolerance=1e-6, control="l2")
    assert result.quantile([0.1, 0.5, 0.99]) == pytest.approx(stats.lognorm(0.5).ppf([0.1, 0.5, 0.99]), rel=0.015)
    assert result.exceedance(2.0) == pytest.approx(stats.lognorm(0.5).sf(2), abs=0.003)
    assert result.surrogate([1.7, 0.2]) == pytest.approx(1.7 * math.exp(0.2), abs=1e-6)
    with pytest.raises(mlsc.InputError, match="normal_scores"):
        result.to_chaospy()
    assert result.to_chaospy(normal_scores=True)(1.0, 0.0) == pytest.approx(math.exp(0.3), abs=1e-6)


def test_export_to_chaospy():
    distribution = cp.J(cp.Uniform(0, 2), cp.Normal(1, 0.5), cp.Beta(2, 3))
    result = mlsc.collocate(lambda y: {"f": y[0] ** 3 * y[1] + y[2] ** 2}, distribution, tolerance=1e-9, control="l2")
    polynomial = result.to_chaospy()["f"]
    y = distribution.sample(7, seed=0)
    assert polynomial(*y) == pytest.approx(y[0] ** 3 * y[1] + y[2] ** 2, abs=1e-8)
    assert cp.E(polynomial, distribution) == pytest.approx(result.mean["f"], abs=1e-8)


def test_the_shapes_that_the_surrogate_takes():
    line = mlsc.collocate(lambda y: 2 * y[0], cp.Uniform(), tolerance=1e-9)
    assert line.surrogate(0.25) == line.surrogate([0.25]) == pytest.approx(0.5)
    assert line.surrogate([0.1, 0.2]) == pytest.approx([0.2, 0.4])
    assert line.surrogate(np.full((1, 20_001), 0.3)) == pytest.approx(np.full(20_001, 0.6))
    with pytest.raises(mlsc.InputError, match="shape"):
        line.surrogate(np.zeros((2, 3)))


def test_karhunen_loeve_modes_give_the_covariance():
    expansion = mlsc.KarhunenLoeve(300, box=[(1, 3)], correlation_length=0.7, deviation=2)
    modes = np.array([[float(expansion.field([x], row)) for row in np.eye(300)] for x in (1.2, 2.1)])
    assert modes @ modes.T == pytest.approx(4 * np.exp(-np.array([[0, 0.9], [0.9, 0]]) / 0.7), abs=0.01)
    assert 0.99 < expansion.captured_variance < 1
    plane = mlsc.KarhunenLoeve(4, box=[(1, 3), (1, 3)], correlation_length=0.7, deviation=2)
    products = np.outer(expansion.eigenvalues, expansion.eigenvalues).ravel() / 4
    assert plane.eigenvalues == pytest.approx(np.sort(products)[::-1][:4])


@pytest.mark.parametrize("terms", [1, 2, 6])
@pytest.mark.parametrize("columns", [1, 3, 5])
def test_an_expansion_is_the_sum_of_its_terms(terms, columns):
    degrees = [(), ((2, 1),), ((0, 3),), ((0, 1), (2, 1)), ((0, 2), (2, 1)), ((0, 1), (1, 3), (2, 2))][:terms]
    marginals = [rule.marginal for rule in Parameters([stats.norm()] * 4).rules]
    random = np.random.default_rng(0)
    coefficients = random.standard_normal((terms, columns))
    y = random.standard_normal((4, 30_000))
    basis = np.ones((terms, y.shape[1]))
    for row, term in zip(basis, degrees, strict=True):
        for n, degree in term:
            row *= np.polynomial.HermiteE.basis(degree)(y[n]) / math.sqrt(math.factorial(degree))
    assert Expansion(marginals, degrees, coefficients)(y) == pytest.approx(coefficients.T @ basis, abs=1e-6)
