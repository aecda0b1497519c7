"""Ctrl-C and SIGTERM, put off until a safe moment."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_stop(on_signal: Callable[[str], None], *, is_alone: bool) -> Iterator[None]:
    """Let Ctrl-C and SIGTERM only call ``on_signal`` with their name, so that the run can stop between steps.

    A second Ctrl-C acts at once. It raises ``KeyboardInterrupt`` in a process that ``is_alone``, and ends a rank of an
    MPI job, as others would wait for it. Outside the main thread, where Python allows no handlers, this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handler(number: int, _frame: Any) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler if is_alone else signal.SIG_DFL)
        on_signal(signal.Signals(number).name)

    earlier_handlers = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, earlier in earlier_handlers.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
