"""A sharp peak of uncertain place and width (Lang, Scheichl and Silvester, 2019, section 3.1)."""

from dataclasses import replace

import chaospy as cp
from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Function,
    MeshGeometry,
    RectangleMesh,
    SpatialCoordinate,
    dx,
    exp,
    grad,
    inner,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument

import mlsc_firedrake as mlsc
from mlsc_firedrake.settings import APriori, preset


class OnePeak(mlsc.Problem):
    """Poisson's equation with the solution exp(-50 (alpha (x1 - y1)^2 + (x2 - y2)^2)); 2 parameters."""

    distribution = cp.Iid(cp.Uniform(-0.25, 0.25), 2)
    parameter_names = ["y1", "y2"]
    default_tolerance = 1e-6
    presets = {"paper": replace(preset("paper"), budget=APriori(K=2, C_X=1, C_Y=0.1, s=1, mu=9.75))}

    def mesh(self, comm: Comm) -> MeshGeometry:
        return RectangleMesh(8, 8, 1, 1, originX=-1, originY=-1, diagonal="right", comm=comm)

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        x = SpatialCoordinate(u.ufl_function_space().mesh())
        alpha = 18 * y[0] + 5.5
        s1 = (x[0] - y[0]) ** 2
        s2 = (x[1] - y[1]) ** 2
        source = (100 * (alpha + 1) - 10_000 * (alpha**2 * s1 + s2)) * exp(-50 * (alpha * s1 + s2))
        return inner(grad(u), grad(v)) * dx - source * v * dx

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 0, "on_boundary")]  # the peak's tail there is below 1e-12

    def goal(self, u: Function, y: Constant) -> Form:
        return u**2 * dx
