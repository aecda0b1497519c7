"""Problems of real size."""

import math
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


class Cavity(mlsc.Problem):
    """Flow under a sliding lid, on the mesh of Firedrake's demo. The goal is its kinetic energy."""

    distribution = {"reynolds": cp.Uniform(80, 120)}
    mean = 0.03446  # ± 1e-5, by plain Firedrake at degree 3 on graded meshes

    def mesh(self, comm: Any) -> Any:
        return fd.UnitSquareMesh(64, 64, comm=comm)

    def function_space(self, mesh: Any, degree: int) -> Any:
        return fd.VectorFunctionSpace(mesh, "Lagrange", degree) * fd.FunctionSpace(mesh, "Lagrange", degree - 1)

    def residual(self, w: Any, test: Any, y: Any) -> Any:
        (u, p), (v, q) = fd.split(w), fd.split(test)
        return (inner(grad(u), grad(v)) / y[0] + inner(grad(u) * u, v) - p * div(v) + q * div(u)) * dx

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return [fd.DirichletBC(V.sub(0), fd.Constant((1, 0)), 4), fd.DirichletBC(V.sub(0), 0, (1, 2, 3))]

    def goal(self, w: Any, y: Any) -> Any:
        return (w[0] ** 2 + w[1] ** 2) / 2 * dx


class Duct(Cavity):
    """Stokes flow along a cube, driven by a pressure on one end. The goal is the flow rate."""

    distribution = {"viscosity": cp.Uniform(1, 2)}
    mean = 0.03514425373878843 * math.log(2)  # by the sine series of the flow in a square duct

    def __init__(self, cells: int = 4) -> None:
        self.cells = cells

    def mesh(self, comm: Any) -> Any:
        return fd.UnitCubeMesh(self.cells, self.cells, self.cells, comm=comm)

    def residual(self, w: Any, test: Any, y: Any) -> Any:
        (u, p), (v, q) = fd.split(w), fd.split(test)
        return (y[0] * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx - v[0] * fd.ds(1)

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return [fd.DirichletBC(V.sub(0), 0, (3, 4, 5, 6))]

    def goal(self, w: Any, y: Any) -> Any:
        return w[0] * dx


class Sheet(Block):
    """A square metre of steel, 2 mm thick, with clamped edges. By plate theory its centre sinks by 0.00126532 q / D."""

    distribution = {"modulus": cp.Uniform(190e9, 210e9), "pressure": cp.Uniform(5, 15)}
    mean, poisson = 0.00126532 * 10 * 12 * 0.91 / 2e-3**3 * math.log(210 / 190) / 20e9, 0.3

    def mesh(self, comm: Any) -> Any:
        return fd.BoxMesh(4, 4, 1, 1, 1, 2e-3, comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        strains = inner(sym(grad(u)), grad(v)) + self.poisson / (1 - 2 * self.poisson) * div(u) * div(v)
        return y[0] / (1 + self.poisson) * strains * dx + y[1] * v[2] * fd.ds(6)

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return [fd.DirichletBC(V, 0, (1, 2, 3, 4))]

    def goal(self, u: Any, y: Any) -> Any:
        return mlsc.at(-u[2], (0.5, 0.5, 1e-3))


class Rubber(Sheet):
    """A nearly incompressible cube, glued to the floor and pressed from above. The goal is how far its top sinks."""

    distribution = {"modulus": cp.Uniform(1, 2), "pressure": cp.Uniform(0.005, 0.015)}
    mean, poisson = 0.006289, 0.4999  # ± 1e-6, by `benchmarks.peers.fixed_mesh rubber`

    def mesh(self, comm: Any) -> Any:
        return fd.UnitCubeMesh(2, 2, 2, comm=comm)

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return [fd.DirichletBC(V, 0, 5)]

    def goal(self, u: Any, y: Any) -> Any:
        return -u[2] * fd.ds(6)


class Flow3D(Cavity):
    """The potential flow a exp(x) (cos y, -sin y, 0) solves Navier-Stokes at any viscosity. The goal is its square."""

    distribution = {"amplitude": cp.Uniform(1, 2), "viscosity": cp.Uniform(0.1, 0.2)}
    mean = 7 * (math.e**2 - 1) / 6

    def mesh(self, comm: Any) -> Any:
        return fd.UnitCubeMesh(8, 8, 8, comm=comm)

    def residual(self, w: Any, test: Any, y: Any) -> Any:
        (u, p), (v, q) = fd.split(w), fd.split(test)
        return (y[1] * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) + q * div(u)) * dx

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        along, across, _ = fd.SpatialCoordinate(V.mesh())
        velocity = y[0] * fd.exp(along) * fd.as_vector([cos(across), -fd.sin(across), 0])
        return [fd.DirichletBC(V.sub(0), velocity, "on_boundary")]

    def goal(self, w: Any, y: Any) -> Any:
        return (w[0] ** 2 + w[1] ** 2 + w[2] ** 2) * dx


class Channel(Flow3D):
    """Flow enters between two plates with the profile of a sine, and leaves freely. The goal is its square."""

    mean = 2.2784602  # by plain Firedrake in two dimensions, at degree 4 on graded meshes

    def mesh(self, comm: Any) -> Any:
        return fd.BoxMesh(14, 6, 6, 2, 1, 1, comm=comm)

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        inflow = fd.as_vector([y[0] * fd.sin(pi * fd.SpatialCoordinate(V.mesh())[2]), 0, 0])
        slip = fd.DirichletBC(V.sub(0).sub(1), 0, (3, 4))
        return [fd.DirichletBC(V.sub(0), inflow, 1), slip, fd.DirichletBC(V.sub(0), 0, (5, 6))]


class SquareChannel(Channel):
    """The same with four walls, and a parabolic profile that is far from the developed one in the corners."""

    mean = math.nan  # not known

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        _, across, up = fd.SpatialCoordinate(V.mesh())
        inflow = fd.as_vector([16 * y[0] * across * (1 - across) * up * (1 - up), 0, 0])
        return [fd.DirichletBC(V.sub(0), inflow, 1), fd.DirichletBC(V.sub(0), 0, (3, 4, 5, 6))]
