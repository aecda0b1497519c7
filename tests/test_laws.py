"""Laws as people bring them. Each right value is a closed form."""

import math

import chaospy as cp
import numpy as np
import pytest
from helpers import Loaded, assert_right, variant
from scipy import stats

import mlsc_firedrake as mlsc

DATA = np.array([0.2, 0.35, 0.4, 0.9, 1.0])
LAWS = {
    "cut on both sides": (cp.Trunc(cp.Normal(1, 2), 0, 4), lambda y: y[0], stats.truncnorm(-0.5, 1.5, 1, 2).mean()),
    "a scaled vector": (cp.J(2 * cp.Iid(cp.Uniform(0, 1), 2), cp.Normal()), lambda y: y[0] * y[1] + y[2] ** 2, 2),
    "scipy": (stats.weibull_min(2.5, scale=3), lambda y: y[0] ** 2, 9 * math.gamma(1.8)),
    "scipy, discrete": ([stats.poisson(3), stats.uniform(1, 1)], lambda y: y[0] ** 2 / y[1], 12 * math.log(2)),
    "scipy, correlated": (stats.multivariate_normal([1, 2], [[1, 0.4], [0.4, 2]]), lambda y: y[0] * y[1], 2.4),
    "correlated": (cp.MvNormal([0, 1], [[0.1, -0.05], [-0.05, 0.2]]), lambda y: np.exp(y[0] - y[1]), math.exp(-0.8)),
    "discrete in disguise": (2 * cp.DiscreteUniform(1, 4) + 0.25, lambda y: y[0] ** 2, 32.5625),
    "names and numbers": ({"a": 3, "b": stats.beta(2, 2)}, lambda y: y["a"] * y["b"] + y[0], 4.5),
    "a sum": (cp.Uniform(0, 1) + cp.Uniform(0, 2), lambda y: np.exp(y[0]), math.expm1(1) * math.expm1(2) / 2),
    "a mixture": (cp.GaussianMixture([[0], [3]], [[[0.25]], [[1]]], [0.7, 0.3]), lambda y: y[0] ** 2, 3.175),
    "a density from data": (cp.GaussianKDE(DATA, h_mat=0.01), lambda y: y[0] ** 2, np.mean(DATA**2) + 0.01),
    "scipy's new binomial": (stats.Binomial(n=10, p=0.3), lambda y: y[0] ** 2, 11.1),
    "scipy's new style, converted": (stats.make_distribution(stats.poisson)(mu=3), lambda y: y[0] ** 2, 12),
    "discrete and shifted": (stats.poisson(3, loc=0.1), lambda y: y[0], 3.1),
    "arrays of parameters": (stats.norm([1, 2, 3], [0.1, 0.2, 0.3]), lambda y: y @ y, 14.14),
    "copies of a discrete law": (cp.Iid(cp.Binomial(10, 0.3), 2), lambda y: y[0] * y[1], 9),
    "a singular covariance": (
        stats.multivariate_normal([1, 2], [[1, 2], [2, 4]], allow_singular=True),
        lambda y: y[0] * y[1],
        4,
    ),
    "six decades": (stats.loguniform(1e-9, 1e-3), lambda y: y[0] ** -0.5, 2 * (1e9**0.5 - 1e3**0.5) / math.log(1e6)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_mean_and_the_saved_surrogate(name, tmp_path):
    law, f, exact = LAWS[name]
    result = mlsc.collocate(f, law, relative_tolerance=1e-5)
    assert_right(result, exact)
    assert result.solves < 600
    result.save(tmp_path)
    assert np.array_equal(mlsc.load(tmp_path).sample(9), result.sample(9))


@pytest.mark.parametrize("name", ["cut on both sides", "scipy, discrete", "correlated", "a sum", "a density from data"])
def test_a_law_resumes_from_a_store(name, tmp_path):
    first, again = (
        mlsc.solve(variant(Loaded, distribution=LAWS[name][0]), tolerance=1e-4, store=tmp_path) for _ in range(2)
    )
    assert (again.solves, again.mean) == (0, first.mean)


def test_sobol_indices_are_withheld_for_dependent_parameters():
    law, f, _ = LAWS["correlated"]
    result = mlsc.collocate(f, law, tolerance=1e-6, control="l2")
    assert result.sobol_first is result.sobol_total is None
    assert result.surrogate([0.1, 0.8]) == pytest.approx(math.exp(-0.7), abs=1e-5)


def test_wrong_quantiles_are_not_believed():
    law = cp.UserDistribution(cdf=lambda x: x**2, lower=lambda: 0, upper=lambda: 1, ppf=lambda q: q)
    assert_right(mlsc.collocate(lambda y: y[0], law, tolerance=1e-6), 2 / 3)


@pytest.mark.parametrize("law", [stats.norm, "normal", [], {"a": math.nan}, stats.norm(0, -1)])
def test_what_is_no_law_is_refused(law):
    with pytest.raises(mlsc.InputError):
        mlsc.collocate(sum, law, tolerance=1e-3)


def test_a_multivariate_law_that_is_not_taken_is_named():
    with pytest.raises(mlsc.InputError, match="wishart"):
        mlsc.collocate(sum, stats.wishart(3, np.eye(2)), tolerance=1e-3)


def test_a_tail_too_heavy_for_the_tolerance_is_not_called_converged():
    result = mlsc.collocate(lambda y: y[0], stats.pareto(1.1), relative_tolerance=1e-4)
    assert not result.converged
    assert "heavy" in result.stop_reason


@pytest.mark.parametrize(
    ("law", "is_wrong"), [(cp.Frechet(3, 2, 1), True), (cp.Normal(3, 2), False), (cp.Beta(2, 3, -1, 4), False)]
)
def test_a_law_whose_moments_contradict_its_quantiles_is_named(caplog, law, is_wrong):
    mlsc.collocate(sum, law, tolerance=0.1)
    assert ("contradicts itself" in caplog.text) == is_wrong
