"""How `auto` chooses its road, and errors that name their cause."""

import chaospy as cp
import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    VectorSpaceBasis,
    ds,
    dx,
    exp,
    grad,
    inner,
)
from helpers import PLATE, STRING, Loaded, Plate, String, assert_right, execute, position, python, variant

import mlsc_firedrake as mlsc
from mlsc_firedrake.execution import halt
from mlsc_firedrake.solvers import newton


@pytest.mark.parametrize("options", [{"ksp_type": "cg", "pc_type": "mg"}, {"ksp_type": "cg", "pc_type": "hypre"}])
def test_stock_solver_parameters_keep_the_adaptive_road(options):
    result = mlsc.solve(variant(String, solver_parameters=options), tolerance=1e-7)
    assert_right(result, STRING)
    assert result.provenance["road"] == "adaptive" and "method='plain' would use those" in result.notes[0]


def test_so_does_a_null_space_of_constants():
    floating = variant(
        Loaded,
        load=lambda self, u, y: y[0] * (2 * position(u)[0] - 1),
        boundary_conditions=lambda self, V, y: [],
        nullspace=lambda self, V: VectorSpaceBasis(constant=True, comm=V.comm),
        goal=lambda self, u, y: u * ds(2) - u * ds(1),
    )
    result = mlsc.solve(floating, tolerance=1e-6)
    assert_right(result, 1 / 3)
    assert result.provenance["road"] == "adaptive"


class Cubic(Loaded):
    """u + u^3 = y + y^3 everywhere."""

    def residual(self, u, v, y):
        return (inner(grad(u), grad(v)) + (u + u**3 - y[0] - y[0] ** 3) * v) * dx

    def boundary_conditions(self, V, y):
        return []


def test_a_nonlinear_solver_of_the_owners_choice_is_used():
    result = mlsc.solve(variant(Cubic, solver_parameters={"snes_type": "newtontr"}), tolerance=1e-4)
    assert_right(result, 2)
    assert "choose a nonlinear solver" in result.notes[0]


@pytest.mark.falls_back
def test_a_failure_that_firedrake_does_not_share_changes_the_road(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 0)
    result = mlsc.solve(Cubic(), tolerance=1e-4)
    assert_right(result, 2)
    assert result.provenance["road"] == "plain" and "Newton's method did not converge" in result.notes[0]


@pytest.mark.parametrize(("quadrilateral", "rule"), [(False, 2), (True, 4)])
def test_the_degree_stays_within_the_owners_quadrature(quadrilateral, rule):
    problem = variant(
        Plate,
        mesh=lambda self, comm: UnitSquareMesh(2, 2, quadrilateral=quadrilateral, comm=comm),
        residual=lambda self, u, v, y: (y[0] * inner(grad(u), grad(v)) - y[1] * v) * dx(degree=rule),
    )
    result = mlsc.solve(problem, relative_tolerance=1e-3)
    assert_right(result, PLATE)
    assert result.provenance["road"] == "adaptive"


def test_reduced_integration_keeps_linear_elements(caplog):
    """A Timoshenko cantilever under an even load sags by 1 / (8 EI) + 1 / (2 GA)."""

    class Cantilever(mlsc.Problem):
        distribution = cp.Uniform(1, 2)

        def mesh(self, comm):
            return UnitIntervalMesh(4, comm=comm)

        def function_space(self, mesh, degree):
            return VectorFunctionSpace(mesh, "CG", degree, dim=2)

        def residual(self, u, v, y):
            shear = 1e4 * (u[0].dx(0) - u[1]) * (v[0].dx(0) - v[1])
            return (y[0] * u[1].dx(0) * v[1].dx(0) - v[0]) * dx + shear * dx(degree=1)

        def boundary_conditions(self, V, y):
            return [DirichletBC(V, 0, 1)]

        def goal(self, u, y):
            return u[0] * ds(2)

    result = mlsc.solve(Cantilever(), relative_tolerance=1e-4)
    assert_right(result, np.log(2) / 8 + 5e-5)
    assert "quadrature degree of 1" in result.notes[0] and result.provenance["degree"] == 1
    with pytest.raises(mlsc.SampleError):
        mlsc.solve(Cantilever(), relative_tolerance=1e-4, degree=3)
    assert "quadrature degree of 1 is low for elements of degree 3" in caplog.text


def test_a_petsc_error_shows_its_reason():
    with pytest.raises(mlsc.InputError, match="Unable to find requested PC type lux") as caught:
        mlsc.solve(variant(String, solver_parameters={"pc_type": "lux"}), tolerance=1e-3, method="plain")
    assert ".c:" not in str(caught.value)


def test_a_diverged_solver_gives_its_reasons():
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(mlsc.SampleError, match="DIVERGED_LINEAR_SOLVE, DIVERGED_MAX_IT"):
        mlsc.solve(variant(String, solver_parameters=options), tolerance=1e-3, method="plain")


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_the_time_limit_holds_inside_newtons_method(method, monkeypatch):
    """Bratu's problem has no solution here. Without the limit, that is found out and raised."""
    monkeypatch.setattr(halt, "FIRST_ANSWER_SECONDS", 0)
    bratu = variant(Loaded, load=lambda self, u, y: 5 * y[0] * exp(u), initial_guess=lambda self, V, y: Constant(0))
    assert "time limit" in mlsc.solve(bratu, tolerance=1e-3, max_seconds=1e-3, method=method).stop_reason


def test_another_firedrake_gets_the_plain_road():
    program = """
import builtins, importlib.metadata as m, firedrake
version, load = m.version, builtins.__import__
m.version = lambda name: "2027.4.0" if name == "firedrake" else version(name)

def without_private_names(name, globals=None, *rest, **more):
    if "mlsc" in (globals or {}).get("__name__", "") and name.startswith(("pyop2", "tsfc", "firedrake.cython")):
        raise ImportError(name)
    return load(name, globals, *rest, **more)

builtins.__import__ = without_private_names
import helpers, mlsc_firedrake as mlsc
mlsc.at, mlsc.MeshFile, mlsc.KarhunenLoeve, mlsc.output
print(mlsc.solve(helpers.String(), tolerance=1e-4).mean)
"""
    done = execute(python("-c", program))
    assert "plain solver" in done.stderr and "2027.4.0" in done.stderr
    assert float(done.stdout) == pytest.approx(STRING, abs=1e-4)
