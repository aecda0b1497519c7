"""Every sample that is known, so that none is ever solved twice."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress
from operator import not_

import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import ratio
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.core.used_samples import UsedSamples
from mlsc_firedrake.errors import StopRun, StoreError
from mlsc_firedrake.settings import Limits

from .pool import Pool
from .scheduler import Cost
from .store import Store

SAME = 1e-9  # the relative difference up to which two processors may disagree on a node


class SampleCache:
    """Answers batches of requests from memory, from the store, or by having the farm compute them."""

    def __init__(
        self, pool: Pool, limits: Limits, store: Store | None, after_solves: Callable[[int], None] = lambda _: None
    ) -> None:
        self.pool, self.limits, self.store = pool, limits, store
        self.used = UsedSamples()
        self.store_failure = ""  # why the store took no more samples
        self.solves, self.after_solves = 0, after_solves
        self._known: dict[str, list[tuple[ArrayLike, Accuracy, Sample]]] = {}  # stored, or good for other tolerances
        self._work: dict[Accuracy, Cost] = {}
        for label, y, accuracy, sample in store.records if store else ():
            self._known.setdefault(label, []).append((y, accuracy, sample))

    def __call__(self, requests: Sequence[Request]) -> list[Sample]:
        if requests and requests[0].audit:
            found: dict[int, Sample] = {}
            self.pool.compute(requests, [Cost(1.0)] * len(requests), found.update)
            return [found[job] for job in range(len(requests))]
        if new := self.used.missing(requests):
            # Stored samples count too, so that a resumed run stops where an uninterrupted one would.
            if len(self.used) + sum(map(len, new.values())) > self.limits.max_points:
                raise StopRun(
                    f"the limit of {self.limits.max_points} points was reached; raise max_points or loosen "
                    "the tolerance"
                )
            self._enter(new)
            self.pool.halt.deadline = self.pool.halt.time_limit  # the first batch gives the first answer
        samples = self.used.answers(requests)
        for request, sample in zip(requests, samples, strict=True):
            if sample.error and not request.may_fail:
                raise type(sample.error)(sample.error.cause, tuple(request.point.y.tolist()), request.level)
        return samples

    def _enter(self, new: dict[Accuracy, list[Request]]) -> None:
        """All of them, or none if the batch is stopped."""
        known = {
            accuracy: [self._find(request) if request.point.label in self._known else None for request in own]
            for accuracy, own in new.items()
        }
        unknown, costs = list[Request](), list[Cost]()
        most_expensive = max(self._work.values(), default=Cost(1.0)).work
        for accuracy, own in new.items():
            unknown += (left := list(compress(own, map(not_, known[accuracy]))))
            cost = self._work.get(accuracy)
            costs += [cost or Cost(most_expensive * (1 + request.level)) for request in left]
        solved = iter(self._compute(unknown, costs))
        for accuracy, own in new.items():
            samples = [sample or next(solved) for sample in known[accuracy]]
            self.used.enter(accuracy, [request.point for request in own], samples)
            if latest := next((sample for sample in reversed(samples) if not sample.has_failed), None):
                self._work[accuracy] = Cost(latest.work, latest.dofs > 0)

    def _find(self, request: Request) -> Sample | None:
        """The sample itself, or one computed for another tolerance by the very same steps."""
        wanted = request.accuracy
        for y, accuracy, sample in self._known[request.point.label]:
            if y is not request.point.y and not np.allclose(y, request.point.y, SAME, SAME * np.abs(y).min()):
                continue  # the label meant another point then
            if accuracy == wanted:
                return sample
            if min(accuracy.tolerance, default=0) > 0 and accuracy.bare == wanted.bare:
                ratios, (low, high) = np.divide(wanted.tolerance, accuracy.tolerance), sample.serves
                if accuracy.slack == wanted.slack:
                    serves = low <= ratios[0] < high or abs(ratios[0] - 1) < 1e-12
                else:  # the first mesh is the shared mesh of every level that is loose enough, whatever its slack
                    slack = ratio(accuracy.slack * ratios[0], low)
                    serves = high == np.inf and 1 < accuracy.slack < wanted.slack <= slack
                if serves and np.ptp(ratios) <= 1e-12 * ratios[0]:
                    return sample
        return None

    def _compute(self, requests: list[Request], costs: list[Cost]) -> list[Sample]:
        if not requests:
            return []
        found = dict[int, Sample]()

        def done(samples: list[tuple[int, Sample]]) -> None:
            found.update(samples)
            solved = [(*requests[place][:2], sample) for place, sample in samples if not sample.has_failed]
            self._keep([record for record in solved if not record[-1].is_cramped])  # a failure's cause may pass too
            self.solves += len(solved)
            self.after_solves(self.solves)
            for point, accuracy, sample in solved:
                if sample.serves[0] < sample.serves[1]:
                    self._known.setdefault(point.label, []).append((point.y, accuracy, sample))

        self.pool.compute(requests, costs, done)
        return [found[place] for place in range(len(requests))]

    def _keep(self, samples: list[tuple[Point, Accuracy, Sample]]) -> None:
        """A full disk does not cost the answer: the run goes on without its store."""
        try:
            if self.store and samples and not self.store_failure:
                self.store.append(samples)
        except StoreError as error:
            self.store_failure = str(error)
            log.warning(f"{error}; going on without the store")
