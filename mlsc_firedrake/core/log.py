"""The package's logger."""

from __future__ import annotations

import logging
import os

log = logging.getLogger("mlsc_firedrake")


class LastResort(logging.Handler):
    """Python shows a warning that no handler takes. But importing chaospy adds one that writes to nowhere."""

    def emit(self, record: logging.LogRecord) -> None:
        others = [handler for handler in (*log.handlers, *logging.root.handlers) if handler is not self]
        if logging.lastResort and all(getattr(handler, "baseFilename", "") == os.devnull for handler in others):
            logging.lastResort.handle(record)


log.addHandler(LastResort(logging.WARNING))
