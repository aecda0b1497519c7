"""Calls of the user's function side by side, without MPI: in processes of our own, or through any executor's map."""

from __future__ import annotations

import multiprocessing
import numbers
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.samples import Request, Sample
from mlsc_firedrake.errors import InputError, SampleError, means_no_solution, reason_of

from .calls import Arguments, Call, Reply
from .dispatcher import Done
from .function_sampler import FunctionSampler
from .pool import Pool
from .scheduler import Cost
from .threads import one_thread

Map = Callable[[Call, list[Arguments]], Iterable[Any]]
Workers = int | Map
Replies = Iterator[tuple[int, Reply]]  # each with the place of its arguments in the batch


def checked_workers(workers: Any) -> Workers:
    """Return a map, or a number of processes. As in SciPy, -1 stands for all cores."""
    if callable(workers):
        return workers
    if (
        not isinstance(workers, numbers.Integral)
        or isinstance(workers, bool)
        or not (workers == -1 or int(workers) > 0)
    ):
        raise InputError(
            f"workers must be a number of processes, -1 for all cores, or a callable like map, not {workers!r}"
        )
    return (os.cpu_count() or 1) if workers == -1 else int(workers)


class WorkerPool(Pool):
    """Has ``workers`` make the calls of a batch. It must be closed."""

    sampler: FunctionSampler

    def __init__(self, workers: Workers, time_limit: float) -> None:
        super().__init__(time_limit=time_limit)
        self.workers = _Mapped(workers) if callable(workers) else _Processes(workers)

    def close(self) -> None:
        self.workers.close()

    def compute(self, requests: Sequence[Request], costs: Sequence[Cost], done: Done) -> None:
        """Compute a batch, the most expensive calls first. After an error or a limit, those under way are kept."""
        sampler = self.sampler
        places = []
        for place, request in enumerate(requests):
            if sampler.is_first(request):
                done([(place, sampler.sample(request, sampler.first))])
            else:
                places.append(place)
        places.sort(key=lambda place: -requests[place].level)
        batch = [sampler.arguments(requests[place]) for place in places]
        for number, reply in self.workers.replies(sampler.call, batch, lambda: self.halt.check() is None):
            place = places[number]
            try:
                done([(place, self._sample_of(requests[place], reply))])
            except (InputError, SampleError) as error:
                self.halt.report(error)
        if self.halt.reason is not None:
            raise self.halt.reason

    def _sample_of(self, request: Request, reply: Reply) -> Sample:
        try:
            return self.sampler.sample(request, reply)
        except SampleError as error:
            if request.may_fail and means_no_solution(error) and not self.halt.signal:
                return Sample.failure(error)
            raise SampleError(error.cause, tuple(request.point.y.tolist()), request.level) from error.__cause__


def mapped_once(users_map: Map, call: Call, arguments: Arguments) -> Reply:
    """Make a single call through the user's map, since the function may work only where that runs it."""
    ((_, reply),) = _Mapped(users_map).replies(call, [arguments], lambda: True)
    return reply


class _Mapped(NamedTuple):
    """The user's map, which gives the replies in order, or futures of them as Dask's client does."""

    users_map: Map

    def replies(self, call: Call, batch: list[Arguments], may_go_on: Callable[[], bool]) -> Replies:
        if not (batch and may_go_on()):
            return
        count = 0
        try:
            for reply in self.users_map(call.portable(), batch):
                yield count, _awaited(reply)
                count += 1
                if count == len(batch) or not may_go_on():
                    return
        except InputError:
            raise
        except Exception as error:  # the call itself raises nothing
            raise SampleError(
                f"workers= failed at or after the call at {batch[count]}: {reason_of(error)}. A worker has died, or "
                "the function cannot be pickled; a number of workers copes with both"
            ) from error
        raise InputError(f"workers= must give a result for each of its arguments, as map does, and gave {count}")

    def close(self) -> None:
        """Do nothing, since the executor is the user's."""


def _awaited(reply: Any) -> Reply:
    if hasattr(reply, "result"):
        reply = reply.result()
    if not isinstance(reply, Reply):
        raise InputError("workers= must apply the function that it is given to each argument, as map does")
    return reply


class _Processes:
    """Forked processes, so that the function need not be picklable. Each makes one call at a time."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._processes: dict[Connection, Any] = {}

    def replies(self, call: Call, batch: list[Arguments], may_go_on: Callable[[], bool]) -> Replies:
        """Yield them as they come. A call whose process dies is made once more."""
        waiting = deque(range(len(batch)))
        running: dict[Connection, int] = {}
        repeated = set()
        while True:
            while waiting and len(running) < self.count and may_go_on():
                idle = next((pipe for pipe in self._processes if pipe not in running), None) or self._start(call)
                running[idle] = waiting.popleft()
                with suppress(ConnectionError):  # its death shows below
                    idle.send(batch[running[idle]])
            if not running:
                return
            for pipe in self._finished(running):
                number = running.pop(pipe)
                reply = self._receive(pipe)
                if isinstance(reply, Reply):
                    yield number, reply
                elif number in repeated:
                    yield number, Reply(error=ChildProcessError(f"its worker died twice, {reply}"))
                else:
                    log.warning(f"a worker died at {batch[number]}, {reply}; calling once more")
                    repeated.add(number)
                    waiting.append(number)

    def _finished(self, running: Iterable[Connection]) -> list[Connection]:
        """Wait for replies or deaths. A program that the dead worker had started may keep its pipe open."""
        while True:
            ready = wait(list(running), timeout=1)
            finished = [pipe for pipe in running if pipe in ready or not self._processes[pipe].is_alive()]
            if finished:
                return finished

    def _receive(self, pipe: Connection) -> Reply | str:
        """Return the reply, or how the process has ended."""
        with suppress(EOFError, ConnectionError):
            if pipe.poll():
                return pipe.recv()
        process = self._processes.pop(pipe)
        pipe.close()
        process.join()
        if process.exitcode < 0:
            return f"of {signal.Signals(-process.exitcode).name}"
        return f"with the exit status {process.exitcode}"

    def _start(self, call: Call) -> Connection:
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(call.portable(), theirs, [ours, *self._processes]))
        process.start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def close(self) -> None:
        for pipe, process in self._processes.items():
            pipe.close()
            process.join(timeout=1)  # an idle one ends by itself, and flushes its output
            process.kill()
            process.join()
        self._processes = {}


def _serve(call: Call, pipe: Connection, inherited: list[Connection]) -> None:
    """Make calls until the parent closes its end. Ctrl-C is for the parent to act on."""
    for other in inherited:
        other.close()
    signal.signal(signal.SIGINT, lambda *_: None)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with one_thread(), suppress(EOFError, ConnectionError):
        while True:
            pipe.send(call(pipe.recv()))
