"""A plate with two holes whose eight corners are uncertain (Lang, Scheichl and Silvester, 2019, section 3.2)."""

from dataclasses import replace

import chaospy as cp
from firedrake import (
    Constant,
    DirichletBC,
    Form,
    Function,
    FunctionSpace,
    MeshGeometry,
    RelabeledMesh,
    SpatialCoordinate,
    SquareMesh,
    Submesh,
    as_vector,
    conditional,
    dx,
    grad,
    inner,
    max_value,
)
from firedrake.functionspaceimpl import WithGeometry
from mpi4py.MPI import Comm
from ufl import Argument
from ufl.core.expr import Expr

import mlsc_firedrake as mlsc
from mlsc_firedrake.settings import APriori, preset

HOLES = [(1, 2, 1, 3), (4, 5, 1, 5)]  # left, right, bottom, top
SCALES = [5] * 8 + [10] * 4 + [20] * 4  # a corner's coordinate moves by its parameter over this
PAPER = preset("paper")


def ramp(x: Expr, before: float, at: float, after: float) -> Expr:
    """Return the hat function that is 1 at ``at``, and 0 outside ``before`` and ``after``."""
    return max_value(0, conditional(x < at, (x - before) / (at - before), (after - x) / (after - at)))


class TwoHole(mlsc.Problem):
    """Poisson's equation on a square with two randomly shaped holes; 16 parameters."""

    distribution = cp.Iid(cp.Uniform(-1, 1), 16)
    parameter_names = [f"P{corner}.{axis}" for corner in range(1, 9) for axis in ("x1", "x2")]
    default_tolerance = 1e-3
    presets = {
        "paper": replace(
            PAPER,
            spatial=replace(PAPER.spatial, first_refinements=2),  # 1920 triangles
            budget=APriori(K=2, C_X=1, C_Y=0.1, s=1, mu=3.4),
        )
    }

    def mesh(self, comm: Comm) -> MeshGeometry:
        square = SquareMesh(6, 6, 6, diagonal="crossed", comm=comm)
        x1, x2 = SpatialCoordinate(square)
        in_hole = sum(
            conditional(abs(2 * x1 - left - right) < right - left, 1, 0)
            * conditional(abs(2 * x2 - bottom - top) < top - bottom, 1, 0)
            for left, right, bottom, top in HOLES
        )
        plate = Function(FunctionSpace(square, "DG", 0)).interpolate(1 - in_hole)
        return Submesh(RelabeledMesh(square, [plate], [1]), 2, 1)

    def deformation(self, x: Expr, y: Constant) -> Expr:
        """Move each corner, which drags its surroundings along. The holes' sides stay straight."""
        moved = x
        for hole, (left, right, bottom, top) in enumerate(HOLES):
            west = ramp(x[0], left - 1, left, right)
            east = ramp(x[0], left, right, right + 1)
            south = ramp(x[1], bottom - 1, bottom, top)
            north = ramp(x[1], bottom, top, top + 1)
            for corner, weight in enumerate([west * south, east * south, east * north, west * north]):
                n = 8 * hole + 2 * corner
                moved = moved + weight * as_vector([y[n] / SCALES[n], y[n + 1] / SCALES[n + 1]])
        return moved

    def residual(self, u: Function, v: Argument, y: Constant) -> Form:
        return inner(grad(u), grad(v)) * dx - v * dx

    def boundary_conditions(self, V: WithGeometry, y: Constant) -> list[DirichletBC]:
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u: Function, y: Constant) -> Form:
        return u**2 * dx
