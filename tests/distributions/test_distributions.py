"""Distributions as people bring them. Each right value is a closed form."""

import copy
import math
import re

import chaospy as cp
import numpy as np
import pytest
from helpers import Loaded, assert_right, variant
from scipy import special, stats

import mlsc_firedrake as mlsc
from mlsc_firedrake.distributions import definition
from mlsc_firedrake.distributions.univariate import from_quantiles

DATA = np.array([0.2, 0.35, 0.4, 0.9, 1.0])
MEANS = {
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
    "discrete and shifted": (stats.poisson(3, loc=0.1), lambda y: y[0], 3.1),
    "arrays of parameters": (stats.norm([1, 2, 3], [0.1, 0.2, 0.3]), lambda y: y @ y, 14.14),
    "copies of a discrete distribution": (cp.Iid(cp.Binomial(10, 0.3), 2), lambda y: y[0] * y[1], 9),
    "a singular covariance": (
        stats.multivariate_normal([1, 2], [[1, 2], [2, 4]], allow_singular=True),
        lambda y: y[0] * y[1],
        4,
    ),
    "six decades": (stats.loguniform(1e-9, 1e-3), lambda y: y[0] ** -0.5, 2 * (1e9**0.5 - 1e3**0.5) / math.log(1e6)),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_mean_and_the_saved_surrogate(name, tmp_path):
    assert_mean_and_saved_surrogate(*MEANS[name], tmp_path)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="discrete distributions of the new style need SciPy 1.16")
def test_scipys_discrete_distributions_of_the_new_style(tmp_path):
    binomial = stats.Binomial(n=10, p=0.3)
    assert_mean_and_saved_surrogate(binomial, lambda y: y[0] ** 2, 11.1, tmp_path / "binomial")
    converted = stats.make_distribution(stats.poisson)(mu=3)
    assert_mean_and_saved_surrogate(converted, lambda y: y[0] ** 2, 12, tmp_path / "converted")


def assert_mean_and_saved_surrogate(distribution, f, exact, tmp_path):
    result = mlsc.collocate(f, distribution, relative_tolerance=1e-5)
    assert_right(result, exact)
    assert result.solves < 600 + 277  # the search for islands takes the latter
    result.save(tmp_path)
    assert np.array_equal(mlsc.load(tmp_path).sample(9), result.sample(9))


@pytest.mark.parametrize("name", ["cut on both sides", "scipy, discrete", "correlated", "a sum", "a density from data"])
def test_a_distribution_resumes_from_a_store(name, tmp_path):
    distribution, _, _ = MEANS[name]
    first = mlsc.solve(variant(Loaded, distribution=distribution), tolerance=1e-4, store=tmp_path)
    again = mlsc.solve(variant(Loaded, distribution=distribution), tolerance=1e-4, store=tmp_path)
    assert (again.solves, again.mean) == (0, first.mean)


def test_sobol_indices_are_withheld_for_dependent_parameters():
    distribution, f, _ = MEANS["correlated"]
    result = mlsc.collocate(f, distribution, tolerance=1e-6, control="l2")
    assert result.sobol_first is result.sobol_total is None
    assert result.surrogate([0.1, 0.8]) == pytest.approx(math.exp(-0.7), abs=1e-5)


