"""A job of many cheap samples, timed by who would do each part of it on many ranks. Prints JSON."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import mlsc_firedrake as mlsc
from mlsc_firedrake.api import problem_runs, running
from mlsc_firedrake.core.samples import Request, Sample
from mlsc_firedrake.execution.dispatcher import Dispatcher, Done
from mlsc_firedrake.execution.pool import Pool
from mlsc_firedrake.execution.sample_cache import SampleCache
from mlsc_firedrake.execution.scheduler import Cost
from mlsc_firedrake.problems.darcy import Darcy
from mlsc_firedrake.sampling.level import SampledLevel
from mlsc_firedrake.spatial.sampler import AdaptiveSampler

seconds = Counter[str]()
batches: list[tuple[Sequence[Cost], list[float]]] = []  # what each sample was expected to cost, and its seconds
offers: list[list[float]] = []  # for each batch, the seconds of the steps that the first rank may take meanwhile


def clock(owner: object, method: str, name: str) -> None:
    work = getattr(owner, method)

    def timed(*arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        try:
            return work(*arguments, **keywords)
        finally:
            seconds[name] += time.perf_counter() - start

    setattr(owner, method, timed)


def recorded(pool: Pool, requests: Sequence[Request], costs: Sequence[Cost], done: Done) -> None:
    """The shared meshes come first, as on the other ranks. Then come the steps that one rank has no idle time for."""
    for accuracy in dict.fromkeys(request.accuracy for request in requests):
        pool.sampler.prepare(accuracy, lambda: None)
    times = [time.perf_counter(), *(time.perf_counter() for _ in pool.offered)]
    offers.append([end - start for start, end in pairwise(times)])
    batches.append((costs, laps := [0.0] * len(requests)))

    def arrived(samples: list[tuple[int, Sample]]) -> None:
        for place, sample in samples:
            laps[place] = sample.seconds
        done(samples)

    compute(pool, requests, costs, arrived)


if __name__ == "__main__":
    if MPI.COMM_WORLD.size == 1:
        clock(Pool, "compute", "batches")
        clock(Dispatcher, "__init__", "bundling")
        clock(AdaptiveSampler, "prepare", "shared meshes")
        clock(problem_runs, "_install", "the analysis")
        clock(SampleCache, "__call__", "the sample cache")
        clock(SampledLevel, "requests", "points and control variates")
        clock(SampledLevel, "add", "the levels")
        clock(running, "make_result", "the result")
        compute, Pool.compute = Pool.compute, recorded
    result = mlsc.solve(Darcy(100, 0.3, 1.0), relative_tolerance=7e-4)
    seconds["the sample cache"] -= (
        seconds["batches"] + seconds["shared meshes"] + sum(map(sum, offers))
    )  # which it calls
    facts = {"mean": result.mean, "seconds": result.seconds, "parts": seconds, "offers": offers}
    facts["batches"] = [list(zip(*batch, strict=True)) for batch in batches]
    if not MPI.COMM_WORLD.rank:
        print(json.dumps(facts))
