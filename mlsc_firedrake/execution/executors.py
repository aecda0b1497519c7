"""Calls of the user's function through an executor of the user's, or through any map."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from mlsc_firedrake.errors import InputError, SampleError, reason_of

from .calls import Arguments, Call, Reply

Map = Callable[[Call, list[Arguments]], Iterable[Any]]
Replies = Iterator[tuple[int, Reply]]  # each with the place of its arguments in the batch


def mapped_once(users_map: Map, call: Call, arguments: Arguments) -> Reply:
    """Make a single call through the user's map, since the function may work only where that runs it."""
    ((_, reply),) = _Mapped(users_map).replies(call, [arguments], lambda: True)
    return reply


def of_map(users_map: Map) -> _Mapped | _Submitted:
    """Go to the executor behind a map if there is one, since a map holds back what has finished behind a slow call."""
    owner = getattr(users_map, "__self__", None)
    return _Submitted(owner) if isinstance(owner, Executor) and users_map == owner.map else _Mapped(users_map)


def _lost(arguments: Arguments, error: BaseException) -> SampleError:
    return SampleError(
        f"workers= failed at or after the call at {arguments}: {reason_of(error)}. A worker has died, or "
        "the function cannot be pickled; a number of workers copes with both"
    )


class _Submitted(NamedTuple):
    """The user's executor."""

    executor: Executor

    def replies(self, call: Call, batch: list[Arguments], may_go_on: Callable[[], bool]) -> Replies:
        """Yield them as they come. When the run must stop, the calls that have not begun are cancelled."""
        if not may_go_on():
            return
        pending: dict[Future[Reply], int] = {}
        finished: SimpleQueue[Future[Reply]] = SimpleQueue()
        failures: list[tuple[int, BaseException]] = []
        try:
            for number, arguments in enumerate(batch):
                try:
                    future = self.executor.submit(call.portable(), arguments)
                except RuntimeError as refusal:  # it is broken, or has been shut down
                    failures.append((number, refusal))
                    break
                pending[future] = number
                future.add_done_callback(finished.put)
            while pending:
                if failures or not may_go_on():
                    pending = {future: number for future, number in pending.items() if not future.cancel()}
                with suppress(Empty):
                    future = finished.get(timeout=1 if pending else 0)
                    if future in pending:
                        number = pending.pop(future)
                        error = CancelledError() if future.cancelled() else future.exception()
                        if error:
                            failures.append((number, error))
                        else:
                            yield number, future.result()
        finally:
            for future in pending:
                future.cancel()
        if failures:
            number, error = failures[0]
            raise _lost(batch[number], error) from error

    def close(self) -> None:
        """Do nothing, since the executor is the user's."""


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
            raise _lost(batch[count], error) from error
        raise InputError(f"workers= must give a result for each of its arguments, as map does, and gave {count}")

    def close(self) -> None:
        """Do nothing, since the executor is the user's."""


def _awaited(reply: Any) -> Reply:
    if hasattr(reply, "result"):
        reply = reply.result()
    if not isinstance(reply, Reply):
        raise InputError("workers= must apply the function that it is given to each argument, as map does")
    return reply
