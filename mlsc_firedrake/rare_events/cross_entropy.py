"""A small probability by adaptive importance sampling on true solves (Rubinstein and Kroese, 2004).

Each round draws from a normal mixture q that was fitted to the failures so far. Given the rounds before, the average of
[x fails] phi(x) / q(x) is an unbiased estimate. Once failures are found, the method uses nothing of the goal but
whether it fails, so jumps and units do not matter. Until then it climbs the goal's level sets, as subset simulation
does.

A widened distribution finds every kind of failure, but far out. Markov chains bring those points in to where their kind
is likely, and a part of the mixture stays there for good.
"""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import first_limit
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.shell import WIDENING

from .limit_state import LEVEL_RATIO, MESH_SHARE, Curve, LimitState, error_of_sum
from .mixtures import Mixture, effective_size, tempered
from .populations import ACCEPTANCE, Population, crank_nicolson

MIN_BATCH = 400  # points in a round
MIN_BATCH_PER_PARAMETER = 8  # a fit in more dimensions needs more points
BATCH_GROWTH = 0.5  # a batch has at least this share of the points that are pooled
ELITE_SHARE = 0.15  # of a batch: the points that make the next level set
ADAPTED_FAILURES = 30  # effective failures, from which on a mixture is worth pooling
MAX_SEARCH_ROUNDS = 10  # of looking for a first failure
CHAINS = 32  # Markov chains, which move in one batch
CHAIN_MOVES = 44  # of each chain, of which the first half only bring it in
FIRST_STEP = 0.5  # of those moves
SHARES = (0.7, 0.2, 0.1)  # of the mixture: fitted to the failures by weight, fitted to the chains, and widened
BULK_SHARE = 0.25  # of the points stay in the bulk if it has failures, so that no island's weight is over 4


