"""A job of many cheap samples, timed by who would do each part of it on many ranks. Prints JSON."""

import json
import time
from collections import Counter
from typing import Any

from mpi4py import MPI

import mlsc_firedrake as mlsc
from mlsc_firedrake.execution.dispatcher import Dispatcher
from mlsc_firedrake.execution.farm import Farm
from mlsc_firedrake.multilevel.sampled import SampledLevel
from mlsc_firedrake.problems.darcy import Darcy
from mlsc_firedrake.runs import job
from mlsc_firedrake.runs.order import Order
from mlsc_firedrake.spatial.adaptivity.sampler import SpatialSampler
from mlsc_firedrake.stochastic.sampling.streams import Sobol

seconds = Counter[str]()


def clock(owner: object, method: str, name: str) -> None:
    work = getattr(owner, method)

    def timed(*arguments: Any, **keywords: Any) -> Any:
        start = time.perf_counter()
        try:
            return work(*arguments, **keywords)
        finally:
            seconds[name] += time.perf_counter() - start

    setattr(owner, method, timed)


def prepared_first(farm: Farm, requests: Any, *others: Any) -> None:
    """As the other ranks do."""
    for accuracy in dict.fromkeys(request.accuracy for request in requests):
        farm.sampler.prepare(accuracy, lambda: None)
    compute(farm, requests, *others)


if __name__ == "__main__":
    if MPI.COMM_WORLD.size == 1:
        clock(Farm, "compute", "batches")
        clock(Dispatcher, "__init__", "bundling")
        clock(SpatialSampler, "prepare", "shared meshes")
        clock(Order, "studied", "the study")
        clock(Sobol, "points", "points")
        clock(SampledLevel, "add", "control variates")
        clock(job, "_result", "the result")
        compute, Farm.compute = Farm.compute, prepared_first
    result = mlsc.solve(Darcy(100, 0.3, 1.0), relative_tolerance=7e-4)
    facts = {"mean": result.mean, "seconds": result.seconds, "batches": result._batches, "parts": seconds}
    if not MPI.COMM_WORLD.rank:
        print(json.dumps(facts))
