"""A 3D bracket from a Gmsh file, with a Matérn modulus and a correlated load; the goal is a sensor's deflection."""

import math
from pathlib import Path

import chaospy as cp
from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Function,
    Identity,
    MeshGeometry,
    SpatialCoordinate,
    VectorFunctionSpace,
    div,
    ds,
    dx,
    exp,
    grad,
    inner,
    sym,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument
from ufl.classes import Expr

import mlsc_firedrake as mlsc

MODULUS = 70_000  # N/mm², of cast aluminium
POISSON = 0.33
HOLE_AREA = 2 * math.pi * 10 * 10  # mm²
SENSOR = (90, 20, 10)  # mm: the middle of the tip's upper edge


class Bracket(mlsc.Problem):
    """The bracket is fixed to a wall, and a pin in its hole pulls down and outwards. The goal is in millimetres."""

    default_tolerance = 3.9e-3  # 1%

    def __init__(self, terms: int = 12) -> None:
        self.part = mlsc.MeshFile(Path(__file__).with_name("bracket.msh"))
        self.casting = mlsc.KarhunenLoeve(
            terms,
            box=[(0, 90), (0, 40), (0, 45)],
            correlation_length=60,
            deviation=0.1,
            covariance="matern",
            smoothness=1.5,
        )
        load = cp.MvNormal([1000, 500], [[150**2, 0.6 * 150 * 200], [0.6 * 150 * 200, 200**2]])  # N: down, outwards
        self.distribution = {"load": load, "modulus": self.casting.distribution}

    def mesh(self, comm: Comm) -> MeshGeometry:
        return self.part.mesh(comm)

    def function_space(self, mesh: MeshGeometry, degree: int) -> WithGeometry:
        return VectorFunctionSpace(mesh, "Lagrange", degree)

    def stress(self, u: Function, y: Constant) -> Expr:
        modulus = MODULUS * exp(self.casting.field(SpatialCoordinate(u.ufl_function_space().mesh()), y["modulus"]))
        return modulus / (1 + POISSON) * (sym(grad(u)) + POISSON / (1 - 2 * POISSON) * div(u) * Identity(3))

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        down, outwards = y["load"]
        pull = (outwards * v[0] - down * v[2]) / HOLE_AREA
        return inner(self.stress(u, y), sym(grad(v))) * dx - pull * ds(self.part["hole"])

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 0, self.part["wall"])]

    def goal(self, u: Function, y: Constant) -> Form:
        return mlsc.at(-u[2], SENSOR)