A = cp.Uniform(1, 2)
AROUND_A = cp.Normal(A, 1)
COPIES = cp.Iid(A, 2)
CORRELATED = cp.MvNormal([0, 0], [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("distribution", "first", "second"),
    [
        ([A, AROUND_A], "[0]", "[1]"),
        ({"a": A, "c": 3, "b": 2 * A}, "['a']", "['b']"),
        ({"a": [1, A + 1], "b": cp.Gamma(A)}, "['a'][1]", "['b']"),
        ([cp.J(cp.Normal(), A), AROUND_A], "[0]", "[1]"),
        ([cp.J(A, AROUND_A), A], "[0]", "[1]"),
        ([COPIES, 2 * COPIES[1]], "[0]", "[1]"),
        (list(CORRELATED), "[0]", "[1]"),
    ],
)
def test_separate_entries_that_depend_on_each_other_are_refused(distribution, first, second):
    names = re.escape(f"distribution{first} and distribution{second}")
    with pytest.raises(mlsc.InputError, match=rf"{names} depend on each other.*chaospy\.J\(a, b\)"):
        mlsc.collocate(sum, distribution, tolerance=1e-3)


PRODUCTS = {
    "one J": ({"ab": cp.J(A, AROUND_A), "c": cp.Uniform(0, 2)}, 7 / 3),
    "the same object": ([A] * 3, 1.5**3),
    "the same dependent J": ([cp.J(A, AROUND_A)] * 2, (7 / 3) ** 2),
    "a member of a J again": ([cp.J(A, cp.Uniform(0, 2)), A], 1.5**2),
    "a deep copy": ([A, copy.deepcopy(A)], 1.5**2),
    "the parts of a J": (list(cp.J(A, cp.Uniform(0, 4))), 3),
    "the parts of an Iid": (list(COPIES), 1.5**2),
    "the parts of a scaled Iid": (list(2 * COPIES), 9),
    "the parts of a discrete Iid": (list(cp.Iid(cp.Binomial(10, 0.3), 2)), 9),
    "an Iid and a formula of its original": ([COPIES, 2 * A], 2 * 1.5**3),
    "two truncations": ([cp.Trunc(A, upper=1.5), cp.Trunc(A, lower=1.5)], 1.25 * 1.75),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_other_entries_are_independent(name):
    distribution, exact = PRODUCTS[name]
    assert_right(mlsc.collocate(np.prod, distribution, relative_tolerance=1e-3), exact)


def test_wrong_quantiles_are_not_believed():
    distribution = cp.UserDistribution(cdf=lambda x: x**2, lower=lambda: 0, upper=lambda: 1, ppf=lambda q: q)
    assert_right(mlsc.collocate(lambda y: y[0], distribution, tolerance=1e-6), 2 / 3)


@pytest.mark.parametrize("distribution", [stats.norm, "normal", [], {"a": math.nan}, stats.norm(0, -1)])
def test_what_is_no_distribution_is_refused(distribution):
    with pytest.raises(mlsc.InputError):
        mlsc.collocate(sum, distribution, tolerance=1e-3)


def test_a_multivariate_distribution_that_is_not_taken_is_named():
    with pytest.raises(mlsc.InputError, match="wishart"):
        mlsc.collocate(sum, stats.wishart(3, np.eye(2)), tolerance=1e-3)


def test_a_tail_too_heavy_for_the_tolerance_is_not_called_converged():
    result = mlsc.collocate(lambda y: y[0], stats.pareto(1.1), relative_tolerance=1e-4)
    assert not result.converged
    assert "heavy" in result.stop_reason


def as_method(function):
    return lambda self, x: function(x)


def continuous(lower=None, upper=None, **functions):
    """Make a subclass whose methods, such as ``_pdf``, are these functions of one array."""
    methods = {f"_{name}": as_method(function) for name, function in functions.items()}
    return type("Mine", (stats.rv_continuous,), methods)(a=lower, b=upper)


def discrete(pmf, upper=np.inf):
    """Make a subclass with this probability function."""
    return type("Mine", (stats.rv_discrete,), {"_pmf": as_method(pmf)})(b=upper)


def bell(x, mean, deviation):
    """Return the normal density."""
    return np.exp(-(((x - mean) / deviation) ** 2) / 2) / (deviation * math.sqrt(2 * math.pi))


class Power(stats.rv_continuous):
    """A subclass whose constructor sets an attribute, which freezing would lose."""

    def __init__(self, power=1.0, **options):
        super().__init__(**options)
        self.power = power

    def _cdf(self, x):
        return x**self.power


class Coin(stats.rv_discrete):
    """A subclass with an attribute that an instance may override."""

    heads = 0.5

    def _pmf(self, k):
        return np.where(k == 1, self.heads, 1 - self.heads)


def bent_coin():
    coin = Coin(a=0, b=1)
    coin.heads = 0.9
    return coin


class Folded(stats.gaussian_kde):
    """A kernel density that reflects its data at zero."""

    def pdf(self, x):
        return (x >= 0) * (self.evaluate(x) + self.evaluate(-x))


READINGS = np.random.default_rng(0).normal(10, 1, 300)
TIED = np.repeat([0, 0.25], [250, 5])
VALUES = [1.0, 2.0, 3.0, 7.0]
COUNTS = [5, 3, 1, 1]
SQUARE = cp.J(cp.Uniform(), cp.Uniform())
CORRELATION = [[1, 0.5], [0.5, 1]]
SECOND_MOMENTS = {
    "300 readings": (stats.gaussian_kde(READINGS), np.mean(READINGS**2) + READINGS.var(ddof=1) * 300**-0.4),
    "tied readings": (stats.gaussian_kde(TIED), np.mean(TIED**2) + TIED.var(ddof=1) * 255**-0.4),
    "a kernel density with another pdf": (Folded([-1.0, 1.0], bw_method=0.5), 1.5),
    "a kernel density with counts": (cp.GaussianKDE(VALUES, h_mat=0.04, weights=COUNTS), 7.54),
    "a mixture with counts": (cp.GaussianMixture([[0], [3]], [[[0.25]], [[1]]], [7, 3]), 3.175),
    "a histogram with empty bins": (stats.rv_histogram(([5, 0, 0, 5], [0, 1, 2, 3, 4])), 19 / 3),
    "two modes": (continuous(0, 4, pdf=lambda x: (bell(x, 1, 0.05) + bell(x, 3, 0.1)) / 2), 5.00625),
    "a rare mode far out": (continuous(pdf=lambda x: (1 - 1e-6) * bell(x, 0, 1) + 1e-6 * bell(x, 300, 1)), 1.09),
    "a gap in a density": (continuous(0, 4, pdf=lambda x: 0.5 * (abs(x - 2) > 1)), 19 / 3),
    "a density with a pole": (continuous(0, 1, pdf=lambda x: 0.5 / np.sqrt(1 - x)), 8 / 15),
    "a formula that overflows": (continuous(cdf=lambda x: np.exp(x) / (1 + np.exp(x))), math.pi**2 / 3),
    "an atom at a bound": (continuous(0, 1, cdf=lambda x: 0.3 + 0.7 * x), 0.7 / 3),
    "a subclass with an attribute": (Power(3.0, a=0, b=1), 0.6),
    "a discrete subclass with an attribute": (bent_coin(), 0.9),
    "two discrete modes": (discrete(lambda k: 0.5 * (k == 3) + 0.5 * (k == 5000)), (9 + 5000**2) / 2),
    "nearly all at zero": (stats.gamma(0.01), 0.0101),
    "a wrong formula for its moments": (cp.Frechet(3, 2, 1), 1 + 4 * math.gamma(4 / 3) + 4 * math.gamma(5 / 3)),
}


@pytest.mark.parametrize("name", SECOND_MOMENTS)
def test_a_second_moment(name):
    distribution, exact = SECOND_MOMENTS[name]
    assert_right(mlsc.collocate(lambda y: y[0] ** 2, distribution, relative_tolerance=1e-3), exact)


PAIRS = np.array([[0.0, 1.0, 3.0], [1.0, 3.0, 2.0]])
MIXED_MOMENTS = {
    "scipy's kernel density": (stats.gaussian_kde(PAIRS, bw_method=1), 3.5),
    "counts": (cp.GaussianKDE(PAIRS, h_mat=1, weights=[2, 1, 1]), 2.25),
    "components of different widths": (cp.GaussianMixture([[0, 1], [1, 2]], [np.eye(2), 2 * np.eye(2)]), 1),
    "a copula": (cp.Nataf(SQUARE, CORRELATION), 1 / 4 + math.asin(0.25) / (2 * math.pi)),
}


@pytest.mark.parametrize("name", MIXED_MOMENTS)
def test_a_mixed_moment(name):
    distribution, exact = MIXED_MOMENTS[name]
    assert_right(mlsc.collocate(np.prod, distribution, relative_tolerance=1e-3), exact)


COUNTED = cp.GaussianKDE(VALUES, weights=COUNTS)
REFUSALS = {
    "Mine.*add up to 0.333333": continuous(0, 1, pdf=np.square),
    "Mine.*add up to 0.9,": continuous(cdf=lambda x: 0.9 * special.ndtr(x)),
    "Mine.*add up to 0.3,": discrete(lambda k: 0.3 * (k == 2)),
    "Mine.*add up to 4,": discrete(lambda k: k + 1, upper=3),
    "Mine.*mean is 0.75 by integration, but 0.666667": continuous(0, 1, pdf=lambda x: 3 * x**2, cdf=np.square),
    "Mine.*nowhere negative": continuous(0, 1, pdf=lambda x: 4 * x - 1),
    "Mine.*but 0.25 by its quantiles": continuous(0, 1, cdf=lambda x: 2 * x),
    "Mine.*neither _pdf nor _cdf": continuous(0, 1, ppf=np.square),
    "UserDistribution.*add up to 2,": cp.UserDistribution(cdf=lambda x: 2 * x, lower=lambda: 0, upper=lambda: 1),
    "Trunc.*too far out": cp.Trunc(cp.Normal(), lower=7.5),
    "Gumbel.*only join": cp.Gumbel(SQUARE, 2),
    "TCopula.*only join": cp.TCopula(SQUARE, 4, CORRELATION),
    "GaussianKDE.*misweighs": cp.Nataf(cp.J(cp.Uniform(), COUNTED), CORRELATION),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_distribution_that_fails_the_check_is_refused_by_name(message):
    with pytest.raises(mlsc.InputError, match=message):
        mlsc.collocate(sum, REFUSALS[message], tolerance=1e-3)


@pytest.mark.parametrize(
    "distribution",
    [stats.norm(), stats.cauchy(), stats.gaussian_kde(DATA), cp.Gamma(2), cp.GaussianKDE(DATA), Power(a=0, b=1)],
)
def test_the_check_sees_a_fault_in_the_quantiles_of_any_kind(monkeypatch, distribution):
    invert = definition.from_distribution_function

    def shifted(*arguments):
        quantile = invert(*arguments).quantile
        return from_quantiles(lambda scores: quantile(scores + 1e-3))

    monkeypatch.setattr(definition, "from_distribution_function", shifted)
    with pytest.raises(mlsc.InputError, match="by integration"):
        mlsc.collocate(sum, distribution, tolerance=1e-3)


@pytest.mark.parametrize(
    ("distribution", "is_fixed"),
    [
        ([1, 2], True),
        ({"a": cp.Uniform(2, 2), "b": stats.bernoulli(1)}, True),
        (stats.multivariate_normal([1, 2], np.zeros((2, 2)), allow_singular=True), True),
        ([1, stats.bernoulli(1e-6)], False),
        ([1, cp.Uniform(1, 1 + 1e-9)], False),
    ],
)
def test_a_run_says_when_nothing_is_random(distribution, is_fixed):
    result = mlsc.collocate(sum, distribution, tolerance=1e-3)
    assert ("nothing in the distribution is random" in str(result.notes)) == is_fixed
