"""A field's modes reproduce its covariance, and their number does not reach the form compiler."""

import time

import firedrake as fd
import numpy as np
import pytest
from helpers import Loaded, assert_right, position

import mlsc_firedrake as mlsc
from mlsc_firedrake.kernels import assembly

BOX = [(0, 2), (-1, 0), (5, 6)]
COVARIANCES = {
    "exponential": ({"covariance": "exponential"}, lambda r: np.exp(-r)),
    "gaussian": ({"covariance": "gaussian"}, lambda r: np.exp(-(r**2))),
    "matern": (
        {"covariance": "matern", "smoothness": 2.5},
        lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    ),
    "a function": ({"covariance": lambda r: 1 / (1 + r**2)}, lambda r: 1 / (1 + r**2)),
}


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("name", COVARIANCES)
def test_the_covariance_comes_back(name, dimension):
    options, correlation = COVARIANCES[name]
    box = BOX[:dimension]
    lengths = np.array([3, 1, 2][:dimension])
    field = mlsc.KarhunenLoeve(80, box=box, correlation_length=lengths, deviation=2, **options)
    a = np.array([0.4, -0.7, 5.3][:dimension])
    b = np.array([1.7, -0.2, 5.6][:dimension])
    at_a = np.array([field.field(a, y) for y in np.eye(80)])
    at_b = np.array([field.field(b, y) for y in np.eye(80)])
    distance = np.linalg.norm((a - b) / lengths)
    assert at_a @ at_b == pytest.approx(4 * correlation(distance), abs=0.04)
    assert at_a @ at_a == pytest.approx(4 * field.captured_variance, rel=0.02)


def test_a_covariance_that_is_not_positive_is_refused():
    with pytest.raises(mlsc.InputError, match="positive"):
        mlsc.KarhunenLoeve(5, box=[(0, 1)], correlation_length=0.3, covariance=lambda r: 1.0 * (r < 1))


@pytest.mark.parametrize("sides", [[1000], [1000, 1], [1, 1000]])
def test_400_terms_in_a_long_box(sides):
    """Across the strip the field hardly changes, so it has the eigenvalues of the line, which have a formula."""
    box = [(0, side) for side in sides]
    lengths = [10 if side > 1 else 1e6 for side in sides]
    started = time.process_time()
    field = mlsc.KarhunenLoeve(400, box=box, correlation_length=lengths, covariance="exponential")
    assert time.process_time() - started < 20
    line = mlsc.KarhunenLoeve(400, box=[(0, 1000)], correlation_length=10)
    assert field.eigenvalues == pytest.approx(line.eigenvalues, rel=1e-3)
    point = [0.37 * side for side in sides]
    for weights in np.eye(400)[[0, 1, 200]]:
        assert abs(field.field(point, weights)) == pytest.approx(abs(line.field([370], weights)), rel=1e-4)


class Layered(Loaded):
    """A unit flux through a lognormal conductivity: the goal is the integral of exp(-field)."""

    def __init__(self, terms):
        self.field = mlsc.KarhunenLoeve(terms, box=[(0, 1)], correlation_length=0.2, deviation=0.5)
        self.distribution = self.field.distribution

    def residual(self, u, v, y):
        return fd.exp(self.field.field(position(u), y)) * u.dx(0) * v.dx(0) * fd.dx - v * fd.ds(2)

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V, 0, 1)]

    def goal(self, u, y):
        return u * fd.ds(2)


def test_a_mean_over_many_terms_and_the_variance_left_out():
    problem = Layered(60)
    result = mlsc.solve(problem, relative_tolerance=1e-2)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    modes = problem.field._modes.table((nodes[:, None] + 1) / 2)
    variances = np.sum(modes**2, axis=1)
    assert_right(result, weights @ np.exp(variances / 2) / 2)
    assert result.provenance["variance_left_out"] == [pytest.approx(1 - problem.field.captured_variance)]
    assert "leave out" in result.notes[0]


def test_the_compiled_forms_do_not_grow_with_the_terms(monkeypatch):
    sizes = []
    compile_integrals = assembly.compile_integrals

    def measuring(form, *arguments, **options):
        sizes.append(len(str(form)))
        return compile_integrals(form, *arguments, **options)

    monkeypatch.setattr(assembly, "compile_integrals", measuring)
    largest = []
    for terms in (10, 300):
        sizes.clear()
        mlsc.spatial.solve(Layered(terms), np.zeros(terms))
        largest.append(max(sizes))
    assert largest[1] < 1.2 * largest[0]


@pytest.mark.parametrize("covariance", ["separable-exponential", "gaussian"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("count", [0, 30, 8000])
def test_sums_without_a_table_are_those_of_the_modes(covariance, dimension, count):
    box = np.array(BOX[:dimension])
    random = np.random.default_rng(0)
    modes = mlsc.KarhunenLoeve(150, box=box, correlation_length=0.4, covariance=covariance)._modes
    points = random.uniform(*box.T, (count, dimension))
    weights = random.standard_normal(150)
    assert modes._without_table(points)(weights) == pytest.approx(modes.table(points) @ weights, abs=2e-8)
