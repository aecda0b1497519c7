"""Cases built to make an adaptive method silently wrong."""

import math
from typing import Any

import chaospy as cp
import numpy as np
from firedrake import (
    BoxMesh,
    DirichletBC,
    Function,
    FunctionSpace,
    RectangleMesh,
    RelabeledMesh,
    SpatialCoordinate,
    Submesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    atan2,
    conditional,
    cos,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
)

from .base import Case, Square, decades, integral, position

# -Lap u = 1 on the unit square, by its sine series.
ODD = np.arange(1, 4001, 2)
TORSION = float(1 / 12 - 16 / math.pi**5 * np.sum(np.tanh(ODD * math.pi / 2) / ODD.astype(float) ** 5))
L_SHAPE = 0.2140750232  # the example of MooAFEM


def poisson(u: Any, v: Any, source: Any) -> Any:
    return inner(grad(u), grad(v)) * dx - source * v * dx


class LShape(Square):
    """A re-entrant corner, where an estimate on one mesh sees only part of the error."""

    distribution = cp.Gamma(8, scale=1 / 7)  # the mean of 1 / y is 1

    def mesh(self, comm: Any) -> Any:
        square = RectangleMesh(2, 2, 1, 1, originX=-1, originY=-1, diagonal="crossed", comm=comm)
        x = SpatialCoordinate(square)
        kept = Function(FunctionSpace(square, "DG", 0)).interpolate(
            conditional(x[0] > 0, conditional(x[1] < 0, 0, 1), 1)
        )
        return Submesh(RelabeledMesh(square, [kept], [1]), 2, 1)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return y[0] * inner(grad(u), grad(v)) * dx - v * dx


class LPrism(LShape):
    """The L-shape times an insulated unit interval: a singular edge in 3D, with the same integral."""

    def mesh(self, comm: Any) -> Any:
        box = BoxMesh(2, 2, 1, 2, 2, 1, comm=comm)
        x, kept = SpatialCoordinate(box), Function(FunctionSpace(box, "DG", 0))
        kept.interpolate(conditional(x[0] > 1, conditional(x[1] < 1, 0, 1), 1))
        return Submesh(RelabeledMesh(box, [kept], [1]), 3, 1)

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, (1, 2, 3, 4, 7))]  # Submesh marks the faces of the cut 7


class Interface(Square):
    """Two materials meet at an uncertain place, so on any fixed mesh the goal is a staircase in y."""

    distribution = cp.Uniform(0.3, 0.6)

    def mesh(self, comm: Any) -> Any:
        return UnitIntervalMesh(4, comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return conditional(position(u)[0] < y[0], 1, 10) * u.dx(0) * v.dx(0) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]


INTERFACE = integral(lambda a: (a - a * a / 2 + (1 - a) ** 2 / 20) / (a + (1 - a) / 10), 0.3, 0.6) / 0.3


class Checkerboard(Square):
    """Quadrants of conductivity 1 and R, with u = r^g times a sine in each, where R = cot(pi g / 4)^2.

    At g = 1/4 one degree more removes only a quarter of the error. The goal is the energy.
    """

    distribution = cp.Uniform(1, 2)
    g = 0.25

    def mesh(self, comm: Any) -> Any:
        return RectangleMesh(2, 2, 1, 1, originX=-1, originY=-1, diagonal="crossed", comm=comm)

    def conductivity(self, x: Any) -> Any:
        return conditional(x[0] * x[1] > 0, math.tan(math.pi * self.g / 4) ** -2, 1)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return self.conductivity(position(u)) * inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        x, g = position(V), self.g
        side = conditional(x[1] >= 0, 1, -1)
        angle = atan2(abs(x[1]), side * x[0])
        shape = conditional(
            angle < pi / 2,
            math.sin(math.pi * g / 4) * cos(g * (angle - pi / 4)),
            -math.cos(math.pi * g / 4) * sin(g * (angle - 3 * pi / 4)),
        )
        return [DirichletBC(V, y[0] * side * inner(x, x) ** (g / 2) * shape, "on_boundary")]

    def goal(self, u: Any, y: Any) -> Any:
        return self.conductivity(position(u)) * inner(grad(u), grad(u)) * dx


def checkerboard_mean(g: float = Checkerboard.g) -> float:
    """In each quadrant, conductivity times |grad u|^2 is (g cos(pi g / 4))^2 r^(2g - 2)."""
    return 7 / 3 * 4 * g * math.cos(math.pi * g / 4) ** 2 * integral(lambda t: math.cos(t) ** (-2 * g), 0, math.pi / 4)


class Needle(Square):
    """A unit source of width 0.002 at an uncertain place, which the first mesh's quadrature misses."""

    distribution = cp.Uniform(0.3, 0.6)
    width = 0.002

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        x = position(u)
        bump = exp(-((x[0] - y[0]) ** 2 + (x[1] - 0.37) ** 2) / (2 * self.width**2))
        return poisson(u, v, bump / (2 * pi * self.width**2))

    def goal(self, u: Any, y: Any) -> Any:
        x = position(u)
        return 2 * pi**2 * sin(pi * x[0]) * sin(pi * x[1]) * u * dx


