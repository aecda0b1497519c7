"""Eight discs of uncertain conductivity around a heat source, on a fitted curved mesh (needs Netgen)."""

import chaospy as cp
from firedrake import Constant, DirichletBC, Form, Function, Mesh, MeshGeometry, dx, grad, inner
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument

import mlsc_firedrake as mlsc

CENTRES = [(0.2, 0.2), (0.5, 0.2), (0.8, 0.2), (0.2, 0.5), (0.8, 0.5), (0.2, 0.8), (0.5, 0.8), (0.8, 0.8)]
RADIUS = 0.13
# The cell markers. Those of the discs are 1 to 8.
SOURCE = 9
DOUGH = 10


class Cookies(mlsc.Problem):
    """-div(a grad u) = 100 on the central square, with a = 1 + y[n] in disc n and 1 elsewhere."""

    distribution = cp.Iid(cp.Uniform(-0.99, -0.2), 8)
    parameter_names = [f"disc {n}" for n in range(1, 9)]
    default_tolerance = 1e-4

    def mesh(self, comm: Comm) -> MeshGeometry:
        try:
            from netgen.geom2d import SplineGeometry
        except ImportError as error:
            raise mlsc.InputError("cookies needs Netgen: run scripts/setup netgen, or pip install ngsPETSc") from error
        geometry = SplineGeometry()
        geometry.AddRectangle((0, 0), (1, 1), leftdomain=DOUGH, rightdomain=0)
        geometry.AddRectangle((0.4, 0.4), (0.6, 0.6), leftdomain=SOURCE, rightdomain=DOUGH)
        for marker, centre in enumerate(CENTRES, 1):
            geometry.AddCircle(centre, RADIUS, leftdomain=marker, rightdomain=DOUGH)
        return Mesh(geometry.GenerateMesh(maxh=0.15), comm=comm)

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        flux = inner(grad(u), grad(v))
        return flux * dx + sum(y[n] * flux * dx(n + 1) for n in range(8)) - 100 * v * dx(SOURCE)

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u: Function, y: Constant) -> Form:
        return u * dx(SOURCE)
