"""Rank 0's side of one batch: who holds which job, and what has come back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from mlsc_firedrake.core.samples import Accuracy, Request, Sample

from .halt import Halt
from .scheduler import Cost, Scheduler, bundles

if TYPE_CHECKING:
    from mpi4py import MPI

JOB, RESULT, CANCEL = 1, 2, 3  # message tags
Done = Callable[[list[tuple[int, Sample]]], None]  # is given the samples that have arrived together, by their places
Report = tuple[int, int, Sequence[Sample | Exception]]  # the team, its job, and the outcomes up to the first failure


class Dispatcher:
    """Hands parcels of jobs to the ``leaders`` of the other teams. Rank 0 polls between its own samples' steps."""

    def __init__(
        self,
        comm: MPI.Comm,
        leaders: Sequence[int],
        halt: Halt,
        requests: Sequence[Request],
        costs: Sequence[Cost],
        done: Done,
    ) -> None:
        self.comm, self.halt, self.requests, self.done = comm, halt, requests, done
        self.bundles, works = bundles(costs, 1 + len(leaders))
        self.scheduler = Scheduler(works, [0, *leaders])
        self.sends: list[MPI.Request] = []  # a blocking send of a long y could wait for a team's solve
        self.cancelled = False

    def requests_of(self, job: int) -> list[Request]:
        return [self.requests[place] for place in self.bundles[job]]

    def is_finished(self) -> bool:
        self.poll()
        return not (self.scheduler.in_flight() or (self.scheduler.queue and self.halt.reason is None))

    def announce(self, accuracy: Accuracy) -> None:
        self.sends += [self.comm.isend([(None, [accuracy])], leader, JOB) for leader in self.scheduler.others]

    def own_job(self) -> int | None:
        job = None if self.halt.check() else self.scheduler.own_job()
        self.poll()
        return job

    def finish(self, reports: Sequence[Report]) -> None:
        outcomes: list[tuple[int, Sample | Exception]] = []
        for team, job, own in reports:
            self.scheduler.finish(team, job)
            outcomes += zip(self.bundles[job], own, strict=False)
        errors = [outcome for _, outcome in outcomes if isinstance(outcome, Exception)]
        try:
            if samples := [(place, outcome) for place, outcome in outcomes if isinstance(outcome, Sample)]:
                self.done(samples)
        except Exception as error:
            errors.append(error)
        for failure in errors:
            self.halt.report(failure)

    def poll(self) -> None:
        """Collect results and hand out jobs."""
        if not self.scheduler.others:
            return
        reports = []
        # Open MPI makes progress after a probe fails, so only a second one sees what has arrived.
        while message := self.comm.improbe(tag=RESULT) or self.comm.improbe(tag=RESULT):
            reports.append(message.recv())
        self.finish(reports)
        if self.halt.check() is None:
            for leader, jobs in self.scheduler.parcels():
                self.sends.append(self.comm.isend([(job, self.requests_of(job)) for job in jobs], leader, JOB))
        elif not self.cancelled:
            self.cancelled = True
            for leader in self.scheduler.others:
                self.comm.send(None, leader, CANCEL)
        self.sends = [send for send in self.sends if not send.Test()]
