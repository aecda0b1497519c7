"""The check that decides whether an answer stands: losses in a tail, failures far out, heavy tails, stopped runs."""

import math

import numpy as np
import pytest
from helpers import Loaded, assert_right, variant
from scipy import stats
from scipy.stats import norm

import mlsc_firedrake as mlsc
from benchmarks.cases.risks import Losses
from benchmarks.integrands import integrand
from mlsc_firedrake.multilevel.shell import Shell
from mlsc_firedrake.multilevel.tails import RISK, SIZING_RISK


def excess(limit):
    """Return the mean of a standard normal variable's excess over a limit."""
    return norm.pdf(limit) - limit * norm.sf(limit)


@pytest.mark.parametrize("dimension", [2, 3, 10, 100])
def test_the_shell_finds_a_half_space_as_often_as_it_says(dimension):
    shell = Shell(dimension)
    limit = norm.isf(1e-3)
    hits = np.abs(shell.scores(0, 100_000)[::2, 0]) > limit
    pairs = shell.pairs(0.01)
    assert (1 - hits.mean()) ** pairs < 0.0105 and (1 - hits.mean()) ** (pairs - 1) > 0.0095
    assert shell.probability(hits.sum(), len(hits), 0.5) == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("dimension", [2, 5, 20])
def test_the_shell_underrates_a_loss_in_hardly_any_direction(dimension):
    """Independent rays do so in 1.4% of them."""
    shell = Shell(dimension)
    limit = norm.isf(0.01)
    pairs = shell.pairs(RISK)
    directions = np.random.default_rng(1).standard_normal((dimension, 1000))
    directions /= np.linalg.norm(directions, axis=0)
    projections = np.hstack([np.abs(shell.scores(seed, pairs)[::2] @ directions) for seed in range(50)])
    losses = -np.sort(-np.maximum(projections - limit, 0), axis=0)
    probabilities = shell.probability(np.arange(1, pairs + 1), pairs, SIZING_RISK)
    upper_limits = probabilities @ -np.diff(losses, axis=0, append=0)
    assert np.mean(upper_limits < excess(limit)) < RISK
    assert np.array_equal(shell.scores(0, 3 * pairs)[: 2 * pairs], shell.scores(0, pairs))


def test_a_loss_in_a_load_that_independent_rays_only_graze():
    problem = Losses(131003)
    assert_right(mlsc.solve(problem, tolerance=problem.tolerance), problem.mean)


@pytest.mark.parametrize("method", ["auto", "mlqmc"])
@pytest.mark.parametrize(("dimension", "share"), [(1, 0.004), (8, 0.036), (20, 0.01)])
def test_a_hinge_beside_a_smooth_term(dimension, share, method):
    limit = norm.isf(share)

    def f(y):
        return 1 + 0.01 * y[0] ** 2 + 0.1 * max(y.sum() / math.sqrt(dimension) - limit, 0) / excess(limit)

    result = mlsc.collocate(f, [norm()] * dimension, tolerance=0.03, method=method)
    assert_right(result, 1.11)


def test_a_loss_where_three_parameters_are_extreme_at_once():
    result = mlsc.collocate(lambda y: y[3] + 100.0 * (y[:3] > 0.85).all(), [stats.uniform()] * 5, tolerance=0.1)
    assert_right(result, 0.5 + 100 * 0.15**3)


@pytest.mark.parametrize("first_seed", [0, 10, 20])
def test_most_seeded_functions_converge_and_the_others_know_their_error(first_seed):
    converged = 0
    for seed in range(first_seed, first_seed + 10):
        drawn = integrand(seed)
        result = mlsc.collocate(drawn.f, drawn.laws, tolerance=drawn.tolerance, seed=seed, max_points=6000)
        allowed = drawn.tolerance if result.converged else 2 * result.error_estimate
        assert abs(result.mean - drawn.mean) <= allowed, seed
        converged += result.converged
    assert converged >= 6


def test_a_payoff_is_no_converged_zero():
    def payoff(limit):
        return mlsc.collocate(lambda y: max(y.sum() / 2 - limit, 0), [norm()] * 4, relative_tolerance=0.2)

    assert_right(payoff(2.2), excess(2.2))
    assert not payoff(9).converged and "mean of zero" in payoff(9).stop_reason


def test_a_pde_whose_goal_is_zero_but_in_a_tail():
    problem = variant(
        Loaded,
        distribution=[norm()] * 3,
        load=lambda s, u, y: 12 * (y[0] + y[1] + y[2]) / math.sqrt(3),
        derived_goals=lambda s, goals, y: max(goals - 1.8, 0),
    )
    assert_right(mlsc.solve(problem, relative_tolerance=0.3), excess(1.8))


def test_a_result_states_what_the_check_could_miss():
    result = mlsc.collocate(lambda y: y[0] * y[1], [norm()] * 2, tolerance=1e-3)
    stated = result.provenance["constants"]
    assert stated["unchecked_tail"] == 1e-3 and stated["confidence"] == pytest.approx(0.9973, abs=1e-4)
    assert (1 - stated["unchecked"]) ** 293 == pytest.approx(1 - stated["confidence"])
    assert "fills 2% of the input space, or 0.1% at extreme inputs" in str(result)
    assert "unchecked=" in str(result)


