"""Darcy flow through a lognormal permeability from a Karhunen-Loève expansion; --set terms=N."""

from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Function,
    MeshGeometry,
    SpatialCoordinate,
    UnitSquareMesh,
    dx,
    exp,
    grad,
    inner,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument
from ufl.core.expr import Expr

import mlsc_firedrake as mlsc


class Darcy(mlsc.Problem):
    """A unit pressure drop drives the flow from left to right. The goal is the flow rate."""

    default_tolerance = 1e-3

    def __init__(self, terms: int = 8, correlation_length: float = 1.0, deviation: float = 0.5) -> None:
        self.expansion = mlsc.KarhunenLoeve(
            terms, box=[(0, 1), (0, 1)], correlation_length=correlation_length, deviation=deviation
        )
        self.distribution = self.expansion.distribution

    def mesh(self, comm: Comm) -> MeshGeometry:
        return UnitSquareMesh(4, 4, comm=comm)

    def flux(self, u: Function, y: Constant) -> Expr:
        return -exp(self.expansion.field(SpatialCoordinate(u.ufl_function_space().mesh()), y)) * grad(u)

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        return -inner(self.flux(u, y), grad(v)) * dx

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]

    def goal(self, u: Function, y: Constant) -> Form:
        return self.flux(u, y)[0] * dx  # the same flow crosses every vertical line
