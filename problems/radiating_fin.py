"""A nonlinear problem: a fin whose conductivity grows with temperature, and which radiates from its faces."""

import chaospy as cp
from firedrake import Constant, DirichletBC, Form, Function, MeshGeometry, RectangleMesh, ds, dx, grad, inner
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument

import mlsc_firedrake as mlsc


class RadiatingFin(mlsc.Problem):
    """-div((1 + y[0] u) grad u) = 0, with u = y[2] at the base and a heat loss y[1] u^4 elsewhere."""

    distribution = cp.J(cp.Uniform(0, 1), cp.Beta(2, 2, 0.5, 1.5), cp.TruncNormal(0.7, 1.3, mu=1, sigma=0.1))
    parameter_names = ["conductivity slope", "emissivity", "base temperature"]
    default_tolerance = 1e-4

    def mesh(self, comm: Comm) -> MeshGeometry:
        return RectangleMesh(8, 2, 2, 0.5, comm=comm)

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        return (1 + y[0] * u) * inner(grad(u), grad(v)) * dx + y[1] * u**4 * v * ds((2, 3, 4))

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, y[2], 1)]

    def goal(self, u: Function, y: Constant) -> dict[str, Form]:
        return {"heat loss": y[1] * u**4 * ds((2, 3, 4)), "tip temperature": 2 * u * ds(2)}
