"""How much memory an MPI rank may use."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

# By controller, for versions 2 and 1 of Linux's control groups: where they are mounted, and the file with the limit.
CGROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}
# The variables in which launchers of MPI give the number of ranks on this node.
LOCAL_RANKS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_LOCAL_SIZE", "PALS_LOCAL_SIZE")
# Those in which Slurm gives it for all nodes, as in "16(x3),8".
SLURM_RANKS = ("SLURM_STEP_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE", "SLURM_TASKS_PER_NODE")


def memory_of_rank() -> float:
    """Return this process's share of what the machine, its container and its job allow, in bytes."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    megabytes = _number("SLURM_MEM_PER_NODE") or _number("SLURM_MEM_PER_CPU") * _number("SLURM_CPUS_ON_NODE")
    limits = [physical, megabytes * 2**20, *_cgroup_limits()]
    return min(filter(None, limits)) / _ranks_on_node()


def _number(name: str) -> int:
    """Return the whole number in an environment variable, or 0 if it holds none."""
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else 0


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits on memory of this process's control group and of all above it."""
    paths = dict.fromkeys(CGROUPS, "/")
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(controllers.split(","), path)
    for controller, (mount, name) in CGROUPS.items():
        innermost = PurePosixPath(paths[controller])
        for group in (innermost, *innermost.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int(Path(f"{mount}{group}", name).read_text())


def _ranks_on_node() -> int:
    """Return the number of MPI ranks that share this node, or 1 if nothing says."""
    for name in LOCAL_RANKS:
        if _number(name):
            return _number(name)
    text = next(filter(None, map(os.environ.get, SLURM_RANKS)), "")
    by_node = []
    for ranks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", text):
        by_node += [int(ranks)] * int(nodes or 1)
    if not by_node:
        return 1
    node = min(_number("SLURM_NODEID"), len(by_node) - 1)
    return max(by_node[node], 1)
