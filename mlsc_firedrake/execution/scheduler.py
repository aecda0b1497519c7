"""The order in which a batch is handed out. It has no clock and no MPI, so that it can be replayed."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

DEDICATED_FROM = 16  # with this many teams, the first does nothing but hand out work and write the store
PREFETCH = 3


class Scheduler:
    """Longest expected job first, to whichever team is free."""

    def __init__(self, costs: Sequence[float], teams: int) -> None:
        self.queue = deque(sorted(range(len(costs)), key=lambda job: -costs[job]))
        self.teams = teams

    def first_team_works(self) -> bool:
        return self.teams < DEDICATED_FROM

    def take(self, held: int) -> int | None:
        """The next job for a team that already holds ``held`` unfinished ones, if it should have one.

        While plenty remain, a team holds a few in reserve and never waits for the dispatcher.
        The last ones go only to idle teams, which evens out the finish.
        """
        if self.queue and (held == 0 or (held < PREFETCH and len(self.queue) > 2 * PREFETCH * self.teams)):
            return self.queue.popleft()
        return None
