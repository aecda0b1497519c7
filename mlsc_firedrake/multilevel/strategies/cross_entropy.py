"""A small probability by adaptive importance sampling on true solves (Rubinstein and Kroese, 2004).

Each round draws from a mixture of normal laws that was fitted to the failures so far. Given the rounds before, it is
an unbiased estimate. Once failures are found, it uses nothing of the goal but whether it fails, so jumps and units
do not matter. Until then it climbs the goal's level sets, as subset simulation does.
"""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.numerics import Array
from mlsc_firedrake.stochastic.rare.mixtures import Mixture, effective_size, tempered
from mlsc_firedrake.stochastic.sampling.shell import WIDENING

from .limit_state import MESH_SHARE, RUNG, LimitState, noise

LEAST_BATCH, BATCH_A_PARAMETER = 400, 8
GROWTH = 0.5  # of the points that count, for the next batch
ELITE = 0.15  # the share of a batch that makes the next level set
ADAPTED = 30  # effective failures, from which on a mixture is worth pooling
PATIENCE = 10  # rounds of looking for a first failure
SHARES = {"weighty": 0.75, "all": 0.15, "wide": 0.1}  # fitted to failures by weight; to all, lest one kind be lost


class CrossEntropy:
    def __init__(self, state: LimitState) -> None:
        self.state, self.dimension = state, state.scores.shape[1]
        self.random = np.random.default_rng([8, state.seed])
        self.first, self.size = len(state.samples), max(LEAST_BATCH, BATCH_A_PARAMETER * self.dimension)
        self.drawn: list[tuple[int, Mixture]] = []  # how many points came from each
        self.pool: list[tuple[range, Array]] = []  # their rows in the state, and their weights
        self.is_adapted = False  # until then, each batch replaces the one before in the answer

    def run(self) -> None:
        state = self.state
        failures = state.scores[state.margins() > 0]
        mixture = self._mixture(Mixture.central(self.dimension, 1), self._fit(failures, np.zeros(len(failures)), 0))
        while True:
            scores = mixture.draw(self.size, self.random)
            state.decide(rows := state.add(scores))
            self.drawn.append((self.size, mixture))
            self.pool = [*self.pool, (rows, np.exp(mixture.log_weights(scores)))]
            if self._is_done() and self.is_adapted:
                return
            mixture = self._next(rows)

    def _is_done(self) -> bool:
        """The meshes' part of the error is the weight of the samples that they leave undecided."""
        state, rows = self.state, range(self.pool[0][0].start, self.pool[-1][0].stop)
        weights = np.concatenate([own for _, own in self.pool]) / len(rows)
        while True:
            margins, bounds = state.margins()[rows], state.bounds()[rows]
            probability, is_open = float(weights @ (margins > 0)), np.abs(margins) < bounds
            spatial, stochastic = float(weights @ is_open), noise(weights * (margins > 0))
            if not is_open.any() or spatial <= MESH_SHARE * max(state.tolerance(probability), stochastic):
                break
            if limit := state.limit():
                state.record(probability, spatial, stochastic)
                raise StopRun(limit)
            state.finest = min(state.finest, float(np.median(bounds[is_open]))) / math.sqrt(RUNG)
            state.decide(rows)
        return bool(probability) and state.record(probability, spatial, stochastic)

    def _next(self, latest: range) -> Mixture:
        """All rounds count as one draw from their joint mixture, which evens out the weights (Owen and Zhou, 2000)."""
        state = self.state
        scores, margins = state.scores[self.first :], state.margins()[self.first :]
        joint, failures = Mixture.joined(self.drawn), scores[margins > 0]
        if not len(failures) and len(self.drawn) >= PATIENCE:
            raise StopRun(f"no failure was found in {len(state.samples)} samples")
        state.task.checkpoint()
        logs = joint.log_weights(failures)
        weighty, every = self._fit(failures, logs, ADAPTED), self._fit(failures, logs, len(failures) / 2)
        if effective_size(logs) >= ADAPTED:
            self.pool, self.is_adapted = self.pool * self.is_adapted, True
            self.size = max(self.size, math.ceil(GROWTH * sum(len(rows) for rows, _ in self.pool)))
            return self._mixture(weighty, every)
        self.pool, self.is_adapted = [], False
        return self._mixture(self._climb(latest, joint) or weighty, every)

    def _climb(self, latest: range, joint: Mixture) -> Mixture | None:
        """Fitted to the next level set. Points of the wide law weigh too little to say where that lies."""
        scores, margins = self.state.scores[latest], self.state.margins()[latest]
        logs = joint.log_weights(scores)
        counts = logs >= np.quantile(logs, 0.5)
        elite = counts & (margins > min(np.quantile(margins[counts], 1 - ELITE), 0))
        return self._fit(scores[elite], logs[elite], max(ADAPTED, elite.sum() / 2))

    def _fit(self, scores: Array, logs: Array, least: float) -> Mixture | None:
        return Mixture.fitted(scores, tempered(logs, least), self.random) if len(scores) else None

    def _mixture(self, weighty: Mixture | None, every: Mixture | None) -> Mixture:
        """As long as no failure is known, the wide law takes their share, and gets wider."""
        wide = Mixture.central(self.dimension, WIDENING if every else WIDENING * (1 + len(self.drawn) / PATIENCE))
        return Mixture.joined(list(zip(SHARES.values(), (weighty or wide, every or wide, wide), strict=True)))
