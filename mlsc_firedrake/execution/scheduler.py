"""The order in which a batch is handed out. It has no clock and no MPI, so that it can be replayed."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator, Sequence

DEDICATED_FROM = 8  # with this many teams, the first does nothing but hand out work and write the store
MOST_HELD = 24  # jobs that a team holds in reserve, which a kill may have to repeat
BUNDLE_WORK, MOST_BUNDLED = 15_000, 32  # in dofs, some hundredths of a second; and in samples
KNOWN = 100  # a lower cost is no count of dofs: such a sample may take any time
PARCELS = 4  # a team's reserve is at most this part of its fair share of what is left


def bundles(costs: Sequence[float], teams: int) -> list[list[int]]:
    """The jobs of a batch. Samples that are cheap beside a message go together, if there are enough for all."""
    most = min(BUNDLE_WORK, sum(costs) / (2 * PARCELS * teams)) if teams > 1 else 0
    found, load = list[list[int]](), math.inf
    for sample in sorted(range(len(costs)), key=lambda sample: -costs[sample]):
        if (load := load + costs[sample]) > most or costs[sample] < KNOWN or len(found[-1]) == MOST_BUNDLED:
            found.append([])
            load = costs[sample]
        found[-1].append(sample)
    return found


class Scheduler:
    """Longest expected job first. The first of the ``teams`` dispatches, and is deaf while it solves.

    So the others hold a reserve, which outlasts its job. Reserves shrink with the queue, which evens out the finish.
    """

    def __init__(self, costs: Sequence[float], teams: Sequence[int]) -> None:
        self.costs, self.first, self.others = costs, teams[0], teams[1:]
        self.queue = deque(sorted(range(len(costs)), key=lambda job: -costs[job]))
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
