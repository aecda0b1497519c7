"""Random problems with closed forms, each member written in one of the ways that users have.

As in ``families``, a member's numbers are one Constant, so that a family compiles few kernels.
"""

import itertools
import math
import tempfile
from pathlib import Path

import chaospy as cp
import firedrake as fd
import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, conditional, cos, ds, dx, exp, grad, inner, pi, sin
from scipy import special, stats
from scipy.integrate import quad

import mlsc_firedrake as mlsc

from .base import position
from .families import Family, _area

SPACES = {"DG0": ("DG", 0), "CG1": ("CG", 1), "CG2": ("CG", 2), "DG1": ("DG", 1)}


def held(way, expression, mesh):
    """The data as a formula, or in a Function: by interpolation, by projection, or at quadrature points."""
    if way == "formula":
        return expression
    if way == "projected":
        return Function(FunctionSpace(mesh, "DG", 0)).project(
            expression, form_compiler_parameters={"quadrature_degree": 2}
        )
    return Function(FunctionSpace(mesh, *SPACES.get(way, ("Quadrature", 4)))).interpolate(expression)


class Written(Family):
    ways = ("formula",)

    def __init__(self, seed):
        self.way = self.ways[seed % len(self.ways)]
        super().__init__(seed)


class Smooth(Written):
    """a coefficient, a load and boundary values, as formulas or in Functions of several spaces"""

    ways = (*SPACES, "projected", "quadrature", "formula")
    dimension, gauss_points, decades = 2, (30, 2), (-6, -2)

    def draw(self):
        return [self.between(1, 9), self.between(1, 9), self.between(-3, 3), self.between(0.1, 0.8)]

    def solution(self, V):
        x = position(V)
        return sin(self.c[0] * x[0]) * cos(self.c[1] * x[1]) + x[0]

    def residual(self, u, v, y):
        mesh, a = u.ufl_function_space().mesh(), exp(self.c[2] * position(u)[0] * position(u)[1])
        load = held(self.way, -fd.div(a * grad(self.solution(u))), mesh)
        return (held(self.way, a, mesh) * inner(grad(u), grad(v)) - load * v / (1 + self.c[3] * y[0])) * dx

    def boundary_conditions(self, V, y):
        values = held("CG1" if self.way == "quadrature" else self.way, self.solution(V), V.mesh())
        return [DirichletBC(V, values / (1 + self.c[3] * y[0]), "on_boundary")]

    def value(self, c, y):
        return ((1 - math.cos(c[0])) * math.sin(c[1]) / (c[0] * c[1]) + 0.5) / (1 + c[3] * y[0])


class Strata(Written):
    """2D, a layer that no mesh follows, across the flow or along it, in a Function or from NumPy"""

    ways = ("DG0", "NumPy", "CG1", "formula")
    dimension, gauss_points, decades = 2, (30, 2), (-1.9, -1.2)

    def draw(self):
        return [
            self.between(0.3, 0.7),
            self.power(-1.2, -0.7),
            self.power(-1.5, 1.5),
            self.between(0.1, 0.8),
            self.random.integers(2),
        ]

    def layer(self, mesh):
        c, x = self.c, fd.SpatialCoordinate(mesh)
        if self.way != "NumPy":
            return held(self.way, conditional(abs(c[4] * x[1] + (1 - c[4]) * x[0] - c[0]) < c[1], 1, 0), mesh)
        inside, (centre, radius, *_, axis) = Function(FunctionSpace(mesh, "DG", 0)), self.numbers
        points = Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x).dat.data_ro
        inside.dat.data[:] = np.abs(points[:, axis] - centre) < radius
        return inside

    def residual(self, u, v, y):
        inside = self.layer(u.ufl_function_space().mesh())
        return (1 + inside * (self.c[2] * (1 + self.c[3] * y[0]) - 1)) * inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 1, 1), DirichletBC(V, 0, 2)]

    def goal(self, u, y):
        return self.residual(u, u, y)

    def value(self, c, y):
        k, width = c[2] * (1 + c[3] * y[0]), 2 * c[1]
        return 1 + width * (k - 1) if c[4] else 1 / (1 + width * (1 / k - 1))


