"""A draw as a user writes it: in units, on a mesh of one to three dimensions, and with the public interface alone."""

import math
from typing import Any

import chaospy as cp
import firedrake as fd
import numpy as np
from firedrake import conditional, ds, dx, grad, inner
from irksome import Dt

import mlsc_firedrake as mlsc

from .model import Array, Case, Goal, Parameter, Shape
from .reference import INDICATORS, PROBABILITIES, QUANTILES, distribution
from .scheme import AMBIENT, breakpoints

DIMENSIONS = {"interval": 1, "triangles": 2, "quadrilaterals": 2, "disc": 2, "box": 3}


def chaospy_distribution(parameter: Parameter, unit: float) -> Any:
    low = unit * (1 - parameter.spread)
    high = unit * (1 + parameter.spread)
    deviation = unit * parameter.spread / 2
    match parameter.family:
        case "uniform":
            return cp.Uniform(low, high)
        case "triangular":
            return cp.Triangle(low, low + 0.3 * (high - low), high)
        case "beta":
            return cp.Beta(2, 3, low, high)
        case "truncated normal":
            return cp.TruncNormal(low, high, unit, deviation)
        case "normal":
            return cp.Normal(unit, deviation)
        case "lognormal":
            return cp.LogNormal(math.log(unit), parameter.spread / 2)
    return distribution(parameter, unit)


def mesh_of(u: Any) -> Any:
    return u.ufl_function_space().mesh().unique()


