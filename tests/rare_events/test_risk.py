"""The worst of several sensors, and probabilities that a model of the goal cannot learn."""

import math
import time

import numpy as np
import pytest
from helpers import Loaded, assert_right, variant
from scipy import linalg, stats
from scipy.stats import norm

import mlsc_firedrake as mlsc
from benchmarks.cases.risks import Sensors
from benchmarks.limit_states import LIMIT_STATES, LimitState, along, chance


class Wall(Sensors):
    """The sensors read exp(-y0 / 2) and exp(y1 / 5). The first mesh sees a fifth of the first, or less."""

    def __init__(self, width, limits=(1, 1)):
        self.width = width
        self.sensor_limits = limits
        super().__init__(1)

    def draw(self):
        return [self.width, 0.5, 0.2, 1]

    def derived_goals(self, goals, y):
        return max(goals / self.sensor_limits)


def test_an_underrated_sensor_counts_in_a_probability():
    problem = Wall(0.01, (math.exp(3 / 2), math.exp(3.5 / 5)))
    result = mlsc.solve_probability(problem, above=1, relative_tolerance=0.1)
    assert_right(result, 1 - norm.cdf(3) * norm.cdf(3.5))


def test_an_underrated_sensor_counts_in_a_mean():
    assert_right(mlsc.solve(Wall(0.001), relative_tolerance=0.02), Wall(0.001).mean)


@pytest.mark.parametrize("width", [1e-2, 1e-4])
@pytest.mark.fast
def test_an_underrated_sensor_counts_in_one_sample(width):
    sample = mlsc.solve_sample(Wall(width), [-2, 3], tolerance=1e-4)
    assert sample.converged
    assert sample.value == pytest.approx(math.e, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("a wide range", "importance sampling"),
        ("a jump", "cross-entropy sampling"),
        ("20 equal parts", "cross-entropy sampling"),
        ("pass or fail", "cross-entropy sampling"),
        ("two modes in different units", "cross-entropy sampling"),
    ],
)
def test_hard_limit_states(name, rule):
    result = chance(LIMIT_STATES[name], relative_tolerance=0.2)
    assert_right(result, LIMIT_STATES[name].probability)
    assert result.levels[0].rule == rule
    assert result.solves < 12_000


@pytest.mark.parametrize("shape", [float, np.sign], ids=["smooth", "pass or fail"])
def test_no_solution_far_out_does_not_end_a_probability(shape):
    state = LimitState([norm()] * 5, lambda y: shape(3 - along(y[1:])) + 0 * math.sqrt(y[0] + 4.5), norm.sf(3))
    result = chance(state, relative_tolerance=0.2)
    assert_right(result, state.probability)
    assert "math domain error" in result.notes[0]


def test_no_solution_deep_among_the_failures():
    state = LimitState([norm()], lambda y: 2.3 - y[0] + 0 * math.sqrt(3.5 - y[0]), norm.sf(2.3))
    result = chance(state, relative_tolerance=0.1)
    assert_right(result, state.probability)


def test_no_solution_as_often_as_a_failure_ends_a_probability():
    state = LimitState([norm()] * 5, lambda y: np.sign(3 - along(y[1:])) + 0 * math.sqrt(y[0] + 3.05), norm.sf(3))
    with pytest.raises(mlsc.SampleError, match="math domain"):
        chance(state, relative_tolerance=0.2)


def test_a_pde_that_only_passes_or_fails():
    problem = variant(
        Loaded,
        distribution=[norm(), stats.uniform()],
        load=lambda s, u, y: 12 * y[0],
        derived_goals=lambda s, goals, y: float(goals > 2.5),
    )
    assert_right(mlsc.solve_probability(problem, above=0.5, relative_tolerance=0.3), norm.sf(2.5))


def test_the_time_limit_is_looked_at_between_batches_too(monkeypatch):
    """The clock here counts the Gaussian process's factorisations, so the test measures no time."""
    ticks = []
    cholesky = linalg.cholesky

    def counted(*arguments, **keywords):
        ticks.append(1)
        return cholesky(*arguments, **keywords)

    monkeypatch.setattr(linalg, "cholesky", counted)
    monkeypatch.setattr(time, "monotonic", lambda: float(len(ticks)))
    result = chance(LIMIT_STATES["a jump"], relative_tolerance=0.1, max_seconds=70)
    assert "time limit" in result.stop_reason
    assert len(ticks) <= 72
    assert np.isfinite(result.mean)
