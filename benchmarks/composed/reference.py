"""The statistics of the scheme's samples, with an error of their own.

What is smooth in y, be it an integral or a whole profile, is interpolated on a tensor grid of Chebyshev points.
Thresholds are applied to that interpolant at many Sobol points. Three meshes then give two of Richardson's
extrapolations. The error adds up the change on a finer grid, the scatter of the points' four quarters, and
the change between the extrapolations.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import BarycentricInterpolator

from .model import Answer, Array, Equation, Goal, Parameter, Question, Unsure
from .scheme import readings

PROFILE_GOALS = ("zone", "overshoot", "exposure")
MAXIMA = ("peak", "steepest", "sensor's peak", "highest ever")
QUANTILES = ("quantile", "superquantile")
INDICATORS = ("exceeds", "band")
PROBABILITIES = ("above", "below")
# The share of the tolerance that the reference may err by.
SHARE = 0.1


def distribution(parameter: Parameter, unit: float = 1.0) -> Any:
    """Return SciPy's distribution of a factor times a unit."""
    spread = parameter.spread
    support = {"loc": unit * (1 - spread), "scale": unit * 2 * spread}
    match parameter.family:
        case "uniform":
            return stats.uniform(**support)
        case "triangular":
            return stats.triang(0.3, **support)
        case "beta":
            return stats.beta(2, 3, **support)
        case "truncated normal":
            return stats.truncnorm(-2, 2, unit, unit * spread / 2)
        case "normal":
            return stats.norm(unit, unit * spread / 2)
        case "lognormal":
            return stats.lognorm(spread / 2, scale=unit)
        case "discrete":
            return stats.rv_discrete(values=(unit * (1 + spread * np.array([-1, 0, 1])), [0.25, 0.5, 0.25]))()
    raise ValueError(parameter.family)


def finish(goal: Goal, reading: Array) -> Array:
    """Turn readings into the goal's values. A profile is linear between its points."""
    if goal.kind in MAXIMA:
        return reading.max(axis=-1)
    if goal.kind not in PROFILE_GOALS:
        return reading
    lengths = np.diff(reading[..., 0, :])
    excess = reading[..., 1, :] - goal.limit
    high = np.maximum(excess[..., 1:], excess[..., :-1])
    low = np.minimum(excess[..., 1:], excess[..., :-1])
    share = (high / (high - low + 1e-30)).clip(0, 1)
    if goal.kind == "overshoot":
        return (lengths * share * (high + np.maximum(low, 0)) / 2).sum(axis=-1)
    return (lengths * share).sum(axis=-1)


def statistic(question: Question, values: Array) -> Array:
    """Return the answer from equally likely values, which run along the first axis."""
    limits = question.limits
    match question.statistic:
        case "mean":
            return values.mean(axis=0)
        case "quantile":
            return np.quantile(values, question.probability, axis=0, method="hazen")
        case "superquantile":
            quantile = statistic(replace(question, statistic="quantile"), values)
            return quantile + np.maximum(values - quantile, 0).mean(axis=0) / (1 - question.probability)
        case "root":
            return np.sqrt(values).mean(axis=0)
        case "excess":
            return np.maximum(values - limits[0], 0).mean(axis=0)
        case "exceeds" | "above":
            return (values > limits[0]).mean(axis=0)
        case "below":
            return (values < limits[0]).mean(axis=0)
        case "band":
            return ((values > limits[0]) & (values < limits[1])).mean(axis=0)
    raise ValueError(question.statistic)


def absolute_tolerance(question: Question, answer: Array) -> Array:
    if question.statistic in INDICATORS:
        return np.full_like(answer, question.tolerance)
    largest = np.abs(answer).max(axis=1 if question.container == "dict" else None, keepdims=True)
    return question.tolerance * largest * np.ones_like(answer)


