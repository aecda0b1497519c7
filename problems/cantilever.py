"""Plane-strain elasticity: a clamped beam of uncertain material under an uncertain end load."""

import chaospy as cp
from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Function,
    MeshGeometry,
    RectangleMesh,
    VectorFunctionSpace,
    as_vector,
    div,
    ds,
    dx,
    grad,
    inner,
    sym,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument

import mlsc_firedrake as mlsc


class Cantilever(mlsc.Problem):
    """The goal is the mean deflection of the free end."""

    distribution = cp.J(cp.LogNormal(0, 0.1, scale=1000), cp.Uniform(0.2, 0.4), cp.Normal(1, 0.1))
    parameter_names = ["Young's modulus", "Poisson's ratio", "load"]
    default_tolerance = 1e-5

    def mesh(self, comm: Comm) -> MeshGeometry:
        return RectangleMesh(8, 2, 4, 1, comm=comm)

    def function_space(self, mesh: MeshGeometry, degree: int) -> WithGeometry:
        return VectorFunctionSpace(mesh, "Lagrange", degree)

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        young, poisson, load = y
        mu = young / (2 * (1 + poisson))
        lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
        work = 2 * mu * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)
        return work * dx - inner(as_vector([0, -load]), v) * ds(2)

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 0, 1)]

    def goal(self, u: Function, y: Constant) -> Form:
        return -u[1] * ds(2)
