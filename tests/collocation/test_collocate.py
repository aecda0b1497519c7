"""The adaptive sparse grid and its check, on plain functions."""

import math

import chaospy as cp
import numpy as np
import pytest
from helpers import execute, limited, python

import mlsc_firedrake as mlsc
from benchmarks.genz import ROUGH, SMOOTH, genz
from mlsc_firedrake.settings import APriori, MonteCarlo
from mlsc_firedrake.sparse_grids.grid import SparseGrid

pytestmark = pytest.mark.fast

SEARCH = 277  # points that look for islands, beside those of the grid and the check's 16 pairs


def cube(dimension):
    return cp.Iid(cp.Uniform(-1, 1), dimension)


def check(f, distribution, mean, tolerance, **options):
    """Collocate, and assert that the run converges to the mean."""
    result = mlsc.collocate(f, distribution, tolerance=tolerance, **options)
    assert result.converged, result.stop_reason
    assert abs(result.mean - mean) <= tolerance
    assert result.error_estimate <= tolerance
    return result


@pytest.mark.parametrize("dimension", [2, 3, 5, 10])
@pytest.mark.parametrize("family", SMOOTH)
def test_smooth_genz_families(family, dimension):
    for seed in range(8 if dimension == 2 else 2):
        f, exact = genz(family, dimension, seed)
        for tolerance in (1e-2, 1e-4, {2: 1e-7, 3: 1e-7, 5: 1e-5, 10: 1e-3}[dimension]):
            check(f, cp.Iid(cp.Uniform(), dimension), exact, tolerance)


@pytest.mark.parametrize("dimension", [1, 2, 5])
@pytest.mark.parametrize("family", ROUGH)
def test_rough_genz_families_are_right_or_say_so(family, dimension):
    """So few points are seldom enough for a jump. With more, every function must converge at the loosest tolerance."""
    distribution = cp.Iid(cp.Uniform(), dimension)
    converged = 0
    for seed in range(4):
        f, exact = genz(family, dimension, seed)
        check(f, distribution, exact, 3e-2)
        for tolerance in (3e-2, 1e-3, 1e-4):
            result = mlsc.collocate(f, distribution, tolerance=tolerance, method=limited(max_points=1200 + SEARCH))
            if result.converged:
                assert abs(result.mean - exact) <= tolerance
                converged += 1
            else:
                assert "limit" in result.stop_reason
    if family == "kinked":
        assert converged >= {1: 10, 2: 9, 5: 4}[dimension]


@pytest.mark.parametrize(
    ("f", "dimension", "mean"),
    [
        (lambda y: y[0] ** 2 * y[1] ** 2, 2, 1 / 9),
        (lambda y: np.prod(y) ** 2, 4, 1 / 81),
        (lambda y: y[0] + 0.01 * y[1] ** 2 * y[2] ** 2, 3, 0.01 / 9),
        (lambda y: np.exp(y[0]) + y[17] ** 2 * y[43] ** 2, 60, math.sinh(1) + 1 / 9),
        (lambda y: np.sin(np.pi * y[0]) ** 2, 1, 0.5),
        (lambda y: y[0] + y[0] ** 4 - y[0] ** 2 + np.exp(y[1] * y[2]), 3, -2 / 15 + 1.0572508753757285),
    ],
)
def test_what_the_first_surpluses_cannot_see(f, dimension, mean):
    assert check(f, cube(dimension), mean, 1e-6).solves < 1000 + SEARCH


@pytest.mark.parametrize(
    ("c", "w", "tolerance"),
    [
        ([1.3117, 2.6883], [0.4634, 0.8587], 1e-3),
        ([0.8333, 3.1667], [0.5933, 0.8486], 1e-4),
        ([2.4524, 0.9372, 0.6104], [0.1268, 0.3786, 0.7693], 1e-5),
    ],
)
def test_a_mean_that_vanishes_on_an_axis_blocks_no_mixed_index(c, w, tolerance):
    """Product peaks whose first surplus along one axis has almost no mean."""
    c = np.array(c)
    w = np.array(w)
    mean = np.prod((np.arctan(c * (1 - w)) + np.arctan(c * w)) / c)
    check(lambda y: np.prod(1 / (1 + (c * (y - w)) ** 2)), cp.Iid(cp.Uniform(), len(c)), mean, tolerance)


def test_many_small_surpluses_add_up():
    check(lambda y: 1e-4 * np.sum(y**4), cube(60), 60e-4 / 5, 1e-4)


def test_the_published_algorithm_falls_for_both():
    assert mlsc.collocate(lambda y: y[0] ** 2 * y[1] ** 2, cube(2), tolerance=1e-6, method="paper").solves == 5
    assert mlsc.collocate(lambda y: 1e-4 * np.sum(y**4), cube(60), tolerance=1e-4, method="paper").mean == 0


def test_parameters_that_hardly_matter_cost_two_points_each():
    def solves(dimension):
        c = np.arange(1, dimension + 1) ** -3.0
        return check(lambda y: np.exp(c @ y), cube(dimension), np.prod(np.sinh(c) / c), 1e-4).solves

    assert solves(100) <= 1.5 * solves(10) + 2 * 90


