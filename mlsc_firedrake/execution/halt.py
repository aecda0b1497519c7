"""Whether a run may go on, and if not, why."""

from __future__ import annotations

import math
import time

from mlsc_firedrake.errors import TIME_LIMIT, Signalled, StopRun

FIRST_ANSWER = 3.0  # seconds that iterations get for it, however low the limit


class Halt:
    """``reason`` is what will be raised once the samples in flight have come back.

    The ``time_limit`` becomes the ``deadline`` once there is a first answer, or an iteration has had its chance.
    """

    def __init__(self, time_limit: float) -> None:
        self.signal, self.time_limit, self.deadline, self._iterating_since = "", time_limit, math.inf, math.inf
        self.reason: Exception | None = None

    def check(self) -> Exception | None:
        if self.reason is None and self.signal:
            self.reason = Signalled(f"interrupted by {self.signal}")
        elif self.reason is None and time.monotonic() > self.deadline:
            self.reason = StopRun(TIME_LIMIT)
        return self.reason

    def iterate(self) -> None:
        self._iterating_since = min(self._iterating_since, now := time.monotonic())
        if now > self._iterating_since + FIRST_ANSWER:
            self.deadline = self.time_limit

    def checkpoint(self) -> None:
        if reason := self.check():
            raise reason

    def report(self, error: Exception) -> None:
        """A real failure outranks a limit. But Ctrl-C also kills a running compiler, which is no failure."""
        outranks = isinstance(self.check(), StopRun) and not isinstance(error, StopRun) and not self.signal
        if self.reason is None or outranks:
            self.reason = error
