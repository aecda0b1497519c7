"""Spreads batches of samples over teams of MPI ranks. Rank 0 runs the controller; the others serve it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from ..errors import InputError, SampleError, StopRun
from ..sample import Request, Sample, Sampler
from .dispatcher import CANCEL, JOB, RESULT, Dispatcher
from .signals import deferred_stop, every
from .team import Team, first_error

T = TypeVar("T")
_teams: dict[tuple[tuple[int, ...], int], Any] = {}


def team_communicator(comm: Any, ranks_per_sample: int) -> Any:
    """This rank's team. Teams are made once and kept, because compiled kernels are cached on them."""
    from mpi4py import MPI

    if not isinstance(ranks_per_sample, int) or ranks_per_sample < 1 or comm.size % ranks_per_sample:
        raise InputError(
            f"ranks per sample must divide the number of MPI ranks, {comm.size}, and {ranks_per_sample!r} does not; "
            "change it or mpiexec's -n"
        )
    if ranks_per_sample == 1:
        return MPI.COMM_SELF
    key = (tuple(comm.allgather(MPI.COMM_WORLD.rank)), ranks_per_sample)
    if key not in _teams:
        from firedrake import Ensemble

        _teams[key] = Ensemble(comm.Dup(), ranks_per_sample)
    return _teams[key].comm


class Farm:
    """With no communicator, it simply computes in this process."""

    def __init__(self, comm: Any = None, team: Any = None) -> None:
        self.comm, self.team = comm, Team(team)
        self.size: int = comm.size if comm else 1
        self.rank: int = comm.rank if comm else 0
        self.leaders = list(range(self.team.size, self.size, self.team.size))  # of the other teams
        self.sampler: Sampler
        self.signal = ""
        self.stop: Exception | None = None  # why no further sample may start
        self.deadline = math.inf
        self._cancelled = False

    @contextmanager
    def open(self) -> Iterator[None]:
        """Messages get a communicator of their own, and signals wait for a safe moment."""
        given = self.comm
        if self.size > 1:
            self.comm = given.Dup()
        try:
            with deferred_stop(lambda name: setattr(self, "signal", name)):
                yield
        finally:
            if self.size > 1:
                self.comm.Free()
                self.comm = given

    def everywhere(self, work: Callable[[], T]) -> T:
        """Do something on all ranks. If it fails on any, it fails on all."""
        result = self.team.run(work)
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

    def compute(self, requests: Sequence[Request], costs: Sequence[float], done: Callable[[int, Sample], None]) -> None:
        """On rank 0: compute a batch, and call ``done`` for each sample as soon as it is there."""
        dispatcher = Dispatcher(self, requests, costs, done)
        with every(0.004, dispatcher.poll) if self.leaders else nullcontext():
            while (job := dispatcher.own_job()) is not None:
                self._share(requests[job])
                dispatcher.finish(job, self._solve(requests[job], dispatcher.poll))
        pause = 1e-5
        while dispatcher.busy():
            time.sleep(pause := min(2 * pause, 1e-3))
            dispatcher.poll()
        for send in dispatcher.sends:
            send.Wait()
        if self.stop is not None:
            raise self.stop

    def check_stop(self) -> None:
        if self.stop is None and self.signal:
            self.stop = StopRun(f"interrupted by {self.signal}")
        elif self.stop is None and time.monotonic() > self.deadline:
            self.stop = StopRun("the time limit was reached; raise max_seconds, or run again on the same store")

    def cancel(self) -> None:
        if not self._cancelled:
            self._cancelled = True
            for leader in self.leaders:
                self.comm.send(None, leader, CANCEL)

    def _share(self, request: Request | None) -> Request | None:
        return self.team.comm.bcast(request) if self.team.size > 1 else request

    def _solve(self, request: Request, poll: Callable[[], None]) -> Sample | Exception:
        def checkpoint() -> None:
            poll()
            self.check_stop()
            self.team.agree(self.stop and StopRun(str(self.stop)))

        def work() -> Sample:
            y = request.point.y
            try:
                checkpoint()
                return self.sampler(request.point, request.accuracy, checkpoint)
            except InputError:
                raise
            except SampleError as error:
                raise SampleError(error.cause, error.y or tuple(y.tolist()), request.level) from error.__cause__
            except Exception as error:
                text = " ".join(str(error).split())[:400]
                raise SampleError(f"{type(error).__name__}: {text}", tuple(y.tolist()), request.level) from error

        return self.team.run(work)

    def _serve(self) -> None:
        if self.team.rank:
            while request := self._share(None):
                self._solve(request, lambda: None)
            return

        def poll() -> None:
            if self.stop is None and self.comm.iprobe(0, CANCEL):
                self.stop = StopRun("cancelled")

        while True:
            pause = 1e-5
            while not self.comm.iprobe(0, JOB):  # a blocking receive would spin and take a core
                time.sleep(pause := min(2 * pause, 1e-3))
            message = self.comm.recv(source=0, tag=JOB)
            if isinstance(message, bool):  # the end, and whether a cancellation is left to collect
                break
            self._share(message[1])
            self.comm.send((self.rank, message[0], self._solve(message[1], poll)), 0, RESULT)
        if message:
            self.comm.recv(source=0, tag=CANCEL)
        self._share(None)
