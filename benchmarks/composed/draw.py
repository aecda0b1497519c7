"""From a seed to a problem that is well posed, stable and within the reach of a sound method.

Reach is judged beforehand, from the smallest cell that the solver can afford, and never by a run. Every load is
positive and every law is monotone, so there is one solution, and it is stable.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .model import Case, Equation, Goal, Parameter, Question, Shape, Unsure, Writing
from .reference import INDICATORS, PROBABILITIES, PROFILE_GOALS, QUANTILES, Reference, statistic
from .scheme import readings

KINDS = {"linear": 28, "nonlinear": 24, "transient": 30, "eigenvalues": 18}
SOLVERS = {"adaptive": 57, "method=plain": 12, "linear elements": 16, "bounds": 15}
DOMAINS = {"interval": 72, "triangles": 15, "quadrilaterals": 6, "disc": 5, "box": 2}
STATISTICS = {"mean": 66, "excess": 8, "exceeds": 5, "band": 10, "above": 7, "below": 4}
DECISIONS = {"mean": 42, "quantile": 36, "superquantile": 12, "above": 10}  # among the draws with maxima and quantiles
# The smallest cell that some seconds pay for, under local and under uniform refinement. In time it is larger.
FINEST_CELL = {
    "interval": (1e-7, 1e-4),
    "triangles": (1e-3, 8e-3),
    "quadrilaterals": (8e-3, 8e-3),
    "disc": (4e-3, 1e-2),
    "box": (5e-2, 5e-2),
}


class Unfit(Exception):
    """The draw asks something that nobody would, or that no method can afford."""


def choose(random: np.random.Generator, weights: dict[Any, float]) -> Any:
    shares = np.array(list(weights.values()), dtype=float)
    return list(weights)[random.choice(len(weights), p=shares / shares.sum())]


class Draw:
    """One attempt. The early choices narrow the later ones."""

    def __init__(self, random: np.random.Generator, kind: str, solver: str, statistic: str, *, decides: bool) -> None:
        self.decides = decides
        self.random = random
        self.kind = kind
        self.solver = solver
        self.in_time = kind == "transient"
        self.domain = self.choose(DOMAINS)
        # A disc's facets would have to be curved by the plain solver, and a box is dear.
        if self.domain in ("disc", "box") and (solver != "adaptive" or self.in_time):
            self.domain = "interval"
        # Uniform levels in space and in time together cost eight times more each in 2D.
        if self.in_time and solver != "adaptive" and self.chance(0.7):
            self.domain = "interval"
        self.is_line = self.domain == "interval"
        self.element = self.choose_element()
        self.is_uniform = solver != "adaptive" or self.domain == "quadrilaterals"
        self.is_nimble = self.is_line and not self.is_uniform
        self.finest = FINEST_CELL[self.domain][self.is_uniform] * (8 if self.in_time else 1)
        self.is_latent = self.in_time and self.is_line and solver != "bounds" and self.chance(0.25)
        is_cheap = (self.is_line or (self.domain == "triangles" and not self.in_time)) and not self.is_latent
        self.statistic = statistic if is_cheap or (statistic in QUANTILES and not self.is_latent) else "mean"
        has_threshold = self.statistic not in ("mean", *QUANTILES)
        is_dear = self.is_latent or not self.is_line or (self.in_time and self.is_uniform)
        self.tolerance = self.decades(0.008 if is_dear else 0.002, 0.03)
        if self.statistic in INDICATORS:
            self.tolerance = self.decades(0.003, 0.01)
        elif has_threshold:
            self.tolerance = self.decades(0.015, 0.03)
        # The relative accuracy that a sample may need. A threshold magnifies its error.
        self.threshold_accuracy = 1e-3 if is_dear else 2e-4
        self.accuracy = self.threshold_accuracy if has_threshold else self.tolerance
        self.fitted = self.domain not in ("disc", "box") and self.chance(0.12 if self.is_line else 0.5)
        self.has_moving_shape = False

    def choose(self, weights: dict[Any, float]) -> Any:
        return choose(self.random, weights)

    def chance(self, probability: float) -> bool:
        return bool(self.random.random() < probability)

    def between(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def decades(self, low: float, high: float) -> float:
        return math.exp(self.between(math.log(low), math.log(high)))

    def choose_element(self) -> str:
        is_stationary = self.kind in ("linear", "nonlinear")
        is_rectangle = self.domain in ("triangles", "quadrilaterals")
        if self.solver == "linear elements":
            return self.choose({"P1": 1, "Crouzeix-Raviart": is_stationary and self.domain == "triangles"})
        if self.solver == "bounds":
            return self.choose({"Lagrange": 1, "P1": 1})
        may_mix = is_stationary and (self.is_line or is_rectangle)
        return self.choose({"Lagrange": 6, "mixed": may_mix, "vector": 3 * (self.kind == "linear" and is_rectangle)})

    def placed(self, kind: str, width: float, *, may_move: bool) -> Shape:
        """Place a box or a bell so that it stays inside, however it moves."""
        reach = width * (1.75 if kind == "bell" else 0.5) + 0.02
        travel = 0.0
        if may_move and not self.has_moving_shape and self.chance(0.3):
            travel = self.between(0.3, 1) * min(0.3, 0.5 - reach)
            self.has_moving_shape = True
        margin = reach + travel / 2  # no factor is further than 1/2 from 1
        return Shape(kind, self.between(margin, 1 - margin), width, travel)

    def shape(self, weights: dict[str, float]) -> Shape:
        """Draw data in x. A jump inside a cell errs by about the cell over the feature's width."""
        narrowest_jump = 0.02 if self.fitted else max(2e-4, self.finest / self.accuracy / 2)
        narrowest_bell = max(2e-4 if self.is_line else 0.03, 10 * self.finest)
        allowed = {"box": narrowest_jump < 0.3, "pixels": narrowest_jump < 0.2, "bell": narrowest_bell < 0.2}
        kind = self.choose({kind: weight * allowed.get(kind, True) for kind, weight in weights.items()})
        writing = self.choose({"formula": 3, "Function": 1})
        match kind:
            case "wave":
                return Shape(kind, width=self.decades(0.15 if self.is_line else 0.6, 2), writing=writing)
            case "box":
                shape = self.placed(kind, self.decades(narrowest_jump, 0.4), may_move=not self.fitted)
            case "bell":
                shape = self.placed(kind, self.decades(narrowest_bell, 0.2), may_move=True)
            case "pixels" if self.domain != "disc":
                count = int(self.random.integers(3, min(12, int(1 / narrowest_jump)) + 1))
                pixels = tuple(self.random.random(count).tolist())
                return Shape(kind, pixels=pixels, writing=self.choose({"raster": 1, "lookup": 1}))
            case _:
                return Shape()
        return replace(shape, writing=writing if not shape.travel or self.chance(0.3) else "formula")

    def body(self) -> Equation:
        """Draw the material and the ends."""
        layer = self.shape({"flat": 3, "wave": 1.5, "box": 4, "bell": 1, "pixels": 1.5})
        largest = {"flat": 1, "wave": 30, "bell": 100, "pixels": 100, "box": 1e4 if self.is_line else 300}[layer.kind]
        if not self.is_nimble and (layer.kind != "box" or self.in_time):
            largest = min(largest, 20)
        contrast = self.decades(min(2, largest), largest) ** self.choose({-1: 2, 1: 1})
        is_scalar = self.element not in ("mixed", "vector")
        metric = self.choose({0: 8, 1: 1, 2: 1}) if self.is_line and is_scalar else int(self.domain == "disc")
        left = "insulated" if metric else self.choose({"held": 3, "insulated": self.element != "vector"})
        may_float = left == "held" or self.in_time
        rights = {"held": 3, "film": 2, "insulated": may_float}
        rights["flux"] = 2 * (may_float and self.kind != "eigenvalues" and self.element != "mixed")
        has_mass = self.kind in ("transient", "eigenvalues") and layer.kind != "flat"
        equation = Equation(
            kind=self.kind,
            metric=metric,
            layer=layer,
            contrast=contrast,
            density=self.decades(0.1, 10) if has_mass and self.chance(0.5) else 1.0,
            left=left,
            right=self.choose(rights),
            film=self.decades(0.3, 30),
        )
        if self.chance(0.25):
            equation = replace(equation, absorption=self.decades(0.5, 1e3 if self.is_nimble else 10))
        may_flow = is_scalar and left == "held" and contrast > 0.1 and self.kind != "eigenvalues"
        if may_flow and self.solver != "bounds" and self.chance(0.2):
            equation = replace(equation, velocity=self.decades(1, 100 if self.is_nimble else 5))
        return equation

    def driven(self, equation: Equation) -> Equation:
        """Draw the loads, each of about the same effect."""
        spot = self.shape({"flat": 3, "wave": 1, "box": 3, "bell": 3, "pixels": 1})
        is_narrow = spot.kind in ("box", "bell")
        # Under a ceiling, a held end must stay below it.
        may_drive = equation.right != "insulated" and not (self.solver == "bounds" and equation.right == "held")
        has_drive = may_drive and (equation.right == "flux" or self.chance(0.6))
        has_source = not has_drive or self.chance(0.6)
        if not has_source and spot.travel:
            self.has_moving_shape = False
        return replace(
            equation,
            spot=spot if has_source else Shape(),
            source=self.decades(1, 10) / (spot.width if is_narrow else 1) if has_source else 0.0,
            load=self.decades(1, 5) if has_source and is_narrow and self.chance(0.7) else 0.0,
            drive=self.decades(0.3, 3) if has_drive else 0.0,
        )

    def timed(self, equation: Equation, *, is_linear: bool) -> Equation:
        """Draw the time scale, the start and a pulse."""
        equation = replace(equation, capacity=self.decades(0.1, 20 if self.is_nimble else 5))
        if self.solver != "bounds" and not self.is_latent and self.chance(0.3):
            equation = replace(equation, initial=self.decades(0.2, 2))
        kind = self.choose({"flat": 4, "wave": 1, "box": 3, "bell": 2})
        if kind == "flat":
            return equation
        pulsed = self.choose({"source": 2 * bool(equation.source), "drive": bool(equation.drive)})
        if kind == "wave":
            pulse = Shape(kind, width=self.decades(0.3, 2))
            return replace(equation, pulse=pulse, pulsed=pulsed, pulse_height=self.decades(0.5, 5))
        is_held = pulsed == "drive" and equation.right == "held"
        may_flash = is_linear and self.is_nimble and not is_held
        pulse = self.placed(kind, self.decades(1e-6 if may_flash else 0.03, 0.2), may_move=True)
        height = self.decades(1, 4) if is_held else self.decades(0.5, 3) / pulse.width
        return replace(equation, pulse=pulse, pulsed=pulsed, pulse_height=height)

    def nonlinear(self, equation: Equation) -> Equation:
        """Draw a law, for a u that reaches about 1."""
        equation = replace(equation, switch=self.between(0.2, 0.7))
        if self.is_latent:
            mush = self.decades(0.01 if self.is_nimble else 0.05, 0.2)
            return replace(equation, law="latent", strength=self.decades(0.2, 2), mush=mush)
        laws = {"quadratic": 2, "exponential": 2, "kinked": 2, "cubic": 1.5, "relief": 1.5}
        laws["radiation"] = 5 * (equation.right == "film" and self.element != "mixed")
        law = self.choose(laws)
        if law == "radiation":
            return replace(equation, right="radiation")
        if law in ("cubic", "relief"):
            return replace(equation, law=law, absorption=self.decades(2, 100 if self.is_line else 20))
        return replace(equation, law=law, strength=self.decades(0.3, 2 if law == "exponential" else 8))

    def bounded(self, equation: Equation) -> Equation:
        if self.in_time or self.chance(0.3):
            return replace(equation, bound="ceiling", height=self.between(0.3, 0.7))
        # The edge of a pin errs by a cell over the span, however narrow the pin is.
        kind = self.choose({"box": 2 * self.is_line, "bell": 1})
        narrowest = (10 if kind == "box" else 20) * self.finest
        obstacle = self.placed(kind, self.decades(narrowest, 0.2), may_move=True)
        return replace(equation, bound="pin", height=self.between(1.1, 2.5), obstacle=obstacle)

    def parameters(self, equation: Equation) -> tuple[Parameter, ...]:
        roles = {
            "conductivity": 2,
            "contrast": 2 * (equation.layer.kind != "flat"),
            "capacity": self.kind in ("transient", "eigenvalues"),
            "load": 2 * bool(equation.source),
            "drive": 2 * bool(equation.drive),
            "film": equation.right in ("film", "radiation"),
            "absorption": bool(equation.absorption),
            "strength": bool(equation.strength),
            "bound": equation.bound != "none",
        }
        is_rough = self.is_latent or self.solver == "bounds"
        may_have_three = not (self.in_time or is_rough) and self.statistic == "mean"
        count = self.choose({1: 4, 2: 1 if is_rough else 4, 3: 2 * may_have_three})
        chosen = ["position"] if self.has_moving_shape else []
        while len(chosen) < count and any(roles.values()):
            chosen.append(self.choose(roles))
            del roles[chosen[-1]]
        parameters = []
        for role in chosen:
            families = {"uniform": 4, "triangular": 1, "beta": 1, "truncated normal": 1}
            families["lognormal"] = 3 * (role not in ("position", "bound"))
            families["normal"] = 2 * (role in ("load", "drive"))
            families["discrete"] = 0.7 * (bool(parameters) and self.statistic == "mean")
            family = self.choose(families)
            # A normal factor stays positive for over six deviations.
            spread = self.between(0.1, 0.3 if family == "normal" else 0.5)
            parameters.append(Parameter(role, family, spread))
        return tuple(parameters)

    def equation(self) -> Equation:
        equation = self.body()
        if self.kind == "eigenvalues":
            # Only the lowest mode is sure not to vary across a rectangle or around a disc.
            count = self.choose({1: 2, 2: 1, 4: 1}) if self.is_line and self.statistic == "mean" else 1
            return replace(equation, count=count, parameters=self.parameters(equation))
        is_linear = self.kind == "linear" or (self.in_time and not self.is_latent and self.chance(0.7))
        equation = self.driven(equation)
        if self.in_time:
            equation = self.timed(equation, is_linear=is_linear)
        peak = float(nominal_profile(equation, Goal("zone"))[1].max())
        if peak < 1e-3:
            raise Unfit("the goal is negligible")
        scaled = {name: getattr(equation, name) / peak for name in ("load", "source", "drive", "initial")}
        equation = replace(equation, **scaled)
        if not is_linear:
            equation = self.nonlinear(equation)
        if self.solver == "bounds":
            equation = self.bounded(equation)
        return replace(equation, parameters=self.parameters(equation))

    def goals(self, equation: Equation) -> tuple[tuple[Goal, ...], str]:
        """Draw the goals and their container."""
        if self.kind == "eigenvalues":
            return (Goal("eigenvalues"),), "single"
        is_mean = self.statistic == "mean"
        is_free = equation.bound == "none"
        is_primal = self.element != "mixed"
        # A threshold on a goal that a bound holds still would sit on an atom of its distribution.
        may_probe = is_mean or is_free
        kinds = {
            "integral": 3,
            "square": 1,
            "sensor": 3 * may_probe,
            "surface": 1.5 * (may_probe and equation.right != "held"),
            "energy": is_primal and is_free and not self.in_time,
            "reaction": 3 * (is_primal and is_free and equation.left == "held"),
            "zone": 2.5 * (is_mean and self.finest < self.tolerance / 5),
            "overshoot": 1.5 * (is_mean and self.domain != "box"),
            "dose": 2 * (self.in_time and may_probe),
            "exposure": 4 * (self.in_time and is_mean and self.is_line),
        }
        if self.decides and (self.statistic not in QUANTILES or self.chance(0.4)):
            kinds = self.maxima(equation, may_probe=may_probe)
        container = self.choose({"single": 6, "list": 1, "dict": 2}) if is_mean else "single"
        if container == "list":
            # The entries of a list share one tolerance, and so must share their unit.
            first = self.choose(kinds | {"steepest": 0}) if self.decides else "sensor"
            return tuple(self.goal(equation, kind) for kind in (first, "sensor", "sensor")), container
        chosen = [self.choose(kinds)]
        if container == "dict":
            chosen.append(self.choose(kinds | {chosen[0]: 0} | ({"integral": 3} if self.decides else {})))
        return tuple(self.goal(equation, kind) for kind in chosen), container

    def maxima(self, equation: Equation, *, may_probe: bool) -> dict[str, float]:
        """Weigh the kinds of maximum. In a cell that a jump of the coefficient cuts, no slope converges."""
        if not may_probe:
            raise Unfit("the threshold is ill conditioned")
        is_cut = equation.layer.kind in ("box", "pixels") and not (self.fitted or self.is_nimble)
        is_first_order = self.element in ("P1", "Crouzeix-Raviart") and not self.is_line
        has_slope = self.element != "mixed" and equation.bound == "none" and not (is_cut or is_first_order)
        in_time = 2 * self.in_time
        return {"peak": 3, "steepest": 3 * has_slope, "sensor's peak": in_time, "highest ever": in_time}

    def goal(self, equation: Equation, kind: str) -> Goal:
        goal = Goal(kind, self.between(0.08, 0.92))
        if kind not in PROFILE_GOALS:
            return goal
        measure, u = nominal_profile(equation, goal)
        evenly = np.interp(np.linspace(0, measure[-1], 200), measure, u)
        limit = float(np.quantile(evenly, self.between(0.3, 0.9)))
        if np.ptp(evenly) < 0.2 * limit or not 0.03 < limit < 0.98 * evenly.max():
            raise Unfit("the threshold is ill conditioned")
        return replace(goal, limit=limit)

    def limits(self, values: np.ndarray) -> tuple[float, ...]:
        """Draw the statistic's thresholds among the quantiles of the goal."""
        match self.statistic:
            case "excess":
                levels = [self.between(0.3, 0.9)]
            case "exceeds":
                levels = [1 - self.decades(0.04, 0.5)]
            case "band":
                start = self.between(0.1, 0.75)
                levels = [start, start + self.decades(max(0.025, 4 * self.tolerance), 0.15)]
            case "above":
                levels = [1 - self.decades(0.02, 0.2)]
            case "below":
                levels = [self.decades(0.02, 0.2)]
            case _:
                return ()
        return tuple(np.quantile(values, levels).tolist())

    def writing(self, equation: Equation, question: Question) -> Writing:
        reach = self.choose({1.0: 3, 1e3: 3, 1e9: 4})
        units = {name: self.decades(1 / reach, reach) for name in ("length", "duration", "value", "conductivity")}
        offset = 0.0
        if self.kind != "eigenvalues" and self.element != "vector" and self.chance(0.25):
            offset = self.choose({293.15: 3, 101325.0: 1})
            units["value"] = offset * self.decades(0.003, 0.5)
        # A reaction is the residual's own value, so neither a factor nor a penalty may stand in for it.
        has_reaction = any(goal.kind == "reaction" for goal in question.goals)
        may_penalise = "held" in (equation.left, equation.right) and self.element in ("Lagrange", "P1")
        return Writing(
            domain=self.domain,
            element=self.element,
            method="plain" if self.solver == "method=plain" else "auto",
            cells=self.choose({3: 1, 4: 3, 5: 1, 10: self.is_line}),
            fitted=self.fitted,
            aspect=self.between(0.25, 1),
            offset=offset,
            sign=-1.0 if self.kind != "eigenvalues" and self.chance(0.25) else 1.0,
            scale=self.decades(1e-8, 1e8) if not has_reaction and self.chance(0.2) else 1.0,
            penalty=self.decades(1e8, 1e12) if may_penalise and not has_reaction and self.chance(0.15) else 0.0,
            numbers=self.choose({"Constants": 7, "literals": 1}),
            held_value=self.choose({"formula": 6, "Function": self.element == "Lagrange" and not self.in_time}),
            copies_y=self.is_line and self.statistic == "mean" and self.chance(0.05),
            storage=self.choose({"enthalpy": 1, "apparent capacity": 1}),
            library=self.choose({"scipy": 1, "chaospy": 1}),
            named_inputs=self.chance(0.4),
            relative=self.statistic in PROBABILITIES
            or (self.statistic not in INDICATORS and not offset and self.chance(0.6)),
            **units,
        )

    def case(self, seed: int) -> Case:
        equation = self.equation()
        goals, container = self.goals(equation)
        is_instant = not any(goal.kind in ("dose", "sensor's peak", "highest ever", *PROFILE_GOALS) for goal in goals)
        if self.in_time and is_instant and self.statistic == "mean" and self.chance(0.3):
            equation = replace(equation, times=(self.between(0.2, 0.5), self.between(0.6, 0.9), 1.0))
        is_frequency = self.kind == "eigenvalues" and self.statistic == "mean" and self.chance(0.5)
        reference = Reference(equation, goals, dense=self.statistic != "mean")
        values = reference.pilot()
        limits = self.limits(values)
        question = Question(goals, self.tolerance, "root" if is_frequency else self.statistic, limits, container)
        if self.statistic in QUANTILES:
            question = replace(question, probability=self.choose({0.01: 1, 0.1: 1, 0.5: 1, 0.95: 2, 0.99: 3, 0.999: 1}))
        sizes = np.abs(values.mean(axis=0)).max(axis=1)
        is_small = self.kind != "eigenvalues" and sizes.min() < 0.005
        if is_small or not statistic(question, values).any():
            raise Unfit("the goal is negligible")
        hardly_varies = bool(limits) and values.std() < 0.02 * sizes[0]
        if hardly_varies or reference.sensitivity(question, self.threshold_accuracy) > 1:
            raise Unfit("the threshold is ill conditioned")
        return Case(seed, equation, question, self.writing(equation, question), reference.answer(question))