class Posed:
    """What all kinds of problem share. A `rise` is (u - offset) / unit, which is the reference's u."""

    def __init__(self, case: Case) -> None:
        self.seed = case.seed
        self.equation = case.equation
        self.question = case.question
        self.writing = case.writing
        writing = case.writing
        self.dimension = DIMENSIONS[writing.domain]
        self.right_end = 1 if writing.domain == "disc" else 2
        # The measure of the right end, which turns the reference's integrals into those on this domain.
        self.section = (writing.aspect * writing.length) ** (self.dimension - 1)
        if writing.domain == "disc":
            self.section = 2 * math.pi * writing.length
        film = writing.conductivity / writing.length
        self.units = {
            "conductivity": writing.conductivity,
            "film": film,
            "absorption": film / writing.length,
            "capacity": film / writing.length * writing.duration,
            "load": film / writing.length * writing.value,
            "drive": writing.value * (film if case.equation.right == "flux" else 1),
            "bound": writing.value,
            "position": writing.length,
            "contrast": 1.0,
            "strength": 1.0,
        }
        make = chaospy_distribution if writing.library == "chaospy" else distribution
        inputs = {parameter.role: make(parameter, self.units[parameter.role]) for parameter in case.equation.parameters}
        self.roles = list(inputs)
        self.distribution = inputs if writing.named_inputs else list(inputs.values())
        shapes = (case.equation.layer, case.equation.spot)
        self.rasters = {shape.pixels: self.raster(shape) for shape in shapes if shape.writing == "raster"}

    def number(self, value: float) -> Any:
        return fd.Constant(value) if self.writing.numbers == "Constants" else value

    def datum(self, role: str, y: Any) -> Any:
        """Return the random input of this role, or its unit if it is not random."""
        if role not in self.roles:
            return self.number(self.units[role])
        entry = y[role if self.writing.named_inputs else self.roles.index(role)]
        return fd.Constant(float(entry)) if self.writing.copies_y else entry

    def straight_mesh(self, cells: int, comm: Any) -> Any:
        length = self.writing.length
        width = self.writing.aspect * length
        if self.dimension == 1:
            return fd.IntervalMesh(cells, length, comm=comm)
        if self.dimension == 3:
            return fd.BoxMesh(cells, 1, 1, length, width, width, comm=comm)
        quadrilateral = self.writing.domain == "quadrilaterals"
        return fd.RectangleMesh(cells, 2, length, width, quadrilateral=quadrilateral, comm=comm)

    def mesh(self, comm: Any) -> Any:
        writing = self.writing
        if writing.domain == "disc":
            mesh = fd.UnitDiskMesh(1, comm=comm)
            mesh.coordinates.dat.data[...] *= writing.length
            return mesh
        if not writing.fitted:
            return self.straight_mesh(writing.cells, comm)
        jumping = [shape for shape in (self.equation.layer, self.equation.spot) if shape.kind != "bell"]
        edges = np.unique([0, 1, *(point for shape in jumping for point in breakpoints(shape))])
        counts = np.ceil(np.diff(edges) * writing.cells).astype(int)
        mesh = self.straight_mesh(int(counts.sum()), comm)
        along = mesh.coordinates.dat.data.reshape(-1, self.dimension)[:, 0]
        along[:] = writing.length * np.interp(along / writing.length * counts.sum(), [0, *counts.cumsum()], edges)
        return mesh

    def function_space(self, mesh: Any, degree: int) -> Any:
        match self.writing.element:
            case "P1":
                return fd.FunctionSpace(mesh, "CG", 1)
            case "Crouzeix-Raviart":
                return fd.FunctionSpace(mesh, "CR", 1)
            case "vector":
                return fd.VectorFunctionSpace(mesh, "CG", degree)
            case "mixed":
                family = {"interval": "CG", "triangles": "RT", "quadrilaterals": "RTCF"}[self.writing.domain]
                return fd.FunctionSpace(mesh, family, degree) * fd.FunctionSpace(mesh, "DG", degree - 1)
        return fd.FunctionSpace(mesh, "CG", degree)

    def raster(self, shape: Shape) -> Any:
        survey = self.straight_mesh(len(shape.pixels), fd.COMM_SELF)
        return self.looked_up(shape, survey)

    def looked_up(self, shape: Shape, mesh: Any) -> Any:
        """Return the pixel at the centre of each cell."""
        values = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(self.coordinate(mesh))
        columns = (values.dat.data_ro / self.writing.length * len(shape.pixels)).astype(int)
        values.dat.data[:] = np.array(shape.pixels)[columns.clip(0, len(shape.pixels) - 1)]
        return values

    def coordinate(self, mesh: Any) -> Any:
        x = fd.SpatialCoordinate(mesh)
        return fd.sqrt(inner(x, x)) if self.writing.domain == "disc" else x[0]

    def weight(self, mesh: Any) -> Any:
        """Return the weight of a pipe or a ball that is solved along its radius."""
        if self.dimension > 1 or not self.equation.metric:
            return 1
        return (self.coordinate(mesh) / self.number(self.writing.length)) ** self.equation.metric

    def formula(self, shape: Shape, x: Any, unit: float, y: Any) -> Any:
        """Return the shape as a formula in x, which is a position or the time."""
        if shape.kind == "flat":
            return 1
        if shape.kind == "wave":
            return (1 + fd.cos(self.number(2 * math.pi / (shape.width * unit)) * x)) / 2
        centre = self.number((shape.centre - shape.travel) * unit)
        if shape.travel:
            centre = centre + self.number(shape.travel * unit / self.units["position"]) * self.datum("position", y)
        radius = self.number(shape.width / 2 * unit)
        if shape.kind == "bell":
            return fd.exp(-(((x - centre) / radius) ** 2))
        if self.seed % 2:
            return conditional(fd.And(x > centre - radius, x < centre + radius), 1, 0)
        return conditional(abs(x - centre) < radius, 1, 0)

    def field(self, shape: Shape, mesh: Any, y: Any) -> Any:
        """Return the shape on this mesh, in the way in which it is written."""
        if shape.writing == "lookup":
            return self.looked_up(shape, mesh)
        if shape.writing == "raster":
            return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(self.rasters[shape.pixels])
        formula = self.formula(shape, self.coordinate(mesh), self.writing.length, y)
        if shape.writing == "formula":
            return formula
        element = ("DG", 0) if shape.kind == "box" else ("CG", 2)
        return fd.Function(fd.FunctionSpace(mesh, *element)).interpolate(formula)

    def layered(self, ratio: Any, mesh: Any, y: Any) -> Any:
        """Return ratio^layer."""
        layer = self.equation.layer
        if layer.kind == "flat":
            return 1
        values = self.field(layer, mesh, y)
        return 1 - values + ratio * values if layer.kind == "box" else fd.exp(fd.ln(ratio) * values)

    def conductivity(self, mesh: Any, y: Any) -> Any:
        contrast = self.number(self.equation.contrast) * self.datum("contrast", y)
        return self.datum("conductivity", y) * self.layered(contrast, mesh, y)

    def capacity(self, mesh: Any, y: Any) -> Any:
        capacity = self.number(self.equation.capacity) * self.datum("capacity", y)
        if self.equation.density == 1:
            return capacity
        return capacity * self.layered(self.number(self.equation.density), mesh, y)

    def level(self, rise: float) -> Any:
        """Return the value of u that has this rise."""
        return self.number(self.writing.offset + self.writing.value * rise)

    def above_offset(self, u: Any) -> Any:
        return u - self.level(0) if self.writing.offset else u

    def pulsed(self, name: str, value: Any, y: Any, t: Any) -> Any:
        equation = self.equation
        if not equation.pulse_height or equation.pulsed != name:
            return value
        return value * (
            1 + self.number(equation.pulse_height) * self.formula(equation.pulse, t, self.writing.duration, y)
        )

    def drive(self, y: Any, t: Any) -> Any:
        """Return the right end's flux, or its held or ambient value."""
        drive = self.pulsed("drive", self.number(self.equation.drive) * self.datum("drive", y), y, t)
        return drive + self.level(0) if self.writing.offset and self.equation.right != "flux" else drive

    def held_ends(self, y: Any, t: Any) -> dict[int, Any]:
        """Return the value at each held end, by its marker."""
        ends = {}
        if self.equation.left == "held":
            ends[1] = self.level(0)
        if self.equation.right == "held":
            ends[self.right_end] = self.drive(y, t) if self.equation.drive else self.level(0)
        return ends

    def conductivity_at(self, u: Any, mesh: Any, y: Any) -> Any:
        equation = self.equation
        conductivity = self.conductivity(mesh, y)
        strength = self.number(equation.strength) * self.datum("strength", y)
        unit = self.number(self.writing.value)
        match equation.law:
            case "quadratic":
                return conductivity * (1 + strength * (self.above_offset(u) / unit) ** 2)
            case "exponential":
                return conductivity * fd.exp(strength * self.above_offset(u) / unit)
            case "kinked":
                return conductivity * (1 + strength * fd.max_value(u - self.level(equation.switch), 0) / unit)
        return conductivity

    def losses(self, u: Any, mesh: Any, y: Any, t: Any) -> Any:
        """Return what leaves a unit of volume, other than by conduction."""
        equation = self.equation
        losses = 0
        if equation.absorption:
            sink = self.above_offset(u)
            if equation.law == "cubic":
                sink = sink**3 / self.number(self.writing.value**2)
            if equation.law == "relief":
                switch = self.level(equation.switch)
                sink = conditional(u > switch, u - switch, 0)
            losses += self.number(equation.absorption) * self.datum("absorption", y) * sink
        if equation.velocity:
            losses += self.number(equation.velocity * self.units["film"]) * u.dx(0)
        if equation.source:
            load = self.pulsed("source", self.number(equation.source) * self.field(equation.spot, mesh, y), y, t)
            if equation.load:
                load += self.number(equation.load)
            losses -= self.datum("load", y) * load
        return losses

    def film(self, y: Any) -> Any:
        return self.number(self.equation.film) * self.datum("film", y)

    def outflow(self, u: Any, y: Any, t: Any) -> Any:
        """Return the flux that leaves through a right end that is neither held nor insulated."""
        if self.equation.right == "flux":
            return -self.drive(y, t)
        ambient = self.drive(y, t) if self.equation.drive else self.level(0)
        if self.equation.right == "film":
            return self.film(y) * (u - ambient)
        zero = self.level(-AMBIENT)
        return (
            self.film(y)
            / self.number(4 * (AMBIENT * self.writing.value) ** 3)
            * ((u - zero) ** 4 - (ambient - zero) ** 4)
        )

    def primal_form(self, u: Any, v: Any, y: Any, t: Any) -> Any:
        mesh = mesh_of(u)
        gradients = inner(grad(u), grad(v))
        if self.writing.element == "vector":  # a solid with Poisson's ratio 0, loaded along its axis
            gradients = inner(fd.sym(grad(u)), fd.sym(grad(v)))
            u = u[0]
            v = v[0]
        form = self.weight(mesh) * (self.conductivity_at(u, mesh, y) * gradients + self.losses(u, mesh, y, t) * v) * dx
        if self.equation.right not in ("held", "insulated"):
            form += self.outflow(u, y, t) * v * ds(self.right_end)
        if self.writing.penalty:
            for marker, value in self.held_ends(y, t).items():
                difference = u - value if self.equation.kind != "eigenvalues" else u
                form += self.number(self.writing.penalty * self.units["film"]) * difference * v * ds(marker)
        return form

    def mixed_form(self, unknown: Any, test: Any, y: Any) -> Any:
        mesh = mesh_of(unknown)
        flux, u = fd.split(unknown)
        test_flux, v = fd.split(test)
        if self.dimension == 1:
            flux = fd.as_vector([flux])
            test_flux = fd.as_vector([test_flux])
        normal = fd.FacetNormal(mesh)
        form = (inner(flux, test_flux) / self.conductivity_at(u, mesh, y) - u * fd.div(test_flux)) * dx
        form += (fd.div(flux) + self.losses(u, mesh, y, None)) * v * dx
        ends = self.held_ends(y, None)
        if self.equation.right == "film":
            ends[2] = self.drive(y, None) + inner(flux, normal) / self.film(y)
        for marker, value in ends.items():
            form += value * inner(test_flux, normal) * ds(marker, domain=mesh)
        return form

    def rescaled(self, form: Any) -> Any:
        if self.writing.scale != 1:
            form = fd.Constant(self.writing.scale) * form
        return -form if self.writing.sign < 0 else form

    def conditions(self, V: Any, y: Any, t: Any) -> list[Any]:
        writing = self.writing
        if writing.element == "mixed":
            closed = [
                marker for marker, end in ((1, self.equation.left), (2, self.equation.right)) if end == "insulated"
            ]
            sides = [3, 4] if self.dimension == 2 else []
            return [fd.DirichletBC(V.sub(0), 0, marker) for marker in closed + sides]
        if writing.penalty:
            return []
        conditions = []
        for marker, value in self.held_ends(y, t).items():
            if writing.element == "vector":
                value = fd.as_vector([value, 0])
            elif self.equation.kind == "eigenvalues":
                value = 0
            elif writing.held_value == "Function":
                value = fd.Function(V).interpolate(value)
            conditions.append(fd.DirichletBC(V, value, marker))
        return conditions

    def point(self, place: float) -> Any:
        along = place * self.writing.length
        if self.writing.domain == "disc":
            return 0.6 * along, -0.8 * along
        width = self.writing.aspect * self.writing.length
        return (along, 0.37 * width, 0.58 * width)[: self.dimension]

    def goal_form(self, goal: Goal, unknown: Any, y: Any) -> Any:
        mesh = mesh_of(unknown)
        weight = self.weight(mesh)
        u = unknown
        if self.writing.element == "mixed":
            u = fd.split(unknown)[1]
        if self.writing.element == "vector":
            u = unknown[0]
        match goal.kind:
            case "integral":
                return weight * u * dx
            case "square":
                return weight * self.above_offset(u) ** 2 * dx
            case "sensor":
                return mlsc.at(u, self.point(goal.place))
            case "surface":
                return u * ds(self.right_end)
            case "energy":
                return weight * self.conductivity(mesh, y) * inner(grad(u), grad(u)) * dx
            case "reaction":
                return mlsc.reaction(unknown, (1, 0) if self.writing.element == "vector" else 1, 1)
            case "zone":
                return weight * conditional(u > self.level(goal.limit), 1, 0) * dx
            case "overshoot":
                return weight * fd.max_value(u - self.level(goal.limit), 0) * dx
            case "peak":
                return mlsc.maximum(u)
            case "steepest":
                return mlsc.maximum(fd.sqrt(inner(grad(u), grad(u))))
            case "sensor's peak":
                return mlsc.maximum_over_time(mlsc.at(u, self.point(goal.place)))
            case "highest ever":
                return mlsc.maximum_over_time(mlsc.maximum(u))
            case "dose":
                return mlsc.over_time(mlsc.at(u, self.point(goal.place)))
            case "exposure":
                return mlsc.over_time(mlsc.at(conditional(u > self.level(goal.limit), 1, 0), self.point(goal.place)))
        raise ValueError(goal.kind)

    def goal_forms(self, u: Any, y: Any) -> Any:
        forms = {f"{goal.kind} {n}": self.goal_form(goal, u, y) for n, goal in enumerate(self.question.goals)}
        if self.question.container == "dict":
            return forms
        return list(forms.values()) if self.question.container == "list" else next(iter(forms.values()))

    def goal_scale(self, goal: Goal) -> tuple[float, float]:
        """Return the origin and the unit that turn the reference's value of a goal into this problem's."""
        writing = self.writing
        volume = self.section * writing.length
        flux = self.units["film"] * writing.value * self.section
        origins = {
            "integral": volume / (self.equation.metric + 1),
            "sensor": 1,
            "surface": self.section,
            "dose": writing.duration,
            **dict.fromkeys(("peak", "sensor's peak", "highest ever"), 1),
        }
        units = {
            "integral": volume * writing.value,
            "square": volume * writing.value**2,
            "sensor": writing.value,
            "surface": self.section * writing.value,
            "energy": flux * writing.value,
            "reaction": flux,
            "zone": volume,
            "overshoot": volume * writing.value,
            "dose": writing.duration * writing.value,
            "exposure": writing.duration,
            "eigenvalues": 1 / writing.duration,
            "steepest": writing.value / writing.length,
            **dict.fromkeys(("peak", "sensor's peak", "highest ever"), writing.value),
        }
        return writing.offset * origins.get(goal.kind, 0), units[goal.kind]

    def answer_scales(self) -> Array:
        """Return the origin and the unit of each goal's statistic, as two columns."""
        scales = np.array([self.goal_scale(goal) for goal in self.question.goals])
        if self.question.statistic in (*INDICATORS, *PROBABILITIES):
            return np.array([[0.0, 1.0]])
        if self.question.statistic == "excess":
            return scales * [0, 1]
        return np.sqrt(scales) if self.question.statistic == "root" else scales

    def limits(self) -> list[float]:
        origin, unit = self.goal_scale(self.question.goals[0])
        return [origin + unit * limit for limit in self.question.limits]

    def solve(self, tolerance: Array, **limits: Any) -> Any:
        """Ask mlsc-firedrake. `tolerance` is the reference's absolute one."""
        question = self.question
        options = {"method": self.writing.method, **limits}
        tolerances = (tolerance[:, 0] * self.answer_scales()[:, 1]).tolist()
        if self.writing.relative:
            options["relative_tolerance"] = question.tolerance
        elif question.container == "dict":
            options["tolerance"] = {f"{goal.kind} {n}": tolerances[n] for n, goal in enumerate(question.goals)}
        else:
            options["tolerance"] = tolerances[0]
        if question.statistic in PROBABILITIES:
            return mlsc.solve_probability(self, **{question.statistic: self.limits()[0]}, **options)
        if question.statistic in QUANTILES:
            return getattr(mlsc, f"solve_{question.statistic}")(self, question.probability, **options)
        return mlsc.solve(self, **options)

    def without_units(self, value: Any) -> Array:
        """Return a result's value as the reference has it."""
        if self.question.container == "dict":
            rows = np.array([np.ravel(value[f"{goal.kind} {n}"]) for n, goal in enumerate(self.question.goals)])
        else:
            rows = np.reshape(value, (-1, len(self.question.goals))).T
        scales = self.answer_scales()
        return (rows - scales[:, :1]) / scales[:, 1:]


