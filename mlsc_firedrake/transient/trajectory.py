"""The states that the dual needs on its way back. Beyond a fixed size they go to a temporary file."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from mlsc_firedrake.core.disk import writing_to
from mlsc_firedrake.core.numerics import Array

IN_MEMORY = 2**26  # bytes


class Trajectory:
    """A stack of arrays of one shape, and a context."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._count = 0

    def __enter__(self) -> Trajectory:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def push(self, array: Array) -> None:
        self._like = array
        self._count += 1
        with writing_to(Path(tempfile.gettempdir())):
            self._file.write(array.tobytes())

    def pop(self) -> Array:
        self._count -= 1
        self._file.seek(self._count * self._like.nbytes)
        return np.frombuffer(self._file.read(self._like.nbytes)).reshape(self._like.shape)
