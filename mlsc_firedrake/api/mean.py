"""``solve``: the mean of a problem's goal."""

from __future__ import annotations

from mpi4py.MPI import Comm

from mlsc_firedrake.multilevel.target import Tolerance, check_request, make_target
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings, adjusted

from .job import Directory
from .pde import solve_problem


def solve(
    problem: Problem,
    *,
    tolerance: Tolerance = None,
    relative_tolerance: Tolerance = None,
    control: str = "mean",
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
    """The expected value of the problem's goal, to a tolerance.

    ``tolerance`` is absolute and ``relative_tolerance`` relative to the answer; with both, the looser
    counts. Either may be a dict by goal. They bound the error of the mean, or with ``control="l2"`` the
    root-mean-square error of the surrogate. ``method`` is a preset's name or a ``Settings``; the keywords
    from ``max_seconds`` on change single settings of it.

    ``store`` is a directory that keeps every finished sample and the result; the same call resumes
    from it. The call is collective over ``comm`` (default: all ranks), which splits into teams of
    ``ranks_per_sample``.
    """
    request = tolerance, relative_tolerance, control
    check_request(*request)
    settings = adjusted(
        method, problem, max_seconds=max_seconds, max_dofs=max_dofs, max_points=max_points, degree=degree, seed=seed
    )
    return solve_problem(problem, lambda layout: make_target(layout, *request), settings, store, comm, ranks_per_sample)