class Stationary(Posed, mlsc.Problem):
    def residual(self, u: Any, v: Any, y: Any) -> Any:
        is_mixed = self.writing.element == "mixed"
        return self.rescaled(self.mixed_form(u, v, y) if is_mixed else self.primal_form(u, v, y, None))

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return self.conditions(V, y, None)

    def goal(self, u: Any, y: Any) -> Any:
        return self.goal_forms(u, y)


class InTime(Posed, mlsc.Transient):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        times = [time * case.writing.duration for time in case.equation.times]
        self.times = times if len(times) > 1 else times[0]

    def storage(self, u: Any, y: Any) -> Any:
        """Return the rate of the enthalpy."""
        equation = self.equation
        if equation.law != "latent":
            return Dt(u)
        latent = self.number(equation.strength * self.writing.value) * self.datum("strength", y)
        mush = self.number(equation.mush * self.writing.value)
        if self.writing.storage == "enthalpy":
            return Dt(u + latent * fd.max_value(0, fd.min_value(1, (u - self.level(equation.switch)) / mush)))
        is_melting = abs(u - self.level(equation.switch + equation.mush / 2)) < mush / 2
        return (1 + conditional(is_melting, latent / mush, 0)) * Dt(u)

    def residual(self, u: Any, v: Any, y: Any, t: Any) -> Any:
        mesh = mesh_of(u)
        stored = self.weight(mesh) * self.capacity(mesh, y) * self.storage(u, y) * v * dx
        return self.rescaled(stored + self.primal_form(u, v, y, t))

    def initial_value(self, V: Any, y: Any) -> Any:
        return self.level(self.equation.initial)

    def boundary_conditions(self, V: Any, y: Any, t: Any) -> list[Any]:
        return self.conditions(V, y, t)

    def goal(self, u: Any, y: Any, t: Any) -> Any:
        return self.goal_forms(u, y)


