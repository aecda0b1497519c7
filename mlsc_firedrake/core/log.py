"""The package's logger."""

from __future__ import annotations

import logging
import os

log = logging.getLogger("mlsc_firedrake")


class LastResort(logging.Handler):
    """Shows a warning that no real handler takes.

    Python would do so itself, but importing chaospy adds a handler that writes to nowhere.
    """

    def emit(self, record: logging.LogRecord) -> None:
        others = [handler for handler in (*log.handlers, *logging.root.handlers) if handler is not self]
        is_lost = all(getattr(handler, "baseFilename", "") == os.devnull for handler in others)
        if is_lost and logging.lastResort:
            logging.lastResort.handle(record)


log.addHandler(LastResort(logging.WARNING))
