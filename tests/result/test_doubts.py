"""A quantile or an exceedance that may be far off says so, and names the real cause."""

import numpy as np
import pytest
from scipy import stats

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast

pytestmark = pytest.mark.filterwarnings("error:this (quantile|exceedance)")


def wavy(y):
    return y[0] + np.sin(4 * y[0])


@pytest.fixture(scope="module", params=["auto", "mlqmc"])
def die(request):
    return mlsc.collocate(lambda y: y[0] / 10, stats.randint(1, 7), tolerance=1e-3, method=request.param)


def test_a_discrete_goal_has_exact_quantiles_without_a_warning(die):
    assert die.quantile([0.1, 0.4, 0.9]) == pytest.approx([0.1, 0.3, 0.6])
    assert die.exceedance(0.45) == pytest.approx(1 / 3, abs=0.02)


def test_a_quantile_between_two_discrete_values(die):
    with pytest.warns(UserWarning, match="discrete values.* jumps"):
        die.quantile(0.5)


@pytest.mark.parametrize("threshold", [0.3, 0.6])
def test_a_threshold_on_a_discrete_value(die, threshold):
    with pytest.warns(UserWarning, match="the very value of the threshold"):
        die.exceedance(threshold)


@pytest.mark.parametrize("max_points", [1, 6])
def test_a_run_that_was_stopped(max_points):
    result = mlsc.collocate(wavy, stats.norm(), tolerance=1e-6, max_points=max_points)
    with pytest.warns(UserWarning, match="did not converge.*max_points"):
        result.quantile(0.9)


def test_a_surrogate_that_is_good_only_for_the_mean():
    result = mlsc.collocate(wavy, stats.norm(), tolerance=3)
    assert result.converged
    with pytest.warns(UserWarning, match='surrogate is not accurate enough.*control="l2"'):
        result.quantile(0.9)


def test_a_far_tail_of_a_good_surrogate():
    result = mlsc.collocate(sum, stats.norm(), tolerance=1e-6, control="l2")
    assert result.quantile(0.99) == pytest.approx(2.326, abs=0.03)
    with pytest.warns(UserWarning, match="tail of less than 0.1%.*solve_probability"):
        result.quantile([0.5, 1e-4])


def test_a_sampling_run_with_few_outcomes():
    result = mlsc.collocate(sum, stats.norm(), tolerance=0.5, method="mlmc")
    with pytest.warns(UserWarning, match="fewer than 10 of the random outcomes"):
        result.quantile(0.995)
