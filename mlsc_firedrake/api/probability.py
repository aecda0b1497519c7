"""``solve_probability``: how likely a problem's goal is to pass a threshold."""

from __future__ import annotations

from mpi4py.MPI import Comm

from mlsc_firedrake.multilevel.target import probability_target
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings, adjusted

from .job import Directory
from .pde import solve_problem


def solve_probability(
    problem: Problem,
    *,
    above: float | None = None,
    below: float | None = None,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    method: str | Settings = "auto",
    store: Directory = None,
    comm: Comm | None = None,
    ranks_per_sample: int = 1,
    max_seconds: float | None = None,
    max_dofs: int | None = None,
    max_points: int | None = None,
    degree: int | None = None,
    seed: int | None = None,
) -> Result:
    """The result's ``mean`` is the probability that the goal, a single number, lies ``above`` or ``below`` a threshold.

    The tolerances refer to that probability. Of ``method``, the way of solving a sample and the limits count.
    The other arguments are those of ``solve``.
    """
    target = probability_target(above, below, tolerance, relative_tolerance)
    settings = adjusted(
        method, problem, max_seconds=max_seconds, max_dofs=max_dofs, max_points=max_points, degree=degree, seed=seed
    )
    return solve_problem(problem, target, settings, store, comm, ranks_per_sample)
