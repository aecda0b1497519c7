"""One case for each kind of form, space, datum and law. Every mean is a closed form or a plain integral of one."""

import math
from pathlib import Path
from typing import Any

import chaospy as cp
import numpy as np
from firedrake import (
    DirichletBC,
    FacetNormal,
    FunctionSpace,
    Identity,
    Mesh,
    UnitCubeMesh,
    UnitIntervalMesh,
    VectorFunctionSpace,
    as_vector,
    cos,
    div,
    dot,
    ds,
    dx,
    exp,
    grad,
    inner,
    ln,
    pi,
    sin,
    split,
    sym,
)
from scipy import stats

import mlsc_firedrake as mlsc

from .base import Case, Square, decades, integral, position


class Rod(Square):
    """-(exp(y x) u')' = 0 from u = 0 to u = 1, so u = (1 - exp(-y x)) / (1 - exp(-y))."""

    distribution = cp.Normal(8, 2)

    def mesh(self, comm: Any) -> Any:
        return UnitIntervalMesh(2, comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return exp(y[0] * position(u)[0]) * u.dx(0) * v.dx(0) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]


def rod_mean() -> float:
    return integral(lambda y: stats.norm.pdf(y, 8, 2) * (-1 / math.expm1(-y) - 1 / y), -9, 26)


class Layer(Square):
    """-u'' + y u' = 0 along x1, with a boundary layer of width 1 / y."""

    distribution = cp.Uniform(40, 100)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return inner(grad(u), grad(v)) * dx + y[0] * u.dx(0) * v * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]

    def goal(self, u: Any, y: Any) -> Any:
        return u**2 * dx


class Kirchhoff(Square):
    """-div(exp(u) grad u) = 0, so that exp(u) is harmonic; the goal is nonlinear too."""

    distribution = cp.Beta(2, 3, 0.5, 2)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return exp(u) * inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        x = position(V)
        return [DirichletBC(V, ln(1 + y[0] * sin(pi * x[0]) * exp(pi * (x[1] - 1))), "on_boundary")]

    def goal(self, u: Any, y: Any) -> Any:
        return exp(2 * u) * dx


KIRCHHOFF = 1 + 2 * 1.1 * 2 * -math.expm1(-math.pi) / math.pi**2 + 1.3 * -math.expm1(-2 * math.pi) / (4 * math.pi)


class Elastic(Square):
    """A manufactured displacement (1, y[1]) sin(pi x1) sin(pi x2) / y[0] in a body of lognormal stiffness."""

    distribution = cp.J(cp.LogNormal(0, 0.3), cp.Uniform(0, 2))

    def function_space(self, mesh: Any, degree: int) -> Any:
        return VectorFunctionSpace(mesh, "Lagrange", degree)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        def stress(w: Any) -> Any:
            return 2 * sym(grad(w)) + 10 * div(w) * Identity(2)

        x = position(u)
        shape = as_vector([1, y[1]]) * sin(pi * x[0]) * sin(pi * x[1])
        return y[0] * inner(stress(u), grad(v)) * dx + inner(div(stress(shape)), v) * dx

    def goal(self, u: Any, y: Any) -> Any:
        return inner(u, u) * dx


class Stokes(Square):
    """Taylor-Hood elements. The flow exp(k x1) (cos k x2, -sin k x2) is harmonic, and leaves on the right."""

    distribution = cp.J(cp.Uniform(2, 4), cp.Gamma(6, scale=0.25))

    def function_space(self, mesh: Any, degree: int) -> Any:
        return VectorFunctionSpace(mesh, "Lagrange", degree) * FunctionSpace(mesh, "Lagrange", degree - 1)

    def flow(self, x: Any, y: Any) -> Any:
        return exp(y[0] * (x[0] - 1)) * as_vector([cos(y[0] * x[1]), -sin(y[0] * x[1])])

    def residual(self, w: Any, test: Any, y: Any) -> Any:
        (u, p), (v, q) = split(w), split(test)
        traction = y[1] * self.flow(position(w), y).dx(0)
        return (y[1] * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx - inner(traction, v) * ds(2)

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V.sub(0), self.flow(position(V), y), (1, 3, 4))]

    def goal(self, w: Any, y: Any) -> Any:
        u, p = split(w)
        return (inner(u, u) + p) * dx


