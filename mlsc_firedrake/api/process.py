"""Settings of the Python process that hold while Firedrake solves."""

from __future__ import annotations

import gc
import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from mlsc_firedrake.backend.patches import remembering_compiler
from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.execution.threads import one_thread

from .exhibits import forget

RECURSION_LIMIT = 20_000  # UFL recurses through long expansions
_calls = itertools.count()


@contextmanager
def process_settings(comm: Comm, *, collects: bool = True) -> Iterator[None]:
    """Use one thread, make room to recurse, and let garbage collections skip the imports' million objects."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, RECURSION_LIMIT))
    if collects and next(_calls):  # or the last call's meshes, factors and communicators would be frozen too
        forget()
        gc.collect()
        PETSc.garbage_cleanup(comm)
    freezes = not gc.get_freeze_count()
    if freezes:
        gc.freeze()
    try:
        with one_thread(), remembering_compiler():
            yield
    finally:
        sys.setrecursionlimit(limit)
        if freezes:
            gc.unfreeze()
