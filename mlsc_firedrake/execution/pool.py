"""Spreads batches of samples over groups of MPI ranks. Rank 0 runs the controller, and the others serve it.

Each group solves one sample at a time. Its first rank is its *leader*, which alone talks to rank 0.
"""

from __future__ import annotations

import math
import numbers
import time
import traceback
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
    StoreError,
    is_own_bug,
    means_no_solution,
    reason_of,
)

from .dispatcher import CANCEL_TAG, JOB_TAG, RESULT_TAG, Dispatcher, Done, Report
from .halt import Halt
from .rank_group import RankGroup, first_error
from .scheduler import Cost
from .signals import deferred_stop

T = TypeVar("T")
WorkItem = Request | Accuracy  # a sample to compute, or a level to prepare
SHORTEST_PAUSE = 1e-5  # seconds between looks for a message, at first
LONGEST_PAUSE = 5e-4  # and after a long wait

# By the ranks of the whole communicator, and the size of a group.
_group_communicators: dict[tuple[tuple[int, ...], int], Any] = {}


def group_communicator(comm: Any, ranks_per_sample: int) -> Any:
    """Return the communicator of this rank's group. Each is made once, because compiled kernels are cached on it."""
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
    if key not in _group_communicators:
        _group_communicators[key] = comm.Split(comm.rank // ranks_per_sample)
    return _group_communicators[key]


class NoSolution(Exception):
    """Carries the ``SampleError`` of a request that may fail, from the rank that met it to the rest of its group.

    Only that rank can tell it from a bug, since an error loses its cause and its traceback between ranks.
    """


class Pool:
    """The ranks of ``comm``, in groups such as ``group_comm``. With no communicator, it computes in this process."""

    def __init__(self, comm: Any = None, group_comm: Any = None, time_limit: float = math.inf) -> None:
        self.comm = comm
        self.size: int = comm.size if comm else 1
        self.rank: int = comm.rank if comm else 0
        self.group = RankGroup(group_comm)
        self.leaders = range(self.group.size, self.size, self.group.size)  # of the groups other than rank 0's
        self.sampler: Sampler
        self.halt = Halt(time_limit)
        self.offered: Iterator[bool] = iter(())
        self._has_cancelled = False
        self._prepared: set[Accuracy] = set()
        self._bug_in_preparation: Exception | None = None

    def use(self, sampler: Sampler) -> None:
        """Take up a sampler, on all ranks. What stopped another sampler is forgotten."""
        self.sampler = sampler
        self.halt.reason = None
        self._prepared.clear()
        self._bug_in_preparation = None

    @contextmanager
    def open(self) -> Iterator[None]:
        """Give the pool's messages a communicator of their own, and let signals wait for a safe moment."""
        users_comm = self.comm
        if self.size > 1:
            self.comm = users_comm.Dup()
        try:
            with deferred_stop(self.halt.note_signal, is_alone=self.size == 1):
                yield
        finally:
            if self.size > 1:
                self.comm.Free()
                self.comm = users_comm

    def everywhere(self, work: Callable[[], T], *, together: bool = True) -> T:
        """Do ``work`` on all ranks, ``together`` in groups or each alone. If it fails on any, it fails on all."""
        group = self.group if together else RankGroup(None)
        outcome = group.run(work)
        error = first_error(self.comm, outcome if isinstance(outcome, Exception) else None)
        if error:
            raise error
        return outcome  # type: ignore[return-value]

    def lead(self, work: Callable[[], T]) -> T:
        """Do ``work`` on rank 0 while the others serve its batches. All get its result or its error."""
        if self.size == 1:
            return work()
        from mpi4py.util import pkl5

        comm = pkl5.Intracomm(self.comm)  # it can send a result of any size
        outcome: Any
        if self.rank == 0:
            try:
                outcome = work()
            except Exception as error:
                outcome = error
            self._dismiss()
            comm.bcast(outcome)
        else:
            self._serve()
            outcome = comm.bcast(None)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def offer(self, steps: Iterator[bool]) -> None:
        """Give rank 0 short steps to take while it waits for the others in the next batch. Any number may be left."""
        self.offered = steps

    def compute(self, requests: Sequence[Request], costs: Sequence[Cost], done: Done) -> None:
        """Compute a batch, from rank 0, and call ``done`` as soon as samples are there."""
        idle_step = partial(next, self.offered, False)
        self.offered = iter(())
        if self.halt.reason is None:
            dispatcher = Dispatcher(self.comm, self.leaders, self.halt, requests, costs, done)
            self._take_part(dispatcher)
            _wait(dispatcher.is_finished, idle_step)
            for send in dispatcher.sends:
                send.Wait()
            self._has_cancelled = dispatcher.has_cancelled
        if self.halt.reason is not None:
            raise self.halt.reason

    def _take_part(self, dispatcher: Dispatcher) -> None:
        """Announce the new levels of a batch, and do the jobs that fall to rank 0's group."""
        levels = dict.fromkeys(request.accuracy for request in dispatcher.requests)
        new_levels = [level for level in levels if level not in self._prepared]
        self._prepared.update(new_levels)
        for level in new_levels:  # all groups build a level's mesh at once, so none waits for it a second time
            dispatcher.announce(level)
        for job in iter(dispatcher.own_job, None):
            while len(new_levels) > 1:  # in their order, as a mesh's factor is at hand only until the next mesh is made
                self._lead_group([new_levels.pop(0)], dispatcher.poll)
            outcomes = self._lead_group(dispatcher.requests_of(job), dispatcher.poll)
            dispatcher.finish([Report(0, job, outcomes)])

    def _dismiss(self) -> None:
        """End the service of all ranks. The leaders learn whether a cancellation is left for them to collect."""
        for leader in self.leaders:
            self.comm.send(self._has_cancelled, leader, JOB_TAG)
        self._has_cancelled = False
        self.group.broadcast(None)

    def _serve(self) -> None:
        """Work for rank 0, or for this group's leader, until dismissed."""
        if self.group.rank > 0:
            for item in iter(self.group.broadcast, None):
                self._work_on(item, _do_nothing)
            return
        sends = []  # rank 0 may not listen for a while, and a long message would wait for it
        while True:
            _wait(partial(self.comm.iprobe, 0, JOB_TAG))
            message = self.comm.recv(source=0, tag=JOB_TAG)
            if isinstance(message, bool):  # from _dismiss
                break
            for job, items in message:
                self._look_for_cancellation()
                outcomes = self._lead_group(items, self._look_for_cancellation)
                if job is not None:
                    report = Report(self.rank, job, outcomes)
                    sends.append(self.comm.isend(report, 0, RESULT_TAG))
            sends = [send for send in sends if not send.Test()]
        for send in sends:
            send.Wait()
        if message:
            self.comm.recv(source=0, tag=CANCEL_TAG)
        self.group.broadcast(None)

    def _look_for_cancellation(self) -> None:
        if self.halt.reason is None and self.comm.iprobe(0, CANCEL_TAG):
            self.halt.reason = StopRun("cancelled")

    def _lead_group(self, items: Sequence[WorkItem], poll: Callable[[], None]) -> list[Any]:
        """Work on each item together with this rank's group, and return the outcomes up to the first error."""
        if len(items) > 1:  # they are bundled because they are cheap beside a message
            poll = _do_nothing
        outcomes = []
        for item in items:
            self.group.broadcast(item)
            outcome = self._work_on(item, poll)
            outcomes.append(outcome)
            if isinstance(outcome, Exception):
                break
        return outcomes

    def _work_on(self, item: WorkItem, poll: Callable[[], None]) -> Sample | Exception | None:
        """Return the sample, or the error that it ended in. All ranks of the group call this together."""

        def checkpoint() -> None:
            poll()
            reason = self.halt.check()
            if reason and not isinstance(reason, StopRun):  # another sample's error only stops this one
                reason = StopRun(str(reason))
            self.group.agree(reason)

        def after_iteration() -> None:
            self.halt.note_iteration()
            checkpoint()

        token = between_iterations.set(after_iteration)
        try:
            if isinstance(item, Accuracy):
                return self.group.run(partial(self._prepare, item, checkpoint))
            outcome = self.group.run(partial(self._attempt, item, checkpoint))
        finally:
            between_iterations.reset(token)
        if isinstance(outcome, NoSolution):
            return Sample.failure(*outcome.args)
        return outcome

    def _prepare(self, level: Accuracy, checkpoint: Checkpoint) -> None:
        """Prepare a level, whose outcome nobody waits for.

        A failure will show again in the level's first sample. A bug might not, so it is kept for the next sample.
        """
        try:
            self.sampler.prepare(level, checkpoint)
        except Exception as error:
            if is_own_bug(error):
                self._bug_in_preparation = error
            raise

    def _attempt(self, request: Request, checkpoint: Checkpoint) -> Sample:
        """Compute a sample. Raise ``NoSolution`` if it may fail, and does so for its parameters alone."""
        try:
            return self._sample(request, checkpoint)
        except (InputError, SampleError) as error:
            if request.may_fail and means_no_solution(error) and not self.halt.signal:
                raise NoSolution(error if isinstance(error, SampleError) else SampleError(str(error))) from None
            raise

    def _sample(self, request: Request, checkpoint: Checkpoint) -> Sample:
        """Compute a sample. If it fails, raise a ``SampleError`` that names its point and its level.

        Bad input, a limit, a full disk and a bug of this package are no failures of the sample, and keep their types.
        """
        y = request.point.y
        try:
            if self._bug_in_preparation:
                raise self._bug_in_preparation
            checkpoint()
            return self.sampler(request, checkpoint)
        except (InputError, StopRun, StoreError):
            raise
        except SampleError as error:
            raise type(error)(error.cause, error.y or tuple(y.tolist()), request.level) from error.__cause__
        except MemoryError as error:
            raise StopRun(OUT_OF_MEMORY) from error
        except Exception as error:
            if not is_own_bug(error):
                raise SampleError(reason_of(error), tuple(y.tolist()), request.level) from error
            if self.rank > 0:  # a note travels between ranks, and a traceback does not
                error.add_note(f"on MPI rank {self.rank}:\n{traceback.format_exc()}")
            raise


def _do_nothing() -> None:
    """Stand in for a poll, or for an idle step."""


def _wait(is_ready: Callable[[], bool], idle_step: Callable[[], bool | None] = _do_nothing) -> None:
    """Wait in short sleeps, since a blocking call of MPI would spin and take a core.

    An ``idle_step`` that finds something to do returns True, and takes the place of a sleep.
    """
    pause = SHORTEST_PAUSE
    while not is_ready():
        if not idle_step():
            pause = min(2 * pause, LONGEST_PAUSE)
            time.sleep(pause)
