"""Errors that arise at a boundary: in its data, and in a pressure there."""

import math

import firedrake as fd
import pytest
from firedrake import DirichletBC, div, ds, dx, exp, grad, inner, sin
from helpers import assert_right, position
from scipy import stats

import mlsc_firedrake as mlsc


class Bump(mlsc.Problem):
    """One side is held and the others are insulated, so the mean of u is that of its values there."""

    distribution = stats.uniform(1, 1)

    def __init__(self, width):
        self.width = width

    def mesh(self, comm):
        return fd.UnitSquareMesh(4, 4, comm=comm)

    def residual(self, u, v, y):
        return inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V, y):
        height = fd.SpatialCoordinate(V.mesh())[1]
        return [DirichletBC(V, y[0] * exp(-(((height - 0.37) / self.width) ** 2)), 1)]

    def goal(self, u, y):
        return u * dx


@pytest.mark.fast
@pytest.mark.parametrize("width", [0.05, 0.004])
def test_boundary_values_under_an_even_flux(width):
    """The dual's flux is constant, so the top degree of the values adds nothing to the goal, however they err."""
    assert_right(mlsc.solve(Bump(width), relative_tolerance=0.01), 1.5 * width * math.sqrt(math.pi))


class Swirl(mlsc.Problem):
    """An enclosed Stokes flow, with the velocity y (sin 2 x3, sin 2 x1, sin 2 x2) and the pressure x1 x2."""

    distribution = stats.uniform(1, 1)

    def mesh(self, comm):
        return fd.UnitCubeMesh(3, 3, 3, comm=comm)

    def function_space(self, mesh, degree):
        return fd.VectorFunctionSpace(mesh, "CG", degree + 1) * fd.FunctionSpace(mesh, "CG", degree)

    def velocity(self, x, y):
        return y[0] * fd.as_vector([sin(2 * x[2]), sin(2 * x[0]), sin(2 * x[1])])

    def residual(self, w, test, y):
        u, p = fd.split(w)
        v, q = fd.split(test)
        x = position(w)
        force = 0.6 * self.velocity(x, y) + grad(x[0] * x[1])
        return (0.15 * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(force, v)) * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V.sub(0), self.velocity(fd.SpatialCoordinate(V.mesh()), y), "on_boundary")]

    def goal(self, w, y):
        u, p = fd.split(w)
        return {"energy": inner(u, u) * dx, "drop": p * ds(2) - p * ds(1)}


def test_several_goals_on_a_level_that_borrows_its_estimate():
    result = mlsc.solve(Swirl(), relative_tolerance=0.01)
    assert result.converged and len(result.levels) == 2
    assert result.mean == pytest.approx({"energy": 7 * (0.5 - math.sin(4) / 8), "drop": 0.5}, rel=0.01)


def test_what_an_iteration_leaves_in_the_pressure_is_not_taken_for_the_mesh_s_error():
    class Drop(Swirl):
        def goal(self, w, y):
            return super().goal(w, y)["drop"]

    sample = mlsc.solve_sample(Drop(), [1.5], tolerance=3e-4, max_dofs=200_000)
    assert sample.converged
    assert sample.value == pytest.approx(0.5, abs=3e-4)
