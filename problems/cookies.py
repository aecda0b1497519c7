"""Eight discs of uncertain conductivity around a heat source, on a fitted curved mesh (needs Netgen)."""

from typing import Any

import chaospy as cp
from firedrake import DirichletBC, Mesh, dx, grad, inner

import mlsc_firedrake as mlsc

CENTRES = [(0.2, 0.2), (0.5, 0.2), (0.8, 0.2), (0.2, 0.5), (0.8, 0.5), (0.2, 0.8), (0.5, 0.8), (0.8, 0.8)]
RADIUS = 0.13
SOURCE, DOUGH = 9, 10  # cell markers; the discs are 1 to 8


class Cookies(mlsc.Problem):
    """-div(a grad u) = 100 on the central square, with a = 1 + y[n] in disc n and 1 elsewhere."""

    distribution = cp.Iid(cp.Uniform(-0.99, -0.2), 8)
    parameter_names = [f"disc {n}" for n in range(1, 9)]
    default_tolerance = 1e-4

    def mesh(self, comm: Any) -> Any:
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

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        flux = inner(grad(u), grad(v))
        return flux * dx + sum(y[n] * flux * dx(n + 1) for n in range(8)) - 100 * v * dx(SOURCE)

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u: Any, y: Any) -> Any:
        return u * dx(SOURCE)
