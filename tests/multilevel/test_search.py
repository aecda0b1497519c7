"""The search for islands in the bulk of the input space: by grids, by sampling, and for a probability."""

import math

import numpy as np
import pytest
from helpers import Loaded, assert_right, variant
from scipy import stats
from scipy.special import ndtr

import mlsc_firedrake as mlsc
from benchmarks import islands
from mlsc_firedrake.multilevel.search import stratified_scores

SQUARE = [stats.uniform()] * 2


def on_patch(y):
    """Tell whether y lies on a disc of 2.5% of the unit square."""
    return math.pi * ((y[0] - 0.27) ** 2 + (y[1] - 0.68) ** 2) < 0.025


@pytest.mark.parametrize("dimension", [1, 3, 12])
def test_stratified_points_miss_no_more_often_than_independent_ones(dimension):
    """The island is a comb, finer than the strata."""
    draws = np.array([ndtr(stratified_scores(seed, dimension, 40))[:, -1] for seed in range(1000)])
    misses = np.all(draws * 1024 % 1 > 0.05, axis=1)
    assert misses.mean() < 0.95**40 + 0.03
    assert np.array_equal(stratified_scores(0, dimension, 600)[:40], stratified_scores(0, dimension, 40))


@pytest.mark.parametrize("method", ["auto", "mlqmc", "mlmc"])
def test_a_patch_on_a_constant(method):
    assert_right(mlsc.collocate(lambda y: 1 + 4 * on_patch(y), SQUARE, tolerance=0.04, method=method), 1.1)


def test_a_patch_beside_an_odd_term_that_the_grid_need_not_resolve():
    result = mlsc.collocate(lambda y: 10 * math.sin(30 * (y[0] - 0.5)) + 4 * on_patch(y), SQUARE, tolerance=0.05)
    assert_right(result, 0.1)


def test_a_patch_in_a_variance():
    result = mlsc.collocate(lambda y: y[0] + 4 * on_patch(y), SQUARE, tolerance=0.1, control="variance")
    assert result.converged
    assert result.variance == pytest.approx(1 / 12 + 16 * 0.025 * 0.975 - 8 * 0.025 * 0.23, abs=0.1)


def test_a_patch_in_a_solver_with_levels():
    result = mlsc.collocate(
        lambda y, cells: 1 + 4 * on_patch(y) + cells**-2, SQUARE, levels=[4, 8, 16, 32, 64], tolerance=0.04
    )
    assert_right(result, 1.1)


def test_sampling_does_not_forget_a_spike_that_the_search_has_hit():
    centre = ndtr(stratified_scores(0, 1, 1)).item()
    result = mlsc.collocate(
        lambda y: 1e4 * (abs(y[0] - centre) < 5e-5), stats.uniform(), tolerance=0.5, max_points=4000
    )
    assert not result.converged and abs(result.mean - 1) <= result.error_estimate


@pytest.mark.parametrize("seed", [0, 3, 8, 9])
def test_seeded_islands(seed):
    run = islands.run(seed, "auto")
    assert run.converged and run.error <= 1


@pytest.mark.parametrize(("side", "probability"), [("above", 0.125), ("below", 0.875)])
def test_a_patch_of_failure_or_of_safety_beside_a_strip(side, probability):
    result = mlsc.collocate(lambda y: y[0] + 2 * on_patch(y), SQUARE, tolerance=0.012, **{side: 0.9})
    assert_right(result, probability)
    assert result.provenance["constants"]["unchecked"] <= 0.02


def test_a_band_in_a_derived_goal():
    problem = variant(
        Loaded,
        distribution=stats.uniform(),
        load=lambda self, u, y: 12 * y[0],
        derived_goals=lambda self, mean, y: float(0.21 < mean < 0.235),
    )
    assert_right(mlsc.solve(problem, tolerance=0.015), 0.025)


@pytest.mark.parametrize("method", ["auto", "plain", "mlqmc"])
def test_a_narrow_band_in_a_derived_goal_is_found_without_solves(method, tmp_path):
    """The band fills 0.1% of the input space, which the few solves miss. The second run has only stored samples."""
    problem = variant(
        Loaded,
        distribution=stats.uniform(),
        load=lambda self, u, y: 12 * y[0],
        derived_goals=lambda self, mean, y: 1000.0 * (0.2135 < mean < 0.2145),
    )
    for _ in range(2):
        result = mlsc.solve(problem, tolerance=0.1, unchecked=0.5, max_points=280, method=method, store=tmp_path)
        assert abs(result.mean - 1) <= result.error_estimate
        assert result.converged == (method != "mlqmc")  # which has no surrogate of the integrals to sample
    assert result.solves == 0


@pytest.mark.parametrize("method", ["auto", "mlqmc"])
@pytest.mark.parametrize("unchecked", [0.5, 0.1, 0.005])
def test_the_share_that_is_asked_for_is_reached(unchecked, method):
    result = mlsc.collocate(lambda y: y[0] * y[1], SQUARE, tolerance=0.01, unchecked=unchecked, method=method)
    assert result.provenance["constants"]["unchecked"] <= unchecked
    assert method != "auto" or result.solves < 200 + 6 / unchecked


def test_expensive_calls_need_few_points():
    assert mlsc.collocate(lambda y: 1 / (1 + y[0]), stats.uniform(), tolerance=0.01, unchecked=0.5).solves < 30


@pytest.mark.parametrize("unchecked", [0, 1, 2, -0.1, True, math.nan, "2%"])
def test_unchecked_must_be_a_share(unchecked):
    with pytest.raises(mlsc.InputError, match="unchecked must be a share between 0 and 1"):
        mlsc.collocate(lambda y: y[0], SQUARE, tolerance=0.1, unchecked=unchecked)


def test_a_method_without_a_check_takes_no_share():
    with pytest.raises(mlsc.InputError, match="leave out unchecked="):
        mlsc.collocate(lambda y: y[0], SQUARE, tolerance=0.1, unchecked=0.1, method="paper")


def test_the_table_of_levels_shows_no_tolerance_that_means_nothing():
    last_row = str(mlsc.collocate(lambda y: y[0], [stats.norm()], tolerance=1e-3)).splitlines()[-1]
    assert last_row.split()[:2] == ["0", "-"] and "e-19" not in last_row
