"""Finite volumes on a mesh with a vertex at every jump, for many samples at once, of second order in x and in t.

Arrays have a row for each sample. The flux is a difference of Kirchhoff's potential, and a step in time balances the
enthalpy, so that neither a kink in the conductivity nor latent heat is stepped over.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from .model import Array, Equation, Goal, Shape, Unsure

# Alexander's method of two stages is L-stable with this diagonal, and its last stage is the step's result.
DIAGONAL = 1 - 0.5**0.5
# A front or the edge of a contact zone moves by one cell in each iteration.
MAX_ITERATIONS = 400
# The ambient temperature of a radiating end, on the absolute scale and in units of u.
AMBIENT = 2.0


def shape_values(shape: Shape, x: Array, position: Array | float = 1.0) -> Array:
    distance = (x - shape.centre - shape.travel * (position - 1)) / (shape.width / 2)
    match shape.kind:
        case "wave":
            return (1 + np.cos(2 * np.pi * x / shape.width)) / 2
        case "box":
            return 1.0 * (np.abs(distance) <= 1 + 1e-9)
        case "bell":
            return np.exp(-(distance**2))
        case "pixels":
            return np.array(shape.pixels)[(x * len(shape.pixels)).astype(int)]
    return np.ones_like(x)


def breakpoints(shape: Shape) -> list[float]:
    """Return the places at which the shape jumps, or between which it needs cells of its own."""
    match shape.kind:
        case "box":
            return [shape.centre + side * shape.width / 2 for side in (-1, 1)]
        case "bell":
            return [shape.centre + side * shape.width / 2 for side in (-3.5, -1.2, 1.2, 3.5)]
        case "pixels":
            return [n / len(shape.pixels) for n in range(1, len(shape.pixels))]
    return []


def fitted_grid(shapes: Sequence[Shape], fixed: Sequence[float], position: Array, level: int) -> Array:
    """Return points from 0 to 1 that hold all breakpoints and crowd towards them. Each level halves the cells."""
    marks = {(point, 0.0) for point in (0.0, 1.0, *fixed)}
    marks |= {(point, shape.travel) for shape in shapes for point in breakpoints(shape)}
    points, travels = np.array(sorted(marks)).T
    ends = np.sort(points + travels * (position - 1), axis=1)
    pieces = [ends[:, :1]]
    for n, length in enumerate(np.diff(points)):
        cells = int(4 + 12 * length) * 2**level
        shares = (1 - np.cos(np.pi * np.arange(1, cells + 1) / cells)) / 2
        pieces.append(ends[:, [n]] * (1 - shares) + ends[:, [n + 1]] * shares)
    return np.hstack(pieces)


def at_places(x: Array, u: Array, place: float) -> Array:
    """Return each sample's value at the vertex `place`."""
    return np.take_along_axis(u, np.abs(x - place).argmin(axis=1)[:, None], axis=1)[:, 0]


