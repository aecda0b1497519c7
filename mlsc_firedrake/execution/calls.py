"""One call of the user's function, in a form that can travel to another process and back."""

from __future__ import annotations

import pickle
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlsc_firedrake.core.opened_files import files_read, user_code, watching_since
from mlsc_firedrake.errors import BUGS, reason_of


@dataclass(frozen=True)
class Arguments:
    """The vector y as the user's function takes it, and the level if it takes one. Dask would look into a tuple."""

    values: tuple[Any, ...]

    def __str__(self) -> str:
        return f"y = {np.round(self.values[0], 8).tolist()}"


@dataclass(frozen=True)
class Reply:
    """What the function has returned or raised, and the digests of the files that it has read."""

    answer: Any = None
    error: Exception | None = None
    seconds: float = 0.0
    files: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Call:
    """Calls the function and raises nothing. With a store, ``start`` is when the run began to watch files."""

    function: Callable[..., Any]
    start: float | None
    travels: bool = False  # its replies must be picklable

    def portable(self) -> Call:
        return replace(self, travels=True)

    def __call__(self, arguments: Arguments) -> Reply:
        with watching_since(self.start):
            started = time.perf_counter()
            try:
                with user_code():
                    reply = Reply(self.function(*arguments.values))
            except Exception as error:
                reply = Reply(error=error)
            reply = replace(reply, seconds=time.perf_counter() - started, files=files_read())
        return _picklable(reply) if self.travels else reply


def _picklable(reply: Reply) -> Reply:
    """Keep an error's traceback as a note, and replace what cannot travel by an error of the same kind."""
    error = reply.error
    if error:
        error.add_note("in a worker:\n" + "".join(traceback.format_exception(error)))
    try:
        return pickle.loads(pickle.dumps(replace(reply, files=dict(reply.files))))
    except Exception as failure:
        is_bug = error is None or isinstance(error, BUGS)
        return Reply(error=(TypeError if is_bug else RuntimeError)(reason_of(error or failure)))
