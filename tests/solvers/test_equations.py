"""Equations that a plain solve does not settle: far from linear, fixed only up to a motion, or stabilised."""

import math

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner, sym
from helpers import Loaded, assert_right, position, variant
from scipy import optimize, special

import mlsc_firedrake as mlsc
from mlsc_firedrake.problems.bracket import Bracket
from mlsc_firedrake.problems.cylinder import Cylinder


def test_a_bent_rod_takes_the_branch_that_loading_reaches():
    class Elastica(Loaded):
        distribution = cp.Uniform(15, 25)

        def residual(self, u, v, y):
            return (u.dx(0) * v.dx(0) - y[0] * fd.cos(u) * v) * dx

        def boundary_conditions(self, V, y):
            return [fd.DirichletBC(V, 0, 1)]

        def goal(self, u, y):
            return u * ds(2)

    def tip_angle(load):
        """By Bisshopp and Drucker's elliptic integrals."""

        def length(m):
            return special.ellipk(m) - special.ellipkinc(math.asin((2 * m) ** -0.5), m) - math.sqrt(load)

        return math.asin(2 * optimize.brentq(length, 0.5 + 1e-9, 1 - 1e-14, xtol=1e-15) - 1)

    nodes, weights = np.polynomial.legendre.leggauss(8)
    assert_right(mlsc.solve(Elastica(), tolerance=1e-5), weights @ [tip_angle(20 + 5 * t) for t in nodes] / 2)


class Cavity(Loaded):
    def mesh(self, comm):
        return fd.UnitSquareMesh(8, 8, comm=comm)

    def function_space(self, mesh, degree):
        return fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree - 1)

    def residual(self, w, test, y):
        (u, p), (v, q) = fd.split(w), fd.split(test)
        return (inner(grad(u), grad(v)) / y[0] + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V.sub(0), fd.Constant((1, 0)), 4), fd.DirichletBC(V.sub(0), 0, (1, 2, 3))]

    def goal(self, w, y):
        return mlsc.at(w[0], (0.5, 0.1719))


def test_the_cavity_at_reynolds_1000():
    """The velocity is that of Botella and Peyret (1998)."""
    sample = mlsc.solve_sample(variant(Cavity, distribution=cp.Uniform(900, 1100)), [1000], tolerance=5e-3)
    assert sample.converged and sample.value == pytest.approx(-0.38857, abs=5e-3)


def test_an_enclosed_flow_refuses_the_pressure_and_a_net_inflow():
    with pytest.raises(mlsc.InputError, match="goal depends"):
        mlsc.solve(variant(Cavity, goal=lambda s, w, y: w[2] * ds(1)), tolerance=1e-2)

    def inflow(self, V, y):
        return [fd.DirichletBC(V.sub(0), fd.as_vector([1 - fd.SpatialCoordinate(V.mesh())[0], 0]), "on_boundary")]

    with pytest.raises(mlsc.InputError, match="do not balance"):
        mlsc.solve(variant(Cavity, boundary_conditions=inflow), tolerance=1e-2)


class Insulated(Loaded):
    """u = y cos(πx) / π² plus any constant."""

    def load(self, u, y):
        return y[0] * fd.cos(math.pi * position(u)[0])

    def boundary_conditions(self, V, y):
        return []


def test_a_field_with_a_free_constant():
    result = mlsc.solve_field(Insulated(), tolerance=1e-5)
    assert result.converged
    assert fd.assemble(result.mean * ds(1) - result.mean * ds(2)) == pytest.approx(4 / math.pi**2, abs=1e-4)


def test_a_free_body_under_tension():
    class Pulled(Insulated):
        def mesh(self, comm):
            return fd.RectangleMesh(4, 2, 2, 1, comm=comm)

        def function_space(self, mesh, degree):
            return fd.VectorFunctionSpace(mesh, "CG", degree)

        def residual(self, u, v, y):
            return y[0] * inner(sym(grad(u)), sym(grad(v))) * dx + v[0] * ds(1) - v[0] * ds(2)

        def goal(self, u, y):
            return u[0] * ds(2) - u[0] * ds(1)

    assert_right(mlsc.solve(Pulled(), tolerance=1e-6), math.log(3))
    with pytest.raises(mlsc.InputError, match="rigid motion"):
        mlsc.solve(variant(Pulled, goal=lambda s, u, y: u[1] * ds(2) - u[1] * ds(1)), tolerance=1e-6)


def test_stabilisation_is_part_of_the_error():
    """Artificial diffusion is of first order, whatever the degree."""

    def residual(self, u, v, y):
        return ((y[0] + fd.CellDiameter(u.ufl_function_space().mesh())) * u.dx(0) * v.dx(0) - v) * dx

    assert_right(mlsc.solve(variant(Loaded, residual=residual), tolerance=1e-4), math.log(3) / 24)


def test_the_cylinder_gives_the_published_values():
    """Those of the FeatFlow benchmark pages."""
    published = {"drag": 5.57953523384, "lift": 0.010618948146, "pressure difference": 0.11752016697}
    tolerance = {name: value * (1e-3 if name == "lift" else 1e-4) for name, value in published.items()}
    sample = mlsc.solve_sample(Cylinder(), [1e-3, 0.3], tolerance=tolerance)
    assert sample.converged
    assert all(abs(sample.value[name] - published[name]) < tolerance[name] for name in published)


def test_the_bracket_bends_as_plain_firedrake_says():
    from benchmarks.peers.bracket import deflection

    y = [1100, 400, *np.linspace(-1, 1, 12)]
    assert mlsc.solve_sample(Bracket(), y, tolerance=4e-3).value == pytest.approx(deflection(y), abs=4e-3)
