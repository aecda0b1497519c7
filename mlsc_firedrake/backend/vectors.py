"""Converts between Firedrake's vectors, which may have several parts, and flat arrays of this rank's entries."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .release import IS_SUPPORTED
from .types import Space, Vector

if IS_SUPPORTED:
    from pyop2 import op2


def dof_count(space: Space) -> int:
    """Count the entries that a space with one part has in a flat array."""
    return space.dof_dset.size * space.block_size


def entries_of(vector: Vector) -> tuple[Array, Callable[[], None]] | None:
    """Return a vector's own flat array and what to call after a change, or None if it has several parts or ranks.

    They are kept on the vector: on a small mesh, asking Firedrake for them costs more than a kernel.
    """
    try:
        return vars(vector)["_mlsc_entries"]
    except KeyError:
        dat = vector.dat
        entries = None
        if IS_SUPPORTED and type(dat) is op2.Dat and dat.comm.size == 1:
            entries = dat._data.reshape(-1), dat.increment_dat_version
        vars(vector)["_mlsc_entries"] = entries
        return entries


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
