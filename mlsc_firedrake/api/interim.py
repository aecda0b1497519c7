"""The best answer so far, on disk. A scheduler kills a job too soon after its warning for one to be written then."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mlsc_firedrake.errors import StoreError
from mlsc_firedrake.result import Result, files

PAUSE, SHARE = 1.0, 0.02  # the least seconds between two, and the most of a run's time that they take


class Interim:
    def __init__(self, directory: Path) -> None:
        self.directory, self.due = directory, 0.0

    def __call__(self, make: Callable[[], Result | None]) -> None:
        if (start := time.monotonic()) >= self.due and (result := make()):
            with suppress(StoreError):  # the last one will say so
                files.save(result, self.directory)
            self.due = time.monotonic() + max(PAUSE, (time.monotonic() - start) / SHARE)
