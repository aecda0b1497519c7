"""Goals that engineers ask for: a stress at a point, and what a support puts in."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, div, ds, dx, grad, inner, split
from helpers import Plate, String, assert_right, variant

import mlsc_firedrake as mlsc


def stress(u):
    return 2 * fd.sym(grad(u)) + div(u) * fd.Identity(2)


class Block(Plate):
    """Clamped on its left side, under the weight y[1]."""

    def function_space(self, mesh, degree):
        return fd.VectorFunctionSpace(mesh, "CG", degree)

    def residual(self, u, v, y):
        return (y[0] * inner(stress(u), grad(v)) + y[1] * v[1]) * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 0, 1)]

    def goal(self, u, y):
        return mlsc.reaction(u, (0, 1), 1)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_a_wall_carries_the_weight(method):
    assert_right(mlsc.solve(Block(), tolerance=1e-6, method=method), 2)


def test_the_flux_through_one_of_two_supports():
    assert_right(mlsc.solve(variant(String, goal=lambda self, u, y: mlsc.reaction(u, 1, 2)), tolerance=1e-8), -1)


def test_a_support_that_touches_others():
    """By symmetry each side of the square takes a quarter."""
    assert_right(mlsc.solve(variant(Plate, goal=lambda self, u, y: mlsc.reaction(u, 1, 1)), tolerance=1e-4), -0.5)


def test_the_drag_on_a_wall_of_a_channel():
    def residual(self, w, test, y):
        (u, p), (v, q) = split(w), split(test)
        return (y[0] * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - y[1] * v[0]) * dx

    channel = variant(
        Plate,
        function_space=lambda self, m, d: fd.VectorFunctionSpace(m, "CG", d) * fd.FunctionSpace(m, "CG", d - 1),
        residual=residual,
        boundary_conditions=lambda self, V, y: [DirichletBC(V.sub(0), fd.Constant((0, 0)), (3, 4))],
        goal=lambda self, w, y: mlsc.reaction(split(w)[0], (1, 0), 3),
    )
    assert_right(mlsc.solve(channel, tolerance=1e-6), -1)


def test_a_stress_tensor_at_a_point():
    bar = variant(
        Block,
        residual=lambda self, u, v, y: y[0] * inner(stress(u), grad(v)) * dx - y[1] * v[0] * ds(2),
        boundary_conditions=lambda self, V, y: [DirichletBC(V.sub(0), 0, 1), DirichletBC(V.sub(1), 0, 3)],
        goal=lambda self, u, y: mlsc.at(y[0] * stress(u), (0.3, 0.6)),
    )
    assert_right(mlsc.solve(bar, tolerance=1e-6), np.array([[2, 0], [0, 0]]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(((0, 1), 2), "no DirichletBC holds"), (((0, 1), 9), "no facets"), ((1, 1), "shape"), (((0, 0), 1), "zero")],
)
def test_slips(arguments, cause):
    with pytest.raises(mlsc.InputError, match=cause):
        mlsc.solve(variant(Block, goal=lambda self, u, y: mlsc.reaction(u, *arguments)), tolerance=1e-3)