class Scheme:
    """The discrete equations of a batch of samples. `factors` has a column for each parameter."""

    def __init__(self, equation: Equation, goals: Sequence[Goal], factors: Array, level: int) -> None:
        self.equation = equation
        self.factor = defaultdict(lambda: np.ones((len(factors), 1)))
        for n, parameter in enumerate(equation.parameters):
            self.factor[parameter.role] = factors[:, [n]]
        position = self.factor["position"]
        shapes = [equation.layer, equation.spot, equation.obstacle]
        self.x = fitted_grid(shapes, [goal.place for goal in goals], position, level)
        self.t = fitted_grid([equation.pulse], equation.times, position, level)
        self.middle = (self.x[:, 1:] + self.x[:, :-1]) / 2
        layer = shape_values(equation.layer, self.middle, position)
        conductivity = self.factor["conductivity"] * (equation.contrast * self.factor["contrast"]) ** layer
        self.conductance = conductivity * self.middle**equation.metric / np.diff(self.x)
        self.volume = self.lumped(1.0)
        self.mass = self.lumped(equation.capacity * self.factor["capacity"] * equation.density**layer)
        self.source = self.lumped(equation.source * shape_values(equation.spot, self.middle, position))
        self.absorption = equation.absorption * self.factor["absorption"] * self.volume
        self.film = equation.film * self.factor["film"][:, 0]
        self.strength = equation.strength * self.factor["strength"]
        self.bound = equation.height * self.factor["bound"]
        if equation.bound == "pin":
            self.bound = (self.bound + 1) * shape_values(equation.obstacle, self.x, position) - 1

    def lumped(self, density: Array | float) -> Array:
        """Return the integral of a density that is constant on cells, over the half cells beside each vertex."""
        power = self.equation.metric + 1
        total = np.zeros_like(self.x)
        total[:, :-1] += density * (self.middle**power - self.x[:, :-1] ** power) / power
        total[:, 1:] += density * (self.x[:, 1:] ** power - self.middle**power) / power
        return total

    def potential(self, u: Array) -> tuple[Array, Array]:
        """Return Kirchhoff's potential, the integral of K, and K."""
        strength = self.strength
        match self.equation.law:
            case "quadratic":
                return u + strength * u * u * u / 3, 1 + strength * u * u
            case "exponential":
                return np.expm1(strength * u) / strength, np.exp(strength * u)
            case "kinked":
                excess = np.maximum(u - self.equation.switch, 0)
                return u + strength * excess**2 / 2, 1 + strength * excess
        return u, np.ones_like(u)

    def sink(self, u: Array) -> tuple[Array, Array | float]:
        """Return S and its derivative."""
        match self.equation.law:
            case "cubic":
                return u * u * u, 3 * u * u
            case "relief":
                return np.maximum(u - self.equation.switch, 0), 1.0 * (u > self.equation.switch)
        return u, 1.0

    def enthalpy(self, u: Array) -> tuple[Array, Array | float]:
        """Return H and its derivative."""
        if self.equation.law != "latent":
            return u, 1.0
        melted = (u - self.equation.switch) / self.equation.mush
        melting = (melted > 0) & (melted < 1)
        return u + self.strength * melted.clip(0, 1), 1 + self.strength * melting / self.equation.mush

    def temperature(self, enthalpy: Array) -> Array:
        """Return the inverse of H."""
        if self.equation.law != "latent":
            return enthalpy
        melted = (enthalpy - self.equation.switch) / (self.equation.mush + self.strength)
        return enthalpy - self.strength * melted.clip(0, 1)

    def forcing(self, pulse: Array | float) -> tuple[Array, Array]:
        """Return the load on each vertex and the drive of the right end, where the pulse's shape has this value."""
        equation = self.equation
        boost = {equation.pulsed: 1 + equation.pulse_height * pulse}
        load = self.factor["load"] * (equation.load * self.volume + self.source * boost.get("source", 1))
        drive = equation.drive * self.factor["drive"] * boost.get("drive", 1)
        return load, drive[:, 0]

    def balance(self, u: Array, load: Array, drive: Array) -> tuple[Array, Array]:
        """Return what each volume loses, and the Jacobian's diagonals: below, on and above, each by its row."""
        equation = self.equation
        potential, slope = self.potential(u)
        sink, sink_slope = self.sink(u)
        flux = self.conductance * np.diff(potential)
        carried = equation.velocity / 2 * np.diff(u)
        residual = self.absorption * sink - load
        residual[:, :-1] += carried - flux
        residual[:, 1:] += carried + flux
        by_left = self.conductance * slope[:, :-1]
        by_right = self.conductance * slope[:, 1:]
        bands = np.zeros((3, *u.shape))
        bands[0, :, 1:] = -by_left - equation.velocity / 2
        bands[2, :, :-1] = -by_right + equation.velocity / 2
        bands[1] = self.absorption * sink_slope
        bands[1, :, :-1] += by_left - equation.velocity / 2
        bands[1, :, 1:] += by_right + equation.velocity / 2
        match equation.right:
            case "flux":
                residual[:, -1] -= drive
            case "film":
                residual[:, -1] += self.film * (u[:, -1] - drive)
                bands[1, :, -1] += self.film
            case "radiation":
                emissivity = self.film / (4 * AMBIENT**3)
                residual[:, -1] += emissivity * ((u[:, -1] + AMBIENT) ** 4 - (drive + AMBIENT) ** 4)
                bands[1, :, -1] += 4 * emissivity * (u[:, -1] + AMBIENT) ** 3
        return residual, bands

    def newton(
        self, u: Array, pulse: Array | float = 0.0, inertia: Array | float = 0.0, past: Array | float = 0.0
    ) -> Array:
        """Solve inertia (H(u) - past) + balance(u) = 0 in the enthalpy, with an active set for the bound."""
        equation = self.equation
        load, drive = self.forcing(pulse)
        is_linear = equation.law == "linear" and equation.right != "radiation" and equation.bound == "none"
        for _ in range(MAX_ITERATIONS):
            residual, bands = self.balance(u, load, drive)
            enthalpy, capacity = self.enthalpy(u)
            residual += inertia * (enthalpy - past)
            bands[1] += inertia * capacity
            held = np.zeros(u.shape, dtype=bool)
            target = np.zeros_like(u)
            if equation.bound != "none":
                side = 1 if equation.bound == "pin" else -1
                held = side * (u - self.bound) < side * residual / bands[1]
                target += self.bound
            if equation.left == "held":
                held[:, 0] = True
                target[:, 0] = 0
            if equation.right == "held":
                held[:, -1] = True
                target[:, -1] = drive
            # Rows of one size keep the pivots on the diagonal.
            residual = np.where(held, u - target, residual / bands[1])
            below = np.where(held, 0, bands[0] / bands[1]).ravel()
            above = np.where(held, 0, bands[2] / bands[1]).ravel()
            step = lapack.dgtsv(below[1:], np.ones(u.size), above[:-1], residual.ravel())[3].reshape(u.shape)
            u = np.where(held, target, self.temperature(enthalpy - capacity * step))
            if is_linear or np.abs(capacity * step).max() < 1e-7:
                return u
            if not np.isfinite(u).all():
                break
        raise Unsure("Newton's method does not converge")

    def march(self) -> Array:
        """Return u at all steps, along the first axis."""
        equation = self.equation
        position = self.factor["position"]
        states = [np.full_like(self.x, equation.initial)]
        for n in range(self.t.shape[1] - 1):
            start = self.t[:, [n]]
            step = self.t[:, [n + 1]] - start
            # A box is taken inside the step, whose ends may be its edges.
            shares = (0.5, 0.5) if equation.pulse.kind == "box" else (DIAGONAL, 1)
            pulses = [shape_values(equation.pulse, start + share * step, position) for share in shares]
            inertia = self.mass / (DIAGONAL * step)
            past = self.enthalpy(states[-1])[0]
            stage = self.newton(states[-1], pulses[0], inertia, past)
            past = past + (1 - DIAGONAL) / DIAGONAL * (self.enthalpy(stage)[0] - past)
            states.append(self.newton(stage, pulses[1], inertia, past))
        return np.array(states)

    def eigenvalues(self) -> Array:
        zero = np.zeros_like(self.x)
        bands = self.balance(zero, zero, zero[:, 0])[1]
        first = int(self.equation.left == "held")
        last = self.x.shape[1] - int(self.equation.right == "held")
        diagonals = (bands[1] / self.mass)[:, first:last]
        neighbours = (bands[2, :, :-1] / np.sqrt(self.mass[:, 1:] * self.mass[:, :-1]))[:, first : last - 1]
        options = {"eigvals_only": True, "select": "i", "select_range": (0, self.equation.count - 1), "tol": 1e-11}
        return np.array([eigh_tridiagonal(*pair, **options) for pair in zip(diagonals, neighbours, strict=True)])

    def reading(self, goal: Goal, u: Array) -> Array:
        """Return a goal's value in one state. A threshold or a maximum gets the profile, which is smooth in y."""
        match goal.kind:
            case "integral":
                return (self.volume * u).sum(axis=1)
            case "square":
                return (self.volume * u * u).sum(axis=1)
            case "sensor":
                return at_places(self.x, u, goal.place)
            case "surface":
                return u[:, -1]
            case "energy":
                return (self.conductance * np.diff(u) ** 2).sum(axis=1)
            case "reaction":
                return self.balance(u, *self.forcing(0.0))[0][:, 0]
            case "peak":
                return u
            case "steepest":
                return np.abs(np.diff(u) / np.diff(self.x))
            case "zone" | "overshoot":
                return np.stack([self.x ** (self.equation.metric + 1) / (self.equation.metric + 1), u], axis=1)
        raise ValueError(goal.kind)

    def reading_in_time(self, goal: Goal, states: Array) -> Array:
        """Return a goal's reading at each of the equation's times, or its one reading over the whole history."""
        if goal.kind == "highest ever":
            return states.max(axis=2).T[:, None]
        if goal.kind in ("dose", "exposure", "sensor's peak"):
            vertices = np.abs(self.x - goal.place).argmin(axis=1)
            history = states[:, np.arange(len(self.x)), vertices].T
            if goal.kind == "sensor's peak":
                return history[:, None]
            whole = np.trapezoid(history, self.t) if goal.kind == "dose" else np.stack([self.t, history], axis=1)
            return whole[:, None]
        steps = [np.abs(self.t - time).argmin(axis=1) for time in self.equation.times]
        return np.stack([self.reading(goal, states[step, np.arange(len(self.x))]) for step in steps], axis=1)


def readings(equation: Equation, goals: Sequence[Goal], factors: Array, level: int) -> list[Array]:
    """Solve the samples. Each goal gets an array by sample and by time or eigenvalue, and a profile two more axes."""
    scheme = Scheme(equation, goals, factors, level)
    with np.errstate(all="ignore"):
        if equation.kind == "eigenvalues":
            return [scheme.eigenvalues()]
        if equation.kind == "transient":
            states = scheme.march()
            return [scheme.reading_in_time(goal, states) for goal in goals]
        u = scheme.newton(np.zeros_like(scheme.x))
        return [scheme.reading(goal, u)[:, None] for goal in goals]