class CrossEntropy:
    """Estimates the probability of a ``LimitState`` without a model of the goal."""

    def __init__(self, state: LimitState) -> None:
        self.state = state
        self.random = np.random.default_rng([8, state.seed])
        self.batch_size = max(MIN_BATCH, MIN_BATCH_PER_PARAMETER * state.dimension)
        self.mixtures: list[Mixture] = []  # one for each round
        self.batches: list[range] = []  # the rows in the state that each round drew
        self.pooled_weights = np.zeros(0)  # the importance weights of the latest rows, which make the answer
        self.bulk = np.array(state.search_bulk())  # the rows of the search for islands
        self.is_adapted = False  # until then, each batch replaces the one before in the answer
        self.chain_mixture: Mixture | None = None  # has a part at each kind of failure

    def run(self) -> None:
        """Draw batches until the tolerance is met, or raise ``StopRun`` with the reason why it cannot be."""
        mixture = self._wide_mixture()
        while True:
            scores = mixture.draw(self.batch_size, self.random)
            rows = self.state.add(scores, may_fail=True)
            self.mixtures.append(mixture)
            self.batches.append(rows)
            weights = np.exp(mixture.log_weights(scores))
            self.pooled_weights = np.append(self.pooled_weights, weights)
            probability, spatial_error, stochastic_error, curve = self._estimate()
            if probability:
                self.state.record(probability, spatial_error, stochastic_error, curve)
                if self.is_adapted and self.state.is_within_tolerance():
                    return
            mixture = self._next_mixture()

    def _estimate(self) -> tuple[float, float, float, Curve | None]:
        """Return the probability that the pooled points give, with its spatial and its stochastic error.

        The spatial error is the weight of the samples that lie within their error estimate of the threshold. They are
        solved more accurately until it is small.
        """
        state = self.state
        count = len(self.pooled_weights)
        weights = self.pooled_weights / count
        rows = range(len(state.samples))[-count:]
        while True:
            margins = state.margins()[rows]
            errors = state.error_estimates()[rows]
            fails = margins > 0
            is_undecided = np.abs(margins) < errors
            probability = float(weights @ fails)
            spatial_error = float(weights @ is_undecided)
            stochastic_error = error_of_sum(weights * fails)
            tolerance = state.tolerance(probability)
            if spatial_error <= MESH_SHARE * max(tolerance, stochastic_error):
                break
            limit = first_limit(state.samples)
            if limit:
                state.record(probability, spatial_error, stochastic_error)
                raise StopRun(limit)
            typical_error = np.median(errors[is_undecided])
            state.finest_tolerance = min(state.finest_tolerance, typical_error) / math.sqrt(LEVEL_RATIO)
            state.decide(rows, may_fail=True)
        self._note_failures(rows, weights)
        return probability, spatial_error, stochastic_error, None

    def _note_failures(self, rows: range, weights: Array) -> None:
        """Keep the weighted failures, and end the run if the samples without a solution weigh too much."""
        state = self.state
        state.failures = Population(state.scores[rows], weights * state.fails()[rows])
        is_unsolved = ~state.is_solved()[rows]
        state.unsolvable = float(weights @ is_unsolved)
        if self.is_adapted and state.unsolvable > state.tolerance(state.failures.weights.sum()):
            weightiest = np.argmax(weights * is_unsolved)
            raise state.unsolved[rows[weightiest]]

    def _next_mixture(self) -> Mixture:
        """Fit the next round's mixture, and set the size of its batch.

        All rounds count as one draw from their joint mixture, which evens out the weights (Owen and Zhou, 2000).
        """
        state = self.state
        unweighted = Mixture.central(state.dimension, 1)
        joint = Mixture.joined([unweighted, *self.mixtures], [len(self.bulk), *map(len, self.batches)])
        rows = np.concatenate([self.bulk, *self.batches])
        failures = state.scores[rows[state.fails()[rows]]]
        log_weights = joint.log_weights(failures)
        if not self.is_adapted:
            self.pooled_weights = np.zeros(0)
            self.is_adapted = effective_size(log_weights) >= ADAPTED_FAILURES
        self.batch_size = max(self.batch_size, math.ceil(BATCH_GROWTH * len(self.pooled_weights)))
        if not self.chain_mixture and not state.fails().any():
            return Mixture.joined([self._climb(), self._wide_mixture()], [SHARES[0], 1 - SHARES[0]])
        if not self.chain_mixture:
            self.chain_mixture = self._run_chains()
            fit = self.chain_mixture
        elif len(failures):
            fit = Mixture.fitted(failures, tempered(log_weights, ADAPTED_FAILURES), self.random)
        else:
            fit = self.chain_mixture
        mixture = Mixture.joined([fit, self.chain_mixture, self._wide_mixture()], SHARES)
        if state.fails()[self.bulk].any():
            return Mixture.joined([mixture, unweighted], [1 - BULK_SHARE, BULK_SHARE])
        return mixture

    def _wide_mixture(self) -> Mixture:
        """Return the widened normal distribution, which gets wider as long as no failure is known."""
        width = WIDENING
        if not self.chain_mixture:
            width *= 1 + len(self.batches) / MAX_SEARCH_ROUNDS
        return Mixture.central(self.state.dimension, width)

    def _climb(self) -> Mixture:
        """Fit a mixture to the next level set. Points of the wide part weigh too little to say where that lies."""
        state = self.state
        if len(self.batches) >= MAX_SEARCH_ROUNDS:
            raise StopRun(f"no failure was found in {len(state.samples)} samples")
        if len(self.batches) == 1:  # that round had no other points
            return Mixture.central(state.dimension, 1)
        rows = self.batches[-1]
        scores = state.scores[rows]
        margins = state.margins()[rows]
        log_weights = self.mixtures[-1].log_weights(scores)
        is_weighty = log_weights >= np.median(log_weights)
        level = np.quantile(margins[is_weighty], 1 - ELITE_SHARE)
        is_elite = is_weighty & (margins >= level)
        weights = tempered(log_weights[is_elite], is_elite.sum() / 2)
        return Mixture.fitted(scores[is_elite], weights, self.random)

    def _run_chains(self) -> Mixture:
        """Run Markov chains from the latest failures through the region of failure, and fit a mixture to them."""
        state = self.state
        failures = state.scores[state.fails()]
        points = np.resize(failures[-CHAINS:], (CHAINS, state.dimension))
        step = FIRST_STEP
        visited = []
        for _ in range(CHAIN_MOVES):
            proposals = crank_nicolson(points, step, self.random)
            rows = state.add(proposals, may_fail=True)
            is_accepted = state.fails()[rows]
            points = np.where(is_accepted[:, None], proposals, points)
            visited.append(points)
            step *= math.exp(is_accepted.mean() - ACCEPTANCE)
            step = min(step, 1)
        settled = np.vstack(visited[CHAIN_MOVES // 2 :])
        count = len(settled)
        return Mixture.fitted(settled, np.full(count, 1 / count), self.random, families=np.arange(count) % CHAINS)