class Raster(Strata):
    """2D, lognormal pixels on a mesh of their own"""

    ways = ("quadrilaterals", "triangles")
    decades = (-2.2, -1.3)

    def draw(self):
        self.columns, self.rows = (
            self.random.normal(0, self.between(0.2, 0.8), self.random.integers(3, 14)) for _ in "xy"
        )
        survey = fd.UnitSquareMesh(
            len(self.columns), len(self.rows), quadrilateral=self.way == "quadrilaterals", comm=fd.COMM_SELF
        )
        x, y = Function(fd.VectorFunctionSpace(survey, "DG", 0)).interpolate(fd.SpatialCoordinate(survey)).dat.data_ro.T
        self.raster = Function(FunctionSpace(survey, "DG", 0))
        self.raster.dat.data[:] = (
            self.columns[(x * len(self.columns)).astype(int)] + self.rows[(y * len(self.rows)).astype(int)]
        )
        return [self.between(0.1, 0.5)]

    def residual(self, u, v, y):
        logarithm = held("DG0", self.raster, u.ufl_function_space().mesh())
        return exp((1 + self.c[0] * y[0]) * logarithm) * inner(grad(u), grad(v)) * dx

    def goal(self, u, y):
        return self.residual(u, 1 - position(u)[0], y)

    def value(self, c, y):
        power = (1 + c[0] * y[0])[..., None]
        return np.exp(power * self.rows).mean(axis=-1) / np.exp(-power * self.columns).mean(axis=-1)


class HeldJump(Written):
    """a moving interface, copied with y into a Function"""

    ways = ("DG0", "CG1")
    decades = (-3, -1.5)

    def draw(self):
        return [self.between(0.3, 0.7), self.power(-2, -0.8), self.power(-1.5, 1.5)]

    def residual(self, u, v, y):
        c, mesh = self.c, u.ufl_function_space().mesh()
        return (
            held(self.way, conditional(position(u)[0] < c[0] + c[1] * y[0], 1, c[2]), mesh) * u.dx(0) * v.dx(0) - v
        ) * dx

    def value(self, c, y):
        place = c[0] + c[1] * y[0]
        return _area(*((place**n + (1 - place**n) / c[2]) / n for n in (1, 2, 3)))


class Moving(Written):
    """a random length, with a load in a Function, a measured size, or y copied into the map"""

    ways = ("CG1", "DG0", "Constant", "number", "map")
    gauss_points, decades = (40, 2), (-6, -2)

    def draw(self):
        return [self.between(0.1, 0.6), self.between(0.5, 3)]

    def deformation(self, x, y):
        moved = (1 + self.c[0] * y[0]) * x
        if self.way != "map":
            return moved
        return Function(fd.VectorFunctionSpace(ufl.domain.extract_unique_domain(x), "CG", 1)).interpolate(moved)

    def residual(self, u, v, y):
        load = held(
            self.way if self.way in SPACES else "formula",
            exp(self.c[1] * position(u)[0]),
            u.ufl_function_space().mesh(),
        )
        return (u.dx(0) * v.dx(0) - load * v) * dx

    def goal(self, u, y):
        size = fd.assemble(1 * dx(domain=u.ufl_function_space().mesh()))
        return u / {"Constant": fd.Constant(size), "number": size}.get(self.way, 1 + self.c[0] * y[0]) * dx

    def value(self, c, y):
        t = c[1] * (1 + c[0] * y[0])
        return (1 + np.expm1(t) / 2 - np.expm1(t) / t) / c[1] ** 2


def write_halves(path, seam, version):
    """Two rectangles that meet at x = ``seam``. Each is a group, both are the "plate", and so are the ends."""
    points = [(x, y, 0) for y in (0, 1) for x in (0, seam, 1)]
    entities = [(1, [11, 14], [(1, 4)]), (1, [12, 14], [(3, 6)]), (1, [13], [(2, 5)])]
    entities += [(2, [1, 3], [(1, 2, 5), (1, 5, 4)]), (2, [3, 2], [(2, 3, 6), (2, 6, 5)])]
    names = {
        (1, 11): "hot",
        (1, 12): "cold",
        (1, 13): "seam",
        (1, 14): "ends",
        (2, 1): "left",
        (2, 2): "right",
        (2, 3): "plate",
    }
    sections = {
        "MeshFormat": [(version, 0, 8)],
        "PhysicalNames": [(len(names),), *((*key, f'"{n}"') for key, n in names.items())],
    }
    if version == "2.2":
        rows = [
            (d, 2, group, n, *row) for n, (d, groups, own) in enumerate(entities, 1) for group in groups for row in own
        ]
        sections["Nodes"] = [(6,), *((n, *point) for n, point in enumerate(points, 1))]
        sections["Elements"] = [(len(rows),), *((n, *row) for n, row in enumerate(rows, 1))]
    else:
        tags = iter(range(1, 8))
        sections["Entities"] = [
            (0, 3, 2, 0),
            *((n, 0, 0, 0, 1, 1, 0, len(e[1]), *e[1], 0) for n, e in enumerate(entities, 1)),
        ]
        sections["Nodes"] = [(1, 6, 1, 6), (2, 4, 0, 6), *((n,) for n in range(1, 7)), *points]
        blocks = (
            [(d, n, d, len(own)), *((next(tags), *row) for row in own)] for n, (d, _, own) in enumerate(entities, 1)
        )
        sections["Elements"] = [(5, 7, 1, 7), *(line for block in blocks for line in block)]
    lines = (line for name, rows in sections.items() for line in ([f"${name}"], *rows, [f"$End{name}"]))
    Path(path).write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
    return path


