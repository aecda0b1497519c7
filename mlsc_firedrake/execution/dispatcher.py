"""Rank 0's side of one batch: which group of ranks holds which job, and what has come back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from mlsc_firedrake.core.samples import Accuracy, Request, Sample

from .halt import Halt
from .scheduler import Cost, Scheduler, bundles

if TYPE_CHECKING:
    from mpi4py import MPI

JOB_TAG = 1
RESULT_TAG = 2
CANCEL_TAG = 3

# Is given the samples that have arrived together, each with the place of its request in the batch.
Done = Callable[[list[tuple[int, Sample]]], None]


class Report(NamedTuple):
    """What the ``leader`` of a group of ranks has made of a job: its ``outcomes`` up to the first error."""

    leader: int
    job: int
    outcomes: Sequence[Sample | Exception]


class Dispatcher:
    """Sends parcels of jobs to the ``leaders`` of the other groups. Rank 0 polls between the steps of its own samples.

    A parcel is a list of pairs, each a job's number and its requests. A level to prepare has no number, and no report.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        leaders: Sequence[int],
        halt: Halt,
        requests: Sequence[Request],
        costs: Sequence[Cost],
        done: Done,
    ) -> None:
        self.comm = comm
        self.leaders = leaders
        self.halt = halt
        self.requests = requests
        self.done = done
        self.jobs, works = bundles(costs, 1 + len(leaders))
        self.scheduler = Scheduler(works, [0, *leaders])
        self.sends: list[MPI.Request] = []  # a blocking send of a long y could wait for a group's solve
        self.has_cancelled = False

    def requests_of(self, job: int) -> list[Request]:
        return [self.requests[place] for place in self.jobs[job]]

    def is_finished(self) -> bool:
        """Poll, and tell whether all jobs are back and no more are to be handed out."""
        self.poll()
        if self.scheduler.in_flight():
            return False
        return not self.scheduler.queue or self.halt.reason is not None

    def announce(self, accuracy: Accuracy) -> None:
        """Ask the other groups to prepare a level."""
        for leader in self.leaders:
            self._send([(None, [accuracy])], leader)

    def own_job(self) -> int | None:
        """Take a job for rank 0's group, if it is to have one, and then supply the others."""
        job = None if self.halt.check() else self.scheduler.own_job()
        self.poll()
        return job

    def finish(self, reports: Sequence[Report]) -> None:
        """Hand the samples of finished jobs to ``done``, and their errors to the halt."""
        samples = []
        errors = []
        for leader, job, outcomes in reports:
            self.scheduler.finish(leader, job)
            for place, outcome in zip(self.jobs[job], outcomes, strict=False):
                if isinstance(outcome, Exception):
                    errors.append(outcome)
                else:
                    samples.append((place, outcome))
        try:
            if samples:
                self.done(samples)
        except Exception as error:  # the jobs in flight must come back before it is raised
            errors.append(error)
        for failure in errors:
            self.halt.report(failure)

    def poll(self) -> None:
        """Collect results, and hand out jobs. If the run has halted, cancel those that are out instead."""
        if not self.leaders:
            return
        self.finish([message.recv() for message in iter(self._next_result, None)])
        if self.halt.check() is None:
            for leader, jobs in self.scheduler.parcels():
                parcel = [(job, self.requests_of(job)) for job in jobs]
                self._send(parcel, leader)
        elif not self.has_cancelled:
            self.has_cancelled = True
            for leader in self.leaders:
                self.comm.send(None, leader, CANCEL_TAG)
        self.sends = [send for send in self.sends if not send.Test()]

    def _next_result(self) -> MPI.Message | None:
        """Probe twice, since Open MPI makes progress after a probe fails, and only a second sees what has arrived."""
        return self.comm.improbe(tag=RESULT_TAG) or self.comm.improbe(tag=RESULT_TAG)

    def _send(self, parcel: object, leader: int) -> None:
        self.sends.append(self.comm.isend(parcel, leader, JOB_TAG))
