"""Plane-strain elasticity: a clamped beam of uncertain material under an uncertain end load."""

from typing import Any

import chaospy as cp
from firedrake import DirichletBC, RectangleMesh, VectorFunctionSpace, as_vector, div, ds, dx, grad, inner, sym

import mlsc_firedrake as mlsc


class Cantilever(mlsc.Problem):
    """The goal is the mean deflection of the free end."""

    distribution = cp.J(cp.LogNormal(0, 0.1, scale=1000), cp.Uniform(0.2, 0.4), cp.Normal(1, 0.1))
    parameter_names = ["Young's modulus", "Poisson's ratio", "load"]
    default_tolerance = 1e-5

    def mesh(self, comm: Any) -> Any:
        return RectangleMesh(8, 2, 4, 1, comm=comm)

    def function_space(self, mesh: Any, degree: int) -> Any:
        return VectorFunctionSpace(mesh, "Lagrange", degree)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        young, poisson, load = y
        mu, lame = young / (2 * (1 + poisson)), young * poisson / ((1 + poisson) * (1 - 2 * poisson))
        work = 2 * mu * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)
        return work * dx - inner(as_vector([0, -load]), v) * ds(2)

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, 1)]

    def goal(self, u: Any, y: Any) -> Any:
        return -u[1] * ds(2)
