"""A long run's progress on one line, in a terminal or a notebook."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import ratio
from mlsc_firedrake.multilevel.strategy import Outcome

DELAY = 1.0  # seconds before the line appears
MAX_SHARE = 0.02  # of a run's time, that finding its error may take


class Progress(tqdm):
    """It keeps silent if no one watches, or if the logger has been given a level."""

    monitor_interval = 0  # no thread

    def __init__(self) -> None:
        is_watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        is_silent = log.level != logging.NOTSET or not is_watched
        line = "{elapsed_s:.0f} s, {n:,} solves{postfix}"
        super().__init__(bar_format=line, delay=DELAY, miniters=1, leave=False, disable=is_silent)
        self._due = time.monotonic() + DELAY

    def count(self, solves: int) -> None:
        self.update(solves - self.n)

    def answer(self, make_outcome: Callable[[], Outcome | None]) -> None:
        """Show how far the error still is from the tolerance."""
        start = time.monotonic()
        outcome = None if self.disable or start < self._due else make_outcome()
        if outcome:
            excess = np.max(ratio(outcome.spatial_error + outcome.stochastic_error, outcome.tolerance))
            self.set_postfix_str(f"the error is {excess:.2g} times the tolerance" if 0 < excess < 1e9 else "")
            end = time.monotonic()
            self._due = end + (end - start) / MAX_SHARE
