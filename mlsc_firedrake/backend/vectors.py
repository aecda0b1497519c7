"""Between Firedrake's vectors, which may have several parts, and flat arrays of this rank's entries."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .parloops import entries_of
from .types import Vector


def flat(vector: Vector) -> Array:
    """A copy."""
    if entries := entries_of(vector):
        return entries[0].copy()
    values = vector.dat.data_ro
    return np.concatenate([part.ravel() for part in values]) if isinstance(values, tuple) else values.flatten()


def assign(vector: Vector, values: Array) -> None:
    if entries := entries_of(vector):
        array, mark_changed = entries
        array[:] = values
        return mark_changed()
    start = 0
    for dat in vector.dat:
        part = dat.data_wo
        part[...] = values[start : start + part.size].reshape(part.shape)
        start += part.size