class Files(Written):
    """Gmsh 2.2 and 4.1 with overlapping groups, through Mesh or MeshFile"""

    ways = ("Mesh 2.2", "Mesh 4.1", "MeshFile 2.2", "MeshFile 4.1")
    gauss_points, decades = (30, 2), (-8, -2)

    def draw(self):
        self.folder, seam = tempfile.TemporaryDirectory(), self.between(0.2, 0.8)
        self.path = write_halves(f"{self.folder.name}/halves.msh", seam, self.way[-3:])
        return [seam, self.power(-1, 2), self.between(0.1, 0.9)]

    def mesh(self, comm):
        return mlsc.MeshFile(self.path).mesh(comm) if "File" in self.way else fd.Mesh(self.path, comm=comm)

    def residual(self, u, v, y):
        flux = inner(grad(u), grad(v))
        return flux * dx + self.c[1] * (1 + self.c[2] * y[0]) * flux * dx(2) - v * dx(3)

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 0, 14)]

    def value(self, c, y):
        return _area(*((c[0] ** n + (1 - c[0] ** n) / (1 + c[1] * (1 + c[2] * y[0]))) / n for n in (1, 2, 3)))


class Round(Written):
    """Firedrake's disk, ball, annulus and spheres, of any radius"""

    ways = ("disk", "icosahedral", "annulus", "ball", "octahedral", "disk", "cubed")
    gauss_points, decades = (24, 2), (-5, -2)

    def draw(self):
        self.level = int(self.random.integers(2))
        return [self.between(0.5, 3), self.power(-0.5, 0.7), self.between(0.1, 0.6), self.between(0.2, 0.8)]

    def scale(self):
        return abs(self.mean) * (10 if self.way == "ball" else 1)

    def mesh(self, comm):
        radius = self.numbers[0]
        if self.way == "annulus":
            return fd.AnnulusMesh(radius, radius * self.numbers[3], 1 + self.level, 9, comm=comm)
        if self.way not in ("disk", "ball"):
            return getattr(fd, f"{self.way.title()}SphereMesh")(radius, self.level + 1, comm=comm)
        mesh = getattr(fd, f"Unit{self.way.title()}Mesh")(self.level, comm=comm)
        mesh.coordinates.dat.data[...] *= radius
        return mesh

    def is_solid(self):
        return self.way in ("disk", "ball", "annulus")

    def residual(self, u, v, y):
        load, k = 1 if self.is_solid() else position(u)[2], self.c[1] * (1 + self.c[2] * y[0]) / self.c[0]
        return (inner(grad(u), grad(v)) + (k**2 * u - load) * v) * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 0, "on_boundary")] * self.is_solid()

    def goal(self, u, y):
        return u * dx if self.is_solid() else u**2 * dx

    def value(self, c, y):
        radius, t = c[0], c[1] * (1 + c[2] * y[0])
        if self.way == "disk":
            return pi * radius**4 / t**2 * (1 - 2 * special.i1(t) / (t * special.i0(t)))
        if self.way == "ball":
            return 4 * pi * radius**5 / t**2 * (1 / 3 - (t / np.tanh(t) - 1) / t**2)
        if self.way == "annulus":
            s, (i0, i1, k0, k1) = c[3] * t, (special.i0, special.i1, special.k0, special.k1)
            a, b = np.array([k0(s) - k0(t), i0(t) - i0(s)]) / (i0(t) * k0(s) - i0(s) * k0(t))
            inside = a * (t * i1(t) - s * i1(s)) - b * (t * k1(t) - s * k1(s))
            return pi * radius**4 / t**2 * (1 - c[3] ** 2 - 2 * inside / t**2)
        return 4 * pi / 3 * radius**8 / (2 + t**2) ** 2


