"""Whether a run may go on, and if not, why."""

from __future__ import annotations

import math
import time

from mlsc_firedrake.errors import TIME_LIMIT, Signalled, StopRun

FIRST_ANSWER_SECONDS = 3.0  # seconds that iterations get for a first answer, however low the time limit


class Halt:
    """Holds the ``reason`` to stop, which will be raised once the samples in flight have come back.

    The ``time_limit`` becomes the ``deadline`` once there is a first answer, or an iteration has had its chance.
    """

    def __init__(self, time_limit: float) -> None:
        self.time_limit = time_limit
        self.deadline = math.inf
        self.signal = ""  # the name of one that has arrived
        self.reason: Exception | None = None
        self._first_iteration = math.inf  # its time

    def note_signal(self, name: str) -> None:
        self.signal = name

    def note_iteration(self) -> None:
        """Put the time limit in force if iterations have gone on for long, since they may never give an answer."""
        now = time.monotonic()
        self._first_iteration = min(self._first_iteration, now)
        if now > self._first_iteration + FIRST_ANSWER_SECONDS:
            self.deadline = self.time_limit

    def check(self) -> Exception | None:
        """Look at the signal and the clock, and return the reason to stop if there is one."""
        if self.reason is None:
            if self.signal:
                self.reason = Signalled(f"interrupted by {self.signal}")
            elif time.monotonic() > self.deadline:
                self.reason = StopRun(TIME_LIMIT)
        return self.reason

    def checkpoint(self) -> None:
        """Raise the reason to stop, if there is one."""
        reason = self.check()
        if reason:
            raise reason

    def report(self, error: Exception) -> None:
        """Make an error the reason to stop, unless there is a better one.

        A real failure outranks a limit. But Ctrl-C also kills a running compiler, which is no failure.
        """
        reason = self.check()
        is_failure = not isinstance(error, StopRun) and not self.signal
        if reason is None or (is_failure and isinstance(reason, StopRun)):
            self.reason = error
