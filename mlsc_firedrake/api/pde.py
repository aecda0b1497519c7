"""What the entry points for a ``Problem`` share: teams of ranks, the choice of a road, and the store."""

from __future__ import annotations

import gc
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import firedrake as fd
import numpy as np
from mpi4py.MPI import Comm

from mlsc_firedrake.backend.patches import remembering_compiler
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.execution.pool import Pool, team_communicator
from mlsc_firedrake.execution.threads import one_thread
from mlsc_firedrake.forms.members import near_misses
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.multilevel.target import Target
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings

from .exhibits import forget
from .job import Directory, keeping
from .kinds import plain_sampler
from .order import Order
from .plain import solve_plainly
from .solver_choice import with_best_solver

RECURSION = 20_000  # UFL recurses through long expansions
LARGEST_REUSED = 31 << 20  # bytes. Once glibc has freed such a block, it reuses smaller ones rather than map new pages
_calls = itertools.count()


def with_either_solver(order: Order) -> Result:
    def adaptive(notes: list[str]) -> Result:
        from .adaptive import solve_adaptively  # only now, as another release of Firedrake cannot import it

        return solve_adaptively(order, notes)

    return with_best_solver(
        order.problem, order.settings.spatial.road, adaptive, partial(solve_plainly, order), partial(try_plainly, order)
    )


def try_plainly(order: Order, y: Array | None) -> None:
    def solve() -> None:
        sampler = plain_sampler(order.problem, order.parameters, order.settings.spatial, order.pool.team.comm)
        sampler.solve(order.parameters.typical() if y is None else y, 0)

    order.pool.everywhere(solve)


def solve_problem(
    problem: Problem,
    target: Callable[[Layout], Target],
    settings: Settings,
    store: Directory,
    comm: Comm | None,
    ranks_per_sample: int,
    work: Callable[[Order], Result] = with_either_solver,
) -> Result:
    order = make_order(problem, target, settings, store, comm, ranks_per_sample)
    with process_settings(order.pool.team.comm):
        return keeping(order.pool, store, partial(work, order))


def make_order(
    problem: Problem,
    target: Callable[[Layout], Target],
    settings: Settings,
    store: Directory,
    comm: Comm | None,
    ranks_per_sample: int,
) -> Order:
    started, comm = time.monotonic(), fd.COMM_WORLD if comm is None else comm
    pool = Pool(comm, team_communicator(comm, ranks_per_sample), started + settings.limits.max_seconds)
    parameters = pool.everywhere(lambda: checked_parameters(problem), together=False)
    return Order(problem, parameters, target, settings, pool, store, started, near_misses(problem))


@contextmanager
def process_settings(comm: Comm, collects: bool = True) -> Iterator[None]:
    """One thread; room to recurse; reused memory; and garbage collections that skip the imports' million objects."""
    depth, freeze = sys.getrecursionlimit(), not gc.get_freeze_count()
    sys.setrecursionlimit(max(depth, RECURSION))
    if collects and next(_calls):  # or the last call's meshes, factors and communicators would be frozen too
        forget()
        gc.collect()
        fd.PETSc.garbage_cleanup(comm)
    if freeze:
        gc.freeze()
    np.empty(LARGEST_REUSED, dtype=np.uint8)
    try:
        with one_thread(), remembering_compiler():
            yield
    finally:
        sys.setrecursionlimit(depth)
        if freeze:
            gc.unfreeze()
