"""A gear blank from a Gmsh file is quenched in oil; the goal is a thermocouple's curve."""

from pathlib import Path

import numpy as np
from firedrake import Constant, Form, Function, MeshGeometry, SpatialCoordinate, ds, dx, exp, grad, inner
from firedrake.functionspaceimpl import WithGeometry
from irksome import Dt
from mpi4py.MPI import Comm
from scipy import stats
from ufl import Argument
from ufl.core.expr import Expr

import mlsc_firedrake as mlsc

CAPACITY = 7850 * 650  # J/(m³ K)
OIL = 60  # °C
CONVECTION = 400  # W/(m² K)
BOILING_AT = 520  # °C
BOILING_WIDTH = 180  # K
THERMOCOUPLE = (0.034, 0.010)  # m: in the hub


class Quench(mlsc.Transient):
    """The part is round, so each integral over its section has the weight r. The goal is in °C."""

    times = np.linspace(0, 240, 17)  # s
    default_tolerance = 2.0
    distribution = {
        "furnace": stats.norm(850, 10),  # °C
        "conductivity": stats.uniform(24, 8),  # W/(m K)
        "boiling": stats.lognorm(0.25, scale=1500),  # W/(m² K), at its peak
    }

    def __init__(self) -> None:
        self.part = mlsc.MeshFile(Path(__file__).with_name("quench.msh"))

    def mesh(self, comm: Comm) -> MeshGeometry:
        return self.part.mesh(comm)

    def initial_value(self, V: WithGeometry, y: Constant) -> Expr:
        return y["furnace"]

    def residual(self, u: Function, v: Argument, y: Constant, t: Constant) -> Form:  # type: ignore[override]
        r = SpatialCoordinate(u.ufl_function_space().mesh())[0]
        film = CONVECTION + y["boiling"] * exp(-(((u - BOILING_AT) / BOILING_WIDTH) ** 2))
        inside = CAPACITY * Dt(u) * v + y["conductivity"] * inner(grad(u), grad(v))
        return inside * r * dx + film * (u - OIL) * v * r * ds(self.part["wetted"])

    def goal(self, u: Function, y: Constant, t: Constant) -> dict[str, Form]:  # type: ignore[override]
        return {"thermocouple": mlsc.at(u, THERMOCOUPLE)}