class Modes(Posed, mlsc.Eigenproblem):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.count = case.equation.count

    def outflow(self, u: Any, y: Any, t: Any) -> Any:
        return self.film(y) * u

    def stiffness(self, u: Any, v: Any, y: Any) -> Any:
        return self.rescaled(self.primal_form(u, v, y, None))

    def mass(self, u: Any, v: Any, y: Any) -> Any:
        mesh = mesh_of(u)
        return self.rescaled(self.weight(mesh) * self.capacity(mesh, y) * u * v * dx)

    def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
        return self.conditions(V, y, None)


# The members below are there only if the draw has them, since the solvers are chosen by what a class defines.


def bounds(self: Posed, V: Any, y: Any) -> tuple[Any, Any]:
    height = self.number(self.equation.height) * self.datum("bound", y)
    if self.equation.bound == "ceiling":
        return None, self.level(0) + height
    return self.level(-1) + (height + self.number(self.writing.value)) * self.field(
        self.equation.obstacle, V.mesh(), y
    ), None


def initial_guess(self: Posed, V: Any, y: Any) -> Any:
    if self.writing.element == "mixed":
        return fd.as_vector([0] * self.dimension + [self.level(0)])
    return self.level(0)


def derived_goals(self: Posed, value: Any, y: Any) -> Any:
    limits = self.limits()
    match self.question.statistic:
        case "excess":
            return max(value - limits[0], 0.0)
        case "exceeds":
            return float(value > limits[0])
        case "band":
            return float(limits[0] < value < limits[1])
    return np.sqrt(value)


def pose(case: Case) -> Posed:
    base = {"transient": InTime, "eigenvalues": Modes}.get(case.equation.kind, Stationary)
    members: dict[str, Any] = {}
    if case.equation.bound != "none":
        members["bounds"] = bounds
    if case.equation.kind == "nonlinear" and case.writing.offset:
        members["initial_guess"] = initial_guess
    if case.question.statistic not in ("mean", *PROBABILITIES, *QUANTILES):
        members["derived_goals"] = derived_goals
    return type(base.__name__, (base,), members)(case)
