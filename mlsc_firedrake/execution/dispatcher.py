"""Rank 0's side of one batch: who holds which job, and what has come back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..errors import StopRun
from ..sample import Request, Sample
from .scheduler import PREFETCH, Scheduler

if TYPE_CHECKING:
    from .farm import Farm

JOB, RESULT, CANCEL = 1, 2, 3  # message tags


class Dispatcher:
    """``poll`` may be called from a timer, in the middle of a solve."""

    def __init__(
        self, farm: Farm, requests: Sequence[Request], costs: Sequence[float], done: Callable[[int, Sample], None]
    ) -> None:
        self.farm, self.requests, self.done = farm, requests, done
        self.scheduler = Scheduler(costs, len(farm.leaders) + 1)
        self.held = dict.fromkeys(farm.leaders, 0)
        self.sends: list[Any] = []  # a blocking send of a long y could wait for a team's solve
        self.locked = False

    @contextmanager
    def _lock(self) -> Iterator[None]:
        self.locked = True
        try:
            yield
        finally:
            self.locked = False

    def busy(self) -> bool:
        return any(self.held.values()) or bool(self.scheduler.queue and self.farm.stop is None)

    def own_job(self) -> int | None:
        with self._lock():
            self.farm.check_stop()
            job = self.scheduler.take(0) if self.farm.stop is None and self.scheduler.first_team_works() else None
        self.poll()
        return job

    def finish(self, job: int, outcome: Sample | Exception) -> None:
        with self._lock():
            self._record(job, outcome)

    def _record(self, job: int, outcome: Sample | Exception) -> None:
        try:
            if isinstance(outcome, Exception):
                raise outcome
            self.done(job, outcome)
        except Exception as error:  # kept until the other teams have come back
            farm = self.farm
            farm.check_stop()  # Ctrl-C also kills a running compiler, which is no failure of the sample
            if farm.stop is None or (
                isinstance(farm.stop, StopRun) and not isinstance(error, StopRun) and not farm.signal
            ):
                farm.stop = error

    def poll(self) -> None:
        """Collect results and hand out jobs."""
        farm = self.farm
        if self.locked or not farm.leaders:
            return
        with self._lock():
            # Open MPI makes progress after a probe fails, so only a second one sees what has arrived.
            while message := farm.comm.improbe(tag=RESULT) or farm.comm.improbe(tag=RESULT):
                leader, job, outcome = message.recv()
                self.held[leader] -= 1
                self._record(job, outcome)
            farm.check_stop()
            if farm.stop is not None:
                farm.cancel()
                return
            for depth in range(PREFETCH):  # everyone gets one job before anyone gets two
                for leader, held in self.held.items():
                    if held == depth and (job := self.scheduler.take(held)) is not None:
                        self.sends.append(farm.comm.isend((job, self.requests[job]), leader, JOB))
                        self.held[leader] += 1
            self.sends = [send for send in self.sends if not send.Test()]