class MixedPoisson(Square):
    """Raviart-Thomas elements, with the harmonic solution exp(k x1) sin(k x2) given weakly on the boundary."""

    distribution = cp.Uniform(2, 5)

    def function_space(self, mesh: Any, degree: int) -> Any:
        return FunctionSpace(mesh, "RT", degree) * FunctionSpace(mesh, "DG", degree - 1)

    def residual(self, w: Any, test: Any, y: Any) -> Any:
        (sigma, u), (tau, v), x = split(w), split(test), position(w)
        data = exp(y[0] * (x[0] - 1)) * sin(y[0] * x[1])
        normal = FacetNormal(w.ufl_function_space().mesh())
        return (dot(sigma, tau) + div(tau) * u + div(sigma) * v) * dx - data * dot(tau, normal) * ds

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return []

    def goal(self, w: Any, y: Any) -> Any:
        sigma, _ = split(w)
        return dot(sigma, sigma) * dx


class Cube(Square):
    """-y[0] Lap u + y[1] u = sin(pi x1) sin(pi x2) sin(pi x3), an eigenfunction."""

    distribution = cp.J(cp.Uniform(0.02, 0.06), cp.Beta(0.5, 0.5))

    def mesh(self, comm: Any) -> Any:
        return UnitCubeMesh(2, 2, 2, comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        source = math.prod(sin(pi * coordinate) for coordinate in position(u))
        return (y[0] * inner(grad(u), grad(v)) + y[1] * u * v - source * v) * dx


def cube_mean() -> float:
    """The mean of 1 / (c + y) under the arcsine law is 1 / sqrt(c (c + 1))."""
    c = 3 * math.pi**2
    return (2 / math.pi) ** 3 * integral(lambda a: 25 / math.sqrt(c * a * (c * a + 1)), 0.02, 0.06)


class Robin(Square):
    """A flux y[0] cos(2 pi x2) enters on the left, and leaves on the right through a Robin coefficient y[1]."""

    distribution = cp.J(cp.Normal(1, 0.5), cp.TruncNormal(0.5, 9, mu=3, sigma=2))

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        inflow = y[0] * (1 + cos(2 * pi * position(u)[1]))
        return inner(grad(u), grad(v)) * dx + y[1] * u * v * ds(2) - inflow * v * ds(1)

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return []

    def goal(self, u: Any, y: Any) -> Any:
        return u**2 * ds(1)


def robin_mean() -> float:
    k, law = 2 * math.pi, stats.truncnorm(-1.25, 3, 3, 2)

    def goal(h: float) -> float:
        wave = (k + h * math.tanh(k)) / (k * (k * math.tanh(k) + h))
        return (1 + 1 / h) ** 2 + wave**2 / 2

    return 1.25 * integral(lambda h: law.pdf(h) * goal(h), 0.5, 9)


class Ellipse(Square):
    """-Lap u = 1 on a Netgen disc stretched to half-axes a and b: the integral is pi a³b³ / 4(a² + b²)."""

    distribution = cp.J(cp.Uniform(0.8, 1.5), cp.Uniform(0.5, 1))

    def mesh(self, comm: Any) -> Any:
        from netgen.geom2d import SplineGeometry

        geometry = SplineGeometry()
        geometry.AddCircle((0, 0), 1)
        return Mesh(geometry.GenerateMesh(maxh=1, curvaturesafety=1), comm=comm)

    def deformation(self, x: Any, y: Any) -> Any:
        return as_vector([y[0] * x[0], y[1] * x[1]])

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return inner(grad(u), grad(v)) * dx - v * dx


def ellipse_mean() -> float:
    def over_b(a: float) -> float:
        return integral(lambda b: math.pi * (a * b) ** 3 / (4 * (a * a + b * b)), 0.5, 1)

    return integral(over_b, 0.8, 1.5) / 0.35


class Sector(Square):
    """The square bent into a half ring of radii 1 and R, with u = ln r / ln R."""

    distribution = cp.Uniform(2, 4)

    def deformation(self, x: Any, y: Any) -> Any:
        return (1 + (y[0] - 1) * x[0]) * as_vector([cos(pi * x[1]), sin(pi * x[1])])

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]


