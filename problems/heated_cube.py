"""A 3D problem: a cube with a heat source of uncertain place, cooled through all its faces."""

import chaospy as cp
from firedrake import Constant, Form, Function, MeshGeometry, SpatialCoordinate, UnitCubeMesh, ds, dx, exp, grad, inner
from mpi4py.MPI import Comm
from ufl import Argument

import mlsc_firedrake as mlsc


class HeatedCube(mlsc.Problem):
    """The goal is the mean temperature of the top face."""

    distribution = cp.J(cp.Uniform(0.3, 0.7), cp.Gamma(10, scale=0.2))
    parameter_names = ["source height", "heat transfer"]
    default_tolerance = 1e-4

    def mesh(self, comm: Comm) -> MeshGeometry:
        return UnitCubeMesh(2, 2, 2, comm=comm)

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        x = SpatialCoordinate(u.ufl_function_space().mesh())
        source = 10 * exp(-10 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 + (x[2] - y[0]) ** 2))
        return inner(grad(u), grad(v)) * dx + y[1] * u * v * ds - source * v * dx

    def goal(self, u: Function, y: Constant) -> Form:
        return u * ds(6)
