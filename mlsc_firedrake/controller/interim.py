"""The best answer so far, on disk. A scheduler kills a job too soon after its warning for one to be written then."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mlsc_firedrake.errors import StoreError
from mlsc_firedrake.result import Result, files

MIN_PAUSE = 1.0  # seconds between two answers
MAX_SHARE = 0.02  # of a run's time, that they may take


class Interim:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._due = 0.0

    def __call__(self, make_result: Callable[[], Result | None]) -> None:
        """Save the result so far, if that is due and there is one."""
        start = time.monotonic()
        result = make_result() if start >= self._due else None
        if result:
            with suppress(StoreError):  # the last one will say so
                files.save(result, self.directory)
            end = time.monotonic()
            self._due = end + max(MIN_PAUSE, (end - start) / MAX_SHARE)
