"""Every sample that is known, so that none is ever solved twice."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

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

SAME_POINT = 1e-9  # the relative difference up to which two processors may disagree on a node
SAME_TOLERANCE = 1e-12  # the relative difference that round-off can make between two tolerances
UNKNOWN_COST = Cost(1.0)


class SampleCache:
    """Answers batches of requests from memory, from the store, or by having the pool compute them.

    ``after_solves`` is told the number of ``solves`` whenever that grows.
    """

    def __init__(
        self, pool: Pool, limits: Limits, store: Store | None, after_solves: Callable[[int], None] = lambda _: None
    ) -> None:
        self.pool = pool
        self.limits = limits
        self.store = store
        self.after_solves = after_solves
        self.used = UsedSamples()
        self.store_failure = ""  # why the store took no more samples
        self.solves = 0
        # By label: the samples that are stored, or good for other tolerances than their own.
        self._reusable: dict[str, list[tuple[ArrayLike, Accuracy, Sample]]] = defaultdict(list)
        self._costs: dict[Accuracy, Cost] = {}  # of each level's latest sample
        if store:
            for label, y, accuracy, sample in store.records:
                self._reusable[label].append((y, accuracy, sample))

    def __call__(self, requests: Sequence[Request]) -> list[Sample]:
        """Return a sample for each request. Audits come in batches of their own, and are always computed."""
        if requests and requests[0].audit:
            return self._compute(requests, [UNKNOWN_COST] * len(requests))
        missing = self.used.missing(requests)
        if missing:
            # Stored samples count too, so that a resumed run stops where an uninterrupted one would.
            count = len(self.used) + sum(map(len, missing.values()))
            if count > self.limits.max_points:
                raise StopRun(
                    f"the limit of {self.limits.max_points} points was reached; raise max_points or loosen "
                    "the tolerance"
                )
            self._supply(missing)
            self.pool.halt.deadline = self.pool.halt.time_limit  # the first batch gives the first answer
        samples = self.used.answers(requests)
        for request, sample in zip(requests, samples, strict=True):
            error = sample.error
            if error and not request.may_fail:
                raise type(error)(error.cause, tuple(request.point.y.tolist()), request.level)
        return samples

    def _supply(self, missing: dict[Accuracy, list[Request]]) -> None:
        """Find or compute these samples, and enter them as used: all of them, or none if the batch is stopped."""
        most_work = max(self._costs.values(), default=UNKNOWN_COST).work
        reused = {}
        to_solve = []
        costs = []
        for accuracy, requests in missing.items():
            reused[accuracy] = list(map(self._find, requests))
            cost = self._costs.get(accuracy)
            for request, sample in zip(requests, reused[accuracy], strict=True):
                if sample is None:
                    to_solve.append(request)
                    costs.append(cost or Cost(most_work * (1 + request.level)))
        solved = iter(self._compute(to_solve, costs))
        for accuracy, requests in missing.items():
            samples = [sample or next(solved) for sample in reused[accuracy]]
            self.used.enter(accuracy, [request.point for request in requests], samples)
            for sample in reversed(samples):
                if not sample.has_failed:
                    self._costs[accuracy] = Cost(sample.work, in_dofs=sample.dofs > 0)
                    break

    def _find(self, request: Request) -> Sample | None:
        """Return the sample itself, or one that was computed for another tolerance by the very same steps."""
        point = request.point
        for y, accuracy, sample in self._reusable.get(point.label, ()):
            # The label may have meant another point then.
            is_same_point = y is point.y or np.allclose(y, point.y, SAME_POINT, SAME_POINT * np.abs(y).min())
            if is_same_point and _serves(sample, accuracy, request.accuracy):
                return sample
        return None

    def _compute(self, requests: Sequence[Request], costs: list[Cost]) -> list[Sample]:
        """Have the pool compute these samples, and keep each as soon as it arrives, unless it is an audit."""
        if not requests:
            return []
        by_place: dict[int, Sample] = {}

        def done(arrived: list[tuple[int, Sample]]) -> None:
            by_place.update(arrived)
            if not requests[0].audit:
                # A failure is not kept, since its cause may pass.
                self._keep([(*requests[place][:2], sample) for place, sample in arrived if not sample.has_failed])

        self.pool.compute(requests, costs, done)
        return [by_place[place] for place in range(len(requests))]

    def _keep(self, solved: list[tuple[Point, Accuracy, Sample]]) -> None:
        """Store and count new samples. A full disk does not cost the answer: the run goes on without its store."""
        storable = []
        for point, accuracy, sample in solved:
            if not sample.is_cramped:
                storable.append((point, accuracy, sample))
            low, high = sample.serves
            if low < high:
                self._reusable[point.label].append((point.y, accuracy, sample))
        if self.store and storable and not self.store_failure:
            try:
                self.store.append(storable)
            except StoreError as error:
                self.store_failure = str(error)
                log.warning(f"{error}; going on without the store")
        self.solves += len(solved)
        self.after_solves(self.solves)


def _serves(sample: Sample, accuracy: Accuracy, wanted: Accuracy) -> bool:
    """Tell whether a sample that was computed for one ``accuracy`` would come out the same for the ``wanted`` one."""
    if accuracy == wanted:
        return True
    if (accuracy.bare, accuracy.of_integrals) != (wanted.bare, wanted.of_integrals):
        return False
    if min(accuracy.tolerance, default=0) <= 0:
        return False
    multiples = np.divide(wanted.tolerance, accuracy.tolerance)
    multiple = multiples[0]
    low, high = sample.serves
    if accuracy.slack == wanted.slack:
        is_in_range = low <= multiple < high or abs(multiple - 1) < SAME_TOLERANCE
    else:  # the first mesh is the shared mesh of every level that is loose enough, whatever its slack
        max_slack = ratio(accuracy.slack * multiple, low)
        is_in_range = high == math.inf and 1 < accuracy.slack < wanted.slack <= max_slack
    return is_in_range and np.ptp(multiples) <= SAME_TOLERANCE * multiple