def nominal_profile(equation: Equation, goal: Goal) -> np.ndarray:
    """Return the measure and the values of a goal's profile or history, where all factors are 1."""
    return readings(equation, [goal], np.ones((1, len(equation.parameters))), 0)[0][0, -1]


def draw(seed: int, *, decides: bool = False) -> Case:
    """Draw until the reference is sure. Kind, solver and statistic stay, so that hard ones are not thinned out.

    A draw that ``decides`` asks for a maximum, a quantile or both.
    """
    random = np.random.default_rng(seed)
    kind = choose(random, KINDS)
    solver = choose(random, SOLVERS)
    asked = choose(random, DECISIONS if decides else STATISTICS)
    if decides and kind == "eigenvalues" and asked not in QUANTILES:  # they have no maximum
        asked = "quantile"
    if kind == "eigenvalues" and solver == "bounds":
        solver = "adaptive"
    if kind == "transient" and solver == "bounds" and random.random() < 0.6:  # obstacles are mostly stationary
        kind = "linear"
    redrawn: list[str] = []
    while True:
        try:
            attempt = np.random.default_rng([seed, 1 + len(redrawn)])
            case = Draw(attempt, kind, solver, asked, decides=decides).case(seed)
        except Unsure as reason:
            redrawn.append(f"the reference failed its check: {reason}")
        except Unfit as reason:
            redrawn.append(str(reason))
        else:
            return replace(case, redrawn=tuple(redrawn))
