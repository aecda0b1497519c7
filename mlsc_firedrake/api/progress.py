"""A long run's progress on one line, in a terminal or a notebook."""

from __future__ import annotations

import logging
import shutil
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import ratio
from mlsc_firedrake.multilevel.strategy import Outcome

QUIET, PAUSE = 1.0, 0.2  # seconds before the line appears, and between two versions of it
SHARE = 0.02  # of a run's time, that it may take


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class Progress:
    """It keeps silent if no one watches, or if the logger has been given a level."""

    def __init__(self, started: float) -> None:
        self.started, self.state = started, ""
        is_watched = log.level == logging.NOTSET and (in_notebook() or bool(sys.stderr and sys.stderr.isatty()))
        self._due = self._answer_due = started + QUIET if is_watched else np.inf
        self._display: Any = None
        self._width = 0

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            self._show("")

    def count(self, solves: int) -> None:
        if (now := time.monotonic()) >= self._due:
            self._show(f"{now - self.started:.0f} s, {solves:,} solves{self.state}")
            self._due = now + PAUSE

    def answer(self, make: Callable[[], Outcome | None]) -> None:
        if (start := time.monotonic()) >= self._answer_due and (outcome := make()):
            error = outcome.spatial_error + outcome.stochastic_error
            excess = float(np.max(ratio(error, outcome.tolerance)))
            self.state = f", the error is {excess:.2g} times the tolerance" * bool(0 < excess < 1e9)
            self._answer_due = time.monotonic() + (time.monotonic() - start) / SHARE

    def _show(self, line: str) -> None:
        if not in_notebook():
            line = line[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line.ljust(self._width)}\r", end="", file=sys.stderr, flush=True)
        elif self._display:
            self._display.update({"text/plain": line}, raw=True)
        else:
            self._display = sys.modules["IPython"].display.display({"text/plain": line}, raw=True, display_id=True)
        self._width = len(line)
