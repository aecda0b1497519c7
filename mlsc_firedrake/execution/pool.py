"""Spreads batches of samples over teams of MPI ranks. Rank 0 runs the controller; the others serve it."""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from mlsc_firedrake.core.samples import Accuracy, Checkpoint, Request, Sample, Sampler, between_iterations
from mlsc_firedrake.errors import (
    OUT_OF_MEMORY,
    InputError,
    SampleError,
    StopRun,
    is_own_bug,
    means_no_solution,
    reason_of,
)

from .dispatcher import CANCEL, JOB, RESULT, Dispatcher, Done
from .halt import Halt
from .scheduler import Cost
from .signals import deferred_stop
from .team import Team, first_error

T = TypeVar("T")
Job = Request | Accuracy  # a sample to compute, or a level to prepare
SHORTEST_PAUSE, LONGEST_PAUSE = 1e-5, 5e-4  # seconds between looks for a message
_teams: dict[tuple[tuple[int, ...], int], Any] = {}


def team_communicator(comm: Any, ranks_per_sample: int) -> Any:
    """This rank's team. Teams are made once and kept, because compiled kernels are cached on them."""
    size = comm.size if comm else 1
    if not isinstance(ranks_per_sample, numbers.Integral) or ranks_per_sample < 1 or size % ranks_per_sample:
        raise InputError(
            f"ranks per sample must divide the number of MPI ranks, {size}, and {ranks_per_sample!r} does not; "
            "change it or mpiexec's -n"
        )
    if not comm:
        return None
    from mpi4py import MPI

    if ranks_per_sample == 1:
        return MPI.COMM_SELF
    key = (tuple(comm.allgather(MPI.COMM_WORLD.rank)), ranks_per_sample)
    if key not in _teams:
        _teams[key] = comm.Split(comm.rank // ranks_per_sample)
    return _teams[key]


class Pool:
    """With no communicator, it simply computes in this process."""

    def __init__(self, comm: Any = None, team: Any = None, time_limit: float = math.inf) -> None:
        self.comm, self.team = comm, Team(team)
        self.size: int = comm.size if comm else 1
        self.rank: int = comm.rank if comm else 0
        self.leaders = list(range(self.team.size, self.size, self.team.size))  # of the other teams
        self.sampler: Sampler
        self.halt = Halt(time_limit)
        self.offered: Iterator[bool] = iter(())
        self._cancelled, self._prepared = False, set[Accuracy]()

    def use(self, sampler: Sampler) -> None:
        """On all ranks. What stopped another sampler is forgotten."""
        self.sampler, self.halt.reason, self._prepared = sampler, None, set()

    @contextmanager
    def open(self) -> Iterator[None]:
        """Messages get a communicator of their own, and signals wait for a safe moment."""
        given = self.comm
        if self.size > 1:
            self.comm = given.Dup()
        try:
            with deferred_stop(lambda name: setattr(self.halt, "signal", name), is_alone=self.size == 1):
                yield
        finally:
            if self.size > 1:
                self.comm.Free()
                self.comm = given

    def everywhere(self, work: Callable[[], T], together: bool = True) -> T:
        """Do something on all ranks, ``together`` in teams or each alone. If it fails on any, it fails on all."""
        result = (self.team if together else Team(None)).run(work)
        if error := first_error(self.comm, result if isinstance(result, Exception) else None):
            raise error
        return result  # type: ignore[return-value]

    def lead(self, work: Callable[[], T]) -> T:
        """Do ``work`` on rank 0 while the others serve its batches. All get its result or its error."""
        if self.size == 1:
            return work()
        from mpi4py.util import pkl5

        outcome: Any = None
        if self.rank:
            self._serve()
        else:
            try:
                outcome = work()
            except Exception as error:
                outcome = error
            for leader in self.leaders:
                self.comm.send(self._cancelled, leader, JOB)
            self._cancelled = False
            self._share(None)
        shared = pkl5.Intracomm(self.comm).bcast(outcome)
        outcome = shared if self.rank else outcome
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def offer(self, steps: Iterator[bool]) -> None:
        """On rank 0: short steps to take while it waits for the teams in the next batch. Any number may be left."""
        self.offered = steps

    def compute(self, requests: Sequence[Request], costs: Sequence[Cost], done: Done) -> None:
        """On rank 0: compute a batch, and call ``done`` as soon as samples are there."""
        steps, self.offered = self.offered, iter(())
        if self.halt.reason is None:
            dispatcher = Dispatcher(self.comm, self.leaders, self.halt, requests, costs, done)
            new = [level for level in dict.fromkeys(own.accuracy for own in requests) if level not in self._prepared]
            self._prepared.update(new)
            for accuracy in new:  # all teams build a level's mesh at once, so none waits for it a second time
                dispatcher.announce(accuracy)
            while (job := dispatcher.own_job()) is not None:
                while len(new) > 1:  # in their order, as a mesh's factor is at hand only until the next mesh is made
                    self._solve_all([new.pop(0)], dispatcher.poll)
                dispatcher.finish([(0, job, self._solve_all(dispatcher.requests_of(job), dispatcher.poll))])
            _wait(dispatcher.is_finished, partial(next, steps, False))
            for send in dispatcher.sends:
                send.Wait()
            self._cancelled = dispatcher.cancelled
        if self.halt.reason is not None:
            raise self.halt.reason

    def _share(self, request: Job | None) -> Job | None:
        return self.team.comm.bcast(request) if self.team.size > 1 else request

    def _solve_all(self, requests: Sequence[Job], poll: Callable[[], None]) -> list[Any]:
        """As a team's leader, up to the first that fails."""
        outcomes = []
        for request in requests:
            self._share(request)
            outcomes.append(self._solve(request, poll if len(requests) == 1 else lambda: None))
            if isinstance(outcomes[-1], Exception):
                break
        return outcomes

    def _solve(self, request: Job, poll: Callable[[], None]) -> Any:
        """The sample, or the exception that it ended in."""

        def checkpoint() -> None:
            poll()
            reason = self.halt.check()
            self.team.agree(reason if reason is None or isinstance(reason, StopRun) else StopRun(str(reason)))

        def iterate() -> None:
            self.halt.iterate()
            checkpoint()

        token = between_iterations.set(iterate)
        try:
            if isinstance(request, Accuracy):  # a failure will show again in the level's first sample
                return self.team.run(lambda: self.sampler.prepare(request, checkpoint))
            outcome = self.team.run(lambda: self._sample(request, checkpoint))
        finally:
            between_iterations.reset(token)
        if request.may_fail and means_no_solution(outcome) and not self.halt.signal:
            return Sample.failure(outcome if isinstance(outcome, SampleError) else SampleError(str(outcome)))
        return outcome

    def _sample(self, request: Request, checkpoint: Checkpoint) -> Sample:
        y = request.point.y
        try:
            checkpoint()
            return self.sampler(request, checkpoint)
        except InputError:
            raise
        except SampleError as error:
            raise type(error)(error.cause, error.y or tuple(y.tolist()), request.level) from error.__cause__
        except MemoryError as error:
            raise StopRun(OUT_OF_MEMORY) from error
        except Exception as error:
            if is_own_bug(error):
                raise
            raise SampleError(reason_of(error), tuple(y.tolist()), request.level) from error

    def _serve(self) -> None:
        if self.team.rank:
            while request := self._share(None):
                self._solve(request, lambda: None)
            return

        def poll() -> None:
            if self.halt.reason is None and self.comm.iprobe(0, CANCEL):
                self.halt.reason = StopRun("cancelled")

        sends = []  # rank 0 may be deaf for a while, and a long message would wait for it
        while True:
            _wait(lambda: self.comm.iprobe(0, JOB))
            parcel = self.comm.recv(source=0, tag=JOB)
            if isinstance(parcel, bool):  # the end, and whether a cancellation is left to collect
                break
            for job, requests in parcel:
                poll()
                outcomes = self._solve_all(requests, poll)
                if job is not None:
                    sends.append(self.comm.isend((self.rank, job, outcomes), 0, RESULT))
            sends = [send for send in sends if not send.Test()]
        for send in sends:
            send.Wait()
        if parcel:
            self.comm.recv(source=0, tag=CANCEL)
        self._share(None)


def _wait(ready: Callable[[], object], work: Callable[[], bool] = bool) -> None:
    """A blocking call of MPI would spin and take a core. ``work`` says whether it found something to do."""
    pause = SHORTEST_PAUSE
    while not ready():
        if not work():
            time.sleep(pause := min(2 * pause, LONGEST_PAUSE))
