"""The bracket's first three natural frequencies, with a Matérn modulus and an uncertain density."""

from pathlib import Path

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Identity,
    MeshGeometry,
    SpatialCoordinate,
    VectorFunctionSpace,
    div,
    dx,
    exp,
    grad,
    inner,
    sym,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from numpy.typing import NDArray
from scipy import stats
from ufl import Argument

import mlsc_firedrake as mlsc

MODULUS = 70_000  # N/mm², of cast aluminium
POISSON = 0.33
DENSITY = 2.7e-9  # t/mm³


class BracketModes(mlsc.Eigenproblem):
    """The bracket is fixed to a wall. The goal is in hertz."""

    default_tolerance = 50.0  # 1% of the third

    def __init__(self, count: int = 3, terms: int = 4) -> None:
        self.count = count
        self.part = mlsc.MeshFile(Path(__file__).with_name("bracket.msh"))
        self.casting = mlsc.KarhunenLoeve(
            terms,
            box=[(0, 90), (0, 40), (0, 45)],
            correlation_length=60,
            deviation=0.1,
            covariance="matern",
            smoothness=1.5,
        )
        self.distribution = {"density": stats.norm(DENSITY, 0.02 * DENSITY), "modulus": self.casting.distribution}

    def mesh(self, comm: Comm) -> MeshGeometry:
        return self.part.mesh(comm)

    def function_space(self, mesh: MeshGeometry, degree: int) -> WithGeometry:
        return VectorFunctionSpace(mesh, "Lagrange", degree)

    def stiffness(self, u: Argument, v: Argument, y: Constant) -> Form:
        modulus = MODULUS * exp(self.casting.field(SpatialCoordinate(u.ufl_function_space().mesh()), y["modulus"]))
        stress = modulus / (1 + POISSON) * (sym(grad(u)) + POISSON / (1 - 2 * POISSON) * div(u) * Identity(3))
        return inner(stress, sym(grad(v))) * dx

    def mass(self, u: Argument, v: Argument, y: Constant) -> Form:
        return y["density"] * inner(u, v) * dx

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 0, self.part["wall"])]

    def derived_goals(self, eigenvalues: NDArray[np.float64], y: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        return {"frequency": np.sqrt(eigenvalues) / (2 * np.pi)}
