"""``collocate``: the mean of a plain function, or of any solver with levels. It needs neither Firedrake nor MPI."""

from __future__ import annotations

import math
import operator
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.distributions.joint import Distribution
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.execution.executors import mapped_once
from mlsc_firedrake.execution.function_sampler import FunctionSampler
from mlsc_firedrake.execution.pool import Pool
from mlsc_firedrake.execution.workers import WorkerPool, Workers, checked_workers
from mlsc_firedrake.multilevel.differences import positions_of
from mlsc_firedrake.multilevel.hierarchy import Resolutions
from mlsc_firedrake.multilevel.target import (
    Target,
    Tolerance,
    check_request,
    make_target,
    probability_target,
    quantile_target,
)
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings, adjusted

from .job import Directory, Job, make_job
from .running import run, with_store

COST_GROWTH = 4.0  # of the cost with each doubling of the resolution, if none is given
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
    quantile: ArrayLike | None = None,
    superquantile: ArrayLike | None = None,
    control: str = "mean",
    method: str | Settings = "auto",
    parameter_names: Sequence[str] | None = None,
    store: Directory = None,
    comm: Any = None,
    ranks_per_sample: int = 1,
    workers: Workers = 1,
    max_seconds: float | None = None,
    max_points: int | None = None,
    seed: int | None = None,
    unchecked: float | None = None,
) -> Result:
    """Compute the mean of any Python function of random inputs, to a tolerance.

    Without ``comm``, ``levels`` or ``store``, each rank of an MPI job works alone.

    Args:
        f: Takes a NumPy vector y, and returns a number, an array, or a dict of those.
        distribution: That of y: from chaospy or SciPy, or a list or dict of those and of numbers.
        levels: Any objects, the coarsest first. The function is then called as ``f(y, level)``, and the answer is
            the limit of ever finer ones.
        costs: The relative cost of a call on each level; by default, each costs four times the one before, or
            for levels that are sizes, four times as much with each doubling.
        above: Asks for the probability that f exceeds this threshold, as in ``solve_probability``.
        below: The same for staying under it.
        quantile: Asks for the quantile at this probability, or at an array of them, as in ``solve_quantile``.
        superquantile: The same for the mean of the tail beyond it.
        workers: How many processes make calls side by side, or -1 for all cores; or an executor, or a callable
            like ``map``. It changes no figure.
        parameter_names: For tables and plots. The other arguments are those of ``solve``.

    Example:
        >>> import numpy as np, scipy.stats
        >>> result = collocate(lambda y: np.exp(y[0]), scipy.stats.norm(), tolerance=1e-6)
        >>> round(result.mean, 4)
        1.6487
    """
    target = _target(
        above, below, {"quantile": quantile, "superquantile": superquantile}, tolerance, relative_tolerance, control
    )
    if not callable(f):
        raise InputError("collocate takes a function of a NumPy vector first, then the distribution")
    settings = adjusted(method, max_seconds=max_seconds, max_points=max_points, seed=seed, unchecked=unchecked)
    levels = None if levels is None else _listed(levels, "levels")
    costs = _checked_costs(levels, costs)
    workers = checked_workers(workers)
    if comm is None and (levels or store is not None or ranks_per_sample != 1):
        comm = _world()
    name = getattr(f, "__name__", type(f).__name__)
    make_parameters = partial(Parameters, distribution, parameter_names)
    job = make_job(name, make_parameters, target, settings, store, comm, ranks_per_sample)
    if workers == 1:
        return _collocate(f, job, levels, costs, operator.call)
    if job.pool.size > 1:
        raise InputError("the ranks of an MPI job already share the calls; leave out workers=, or run without mpiexec")
    with closing(WorkerPool(workers, job.pool.halt.time_limit)) as pool:
        make_first = partial(mapped_once, workers) if callable(workers) else operator.call
        return _collocate(f, replace(job, pool=pool), levels, costs, make_first)


def _collocate(
    f: Callable[..., Any], job: Job, levels: list[Any] | None, costs: list[float], make_first: Callable[..., Any]
) -> Result:
    pool = job.pool

    def first_call() -> FunctionSampler:
        with _watching(pool):
            return FunctionSampler(f, job.parameters, levels, job.store is not None, make_first)

    def work() -> Result:
        sampler = pool.everywhere(first_call)
        pool.use(sampler)
        described = replace(job, layout=sampler.layout, exact=not levels, is_function=True)
        if levels:
            resolutions = Resolutions(sampler.names, costs, RAN_OUT, positions=positions_of(levels))
            described = replace(described, bare=True, resolutions=resolutions)
        return run(described, lambda: sampler.fingerprint)

    if job.store is None and pool.size == 1:  # nothing is to be saved, so Ctrl-C may act at once
        return work()
    return with_store(job, work)


def _target(
    above: float | None,
    below: float | None,
    tails: dict[str, ArrayLike | None],
    tolerance: Tolerance,
    relative: Tolerance,
    control: str,
) -> Callable[[Layout], Target]:
    check_request(tolerance, relative, control)
    targets = [quantile_target(name, given, tolerance, relative) for name, given in tails.items() if given is not None]
    if above is not None or below is not None:
        targets.append(probability_target(above, below, tolerance, relative))
    if len(targets) > 1:
        raise InputError("ask for one thing at a time: a probability, a quantile or a superquantile")
    if targets and control != "mean":
        raise InputError("the tolerance of a probability or a quantile refers to that itself; leave out control")
    return targets[0] if targets else lambda layout: make_target(layout, tolerance, relative, control)


def _listed(given: Any, name: str) -> list[Any]:
    is_sequence = hasattr(given, "__iter__") and not isinstance(given, (str, bytes, set, dict))
    listed = list(given) if is_sequence else []
    if not listed:
        raise InputError(f"{name} must be a list with an entry for each level, the coarsest first, not {given!r}")
    return listed


def _checked_costs(levels: list[Any] | None, costs: Sequence[float] | None) -> list[float]:
    if levels is None:
        if costs is not None:
            raise InputError("costs are those of levels; give levels=[...] too")
        return []
    if costs is None:
        return [COST_GROWTH ** min(position, 200) for position in positions_of(levels).tolist()]
    costs = _listed(costs, "costs")
    if len(costs) != len(levels) or not all(isinstance(cost, Real) and 0 < float(cost) < math.inf for cost in costs):
        raise InputError(f"costs must be {len(levels)} positive numbers, one for each level")
    if costs[-1] < costs[0]:
        raise InputError("the last level costs less than the first; list levels and costs with the coarsest first")
    return [float(cost / costs[0]) for cost in costs]


def _world() -> Any:
    """Return the communicator of all ranks, if this is an MPI job."""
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
    """Watch for a Firedrake script that makes its meshes on all ranks, as it does unless it is told otherwise."""
    if pool.size == 1 or not sys.modules.get("firedrake"):
        return nullcontext()
    from mlsc_firedrake.forms.validation import refusing_wide_data

    return refusing_wide_data(pool.group.comm)
