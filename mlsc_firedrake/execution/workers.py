"""Calls of the user's function side by side, without MPI: in processes of our own, or through the user's executor."""

from __future__ import annotations

import multiprocessing
import numbers
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.samples import Request, Sample
from mlsc_firedrake.errors import InputError, SampleError, means_no_solution

from .calls import Arguments, Call, Reply
from .dispatcher import Done
from .executors import Map, Replies, of_map
from .function_sampler import FunctionSampler
from .pool import Pool
from .scheduler import Cost
from .threads import one_thread

Workers = int | Map | Executor


def checked_workers(workers: Any) -> int | Map:
    """Return a map, or a number of processes. As in SciPy, -1 stands for all cores."""
    if isinstance(workers, Executor):
        return workers.map
    if callable(workers):
        return workers
    if (
        not isinstance(workers, numbers.Integral)
        or isinstance(workers, bool)
        or not (workers == -1 or int(workers) > 0)
    ):
        raise InputError(
            f"workers must be a number of processes, -1 for all cores, an executor or a map, not {workers!r}"
        )
    return (os.cpu_count() or 1) if workers == -1 else int(workers)


class WorkerPool(Pool):
    """Has ``workers`` make the calls of a batch. It must be closed."""

    sampler: FunctionSampler

    def __init__(self, workers: int | Map, time_limit: float) -> None:
        super().__init__(time_limit=time_limit)
        self.workers = of_map(workers) if callable(workers) else _Processes(workers)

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
