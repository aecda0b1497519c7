"""The group of MPI ranks that solves one sample together, and how its ranks fail together."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mlsc_firedrake.core.samples import after_user_code

PATIENCE = 20.0  # seconds that a failed rank waits for its group before it ends the job
PAUSE = 0.005  # seconds between its looks for them
T = TypeVar("T")


class RankFailed(BaseException):
    """Carries the error of any rank of a group past every ``except Exception`` on the way out."""


class RankGroup:
    """Makes an error on one rank the same error on all, instead of leaving them in a collective call."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.size: int = comm.size if comm else 1
        self.rank: int = comm.rank if comm else 0

    def broadcast(self, item: Any = None) -> Any:
        """Return the first rank's item on all ranks."""
        return self.comm.bcast(item) if self.size > 1 else item

    def run(self, work: Callable[[], T]) -> T | Exception:
        """Return the result of collective work, or the error that any rank met in it."""
        token = after_user_code.set(self.agree)
        try:
            try:
                result = work()
            except Exception as error:
                self.agree(error)
            self.agree()
        except RankFailed as failure:
            return failure.args[0]
        finally:
            after_user_code.reset(token)
        return result

    def agree(self, error: Exception | None = None) -> None:
        """Meet the other ranks, and raise ``RankFailed`` on all if any brings an error."""
        has_failed = error is not None
        if self.size == 1:
            if has_failed:
                raise RankFailed(error)
            return
        failures_here = np.array([has_failed], dtype=int)
        failures = np.zeros_like(failures_here)
        meeting = self.comm.Iallreduce(failures_here, failures)
        deadline = time.monotonic() + PATIENCE
        while has_failed and not meeting.Test():
            if time.monotonic() > deadline:  # they are stuck in a call that this rank will never make
                print(f"mlsc: error: {error}", file=sys.stderr, flush=True)
                self.comm.Abort(1)
            time.sleep(PAUSE)
        meeting.Wait()
        if failures[0]:
            raise RankFailed(first_error(self.comm, error))


def first_error(comm: Any, error: Exception | None) -> Exception | None:
    """Return on every rank the error of the lowest rank that has one. On that rank it keeps its traceback."""
    if not comm or comm.size == 1:
        return error
    errors = comm.allgather(error)
    errors[comm.rank] = error
    return next(filter(None, errors), None)
