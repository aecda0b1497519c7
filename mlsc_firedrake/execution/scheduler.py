"""The order in which a batch is handed out. It has no clock and no MPI, so that it can be replayed."""

from __future__ import annotations

from bisect import bisect
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

DEDICATED_FROM = 8  # with this many teams, the first does nothing but hand out work and write the store
MOST_HELD = 24  # jobs that a team holds in reserve, which a kill may have to repeat
BUNDLE_WORK, MOST_BUNDLED = 15_000, 32  # in dofs, some hundredths of a second; and in samples
PARCELS = 4  # a team's reserve is at most this part of its fair share of what is left


class Cost(NamedTuple):
    """What a sample is expected to take. Unless that is ``in_dofs``, it may be any time."""

    work: float
    in_dofs: bool = False


def bundles(costs: Sequence[Cost], teams: int) -> tuple[list[list[int]], list[float]]:
    """The jobs of a batch and their work. Samples that are cheap beside a message go together, if there are enough.

    The dearest samples come first, even before bundles of more work: they are the ones that may take far longer.
    """
    works = [cost.work for cost in costs]
    order = sorted(range(len(costs)), key=works.__getitem__, reverse=True)
    most = min(BUNDLE_WORK, sum(works) / (2 * PARCELS * teams)) if teams > 1 else 0
    loads = [0.0, *accumulate(works[place] if costs[place].in_dofs else 2 * BUNDLE_WORK for place in order)]
    jobs, start = list[list[int]](), 0
    while start < len(costs):
        beyond = bisect(loads, loads[start] + most, start + 2, min(start + MOST_BUNDLED, len(costs)) + 1)
        jobs.append(order[start : (start := beyond - 1)])
    return jobs, [sum(map(works.__getitem__, job)) for job in jobs]


class Scheduler:
    """Hands out jobs in their order. The first of the ``teams`` dispatches, and is deaf while it solves.

    So the others hold a reserve, which outlasts its job. Reserves shrink with the queue, which evens out the finish.
    """

    def __init__(self, costs: Sequence[float], teams: Sequence[int]) -> None:
        self.costs, self.first, self.others = costs, teams[0], teams[1:]
        self.queue = deque(range(len(costs)))
        self.held: dict[int, set[int]] = {team: set() for team in teams}
        self.left = float(sum(costs))

    def in_flight(self) -> bool:
        return any(self.held.values())

    def own_job(self) -> int | None:
        return self._take(self.first) if self.queue and len(self.held) < DEDICATED_FROM else None

    def finish(self, team: int, job: int) -> None:
        self.held[team].remove(job)

    def parcels(self) -> Iterator[tuple[int, list[int]]]:
        """What to send now. Every idle team gets a job before any gets a reserve."""
        sent = {team: [self._take(team)] for team in self.others if self.queue and not self.held[team]}
        deaf = self._load(self.first)
        for team in self.others if self.queue else ():
            wanted = max(deaf, self.left / (PARCELS * len(self.held)))
            if len(self.held[team]) <= MOST_HELD // 2:
                while self.queue and len(self.held[team]) < MOST_HELD and self._load(team) < wanted:
                    sent.setdefault(team, []).append(self._take(team))
        return iter(sent.items())

    def _load(self, team: int) -> float:
        return sum(self.costs[job] for job in self.held[team])

    def _take(self, team: int) -> int:
        job = self.queue.popleft()
        self.held[team].add(job)
        self.left -= self.costs[job]
        return job
