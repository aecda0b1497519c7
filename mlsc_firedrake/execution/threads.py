"""One thread for each rank, since ranks already fill the cores."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS and OpenMP to a single thread, and restore their settings afterwards."""
    libraries = ThreadpoolController()
    with libraries.limit(limits=1), ExitStack() as stack:
        # CHOLMOD asks for four threads by number, which overrides that limit. So parallel regions are turned off.
        for controller in libraries.select(user_api="openmp").lib_controllers:
            openmp = controller.dynlib
            stack.callback(openmp.omp_set_max_active_levels, openmp.omp_get_max_active_levels())
            openmp.omp_set_max_active_levels(0)
        yield