def test_no_point_is_solved_twice():
    seen = []

    def f(y):
        seen.append(tuple(y))
        return 1 / (y @ y + 0.3)

    result = check(f, cube(2), 1.29029819, 1e-6)
    assert len(seen) == len(set(seen)) == result.solves


@pytest.mark.parametrize(("tolerance", "points"), [(1e-3, 5), (1e-4, 7), (1e-5, 11), (1e-6, 11)])
def test_the_published_point_counts_of_one_peak(tolerance, points):
    def goal(y):
        return math.pi / (100 * math.sqrt(18 * y[0] + 5.5))

    square = cp.Iid(cp.Uniform(-0.25, 0.25), 2)
    mean = (math.sqrt(10) - 1) * math.pi / 450
    previous = check(goal, square, mean, tolerance, method="paper")
    final = check(goal, square, mean, tolerance, method=mlsc.Settings(budget=APriori(previous_value=False)))
    assert previous.levels[0].points == points < final.levels[0].points
    assert previous.parameter_levels[1] == 1


def test_only_the_pointwise_profit_takes_surpluses_to_their_nodes(monkeypatch):
    def run(profit):
        method = mlsc.Settings(budget=APriori(profit=profit, previous_value=False))
        return check(lambda y: np.exp(y.sum()), cube(2), math.sinh(1) ** 2, 1e-6, method=method)

    pointwise = run("pointwise")
    monkeypatch.delattr(SparseGrid, "nodal_surplus")
    assert run("integral").solves < pointwise.solves


def test_a_wishful_constant_does_not_make_a_run_converge():
    method = mlsc.Settings(budget=APriori(C_Y=0.01))
    result = mlsc.collocate(lambda y: np.exp(y[0]), cube(1), tolerance=1e-2, method=method)
    assert abs(result.mean - math.sinh(1)) > 1e-2
    assert not result.converged


def test_named_goals_and_relative_tolerances():
    result = mlsc.collocate(
        lambda y: {"tiny": 1e-9 * np.exp(3 * y[0]), "large": 1e6 / (2 + y[1])}, cube(2), relative_tolerance=1e-8
    )
    assert result.converged
    assert result.mean == pytest.approx({"tiny": 1e-9 * math.sinh(3) / 3, "large": 5e5 * math.log(3)}, rel=1e-8, abs=0)


@pytest.mark.parametrize("constant", [0.0, 3.0])
def test_a_constant(constant):
    result = check(lambda y: constant, cube(3), constant, 1e-10)
    assert 0 <= result.variance < 1e-28
    assert not result.sobol_total.any()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"tolerance": 1e-20}, "round-off"),
        ({"tolerance": 1e-12, "method": limited(max_points=40)}, "max_points"),
        ({"tolerance": 1e-12, "method": limited(max_seconds=1e-9)}, "time limit"),
    ],
)
def test_limits_return_the_best_value(options, reason):
    result = mlsc.collocate(lambda y: np.exp(y.sum()), cube(3), **options)
    assert not result.converged
    assert reason in result.stop_reason
    assert abs(result.mean - math.sinh(1) ** 3) <= result.error_estimate


def test_a_relative_tolerance_on_a_mean_of_zero_ends():
    result = mlsc.collocate(lambda y: np.sin(y[0]), cube(1), relative_tolerance=1e-3)
    assert not result.converged
    assert abs(result.mean) < 1e-12


def test_monte_carlo_is_seeded_and_takes_a_jump():
    def run(seed):
        return check(lambda y: y.sum() > 1, cube(2), 1 / 8, 2e-2, method=mlsc.Settings(budget=MonteCarlo(seed=seed)))

    assert run(0).mean == run(0).mean != run(1).mean
    assert run(0).variance == pytest.approx(7 / 64, rel=0.15)


def test_a_failing_function_is_reported_with_its_point():
    with pytest.raises(mlsc.SampleError, match="NaN") as caught:
        mlsc.collocate(lambda y: y[0] if y[0] < 0.99 else math.nan, cube(1), tolerance=1e-3)
    assert caught.value.y == (1.0,)


@pytest.mark.parametrize("tolerance", [0, -1e-3, math.nan, math.inf, "1e-3", None, {"a": 1e-3}])
def test_bad_tolerances(tolerance):
    with pytest.raises(mlsc.InputError, match="tolerance"):
        mlsc.collocate(sum, cube(1), tolerance=tolerance)


def test_collocate_and_load_need_neither_firedrake_nor_mpi(tmp_path):
    script = f"""
import sys
sys.modules.update(firedrake=None, mpi4py=None, petsc4py=None, ufl=None)
import chaospy, mlsc_firedrake as mlsc
mlsc.collocate(lambda y: y[0] ** 2, chaospy.Normal(), tolerance=1e-9).save({str(tmp_path)!r})
mlsc.output.write_report(mlsc.load({str(tmp_path)!r}), {str(tmp_path / "report.html")!r})
print(mlsc.load({str(tmp_path)!r}).surrogate(3.0))
"""
    done = execute(python("-c", script))
    assert float(done.stdout or "nan") == pytest.approx(9), done.stderr
