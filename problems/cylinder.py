"""Steady flow past a cylinder (Schäfer and Turek, 1996) with uncertain viscosity and inflow (needs Netgen)."""

import chaospy as cp
from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Function,
    FunctionSpace,
    Mesh,
    MeshGeometry,
    SpatialCoordinate,
    VectorFunctionSpace,
    as_vector,
    div,
    dot,
    dx,
    grad,
    inner,
    split,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument

import mlsc_firedrake as mlsc

# The channel and the cylinder, in metres.
LENGTH = 2.2
HEIGHT = 0.41
CENTRE = (0.2, 0.2)
RADIUS = 0.05

# The boundary markers. Netgen numbers the curves as they are added.
WALLS = (1, 3)
OUTLET = 2
INLET = 4
CYLINDER = (5, 6, 7, 8)


class Cylinder(mlsc.Problem):
    """The goals are the coefficients of drag and lift, and the pressure difference between front and back."""

    distribution = {"viscosity": cp.Uniform(0.9e-3, 1.1e-3), "inflow": cp.Uniform(0.27, 0.33)}  # m²/s; m/s at its peak
    default_tolerance = {"drag": 5e-3, "lift": 1e-4, "pressure difference": 1e-4}

    def mesh(self, comm: Comm) -> MeshGeometry:
        try:
            from netgen.geom2d import SplineGeometry
        except ImportError as error:
            raise mlsc.InputError("cylinder needs Netgen: run scripts/setup netgen, or pip install ngsPETSc") from error
        geometry = SplineGeometry()
        geometry.AddRectangle((0, 0), (LENGTH, HEIGHT))
        geometry.AddCircle(CENTRE, RADIUS, leftdomain=0, rightdomain=1)
        return Mesh(geometry.GenerateMesh(maxh=HEIGHT / 2, curvaturesafety=1.5, grading=0.6), comm=comm)

    def function_space(self, mesh: MeshGeometry, degree: int) -> WithGeometry:
        return VectorFunctionSpace(mesh, "Lagrange", degree) * FunctionSpace(mesh, "Lagrange", degree - 1)

    def residual(self, w: Function, test: Argument, y: Constant) -> Form:
        u, p = split(w)
        v, q = split(test)
        return (y["viscosity"] * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        height = SpatialCoordinate(V.mesh())[1] / HEIGHT
        profile = as_vector([4 * y["inflow"] * height * (1 - height), 0])
        return [DirichletBC(V.sub(0), profile, INLET), DirichletBC(V.sub(0), 0, WALLS + CYLINDER)]

    def goal(self, w: Function, y: Constant) -> dict[str, Form]:
        u, p = split(w)
        # A coefficient is 2 F / (U² D), with the mean inflow U. The force F on the cylinder opposes the reaction.
        scale = -1 / (RADIUS * (2 / 3 * y["inflow"]) ** 2)
        return {
            "drag": mlsc.reaction(u, (scale, 0), CYLINDER),
            "lift": mlsc.reaction(u, (0, scale), CYLINDER),
            "pressure difference": mlsc.at(p, (CENTRE[0] - RADIUS, CENTRE[1]))
            - mlsc.at(p, (CENTRE[0] + RADIUS, CENTRE[1])),
        }
