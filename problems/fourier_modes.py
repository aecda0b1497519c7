"""Diffusion through a sum of Fourier modes of decaying weight; choose their number with --set terms=N."""

import math

import chaospy as cp
from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Function,
    MeshGeometry,
    SpatialCoordinate,
    UnitSquareMesh,
    cos,
    dx,
    grad,
    inner,
    pi,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument

import mlsc_firedrake as mlsc


class FourierModes(mlsc.Problem):
    """-div(a grad u) = 1 on the unit square, with a = 1 + sum of 0.547 m^-2 y[m] times the m-th planar mode."""

    default_tolerance = 1e-6

    def __init__(self, terms: int = 20) -> None:
        if not isinstance(terms, int) or terms < 1:
            raise mlsc.InputError(f"terms must be a whole number of at least 1, not {terms!r}")
        self.distribution = cp.Iid(cp.Uniform(-1, 1), terms)

    def mesh(self, comm: Comm) -> MeshGeometry:
        return UnitSquareMesh(4, 4, diagonal="crossed", comm=comm)

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        x = SpatialCoordinate(u.ufl_function_space().mesh())
        a = 1
        for m in range(1, len(y) + 1):
            # The m-th mode has the wave numbers b and k - b, in the order of their sum k.
            k = (math.isqrt(1 + 8 * m) - 1) // 2
            b = m - k * (k + 1) // 2
            a += 0.547 / m**2 * y[m - 1] * cos(2 * pi * b * x[0]) * cos(2 * pi * (k - b) * x[1])
        return a * inner(grad(u), grad(v)) * dx - v * dx

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u: Function, y: Constant) -> Form:
        return u * dx
