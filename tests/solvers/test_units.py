"""No decision depends on units: a rescaled problem gives the rescaled answer."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, div, ds, dx, grad, inner, split
from helpers import TORSION, Plate, assert_right, position, variant
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import mlsc_firedrake as mlsc

SCALE = st.sampled_from([1e-12, 1e-6, 1.0, 1e6, 1e12])


class Scaled(mlsc.Problem):
    """A square of side ``length``. The goal is TORSION in units that the scales give."""

    distribution = stats.uniform(0.5, 1)

    def __init__(self, length, coefficient, load, field=1.0):
        self.length, self.k, self.f, self.field = length, Constant(coefficient), Constant(load), Constant(field)
        self.unit = load * length**4 / coefficient

    def mesh(self, comm):
        return fd.SquareMesh(3, 3, self.length, comm=comm)

    def residual(self, u, v, y):
        return (y[0] * self.k * inner(grad(u), grad(v)) - self.f * v) * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y):
        return u * dx


class Mixed(Scaled):
    """The flux has a unit of its own."""

    def function_space(self, mesh, degree):
        return fd.FunctionSpace(mesh, "RT", degree) * fd.FunctionSpace(mesh, "DG", degree - 1)

    def residual(self, w, test, y):
        (q, p), (r, s) = split(w), split(test)
        return (inner(self.field * q, r) / (y[0] * self.k) - p * div(r) - s * div(self.field * q) + self.f * s) * dx

    def boundary_conditions(self, V, y):
        return []

    def goal(self, w, y):
        return split(w)[1] * dx


class Nonlinear(Scaled):
    """By Kirchhoff's transform, u + u^2 / (2 unit) solves the linear problem."""

    def potential(self, u):
        return u + u**2 / Constant(0.2 * self.unit / self.length**2)

    def residual(self, u, v, y):
        return super().residual(self.potential(u), v, y)

    def goal(self, u, y):
        return self.potential(u) * dx


@pytest.mark.parametrize("kind", [Scaled, Mixed, Nonlinear])
@settings(max_examples=10)
@given(SCALE, SCALE, SCALE, SCALE)
def test_a_rescaled_problem_gives_the_rescaled_answer(kind, length, coefficient, load, field):
    problem = kind(length, coefficient, load, field)
    adaptive = mlsc.Settings(spatial=mlsc.settings.Spatial(road="adaptive"))
    sample = mlsc.solve_sample(problem, [1.0], tolerance=1e-5 * problem.unit, method=adaptive)
    assert sample.converged, sample.stop_reason
    assert sample.value / problem.unit == pytest.approx(TORSION, abs=1e-5)


def test_a_strip_of_a_thousand_to_one_is_not_singular():
    """Beam theory in plane stress: q L^4 / (8 E I)."""

    def residual(self, u, v, y):
        strain = fd.sym(grad(u))
        return 2e11 * inner(strain, grad(v)) * dx - y[0] * v[1] * ds(4)

    strip = variant(
        Plate,
        mesh=lambda self, comm: fd.RectangleMesh(10, 1, 1, 1e-3, comm=comm),
        function_space=lambda self, mesh, degree: fd.VectorFunctionSpace(mesh, "CG", degree),
        residual=residual,
        boundary_conditions=lambda self, V, y: [DirichletBC(V, 0, 1)],
        goal=lambda self, u, y: u[1] / 1e-3 * ds(2),
    )
    assert_right(mlsc.solve(strip, relative_tolerance=1e-2), 1.5 * 12 / (8 * 2e11 * 1e-9))


def test_cooling_by_radiation_alone():
    """Its Jacobian is singular at 0 K, which says nothing of the problem."""
    block = variant(
        Plate,
        mesh=lambda self, comm: fd.IntervalMesh(3, 0.05, comm=comm),
        residual=lambda self, u, v, y: (
            20 * u.dx(0) * v.dx(0) * dx - 2e4 * v * ds(1) + y[0] * 2e-8 * (u**4 - 300.0**4) * v * ds(2)
        ),
        boundary_conditions=lambda self, V, y: [],
        initial_guess=lambda self, V, y: Constant(300),
        goal=lambda self, u, y: u * ds(1),
    )
    exact = 50 + integrate.quad(lambda e: (300**4 + 2e4 / (e * 2e-8)) ** 0.25, 1, 2)[0]
    assert_right(mlsc.solve(block, relative_tolerance=1e-5), exact)


def test_a_singular_matrix_is_named_and_the_next_is_factored():
    """PETSc skips every factorisation by MUMPS after a failed one."""
    from mlsc_firedrake.forms.user_methods import checked_parameters
    from mlsc_firedrake.solvers.discretisation import Discretisation
    from mlsc_firedrake.spatial.analysing import analyse_problem

    def residual(self, u, v, y):
        return ((y[0] - 1) * (inner(grad(u), grad(v)) + u.dx(0) * v) - position(u)[0] * v) * dx

    problem = variant(Plate, residual=residual, mesh=lambda self, comm: fd.UnitCubeMesh(1, 1, 1, comm=comm))
    analysis = analyse_problem(problem, checked_parameters(problem), mlsc.Settings().spatial, fd.COMM_SELF)
    solver = Discretisation(analysis.traits, analysis.start.mesh, 3, np.ones(2))
    values = []
    for first in (2, 1, 3):
        solver.update(np.array([first, 1]))
        if first == 1:
            with pytest.raises(mlsc.SampleError, match="singular"):
                solver.solve()
        else:
            solver.solve()
            values.append(solver.operators.goal(0))
    assert values[0] == pytest.approx(2 * values[1])
    assert np.all(values)


def test_a_jacobian_that_stays_singular_is_a_failed_sample(monkeypatch):
    """An iteration meets a zero diagonal and falls back on a factorisation. That fails, and line searches go on."""
    from mlsc_firedrake.solvers.linear import choice
    from mlsc_firedrake.spatial import loop

    def residual(self, u, v, y):
        return y[0] * u**2 * inner(grad(u), grad(v)) * dx - v * dx

    monkeypatch.setattr(choice, "KRYLOV_FROM", {3: 1000})
    monkeypatch.setattr(loop, "RETRIES", 1)
    problem = variant(Plate, residual=residual, mesh=lambda self, comm: fd.UnitCubeMesh(2, 2, 2, comm=comm))
    with pytest.raises(mlsc.SampleError, match="initial_guess"):
        mlsc.solve_sample(problem, [1.5, 2], tolerance=1e-3)
