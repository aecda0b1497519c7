"""Nodes, index sets and surpluses."""

import math

import chaospy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlsc_firedrake as mlsc
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.settings import FixedGrid
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import IndexSet, parents, step

pytestmark = pytest.mark.fast

MIXED = Parameters(cp.J(cp.Uniform(-1, 2), cp.Normal(1, 0.5), cp.Beta(2, 5)))
MOMENTS = [stats.uniform(-1, 3).moment, stats.norm(1, 0.5).moment, stats.beta(2, 5).moment]
choices = st.lists(st.integers(0, 1000), max_size=12)


def grown(dimension, picks):
    """Return a set that has accepted one index of its margin for each pick."""
    indices = IndexSet([10] * dimension)
    for pick in picks:
        margin = [index for index in indices.margin if all(level < 3 for _, level in index)]
        if margin:
            indices.accept(margin[pick % len(margin)])
    return indices


@given(st.integers(1, 5), choices)
def test_sets_are_downward_closed_with_their_reduced_margin(dimension, picks):
    indices = grown(dimension, [0, *picks])
    assert all(parent in indices.accepted for index in indices for parent in parents(index))
    neighbours = {step(index, n, 1) for index in indices.accepted for n in range(dimension)} - set(indices.accepted)
    assert set(indices.margin) == {i for i in neighbours if all(parent in indices.accepted for parent in parents(i))}


@given(choices, st.integers(0, 10**6))
def test_the_grid_is_exact_on_its_polynomial_space(picks, seed):
    grid = SparseGrid(MIXED)
    indices = list(grown(3, picks))
    random = np.random.default_rng(seed)
    entries = [entry for index in indices for entry in grid.entries(index)]
    powers = dict(entries[random.integers(len(entries))])
    y = MIXED.coordinates(random.standard_normal((5, 3))).T

    def monomial(point):
        return math.prod(point[n] ** power for n, power in powers.items()) + 0 * point[0]

    mean = 0.0
    values = np.zeros(5)
    for index in indices:
        nodal = np.array([monomial(point.y) for point in grid.points(index)])
        mean += grid.surplus(index, nodal)[0]
        values += nodal @ grid.cardinal(index, y, {})
    exact = math.prod(MOMENTS[n](power) for n, power in powers.items())
    assert mean == pytest.approx(exact, rel=1e-9, abs=1e-12)
    assert values == pytest.approx(monomial(y), rel=1e-8, abs=1e-9)


def test_uniform_distributions_get_chaospys_clenshaw_curtis_rule():
    rule = Parameters(cp.Uniform(2, 5)).rules[0]
    nodes, weights = cp.generate_quadrature(16, cp.Uniform(2, 5), rule="clenshaw_curtis")
    summed_weights = sum(np.pad(rule.difference(level)[0], (0, 17 - rule.sizes[level])) for level in range(5))
    assert np.sort(rule.y[:17]) == pytest.approx(nodes[0])
    assert summed_weights[np.argsort(rule.y[:17])] == pytest.approx(weights)


@pytest.mark.parametrize(
    ("distribution", "f", "mean"),
    [
        (cp.Normal(1, 2), np.cos, math.cos(1) * math.exp(-2)),
        (cp.LogNormal(0, 1), np.square, math.exp(2)),
        (cp.LogNormal(0.5, 1.5), np.reciprocal, math.exp(-0.5 + 1.125)),
        (cp.Gamma(3, scale=2), np.reciprocal, 0.25),
        (cp.Exponential(), lambda y: np.exp(-y), 0.5),
        (cp.Beta(0.5, 0.5), np.square, 0.375),
        (cp.Beta(30, 2), np.log, -1 / 30 - 1 / 31),
        (cp.TruncNormal(-1, 2), np.square, stats.truncnorm(-1, 2).moment(2)),
        (cp.Trunc(cp.Normal(), lower=0), np.abs, math.sqrt(2 / math.pi)),
        (cp.Weibull(2), np.square, 1),
        (cp.Uniform(1e6, 1e6 + 1), lambda y: (y - 1e6) ** 2, 1 / 3),
        (cp.Normal(1e-9, 1e-10), lambda y: (1e9 * y) ** 2, 1.01),
    ],
)
def test_each_distribution_has_the_right_weights(distribution, f, mean):
    result = mlsc.collocate(lambda y: f(y[0]), distribution, tolerance=1e-7)
    assert result.converged
    assert result.mean == pytest.approx(mean, abs=1e-7)


@pytest.mark.parametrize(("grid", "points"), [(FixedGrid(level=5), 145), (FixedGrid(level=4, kind="tensor"), 17**2)])
def test_fixed_grids(grid, points):
    square = cp.Iid(cp.Uniform(-1, 1), 2)
    method = mlsc.Settings(budget=grid)
    result = mlsc.collocate(lambda y: np.exp(y.sum()), square, tolerance=1e-4, method=method)
    assert (result.solves, result.converged) == (points, True)
    assert result.mean == pytest.approx(math.sinh(1) ** 2, abs=1e-8)
    assert not mlsc.collocate(lambda y: abs(y.sum()), square, tolerance=1e-6, method=method).converged
