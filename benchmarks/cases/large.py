"""Two 3D problems of real size."""

from typing import Any

import chaospy as cp
import firedrake as fd
from firedrake import cos, div, dx, grad, inner, pi, sym

import mlsc_firedrake as mlsc


class Block(mlsc.Problem):
    """An elastic beam of 4 × 1 × 1 that sags under its weight. It is singular along the edges of its clamped end."""

    distribution = {"along": cp.Uniform(-1, 1), "across": cp.Uniform(-1, 1), "poisson": cp.Uniform(0.2, 0.4)}
    mean = 0.404341  # ± 5e-6, by NGSolve at high degrees on geometrically graded meshes

    def mesh(self, comm: Any) -> Any:
        return fd.BoxMesh(8, 2, 2, 4, 1, 1, comm=comm)

    def function_space(self, mesh: Any, degree: int) -> Any:
        return fd.VectorFunctionSpace(mesh, "Lagrange", degree)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        along, _, up = fd.SpatialCoordinate(u.ufl_function_space().mesh())
        twice_shear = 1000 * fd.exp(0.3 * y[0] * cos(pi * along / 4) + 0.2 * y[1] * cos(pi * up)) / (1 + y[2])
        return (twice_shear * (inner(sym(grad(u)), grad(v)) + y[2] / (1 - 2 * y[2]) * div(u) * div(v)) + v[2]) * dx

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return [fd.DirichletBC(V, 0, 1)]

    def goal(self, u: Any, y: Any) -> Any:
        return -u[2] * fd.ds(2)


class FineCube(mlsc.Problem):
    """Diffusion in a cube whose first mesh has 6 cells³ tetrahedra."""

    distribution = cp.Iid(cp.Uniform(-1, 1), 3)
    mean = 0.020488  # ± 4e-6, from a run of this package on a coarse first mesh

    def __init__(self, cells: int = 20) -> None:
        self.cells = cells

    def mesh(self, comm: Any) -> Any:
        return fd.UnitCubeMesh(self.cells, self.cells, self.cells, comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        x = fd.SpatialCoordinate(u.ufl_function_space().mesh())
        conductivity = 1 + sum((3 - n) / 10 * y[n] * cos(pi * x[n]) for n in range(3))
        return (conductivity * inner(grad(u), grad(v)) - v) * dx

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return [fd.DirichletBC(V, 0, "on_boundary")]

    def goal(self, u: Any, y: Any) -> Any:
        return u * dx
