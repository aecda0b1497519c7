"""One quantile, by the methods for a small probability with a threshold that follows it.

Those methods estimate the probability P(t) beyond each threshold t nearby, with an error e(t). The quantile lies
between the thresholds at which P - e and P + e equal the tail's probability. No density is assumed, so a gap in the
distribution widens the interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import TINY, Array
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.strategy import Task
from mlsc_firedrake.rare_events.cross_entropy import ADAPTED_FAILURES, BATCH_GROWTH, CrossEntropy
from mlsc_firedrake.rare_events.kriged import Forecast, KrigedSampling
from mlsc_firedrake.rare_events.limit_state import MESH_SHARE, Curve, LimitState, error_of_sum
from mlsc_firedrake.rare_events.mixtures import Mixture
from mlsc_firedrake.rare_events.populations import Population

INSET = 1e-3  # of the tolerance: the threshold lies so far inside the quantile, so that an atom there passes it
PROBABILITY_RANGE = (0.005, 0.5)  # of the tolerance of the tail's probability, relative to that
MAX_DOUBLINGS = 40  # of the tolerance, within which the ends of the interval are sought
NEAREST_SAMPLES = 24  # whose error estimates are those at the threshold
FIRST_TAIL_POINTS = 200


class MovingThreshold(LimitState):
    """Holds the answer for the goal's units: the quantile as ``value``, and its errors. ``tail`` lies beyond it."""

    def __init__(self, task: Task, seed: int, tail: float) -> None:
        super().__init__(task, seed)
        self.tail = tail
        self.value = math.nan
        self.errors = math.inf, math.inf  # spatial and stochastic
        self._probability_tolerance = PROBABILITY_RANGE[1] * tail
        self._curve: Curve | None = None
        self._error_with_curve = 0.0

    def allowed(self, value: float) -> float:
        """Return the tolerance of a quantile of this size."""
        return float(self.task.target.allowed(np.array([max(value, 0)]))[0]) + TINY

    def aim(self, values: Array, weights: Array, beyond: Callable[[float], float], least: int = 1) -> None:
        """Move the threshold to the quantile of these weighted values, but leave at ``least`` so many beyond it.

        ``beyond`` gives the probability at any threshold, from which follows how well that must be known.
        """
        order = np.argsort(-self.side * values)
        place = np.clip(np.searchsorted(np.cumsum(weights[order]), self.tail), least - 1, len(order) - 1)
        quantile = float(values[order[place]])
        allowed = self.allowed(abs(quantile))
        self.threshold = quantile - self.side * INSET * allowed
        inner, middle, outer = (beyond(quantile + self.side * shift * allowed) for shift in (-1, 0, 1))
        share = min(inner - middle, middle - outer) / (middle + TINY)
        self._probability_tolerance = self.tail * float(np.clip(share, *PROBABILITY_RANGE))

    def tolerance(self, probability: float) -> float:
        return self._probability_tolerance

    def record(self, probability: float, spatial: float, stochastic: float, curve: Curve | None = None) -> None:
        """Without a new ``curve``, the last one holds, and its error has grown as the probability's has."""
        self.probability = probability
        self.spatial_error = spatial
        self.stochastic_error = stochastic
        if curve:
            self._curve = curve
            self._error_with_curve = stochastic
        if self._curve:
            inner, outer = (self._end(self._curve, sign, stochastic - self._error_with_curve) for sign in (-1, 1))
            is_bounded = math.isfinite(outer - inner)
            value = (inner + outer) / 2 if is_bounded else self.threshold
            self.answer(value, self._curve.mesh_error, abs(outer - inner) / 2 if is_bounded else math.inf)

    def answer(self, value: float, spatial: float, stochastic: float) -> None:
        self.value = value
        self.errors = spatial, stochastic
        count = len(self.samples)
        self.history.append((count, np.array([value]), np.array([spatial + stochastic])))
        log.info(f"{value:.6g} within {spatial + stochastic:.1e}, after {count} samples")
        self.task.after_round()

    def _end(self, curve: Curve, sign: int, extra: float) -> float:
        """Return the threshold at which the probability, with its error of this sign, is that of the tail."""
        unit = self.side * self.allowed(abs(self.threshold))

        def surplus(distance: float) -> float:
            probability, error = curve.at(self.threshold + distance * unit)
            return probability + sign * (error + extra) - self.tail

        way = 1 if surplus(0) > 0 else -1
        near = 0.0
        for far in way * 2.0 ** np.arange(-1, MAX_DOUBLINGS):
            if way * surplus(far) <= 0:
                return self.threshold + unit * brentq(surplus, near, far, xtol=5e-3, rtol=5e-3)
            near = far
        return way * unit * math.inf

    def is_within_tolerance(self) -> bool:
        error = sum(self.errors)
        return error <= self.allowed(abs(self.value) - error)


