"""How much memory there is, and how much a sample takes."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # of a container or a job
RANKS_ON_NODE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
BYTES_A_CELL = 2500  # of Firedrake's mesh and its maps
BYTES_A_DOF = {1: 600, 2: 1500, 3: 3000}  # of vectors and a matrix
FILL = {1: (0, 0), 2: (400, 1 / 8), 3: (600, 1 / 3)}  # a factor takes a * dofs^b bytes a dof


def memory_of_rank() -> float:
    """This process's share of the machine's, in bytes."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total / next((int(os.environ[name]) for name in RANKS_ON_NODE if os.environ.get(name, "").isdigit()), 1)


def bytes_needed(dofs: float, dofs_a_cell: float, dimension: int, is_iterative: bool) -> float:
    scale, power = (0, 0) if is_iterative else FILL[dimension]
    return dofs * (BYTES_A_CELL / dofs_a_cell + BYTES_A_DOF[dimension] + scale * dofs**power)
