"""A small probability by adaptive importance sampling on true solves (Rubinstein and Kroese, 2004).

Each round draws from a mixture of normal laws that was fitted to the failures so far. Given the rounds before, it is
an unbiased estimate. Once failures are found, it uses nothing of the goal but whether it fails, so jumps and units
do not matter. Until then it climbs the goal's level sets, as subset simulation does.

A widened law finds every kind of failure, but far out. Markov chains bring those points in to where their kind is
likely, and a part of the mixture stays there for good.
"""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.shell import WIDENING

from .limit_state import MESH_SHARE, RUNG, LimitState, noise
from .mixtures import Mixture, effective_size, tempered
from .populations import Population

LEAST_BATCH, BATCH_A_PARAMETER = 400, 8
GROWTH = 0.5  # of the points that count, for the next batch
ELITE = 0.15  # the share of a batch that makes the next level set
ADAPTED = 30  # effective failures, from which on a mixture is worth pooling
PATIENCE = 10  # rounds of looking for a first failure
CHAINS, MOVES = 32, 44
FIRST_STEP, ACCEPTANCE = 0.5, 0.35  # the step is tuned towards this share of moves taken
SHARES = (0.7, 0.2, 0.1)  # of the mixture: fitted to the failures by weight, fitted to the chains, and widened


class CrossEntropy:
    def __init__(self, state: LimitState) -> None:
        self.state, self.dimension = state, state.scores.shape[1]
        self.random = np.random.default_rng([8, state.seed])
        self.size = max(LEAST_BATCH, BATCH_A_PARAMETER * self.dimension)
        self.drawn: list[tuple[range, Mixture]] = []  # the rows in the state that came from each
        self.pool: list[tuple[range, Array]] = []  # those that make the answer, and their weights
        self.is_adapted = False  # until then, each batch replaces the one before in the answer
        self.kinds: Mixture | None = None

    def run(self) -> None:
        state, mixture = self.state, self._wide()
        while True:
            scores = mixture.draw(self.size, self.random)
            rows = state.add(scores, may_fail=True)
            self.drawn.append((rows, mixture))
            self.pool = [*self.pool, (rows, np.exp(mixture.log_weights(scores)))]
            if self._is_done() and self.is_adapted:
                return
            mixture = self._next()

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
            state.decide(rows, may_fail=True)
        state.failures = Population(state.scores[rows], weights * (margins > 0))
        state.unsolvable = float(weights @ (is_unsolved := ~state.is_solved()[rows]))
        if self.is_adapted and state.unsolvable > state.tolerance(probability):  # they are not far out, then
            raise state.unsolved[rows[int(np.argmax(weights * is_unsolved))]]
        return bool(probability) and state.record(probability, spatial, stochastic)

    def _next(self) -> Mixture:
        """All rounds count as one draw from their joint mixture, which evens out the weights (Owen and Zhou, 2000)."""
        state, joint = self.state, Mixture.joined([(len(rows), mixture) for rows, mixture in self.drawn])
        rows = np.concatenate([rows for rows, _ in self.drawn])
        logs = joint.log_weights(failures := state.scores[rows[state.margins()[rows] > 0]])
        was_adapted, self.is_adapted = self.is_adapted, self.is_adapted or effective_size(logs) >= ADAPTED
        self.pool = self.pool if was_adapted else []
        self.size = max(self.size, math.ceil(GROWTH * sum(len(rows) for rows, _ in self.pool)))
        if self.kinds is None:
            self.kinds = weighty = self._by_chains()
        else:
            weighty = Mixture.fitted(failures, tempered(logs, ADAPTED), self.random) if len(failures) else self.kinds
        if self.kinds is None or weighty is None:
            return Mixture.joined([(SHARES[0], self._climb()), (1 - SHARES[0], self._wide())])
        return Mixture.joined(list(zip(SHARES, (weighty, self.kinds, self._wide()), strict=True)))

    def _wide(self) -> Mixture:
        """As long as no failure is known, it gets wider."""
        return Mixture.central(self.dimension, WIDENING * (1 if self.kinds else 1 + len(self.drawn) / PATIENCE))

    def _climb(self) -> Mixture:
        """Fitted to the next level set. Points of the wide law weigh too little to say where that lies."""
        if len(self.drawn) >= PATIENCE:
            raise StopRun(f"no failure was found in {len(self.state.samples)} samples")
        if len(self.drawn) == 1:  # that round had no others
            return Mixture.central(self.dimension, 1)
        rows, mixture = self.drawn[-1]
        scores, margins = self.state.scores[rows], self.state.margins()[rows]
        counts = (logs := mixture.log_weights(scores)) >= np.median(logs)
        elite = counts & (margins >= np.quantile(margins[counts], 1 - ELITE))
        return Mixture.fitted(scores[elite], tempered(logs[elite], elite.sum() / 2), self.random)

    def _by_chains(self) -> Mixture | None:
        """Crank-Nicolson moves, which leave the normal law as it is, from the latest failures."""
        state, step, visited = self.state, FIRST_STEP, []
        if not len(points := state.scores[state.margins() > 0]):
            return None
        points = np.resize(points[-CHAINS:], (CHAINS, self.dimension))
        for _ in range(MOVES):
            offers = math.sqrt(1 - step**2) * points + step * self.random.standard_normal(points.shape)
            rows = state.add(offers, may_fail=True)
            fails = state.margins()[rows] > 0
            points, step = np.where(fails[:, None], offers, points), min(step * math.exp(fails.mean() - ACCEPTANCE), 1)
            visited.append(points)
        late = np.vstack(visited[MOVES // 2 :])
        chains = np.arange(len(late)) % CHAINS
        return Mixture.fitted(late, np.full(len(late), 1 / len(late)), self.random, chains)
