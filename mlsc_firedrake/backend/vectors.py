"""Converts between Firedrake's vectors, which may have several parts, and flat arrays of this rank's entries."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .parloops import entries_of
from .types import Space, Vector


def dof_count(space: Space) -> int:
    """Count the entries that a space with one part has in a flat array."""
    return space.dof_dset.size * space.block_size


def flat(vector: Vector) -> Array:
    """Return a copy of this rank's entries, one part after the other."""
    entries = entries_of(vector)
    if entries:
        return entries[0].copy()
    return np.concatenate([dat.data_ro.ravel() for dat in vector.dat])


def assign(vector: Vector, values: Array) -> None:
    """Overwrite this rank's entries with those of a flat array."""
    entries = entries_of(vector)
    if entries:
        array, mark_changed = entries
        array[:] = values
        mark_changed()
        return
    start = 0
    for dat in vector.dat:
        part = dat.data_wo
        end = start + part.size
        part[...] = values[start:end].reshape(part.shape)
        start = end