@pytest.mark.parametrize(("count", "tolerance"), [(1, 1e-3), (1, 1e-4), (5, 1e-2)])
def test_no_solution_far_out_is_a_note(count, tolerance):
    """The root of a normal variable, which is negative with a probability of 1e-4."""
    distribution = norm(1, 1 / norm.isf(1e-4))
    result = mlsc.collocate(
        lambda y: math.sqrt(y[0]) + y[1:].sum(), [distribution] + [norm()] * (count - 1), tolerance=tolerance
    )
    assert result.converged and abs(result.mean - distribution.expect(math.sqrt, lb=0)) <= tolerance + 1e-4
    (note,) = result.notes
    stated_probability = note.split("about ")[1].split(",")[0]
    assert "math domain error" in note
    assert 1e-6 < float(stated_probability) < 3e-3


def test_a_node_without_a_solution_far_out_hands_over_to_sampling():
    result = mlsc.collocate(lambda y: abs(y[0]) if y[0] > -3.5 else math.nan, norm(), tolerance=2e-3)
    assert_right(result, math.sqrt(2 / math.pi))
    assert "quasi-Monte Carlo" in result.levels[0].rule and "NaN" in result.notes[0]


def test_a_negative_coefficient_far_out_is_a_note(tmp_path):
    class Soft(Loaded):
        distribution = [norm(1, 0.25), norm(), norm(), norm()]

        def residual(self, u, v, y):
            return super().residual(y[0] * u, v, y)

        def load(self, u, y):
            return 12 * y[0]

    for _ in range(2):
        result = mlsc.solve(Soft(), tolerance=1e-3, store=tmp_path, seed=3)
        assert_right(result, 1)
    assert "no solution" in result.notes[0] and result.solves == 0


def test_no_solution_on_much_of_the_input_space_ends_the_run():
    with pytest.raises(mlsc.SampleError, match="math domain"):
        mlsc.collocate(lambda y: math.sqrt(2 + y[0] * y[1] + y[2] * y[3]), [norm()] * 4, tolerance=1e-3)


@pytest.mark.parametrize("method", ["auto", "mlqmc"])
@pytest.mark.parametrize("shape", [0.9, 1.1])
def test_the_tail_that_is_cut_off_counts(shape, method):
    result = mlsc.collocate(lambda y: y[0], stats.pareto(shape), tolerance=0.1, method=method)
    assert not result.converged and "heavy" in result.stop_reason
    if shape > 1:
        assert abs(result.mean - 11) <= result.error_estimate < 200
    else:  # the mean is infinite
        assert result.error_estimate > 1e30


def test_a_heavy_tail_that_the_goal_tames_costs_nothing():
    assert_right(mlsc.collocate(lambda y: math.log(y[0]), stats.pareto(1.1), tolerance=1e-6), 1 / 1.1)
    assert_right(mlsc.collocate(lambda y: y[0], stats.pareto(3), tolerance=1e-4), 1.5)


A = np.array([0, 1, 4.5, 9, 99, 99])


def sobol_g(y):
    """Evaluate Sobol's g-function (Saltelli and Sobol, 1995).

    Its mean is 1, and factor i has the variance 1 / (3 (1 + a_i)^2).
    """
    return float(np.prod((np.abs(4 * y - 2) + A) / (1 + A)))


@pytest.mark.parametrize("control", ["mean", "variance"])
@pytest.mark.parametrize("points", [30, 300, 1500])
def test_a_stopped_run_has_an_error_of_the_right_size(points, control):
    result = mlsc.collocate(sobol_g, [stats.uniform()] * 6, relative_tolerance=1e-4, control=control, max_points=points)
    assert not result.converged and abs(result.mean - 1) <= 2 * result.error_estimate < 4


def test_a_stopped_grid_whose_surpluses_miss_the_error_has_the_checks():
    """By its surpluses and the pilot's points alone, the estimate is 19 times too small."""
    drawn = integrand(18)
    result = mlsc.collocate(drawn.f, drawn.laws, tolerance=drawn.tolerance / 30, max_points=400)
    assert not result.converged and abs(result.mean - drawn.mean) <= result.error_estimate < np.inf


def test_sobol_indices_of_a_poor_surrogate_warn():
    result = mlsc.collocate(sobol_g, [stats.uniform()] * 6, relative_tolerance=0.01, method="mlqmc")
    parts = 1 / (3 * (1 + A) ** 2)
    with pytest.warns(UserWarning, match="Sobol index may be off") as caught:
        indices = result.sobol_first
    exact = parts / (np.prod(1 + parts) - 1)
    stated_error = str(caught[0].message).split("by ")[1][:4]
    assert np.abs(indices - exact).max() <= float(stated_error)


@pytest.mark.filterwarnings("error")
def test_sobol_indices_of_a_good_surrogate_do_not_warn():
    result = mlsc.collocate(lambda y: y[0] + 2 * y[1], [norm()] * 2, tolerance=1e-2, method="mlqmc")
    assert result.sobol_total == pytest.approx([0.2, 0.8], abs=0.01)