class Reference:
    """The goals of one equation at a fixed set of equally likely points."""

    def __init__(self, equation: Equation, goals: tuple[Goal, ...], *, dense: bool) -> None:
        self.equation = equation
        self.goals = goals
        self.dense = dense
        count = len(equation.parameters)
        uniform = stats.qmc.Sobol(count, seed=0).random_base2(14 + 2 * count if dense else 12) + 2.0**-31
        columns = zip(equation.parameters, uniform.T, strict=True)
        self.logarithms = [np.log(distribution(parameter).ppf(column)) for parameter, column in columns]
        self.axes: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.solved: dict[tuple[tuple[int, ...], int], list[Array]] = {}

    def axis(self, parameter: int, size: int) -> tuple[Array, Array]:
        """Return Chebyshev's points in the factor's logarithm, and the matrix from them to the dense points."""
        if (parameter, size) not in self.axes:
            dense = self.logarithms[parameter]
            nodes = dense.min() + np.ptp(dense) * (1 - np.cos(np.linspace(0, np.pi, size))) / 2
            weights = (-1.0) ** np.arange(size)  # SciPy would compute them in a random order, and round them so
            weights[[0, -1]] /= 2
            matrix = BarycentricInterpolator(nodes, np.eye(size), wi=weights)(dense)
            self.axes[parameter, size] = np.exp(nodes), matrix
        return self.axes[parameter, size]

    def values(self, sizes: tuple[int, ...], level: int, goals: tuple[Goal, ...] | None = None) -> Array:
        """Return the values by point, goal and entry. Other `goals` may differ from the own ones in their limits."""
        nodes, matrices = zip(*(self.axis(n, size) for n, size in enumerate(sizes)), strict=True)
        if (sizes, level) not in self.solved:
            factors = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(sizes))
            self.solved[sizes, level] = readings(self.equation, self.goals, factors, level)
        weights = matrices[0]
        for matrix in matrices[1:]:
            weights = (weights[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)
        pairs = zip(goals or self.goals, self.solved[sizes, level], strict=True)
        return np.stack([self.interpolated(goal, reading, weights) for goal, reading in pairs], axis=1)

    def interpolated(self, goal: Goal, reading: Array, weights: Array) -> Array:
        if self.dense:  # whole profiles at so many points would not fit in memory
            return np.tensordot(weights, finish(goal, reading), 1)
        return finish(goal, np.tensordot(weights, reading, 1))

    def pilot(self, goals: tuple[Goal, ...] | None = None) -> Array:
        return self.values((5,) * len(self.logarithms), 1, goals)

    def grid(self, question: Question, allowed: Array) -> tuple[tuple[int, ...], Array]:
        """Double the points of the worst axis until no doubling matters. Return the sizes and the error."""
        sizes = (5,) * len(self.logarithms)
        most_samples = 50 if self.equation.kind == "transient" else 300  # these take about a second
        while np.prod(sizes) <= most_samples and max(sizes) <= 65:
            answer = statistic(question, self.values(sizes, 1))
            doubled = [(*sizes[:n], 2 * size - 1, *sizes[n + 1 :]) for n, size in enumerate(sizes)]
            changes = [np.abs(statistic(question, self.values(finer, 1)) - answer) for finer in doubled]
            if np.all(sum(changes) <= allowed):
                return sizes, np.sum(changes, axis=0)
            sizes = doubled[np.argmax([np.max(change / allowed) for change in changes])]
        raise Unsure("the goal is too rough in y")

    def answer(self, question: Question) -> Answer:
        """Return the answer, or raise `Unsure` if its error is over a tenth of the tolerance."""
        allowed = SHARE * absolute_tolerance(question, statistic(question, self.pilot()))
        sizes, grid_error = self.grid(question, allowed / 3)
        answers = []
        for level in range(4 if self.equation.kind == "transient" else 6):
            values = self.values(sizes, level)
            answers.append(statistic(question, values))
            if level < 2:
                continue
            coarse, middle, fine = answers[-3:]
            extrapolated = fine + (fine - middle) / 3
            # The second term keeps two extrapolations from agreeing by chance, far from the limit.
            mesh_error = np.abs(extrapolated - middle - (middle - coarse) / 3) + np.abs(fine - middle) / 10
            quarters = [statistic(question, quarter) for quarter in np.split(values, 4)]
            points_error = np.std(quarters, axis=0, ddof=1) / 2
            error = grid_error + mesh_error + points_error
            tolerance = absolute_tolerance(question, extrapolated)
            if np.all(error <= SHARE * tolerance):
                return Answer(extrapolated, error, tolerance)
            if np.any(points_error > SHARE * tolerance):
                raise Unsure("the points are too few")
        raise Unsure("the meshes do not agree")

    def sensitivity(self, question: Question, accuracy: float) -> float:
        """Return by how many tolerances the answer moves if every threshold errs by this share."""
        goals = tuple(replace(goal, limit=goal.limit * (1 + accuracy)) for goal in self.goals)
        moved = replace(question, limits=tuple(limit * (1 + accuracy) for limit in question.limits))
        answer = statistic(question, self.pilot())
        change = statistic(moved, self.pilot(goals)) - answer
        return float(np.max(np.abs(change) / absolute_tolerance(question, answer)))