class TwoLayers(mlsc.Problem):
    """A Gmsh file with two materials. The solution is cos(pi x2) times sinh and cosh of pi x1 in each."""

    distribution = cp.LogUniform(-2, 2)

    def mesh(self, comm: Any) -> Any:
        return Mesh(str(Path(__file__).with_name("two_layers.msh")), comm=comm)

    def residual(self, u: Any, v: Any, y: Any) -> Any:
        return inner(grad(u), grad(v)) * dx(1) + y[0] * inner(grad(u), grad(v)) * dx(2)

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, 11), DirichletBC(V, cos(pi * position(V)[1]), 12)]

    def goal(self, u: Any, y: Any) -> Any:
        return {"first layer": u**2 * dx(1), "wall flux": 1000 * u.dx(0) * cos(pi * position(u)[1]) * ds(11)}


def two_layer_means() -> dict[str, float]:
    a, b = 0.4 * math.pi, 0.6 * math.pi

    def amplitude(t: float) -> float:
        return 1 / (math.sinh(a) * math.cosh(b) + math.cosh(a) * math.sinh(b) * math.exp(-t))

    square = (math.sinh(2 * a) / (4 * math.pi) - 0.2) / 2
    return {
        "first layer": square * integral(lambda t: amplitude(t) ** 2, -2, 2) / 4,
        "wall flux": 500 * math.pi * integral(amplitude, -2, 2) / 4,
    }


class Floating(Square):
    """A pure Neumann problem, with a Real multiplier that fixes the mean: u = cos(pi x1) cos(2 pi x2) / y."""

    distribution = cp.Triangle(1, 1.5, 3)

    def function_space(self, mesh: Any, degree: int) -> Any:
        return FunctionSpace(mesh, "Lagrange", degree) * FunctionSpace(mesh, "R", 0)

    def residual(self, w: Any, test: Any, y: Any) -> Any:
        (u, r), (v, s), x = split(w), split(test), position(w)
        source = 5 * pi**2 * cos(pi * x[0]) * cos(2 * pi * x[1])
        return (y[0] * inner(grad(u), grad(v)) + r * v + u * s - source * v) * dx

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return []

    def goal(self, w: Any, y: Any) -> Any:
        return split(w)[0] ** 2 * dx


def _decaying(k: float) -> float:
    return float(-np.expm1(-2 * k) / (2 * k))


FORMS = [
    Case("rod", "1D, normal law", Rod, rod_mean(), decades(4, 2)),
    Case("layer", "convection, boundary layer", Layer, math.log(2.5) / 120, decades(4)),
    Case("kirchhoff", "nonlinear residual and goal, beta law", Kirchhoff, KIRCHHOFF, decades(4)),
    Case("elastic", "vector space, lognormal law", Elastic, math.exp(0.18) * 7 / 12, decades(3)),
    Case("stokes", "Taylor-Hood, gamma law", Stokes, integral(_decaying, 2, 4) / 2, decades(5)),
    Case(
        "mixed-poisson", "Raviart-Thomas", MixedPoisson, integral(lambda k: k * k * _decaying(k), 2, 5) / 3, decades(4)
    ),
    Case("cube", "3D, arcsine law", Cube, cube_mean(), (1e-3, 3e-4, 1e-4, 3e-5)),
    Case("robin", "Neumann and Robin data, boundary goal, truncated law", Robin, robin_mean(), decades(4)),
    Case("ellipse", "Netgen boundary, random axes", Ellipse, ellipse_mean(), decades(4)),
    Case(
        "sector",
        "curved deformation",
        Sector,
        integral(lambda r: math.pi * (r * r / 2 - (r * r - 1) / (4 * math.log(r))), 2, 4) / 2,
        decades(3),
    ),
    Case(
        "two-layers",
        "Gmsh, two named goals, relative tolerance",
        TwoLayers,
        two_layer_means(),
        decades(3),
        relative=True,
    ),
    Case(
        "floating",
        "Real space, triangular law",
        Floating,
        sum(integral(lambda y: stats.triang.pdf(y, 0.25, 1, 2) / (4 * y * y), *ends) for ends in ((1, 1.5), (1.5, 3))),
        decades(3),
    ),
]
