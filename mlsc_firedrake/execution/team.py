"""The ranks that solve one sample together, and how they fail together."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mlsc_firedrake.core.samples import after_user_code

PATIENCE = 20.0  # seconds that a failed rank waits for its team before it ends the job
T = TypeVar("T")


class TeammateFailed(BaseException):
    """Carries another rank's error past any ``except Exception`` on the way out."""


class Team:
    """An error on one rank becomes the same error on all, instead of leaving them in a collective call."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.size: int = comm.size if comm else 1
        self.rank: int = comm.rank if comm else 0

    def run(self, work: Callable[[], T]) -> T | Exception:
        """The result of collective work, or the error that any rank met in it."""
        token = after_user_code.set(self.agree)
        try:
            try:
                result = work()
            except Exception as error:
                if self.size == 1:
                    return error
                self.agree(error)
            self.agree()
        except TeammateFailed as failure:
            return failure.args[0]
        finally:
            after_user_code.reset(token)
        return result

    def agree(self, error: Exception | None = None) -> None:
        """Meet the other ranks, and raise ``TeammateFailed`` on all if any brings an error."""
        if self.size == 1:
            if error is not None:
                raise TeammateFailed(error)
            return
        mine, failures = np.array([int(error is not None)]), np.zeros(1, dtype=int)
        meeting = self.comm.Iallreduce(mine, failures)
        deadline = time.monotonic() + PATIENCE
        while error is not None and not meeting.Test():
            if time.monotonic() > deadline:  # they are stuck in a call that this rank will never make
                print(f"mlsc: error: {error}", file=sys.stderr, flush=True)
                self.comm.Abort(1)
            time.sleep(0.005)
        meeting.Wait()
        if failures[0]:
            raise TeammateFailed(first_error(self.comm, error))


def first_error(comm: Any, error: Exception | None) -> Exception | None:
    """The same error on every rank: that of the lowest rank that has one. Its owner keeps the traceback."""
    errors = comm.allgather(error) if comm and comm.size > 1 else [error]
    rank = next((rank for rank, found in enumerate(errors) if found is not None), None)
    return None if rank is None else error if not comm or rank == comm.rank else errors[rank]
