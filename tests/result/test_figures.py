"""A figure is right to the digits shown, or says how far it can be trusted."""

import math
import re
import warnings

import chaospy as cp
import numpy as np
import pytest
from helpers import Loaded, variant
from scipy import stats

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast


def test_the_polynomial_of_a_surrogate_of_high_degree():
    problem = variant(
        Loaded, distribution=cp.J(cp.Uniform(1, 3), cp.Normal(2, 0.25)), load=lambda self, u, y: y[1] / y[0]
    )
    polynomial = mlsc.solve(problem, tolerance=1e-6, control="l2").to_chaospy()
    conductivity = np.linspace(1, 3, 21)
    assert polynomial(conductivity, 2.0) == pytest.approx(2 / conductivity / 12, abs=1e-5)


def test_a_polynomial_that_powers_cannot_hold_says_so():
    result = mlsc.collocate(lambda y: np.sin(y[0] - 1e4), cp.Normal(1e4, 1), tolerance=1e-6, control="l2")
    with pytest.warns(UserWarning, match="the polynomial is off by"):
        result.to_chaospy()


@pytest.mark.parametrize(
    ("distribution", "inside", "outside"),
    [
        (cp.Uniform(1, 2), [1, 2], [0.99, 4, math.nan]),
        (cp.Triangle(1, 1.5, 2), [1, 2], [2.1]),
        (cp.Normal(0, 1), [-4, 5], [-6, 20]),
        (cp.LogNormal(0, 0.3), [0.3, 4], [-1, 30]),
        (stats.randint(1, 5), [1, 4], [2.5, 5]),
    ],
)
def test_the_surrogate_warns_outside_the_distribution(distribution, inside, outside):
    result = mlsc.collocate(lambda y: np.sin(y[0]), distribution, tolerance=1e-4, control="l2")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.surrogate(inside)
    for y in outside:
        with pytest.warns(UserWarning, match="outside the distribution"):
            result.surrogate(y)


def test_a_run_of_one_sample_claims_nothing():
    result = mlsc.collocate(lambda y: np.exp(y.sum() / 3), cp.Iid(cp.Uniform(), 2), tolerance=1e-6, max_points=1)
    for text in (str(result), result._repr_html_()):
        assert "about 1.4" in text and "1.39" not in text and "does not vary" not in text
    assert str(result).startswith("NOT converged")
    assert re.search("standard deviation +not known", str(result))
    with pytest.warns(UserWarning, match="far off"):
        result.quantile(0.9)
    with pytest.warns(UserWarning, match="far off"):
        assert not result.sobol_total.any()


@pytest.mark.parametrize("tolerance", [1, 1e-1, 1e-2, 1e-4])
def test_the_printed_deviation_of_ishigamis_function_covers_the_true_one(tolerance):
    def ishigami(y):
        return np.sin(y[0]) + 7 * np.sin(y[1]) ** 2 + 0.1 * y[2] ** 4 * np.sin(y[0])

    exact = math.sqrt(49 / 8 + 0.1 * np.pi**4 / 5 + 0.01 * np.pi**8 / 18 + 1 / 2)
    result = mlsc.collocate(ishigami, cp.Iid(cp.Uniform(-np.pi, np.pi), 3), tolerance=tolerance)
    text = re.search("standard deviation +(.*)", str(result))[1]
    value, error = (0, text.removeprefix("under")) if text.startswith("under") else text.split("±")
    assert abs(float(value) - exact) <= float(error)