NEEDLE = (
    math.exp(-((math.pi * Needle.width) ** 2))
    * math.sin(0.37 * math.pi)
    * integral(lambda y: math.sin(math.pi * y), 0.3, 0.6)
    / 0.3
)


class Clipped(Square):
    """A source that jumps along a line which no mesh follows."""

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return poisson(u, v, conditional(position(u)[0] < 0.49, exp(y[0]), 0))

    goal = Needle.goal


class Wavy(Square):
    """Dirichlet data that the first mesh cannot interpolate: u = sin(k x1) exp(-k x2)."""

    distribution = cp.Uniform(10, 14)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        x = position(V)
        return [DirichletBC(V, sin(y[0] * x[0]) * exp(-y[0] * x[1]), "on_boundary")]


class Odd(Square):
    """u = y sin(8 pi x) is odd on every cell of the first mesh, so every other degree adds nothing."""

    def mesh(self, comm: Any) -> Any:
        return UnitIntervalMesh(4, comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return poisson(u, v, y[0] * 64 * pi**2 * sin(8 * pi * position(u)[0]))

    def goal(self, u: Any, y: Any) -> Any:
        return u**2 * dx


class Hidden(Square):
    """The source y1² y2² vanishes on the axes, where a sparse grid looks first."""

    distribution = cp.Iid(cp.Uniform(-1, 1), 3)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return poisson(u, v, y[0] + 9 * y[1] ** 2 * y[2] ** 2)


class Kink(Square):
    """The goal has a kink in y."""

    distribution = cp.Uniform(-1, 1)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return poisson(u, v, abs(y[0] - 0.3))


class Cancelling(Square):
    """Waves on a symmetric first mesh, where the signed indicators of the linear part of the goal cancel."""

    def mesh(self, comm: Any) -> Any:
        return UnitSquareMesh(2, 2, diagonal="crossed", comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        x = position(u)
        return poisson(u, v, 45 * pi**2 * (1 + y[0]) * sin(6 * pi * x[0]) * sin(3 * pi * x[1]))

    def goal(self, u: Any, y: Any) -> Any:
        return (u + u**2) * dx


class ThinLayers(Square):
    """Layers of width sqrt(y1 / y2) < 0.001. A mesh that misses them makes the goal linear in y1."""

    distribution = cp.J(cp.Uniform(1e-7, 1e-6), cp.Uniform(1, 2), cp.Normal(1, 0.1))

    def mesh(self, comm: Any) -> Any:
        return UnitIntervalMesh(4, comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return (y[0] * u.dx(0) * v.dx(0) + y[1] * u * v - y[2] * v) * dx


THIN_LAYERS = math.log(2) - 2 * (2 - math.sqrt(2)) * integral(math.sqrt, 1e-7, 1e-6) / 9e-7


class Skin(Square):
    """The same trap in 2D: a layer of width sqrt(y) along one side."""

    distribution = cp.Uniform(1e-5, 1e-4)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return (y[0] * inner(grad(u), grad(v)) + u * v - v) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, 1)]


TRAPS = [
    Case("l-shape", "re-entrant corner", LShape, L_SHAPE, (1e-2, 1e-3, 1e-4, 1e-5)),
    Case("l-prism", "3D, singular edge", LPrism, L_SHAPE, (1e-2, 3e-3, 1e-3, 3e-4)),
    Case("interface", "moving unfitted jump", Interface, INTERFACE, decades(2)),
    Case("checkerboard", "singularity r^(1/4)", Checkerboard, checkerboard_mean(), decades(1)),
    Case("needle", "narrow moving source", Needle, NEEDLE, decades(2)),
    Case(
        "clipped",
        "unfitted jump",
        Clipped,
        (math.e - 1) * (1 - math.cos(0.49 * math.pi)) * 2 / math.pi**2,
        (1e-2, 3e-3, 1e-3, 3e-4),
    ),
    Case(
        "wavy",
        "oscillating Dirichlet data",
        Wavy,
        integral(lambda k: (1 - math.cos(k)) * -math.expm1(-k) / k**2, 10, 14) / 4,
        decades(4),
    ),
    Case("odd", "1D parity", Odd, 1 / 6, decades(3, 2)),
    Case("hidden", "surpluses vanish on the axes", Hidden, TORSION, decades(5)),
    Case("kink", "kink in y", Kink, 0.545 * TORSION, (1e-3, 1e-4, 3e-5, 1e-5)),
    Case("cancelling", "signed indicators cancel", Cancelling, 7 / 12, decades(2)),
    Case("thin-layers", "coarse mesh blind to a parameter", ThinLayers, THIN_LAYERS, decades(5)),
    Case("skin", "the same in 2D", Skin, 1 - integral(math.sqrt, 1e-5, 1e-4) / 9e-5, decades(2)),
]
