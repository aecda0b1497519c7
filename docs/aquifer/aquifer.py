"""The flow from a lake into a river, in m³/day, through ground that is known from a raster."""

from pathlib import Path

import firedrake as fd
import numpy as np
from scipy import stats

import mlsc_firedrake as mlsc

HERE = Path(__file__).parent


class Aquifer(mlsc.Problem):
    distribution = {"clay": stats.uniform(0.5, 1), "lake level": stats.norm(3, 0.4)}

    def __init__(self):
        self.part = mlsc.MeshFile(HERE / "aquifer.msh")
        self.pixels = np.loadtxt(HERE / "transmissivity.csv", delimiter=",")[::-1]

    def mesh(self, comm):
        return self.part.mesh(comm)

    def transmissivity(self, mesh, y):
        """The raster at the centre of each cell. Values below 40 are clay, and uncertain."""
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        columns, rows = (centres.dat.data_ro // 50).astype(int).T
        measured = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        measured.dat.data[:] = self.pixels[rows.clip(0, 3), columns.clip(0, 7)]
        return measured * fd.conditional(measured < 40, y["clay"], 1)

    def residual(self, u, v, y):
        return self.transmissivity(u.ufl_function_space().mesh(), y) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V, y["lake level"], self.part["lake"]), fd.DirichletBC(V, 0, self.part["river"])]

    def goal(self, u, y):
        return self.residual(u, u / y["lake level"], y)
