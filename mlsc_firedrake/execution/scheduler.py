"""The order in which a batch is handed out. It has no clock and no MPI, so that it can be replayed."""

from __future__ import annotations

from bisect import bisect
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

DEDICATED_FROM = 8  # with this many groups of ranks, the first does nothing but hand out work and write the store
MAX_RESERVE = 24  # jobs that a group holds at once, which a kill may have to repeat
MAX_JOB_WORK = 15_000  # of samples that go together, in dofs: some hundredths of a second
MAX_JOB_SAMPLES = 32  # that go together
RESERVES_PER_SHARE = 4  # a group's fair share of what is left makes at least so many reserves


class Cost(NamedTuple):
    """What a sample is expected to take. Unless that is ``in_dofs``, it may be any time."""

    work: float
    in_dofs: bool = False


def bundles(costs: Sequence[Cost], groups: int) -> tuple[list[list[int]], list[float]]:
    """Split a batch into jobs, and return the places of each job's samples in the batch, and each job's work.

    Samples that are cheap beside a message go together, if there are enough for so many ``groups`` of ranks. The most
    expensive samples come first, even before bundles of more work: they are the ones that may take far longer.
    """
    works = [cost.work for cost in costs]
    work_at = works.__getitem__
    order = sorted(range(len(costs)), key=work_at, reverse=True)
    half_a_reserve = sum(works) / (2 * RESERVES_PER_SHARE * groups)
    max_load = min(MAX_JOB_WORK, half_a_reserve) if groups > 1 else 0
    # A sample that may take any time counts as too much to share a job.
    loads = (works[place] if costs[place].in_dofs else 2 * MAX_JOB_WORK for place in order)
    load_before = list(accumulate(loads, initial=0.0))
    jobs = []
    start = 0
    while start < len(order):
        last_stop = min(start + MAX_JOB_SAMPLES, len(order))
        stop = bisect(load_before, load_before[start] + max_load, start + 2, last_stop + 1) - 1
        jobs.append(order[start:stop])
        start = stop
    return jobs, [sum(map(work_at, job)) for job in jobs]


class Scheduler:
    """Hands out jobs in their order. The first of the ``groups`` dispatches, and does not listen while it solves.

    So the others hold a reserve, which outlasts its job. Reserves shrink with the queue, which evens out the finish.
    """

    def __init__(self, works: Sequence[float], groups: Sequence[int]) -> None:
        self.works = works
        self.first, *self.others = groups
        self.queue = deque(range(len(works)))
        self.queued_work = float(sum(works))
        self.jobs_of: dict[int, set[int]] = {group: set() for group in groups}

    def in_flight(self) -> bool:
        """Tell whether any group holds a job."""
        return any(self.jobs_of.values())

    def own_job(self) -> int | None:
        """Take the next job for the first group, unless there is none or that group only dispatches."""
        if self.queue and len(self.jobs_of) < DEDICATED_FROM:
            return self._take(self.first)
        return None

    def finish(self, group: int, job: int) -> None:
        self.jobs_of[group].remove(job)

    def parcels(self) -> Iterator[tuple[int, list[int]]]:
        """Return the jobs to send now, by group. Every idle group gets a job before any gets a reserve."""
        if not self.queue:
            return iter(())
        parcels = defaultdict(list)
        for group in self.others:
            if self.queue and not self.jobs_of[group]:
                parcels[group].append(self._take(group))
        dispatchers_load = self._load(self.first)
        for group in self.others:
            jobs = self.jobs_of[group]
            if len(jobs) > MAX_RESERVE // 2:
                continue
            fair_reserve = self.queued_work / (RESERVES_PER_SHARE * len(self.jobs_of))
            reserve = max(dispatchers_load, fair_reserve)
            while self.queue and len(jobs) < MAX_RESERVE and self._load(group) < reserve:
                parcels[group].append(self._take(group))
        return iter(parcels.items())

    def _load(self, group: int) -> float:
        return sum(self.works[job] for job in self.jobs_of[group])

    def _take(self, group: int) -> int:
        """Move the next job from the queue to a group."""
        job = self.queue.popleft()
        self.jobs_of[group].add(job)
        self.queued_work -= self.works[job]
        return job
