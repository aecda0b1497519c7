"""``collocate``: the mean of a plain function, or of any solver with levels. It needs neither Firedrake nor MPI."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.distributions.joint import Distribution
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.execution.pool import Pool, team_communicator
from mlsc_firedrake.multilevel.hierarchy import UNSEEN, Resolutions
from mlsc_firedrake.multilevel.target import Target, Tolerance, check_request, make_target, probability_target
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings, adjusted

from .calls import FunctionSampler
from .job import Directory, Job, keeping, run, with_inverse
from .resuming import open_store

GROWTH = 4.0  # of the cost from level to level, if none is given
UNDER_MPI = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
RAN_OUT = "the levels ran out; add finer ones, or loosen the tolerance"


def collocate(
    f: Callable[..., Any],
    distribution: Distribution,
    *,
    levels: Sequence[Any] | None = None,
    costs: Sequence[float] | None = None,
    tolerance: Tolerance = None,
    relative_tolerance: Tolerance = None,
    above: float | None = None,
    below: float | None = None,
    control: str = "mean",
    method: str | Settings = "auto",
    parameter_names: Sequence[str] | None = None,
    store: Directory = None,
    comm: Any = None,
    ranks_per_sample: int = 1,
    max_seconds: float | None = None,
    max_points: int | None = None,
    seed: int | None = None,
) -> Result:
    """The mean of ``f(y)`` to a tolerance, where y is a NumPy vector drawn from the distribution.

    ``f`` returns a number, an array, or a dict of those. With ``levels``, any objects with the coarsest first, it is
    called as ``f(y, level)``, and the answer is the limit of ever finer ones. ``costs`` has a number for each.

    The other arguments are those of ``solve`` and ``solve_probability``. But without ``comm``, ``levels`` or
    ``store``, each rank of an MPI job works alone.
    """
    started, target = time.monotonic(), _target(above, below, tolerance, relative_tolerance, control)
    if not callable(f):
        raise InputError("collocate takes a function of a NumPy vector first, then the distribution")
    settings = adjusted(method, max_seconds=max_seconds, max_points=max_points, seed=seed)
    levels = None if levels is None else _listed(levels, "levels")
    costs = _checked_costs(levels, costs)
    if comm is None and (levels or store is not None or ranks_per_sample != 1):
        comm = _world()
    pool = Pool(comm, team_communicator(comm, ranks_per_sample), started + settings.limits.max_seconds)
    parameters = pool.everywhere(lambda: Parameters(distribution, parameter_names), together=False)

    def first_call() -> FunctionSampler:
        with _watching(pool):
            return FunctionSampler(f, parameters, levels, is_stored=store is not None)

    def work() -> Result:
        pool.use(sampler := pool.everywhere(first_call))
        job = Job(getattr(f, "__name__", type(f).__name__), parameters, target(sampler.layout), settings, started)
        if levels:
            job = replace(job, bare=True, notes=[UNSEEN], resolutions=Resolutions(sampler.names, costs, RAN_OUT))
        job = replace(job, exact=not levels)
        if store is None:
            return pool.lead(lambda: run(job, pool, None))
        return pool.lead(lambda: run(job, pool, open_store(Path(store), sampler.fingerprint, job, pool)))

    if store is None and pool.size == 1:  # nothing is to be saved, so Ctrl-C may act at once
        return with_inverse(work(), parameters)
    return with_inverse(keeping(pool, store, work), parameters)


def _target(
    above: float | None, below: float | None, tolerance: Tolerance, relative: Tolerance, control: str
) -> Callable[[Layout], Target]:
    check_request(tolerance, relative, control)
    if above is None and below is None:
        return lambda layout: make_target(layout, tolerance, relative, control)
    if control != "mean":
        raise InputError("the tolerance of a probability refers to that probability; leave out control")
    return probability_target(above, below, tolerance, relative)


def _listed(given: Any, name: str) -> list[Any]:
    if isinstance(given, (str, bytes, set, dict)) or not hasattr(given, "__iter__") or not (listed := list(given)):
        raise InputError(f"{name} must be a list with an entry for each level, the coarsest first, not {given!r}")
    return listed


def _checked_costs(levels: list[Any] | None, costs: Sequence[float] | None) -> list[float]:
    if levels is None:
        if costs is not None:
            raise InputError("costs are those of levels; give levels=[...] too")
        return []
    costs = [GROWTH ** min(k, 200) for k in range(len(levels))] if costs is None else _listed(costs, "costs")
    if len(costs) != len(levels) or not all(isinstance(cost, Real) and 0 < float(cost) < math.inf for cost in costs):
        raise InputError(f"costs must be {len(levels)} positive numbers, one for each level")
    if costs[-1] < costs[0]:
        raise InputError("the last level costs less than the first; list levels and costs with the coarsest first")
    return [float(cost / costs[0]) for cost in costs]


def _world() -> Any:
    """All ranks, if this is an MPI job."""
    sizes = [os.environ.get(name, "1") for name in UNDER_MPI]
    if "PMIX_RANK" in os.environ:  # srun --mpi=pmix sets none of a launcher's variables
        sizes.append(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))
    if not sys.modules.get("mpi4py.MPI") and set(sizes) == {"1"}:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        raise InputError("this is an MPI job of several ranks, which needs the package mpi4py; install it") from error
    return MPI.COMM_WORLD


def _watching(pool: Pool) -> Any:
    """A Firedrake script makes its meshes on all ranks, unless it is told otherwise."""
    if pool.size == 1 or not sys.modules.get("firedrake"):
        return nullcontext()
    from mlsc_firedrake.forms.validation import refusing_wide_data

    return refusing_wide_data(pool.team.comm)
