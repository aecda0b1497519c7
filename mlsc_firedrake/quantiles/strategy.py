"""The strategy for quantiles: a surrogate if a sparse grid converges, and else one tail after another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import COARSE_SLACK, Accuracy, Request, Sample
from mlsc_firedrake.multilevel.pilot import ANY_ERROR, first_mesh
from mlsc_firedrake.multilevel.strategy import Outcome, Stalled, Strategy, Task
from mlsc_firedrake.multilevel.target import Target
from mlsc_firedrake.settings import Balanced

from .from_fit import FittedQuantiles
from .from_surrogate import SurrogateQuantiles
from .from_tail import KrigedQuantile, MovingThreshold, SampledQuantile, average_the_tail


class QuantileStrategy(Strategy):
    def __init__(self, task: Task, settings: Balanced) -> None:
        assert task.target.probabilities is not None
        self.task = task
        self.probabilities = task.target.probabilities
        self.seed = settings.seed
        self.settings = settings
        self.surrogate = SurrogateQuantiles(task, settings)
        self.tails: dict[tuple[int, int], MovingThreshold] = {}  # by the entry and the number of the probability
        self.rule = "importance sampling"

    def run(self) -> None:
        if self.task.has_maxima and self._by_fit():
            return
        try:
            self.surrogate.run()
        except Stalled as stall:
            log.info(f"{stall}; going on with the tails themselves")
            for entry, number in self._largest_first():
                self._run_tail(entry, number)

    def _by_fit(self) -> bool:
        """Try a fit in place of the sparse grid, and tell whether that has met the tolerance."""
        of_grids = self.surrogate
        self.surrogate = FittedQuantiles(self.task, self.settings)
        try:
            self.surrogate.run()
        except Stalled as stall:
            log.info(f"{stall}; going on with a sparse grid")
            self.surrogate = of_grids
        return self.surrogate is not of_grids

    def _largest_first(self) -> list[tuple[int, int]]:
        """Order the quantiles so that those come first which a relative tolerance refers to."""
        rough = self.surrogate.outcome()
        shape = self.task.target.entries, self.probabilities.size
        sizes = np.zeros(shape) if rough is None or rough.quantiles is None else abs(rough.quantiles)
        return [divmod(place, shape[1]) for place in np.argsort(-sizes, axis=None, kind="stable").tolist()]

    def _run_tail(self, entry: int, number: int) -> None:
        probability = self.probabilities.flat[number]
        target = self.task.target
        side = 1 if probability >= 0.5 else -1
        known = np.zeros(target.entries)
        for (other, _), state in self.tails.items():
            known[other] = max(known[other], abs(state.value) - sum(state.errors))
        own = Target(Layout(), target.allowed(known)[[entry]], target.relative[[entry]], "probability", (side, 0.0))
        task = replace(self.task, target=own, evaluate=lambda requests: self._of_entry(entry, requests))
        state = self.tails[entry, number] = MovingThreshold(task, self.seed, min(probability, 1 - probability))
        try:
            KrigedQuantile(state).run()
        except Stalled as stall:
            log.info(f"{stall}; going on without it")
            self.rule = "cross-entropy sampling"
            SampledQuantile(state).run()
        if target.control == "superquantile":
            average_the_tail(state, probability)

    def _widened(self, entry: int, accuracy: Accuracy) -> Accuracy:
        """Turn an accuracy of one entry into that of all, which asks nothing of the others."""
        if accuracy.slack == COARSE_SLACK:
            return first_mesh(self.task)
        tolerance = np.full(self.task.target.entries, ANY_ERROR)
        tolerance[entry] = accuracy.tolerance[0]
        return accuracy._replace(tolerance=tuple(tolerance.tolist()))

    def _of_entry(self, entry: int, requests: Sequence[Request]) -> list[Sample]:
        samples = self.task.evaluate([own._replace(accuracy=self._widened(entry, own.accuracy)) for own in requests])
        if self.task.target.entries == 1:
            return samples
        return [
            own
            if own.has_failed
            else replace(own, value=own.value[[entry]], error_estimate=own.error_estimate[[entry]])
            for own in samples
        ]

    def outcome(self) -> Outcome | None:
        rough = self.surrogate.outcome()
        by_tail = {key: state.outcome(self.rule) for key, state in self.tails.items()}
        outcomes = {key: outcome for key, outcome in by_tail.items() if outcome}
        if not outcomes:
            return rough
        target = self.task.target
        shape = target.entries, self.probabilities.size
        figures = np.array([np.full(shape, np.nan), np.zeros(shape), np.full(shape, np.inf)])
        if rough and rough.quantiles is not None:
            figures[:] = np.reshape([rough.quantiles, rough.spatial_error, rough.stochastic_error], (3, *shape))
        for entry, number in outcomes:
            state = self.tails[entry, number]
            figures[:, entry, number] = state.value, *state.errors
        tolerance = target.allowed(np.nan_to_num(abs(figures[0])).max(axis=1))
        (entry, _), last = next(reversed(outcomes.items()))
        return self._joined(last, entry, figures, tolerance)

    def _joined(self, last: Outcome, entry: int, figures: Array, tolerance: Array) -> Outcome:
        """Make the outcome of all quantiles, around that of the last tail."""
        shape = self.task.target.entries, *self.probabilities.shape
        values, spatial, stochastic = figures.reshape(3, *shape)
        states = self.tails.values()
        accuracies = [self._widened(entry, accuracy) for accuracy in last.accuracies]
        level = last.levels[0]._replace(
            spatial_tolerance=np.array(accuracies[-1].tolerance),
            stochastic_tolerance=tolerance,
            points=sum(len(state.samples) for state in states),
            contribution=np.full(len(tolerance), np.nan),
        )
        is_single = values.size == 1
        history = [
            (count, value.reshape(shape), error.reshape(shape)) for count, value, error in last.history * is_single
        ]
        return replace(
            last,
            levels=[level],
            quantiles=values,
            tolerance=np.repeat(tolerance, self.probabilities.size).reshape(shape),
            spatial_error=spatial,
            stochastic_error=stochastic,
            accuracies=accuracies,
            history=history,
            constants={name: value for name, value in last.constants.items() if name not in ("above", "below")},
            goal_tolerance=tolerance,
            failure=last.failure if is_single else None,
            draws=self._draws(),
        )

    def _draws(self) -> Array | None:
        """Return equally many sorted values from the bulk for each entry, if all have some."""
        by_entry = {entry: state.draws() for (entry, _), state in reversed(self.tails.items())}
        rows = [row[0] for _, row in sorted(by_entry.items(), key=lambda item: item[0]) if row is not None]
        if len(rows) < self.task.target.entries:
            return None
        count = min(map(len, rows))
        return np.array([np.quantile(row, (np.arange(count) + 0.5) / count, method="hazen") for row in rows])
