"""Data held in Functions and numbers: it is part of the error, and never goes stale."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import Loaded, assert_right, held, position, variant

import mlsc_firedrake as mlsc
from mlsc_firedrake.analysis import problem_analysis
from mlsc_firedrake.api.problem_runs import WARY


@pytest.mark.parametrize(("family", "degree"), [("DG", 0), ("CG", 1), ("DG", 1), ("CG", 2)])
def test_an_interpolated_load(family, degree):
    problem = variant(Loaded, load=lambda s, u, y: y[0] * held(u, fd.exp(3 * position(u)[0]), family, degree))
    assert_right(mlsc.solve(problem, tolerance=1e-5), 2 * (math.exp(3) + 5) / 54)


def test_a_projected_load():
    def load(self, u, y):
        return y[0] * fd.project(position(u)[0] ** 4, fd.FunctionSpace(u.ufl_function_space().mesh(), "DG", 0))

    assert_right(mlsc.solve(variant(Loaded, load=load), tolerance=1e-5), 2 / 84)


def test_a_load_filled_in_with_numpy():
    def load(self, u, y):
        f = held(u, position(u)[0])
        f.dat.data[:] = f.dat.data**4
        return y[0] * f

    assert_right(mlsc.solve(variant(Loaded, load=load), tolerance=1e-5), 2 / 84)


def test_a_load_in_a_quadrature_space():
    def residual(self, u, v, y):
        element = fd.FiniteElement("Quadrature", fd.interval, 12, quad_scheme="default")
        f = fd.Function(fd.FunctionSpace(u.ufl_function_space().mesh(), element)).interpolate(position(u)[0] ** 4)
        return inner(grad(u), grad(v)) * dx - y[0] * f * v * dx(degree=12)

    assert_right(mlsc.solve(variant(Loaded, residual=residual), tolerance=1e-6), 2 / 84)


def test_interpolated_boundary_values():
    class Harmonic(Loaded):
        def mesh(self, comm):
            return fd.UnitSquareMesh(2, 2, comm=comm)

        def load(self, u, y):
            return fd.Constant(0)

        def boundary_conditions(self, V, y):
            a, b = fd.SpatialCoordinate(V.mesh())
            shape = fd.Function(fd.FunctionSpace(V.mesh(), "CG", 1)).interpolate(fd.exp(2 * a) * fd.sin(2 * b))
            return [fd.DirichletBC(V, y[0] * shape, "on_boundary")]

    assert_right(mlsc.solve(Harmonic(), tolerance=1e-4), math.expm1(2) * (1 - math.cos(2)) / 2)


def test_a_raster_of_layers_on_a_mesh_of_its_own():
    layers = np.array([1, 0.05, 0.3, 2, 1, 0.1, 1])

    class Wall(Loaded):
        def __init__(self):
            self.raster = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(7), "DG", 0))
            centres = held(self.raster, position(self.raster)[0], "DG", 0).dat.data_ro
            self.raster.dat.data[:] = layers[(7 * centres).astype(int)]

        def residual(self, u, v, y):
            return (held(u, self.raster, "DG", 0) * u.dx(0) * v.dx(0)) * dx - y[0] * v * fd.ds(2)

        def boundary_conditions(self, V, y):
            return [fd.DirichletBC(V, 0, 1)]

        def goal(self, u, y):
            return u * fd.ds(2)

    assert_right(mlsc.solve(Wall(), relative_tolerance=1e-3), 2 * np.mean(1 / layers))


class Growing(Loaded):
    """On (0, y), with the load x²: the integral of u is y⁵ / 40."""

    def deformation(self, x, y):
        return y[0] * x

    def load(self, u, y):
        return position(u)[0] ** 2


MOVING = {
    "a Function": ({"load": lambda s, u, y: held(u, position(u)[0] ** 2, "CG", 2)}, 728 / 480),
    "an assembled number": (
        {"goal": lambda s, u, y: u / fd.assemble(1 * dx(u.ufl_function_space().mesh())) * dx},
        242 / 400,
    ),
    "y copied into the deformation": ({"deformation": lambda s, x, y: fd.Constant(float(y[0])) * x}, 728 / 480),
}


@pytest.mark.parametrize("name", MOVING)
def test_what_depends_on_a_moving_domain_is_noticed(name):
    members, exact = MOVING[name]
    try:
        assert_right(mlsc.solve(variant(Growing, **members), tolerance=1e-3), exact)
    except mlsc.InputError as error:
        assert "copied" in name and "y" in str(error)


def test_y_in_a_function_that_matters_in_a_tail_alone():
    problem = variant(Loaded, load=lambda s, u, y: held(u, 1 + 500 * fd.max_value(1.25 - y[0], 0) ** 3))
    assert_right(mlsc.solve(problem, tolerance=2e-4), (1 + 500 * 0.25**4 / 8) / 12)


def test_the_audit_repairs_what_the_analysis_of_the_problem_missed(monkeypatch):
    monkeypatch.setattr(problem_analysis, "analyse_dependence", lambda *_, **__: problem_analysis.Dependence())
    problem = variant(Loaded, load=lambda s, u, y: fd.Constant(float(y[0]) ** 3))
    result = mlsc.solve(problem, tolerance=1e-3)
    assert_right(result, 10 / 12)
    assert WARY in result.notes


def test_methods_that_give_another_problem_each_time_are_refused():
    problem = variant(Loaded, load=lambda s, u, y: fd.Constant(np.random.random()) + y[0])
    with pytest.raises(mlsc.InputError, match="random"):
        mlsc.solve(problem, tolerance=1e-3)