def _laws(a, b):
    """For two numbers between 0 and 1: each law, and the mean of a function under it by other means."""

    def under(law, *breaks):
        edges = [*law.ppf([1e-15]), *breaks, *law.isf([1e-15])]
        return lambda f: sum(
            quad(lambda t: f(t) * law.pdf(t), *ends, epsabs=1e-13, limit=200)[0] for ends in itertools.pairwise(edges)
        )

    def summed(values, masses):
        return lambda f: sum(mass * f(value) for value, mass in zip(values, masses, strict=True))

    counts, edges, data = (
        np.array([1, 5 * a + 1, 2, 7 * b + 1]),
        np.array([0, 0.5, 1, 1.2, 2]),
        np.array([0.3, a + 0.4, 1.2, b + 1.5]),
    )
    histogram, normal = stats.rv_histogram((counts, edges), density=False), stats.norm
    return {
        "cut": (lambda: cp.Trunc(cp.Normal(a, 1), -b, 1 + b), under(stats.truncnorm(-b - a, 1 + b - a, a))),
        "cut and scaled": (
            lambda: 2 * cp.Trunc(cp.Exponential(), a, a + 1) - 1,
            under(stats.truncexpon(1, 2 * a - 1, 2)),
        ),
        "shifted binomial": (
            lambda: cp.Binomial(4, 0.2 + a / 2) / 2 + b,
            summed(np.arange(5) / 2 + b, stats.binom.pmf(range(5), 4, 0.2 + a / 2)),
        ),
        "Poisson": (lambda: stats.poisson(1 + a), summed(range(40), stats.poisson.pmf(range(40), 1 + a))),
        "gamma": (lambda: stats.gamma(1 + 4 * a, scale=0.2 + b / 2), under(stats.gamma(1 + 4 * a, scale=0.2 + b / 2))),
        "histogram": (lambda: histogram, under(histogram, *edges[1:-1])),
        "kernel density": (
            lambda: cp.GaussianKDE(data, h_mat=0.01),
            lambda f: np.mean([under(normal(x, 0.1))(f) for x in data]),
        ),
        "sum": (lambda: cp.Normal(a, 0.3) + cp.Normal(b, 0.4), under(normal(a + b, 0.5))),
        "decades": (
            lambda: stats.loguniform(1e-4 * (1 + a), 1 + b),
            under(stats.loguniform(1e-4 * (1 + a), 1 + b), 1e-3, 1e-2, 0.1),
        ),
        "Laplace": (lambda: cp.Laplace(a, 0.1 + b / 5), under(stats.laplace(a, 0.1 + b / 5), a)),
        "correlated": (lambda: cp.MvNormal([a, b], [[0.1, 0.05], [0.05, 0.2]]), under(normal(a + b, math.sqrt(0.4)))),
    }


class Laws(Written):
    """a rod under cut, discrete, measured, summed and dependent laws"""

    ways = tuple(_laws(0.5, 0.5))
    gauss_points = (1,)

    def __init__(self, seed):
        super().__init__(seed)
        make, mean_of = _laws(*self.numbers)[self.way]
        self.distribution = make()
        self.mean = mean_of(self.integral)
        self.tolerance = self.mean * self.power(-6, -2)

    def draw(self):
        return [self.between(0.05, 1), self.between(0.05, 1)]

    def value(self, c, y):
        return np.ones(1)

    @staticmethod
    def integral(t):
        k = math.sqrt(1 + t * t)
        return (1 - 2 * math.tanh(k / 2) / k) / k**2

    def residual(self, u, v, y):
        return (u.dx(0) * v.dx(0) + (1 + sum(y[n] for n in range(len(y))) ** 2) * u * v - v) * dx