class KrigedQuantile(KrigedSampling):
    """After each fit, the threshold goes to the model's quantile."""

    state: MovingThreshold

    def _fit_model(self) -> Forecast:
        state = self.state
        if self.model is None:
            state.threshold = state.values()[state.margins().argmax()]
        population = self._fitted_population(state.tail)
        margins, _ = self._predict(population.scores)
        values = self.scale.value(margins + self.scale.of(state.threshold))
        state.aim(values, population.weights, partial(_beyond, state.side, values, population.weights))
        return self._forecast(population)


def _beyond(side: int, values: Array, weights: Array, threshold: float) -> float:
    return float(weights @ (side * (values - threshold) > 0))


class SampledQuantile(CrossEntropy):
    """Once its mixture has adapted to a first threshold, that goes to the quantile of the weighted samples."""

    state: MovingThreshold

    def __init__(self, state: MovingThreshold) -> None:
        super().__init__(state)
        ranked = state.values()[np.argsort(-state.margins())]
        if state.fails().sum() < 3:  # the model's quantile may lie beyond all that the goal takes
            state.threshold = ranked[2] - state.side * INSET * state.allowed(abs(ranked[2]))

    def _estimate(self) -> tuple[float, float, float, Curve | None]:
        state = self.state
        count = len(self.pooled_weights)
        weights = self.pooled_weights / count
        rows = range(len(state.samples))[-count:]
        if self.is_adapted:
            values = state.values()[rows]
            state.aim(values, weights, partial(_beyond, state.side, values, weights), ADAPTED_FAILURES)
        state.finest_tolerance = MESH_SHARE * state.allowed(abs(state.threshold))
        state.decide(rows, may_fail=True)
        values = state.values()[rows]
        self._note_failures(rows, weights)

        def at(threshold: float) -> tuple[float, float]:
            terms = weights * (state.side * (values - threshold) > 0)
            return float(terms.sum()), error_of_sum(terms)

        nearest = np.argsort(abs(state.margins()[rows]))[:NEAREST_SAMPLES]
        mesh_error = float(state.error_estimates()[rows][nearest].mean())
        if mesh_error > 2 * state.finest_tolerance:
            state.stop_at_limit()
        probability, error = at(state.threshold)
        return probability, 0.0, error, Curve(at, mesh_error)


def average_the_tail(state: MovingThreshold, probability: float) -> None:
    """Turn the state's quantile q into the superquantile q + E(goal - q)₊ / (1 - p), by weighted true samples.

    That is least at the true quantile, so an error of q enters only times that of the probability beyond it.
    """
    random = np.random.default_rng([13, state.seed])
    quantile = state.value
    quantile_error = sum(state.errors)
    mixture = Mixture.central(state.dimension, 1)
    if state.side > 0 and state.failures:
        mixture = state.failures.proposal(np.ones(len(state.failures.weights)), random)
    state.finest_tolerance = MESH_SHARE * state.allowed(abs(quantile))
    first = len(state.samples)
    count = FIRST_TAIL_POINTS
    while True:
        state.add(Population.drawn(mixture, count, random).scores, np.zeros(count), may_fail=True)
        weights = np.exp(mixture.log_weights(state.scores[first:])) / (1 - probability)
        weights /= len(weights)
        excess = np.maximum(state.values()[first:] - quantile, 0)
        terms = weights * excess
        masses = weights * (excess > 0)
        bias = quantile_error * min(abs(masses.sum() - 1) + error_of_sum(masses), 1)
        spatial = float(masses @ state.error_estimates()[first:])
        # A heavy tail shows in that one term outweighs the scatter of all.
        state.answer(quantile + terms.sum(), spatial, error_of_sum(terms) + terms.max() + bias)
        if state.is_within_tolerance():
            return
        if spatial + bias >= state.allowed(abs(state.value)):
            state.stop_at_limit()
            if spatial >= state.allowed(abs(state.value)):
                raise StopRun("the samples in the tail are too inaccurate for the tolerance; loosen it")
        count = math.ceil(BATCH_GROWTH * len(weights))
