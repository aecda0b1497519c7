"""How much memory there is."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

CGROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE", "PALS_LOCAL_SIZE")
SLURM_RANKS = ("SLURM_STEP_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE", "SLURM_TASKS_PER_NODE")  # as in "16(x3),8"


def memory_of_rank() -> float:
    """This process's share of what the machine, its container and its job allow, in bytes."""
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), megabytes * 2**20, *_cgroup_limits()]
    return min(filter(None, limits)) / _ranks_on_node()


def _number(name: str) -> int:
    return int(text) if (text := os.environ.get(name, "")).isdigit() else 0


def _cgroup_limits() -> Iterator[int]:
    """Of this process's own group and of all above it, in either version."""
    groups = dict.fromkeys(CGROUPS, "/")
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()):
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, (mount, name) in CGROUPS.items():
        for group in (own := PurePosixPath(groups[controller]), *own.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int(Path(f"{mount}{group}", name).read_text())


def _ranks_on_node() -> int:
    if ranks := next(filter(None, map(_number, LOCAL_RANKS)), 0):
        return ranks
    text = next(filter(None, map(os.environ.get, SLURM_RANKS)), "")
    counts = [int(count) for count, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", text) for _ in range(int(nodes or 1))]
    return max(counts[min(_number("SLURM_NODEID"), len(counts) - 1)], 1) if counts else 1