class Points(Written):
    """2D, sensors and point loads, alone, in lists and in ratios"""

    ways = ("sensor", "load", "list", "ratio")
    dimension, gauss_points, decades = 2, (30, 2), (-6, -2)

    def draw(self):
        self.places = self.random.uniform(0.1, 0.9, (9, 2))
        return [self.random.integers(1, 4), self.random.integers(1, 4), self.power(0, 1.5), self.between(0.1, 0.9)]

    def wave(self, x, sine=sin):
        c = self.c if sine is sin else self.numbers
        return sine(c[0] * pi * x[0]) * sine(c[1] * pi * x[1])

    def residual(self, u, v, y):
        load = mlsc.at(v, self.places[0]) if self.way == "load" else self.wave(position(u)) * v * dx
        return (inner(grad(u), grad(v)) + self.c[2] * (1 + self.c[3] * y[0]) * u * v) * dx - load

    def goal(self, u, y):
        if self.way in ("list", "ratio"):
            return (
                [mlsc.at(u, place) for place in self.places]
                if self.way == "list"
                else {"at": mlsc.at(u, self.places[0]), "square": u**2 * dx}
            )
        return self.wave(position(u)) * u * dx if self.way == "load" else mlsc.at(u, self.places[0])

    def __new__(cls, seed):
        return object.__new__(Ratio if cls.ways[seed % len(cls.ways)] == "ratio" else cls)

    def value(self, c, y):
        size = 1 / (pi**2 * (c[0] ** 2 + c[1] ** 2) + c[2] * (1 + c[3] * y[0]))
        waves = self.wave(self.places.T, np.sin)
        return (
            size[..., None] * waves
            if self.way == "list"
            else 4 * waves[0] / size
            if self.way == "ratio"
            else waves[0] * size
        )

    def scale(self):
        return (
            float(np.max(np.abs(self.mean)))
            / np.abs(self.wave(self.places.T, np.sin)[: None if self.way == "list" else 1]).max()
        )


class Ratio(Points):
    def derived_goals(self, goals, y):
        return goals["at"] / goals["square"]


class Free(Written):
    """2D, a floating potential and a free elastic body"""

    ways = ("potential", "body")
    dimension, gauss_points, decades = 2, (30, 2), (-6, -2)

    def draw(self):
        return [self.between(1, 7), self.between(0.1, 0.8)]

    def function_space(self, mesh, degree):
        return (FunctionSpace if self.way == "potential" else fd.VectorFunctionSpace)(mesh, "CG", degree)

    def strain(self, u):
        return fd.sym(grad(u)) if u.ufl_shape else grad(u)

    def residual(self, u, v, y):
        wave, normal = sin(self.c[0] * position(u)[0]), fd.FacetNormal(u.ufl_function_space().mesh())
        stress = self.strain(fd.as_vector([wave, 0]) if u.ufl_shape else wave)
        work = (1 + self.c[1] * y[0]) * inner(self.strain(u), self.strain(v)) * dx
        return work + inner(fd.div(stress), v) * dx - inner(fd.dot(stress, normal), v) * ds

    def boundary_conditions(self, V, y):
        return []

    def goal(self, u, y):
        return inner(self.strain(u), self.strain(u)) * dx

    def value(self, c, y):
        return c[0] ** 2 * (0.5 + math.sin(2 * c[0]) / (4 * c[0])) / (1 + c[1] * y[0]) ** 2


class Fields(Written):
    """a load that is the square of a Matérn, Gaussian or exponential field"""

    ways = ("matern", "gaussian", "exponential", "separable-exponential")
    gauss_points, decades = (1,), (-4, -2)

    def __init__(self, seed):
        super().__init__(seed)
        terms, smoothness = int(self.random.integers(3, 30)), self.between(0.6, 3) if self.way == "matern" else None
        self.field = mlsc.KarhunenLoeve(
            terms, box=[(0, 1)], correlation_length=self.power(-1, 0), covariance=self.way, smoothness=smoothness
        )
        x, w = special.roots_sh_legendre(120)
        variance = [sum(self.field.field([t], row) ** 2 for row in np.eye(terms)) for t in x]
        self.distribution, self.mean = self.field.distribution, float(w * x * (1 - x) / 2 @ variance)
        self.tolerance = self.mean * self.power(*self.decades)

    draw, value = Laws.draw, Laws.value

    def residual(self, u, v, y):
        return (u.dx(0) * v.dx(0) - self.field.field(position(u), y) ** 2 * v) * dx


WRITINGS = {
    family.__name__.lower(): family
    for family in (Smooth, Strata, Raster, HeldJump, Moving, Files, Round, Laws, Points, Free, Fields)
}
