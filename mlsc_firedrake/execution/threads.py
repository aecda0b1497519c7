"""One thread for each rank, since ranks already fill the cores."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    """Holds BLAS and OpenMP to a single thread, and restores their settings afterwards."""
    pools = ThreadpoolController()
    with ExitStack() as stack:
        stack.enter_context(pools.limit(limits=1))
        # CHOLMOD asks for four threads by number, which overrides that limit. So parallel regions are turned off.
        for pool in pools.select(user_api="openmp").lib_controllers:
            stack.callback(pool.dynlib.omp_set_max_active_levels, pool.dynlib.omp_get_max_active_levels())
            pool.dynlib.omp_set_max_active_levels(0)
        yield
