"""What must not grow: memory over many samples that each make meshes, and the sparse grid's time per point."""

import resource
import time
from pathlib import Path

import chaospy as cp
import numpy as np

import mlsc_firedrake as mlsc
from mlsc_firedrake.settings import FixedGrid, Limits, Spatial

from .common import markdown


def memory() -> str:
    from mlsc_firedrake.problems.one_peak import OnePeak
    from mlsc_firedrake.spatial.sampler import AdaptiveSampler

    sizes, call = [], AdaptiveSampler.__call__

    def measured(*arguments):
        sample = call(*arguments)
        if sample.own_mesh:
            sizes.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20)
        return sample

    AdaptiveSampler.__call__ = measured
    method = mlsc.Settings(spatial=Spatial(keep_meshes=False), budget=FixedGrid(level=5, kind="tensor"))
    mlsc.solve(OnePeak(), tolerance=2e-3, method=method)
    early, late = max(sizes[50:150]), max(sizes[-100:])
    return f"{len(sizes)} samples with their own meshes: {early:.0f} MB after 150, {late:.0f} MB at the end"


def overhead() -> str:
    weights, rows = 1 / np.arange(1, 13), []
    for limit in (2500, 8000, 25_000):
        start = time.perf_counter()
        method = mlsc.Settings(limits=Limits(max_points=limit))
        result = mlsc.collocate(
            lambda y: np.cos(1 + 2 * weights @ y), cp.Iid(cp.Uniform(-1, 1), 12), tolerance=1e-12, method=method
        )
        seconds = time.perf_counter() - start
        rows.append([result.solves, seconds, 1e6 * seconds / result.solves])
    return markdown(["points", "seconds", "µs a point"], rows)


if __name__ == "__main__":
    print(overhead(), memory(), sep="\n")
