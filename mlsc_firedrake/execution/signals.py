"""Signal handlers that last for a ``with`` block. Outside the main thread they do nothing."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def _handling(handler: Callable[..., None], *signals: signal.Signals) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, handler) for number in signals}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


@contextmanager
def deferred_stop(on_signal: Callable[[str], None], *, is_alone: bool) -> Iterator[None]:
    """Ctrl-C and SIGTERM only leave a note, to be acted on between steps. A second Ctrl-C acts at once.

    It raises ``KeyboardInterrupt`` in a process that ``is_alone``. A rank of an MPI job ends, as others would wait.
    """

    def handler(number: int, _frame: Any) -> None:
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler if is_alone else signal.SIG_DFL)
        on_signal(signal.Signals(number).name)

    with _handling(handler, signal.SIGINT, signal.SIGTERM):
        yield
