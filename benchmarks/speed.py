"""Speed, as ratios measured side by side on one core with kernels cached. Run it on an idle machine.

Arguments: sections (default: all). The peers need `scripts/setup peers`.
PAPER_SECONDS in the environment cuts the slow runs of `paper` short.
"""

import os
import tempfile
import time
from functools import cache, partial

import numpy as np

import mlsc_firedrake as mlsc
from mlsc_firedrake.settings import FixedGrid

from .common import in_pairs, markdown, mlsc_run, run_json, sections

MEANS = {"two-hole": 4.758112, "one-peak": (10**0.5 - 1) * np.pi / 450}


@cache
def auto(problem: str, tolerance: float) -> dict:
    mlsc_run(problem, 1e-2)  # fills the kernel cache
    return mlsc_run(problem, tolerance)


def ngsolve() -> str:
    peer = partial(run_json, "-m", "benchmarks.peers.ngsolve_two_hole")
    runs, ratio = in_pairs(partial(mlsc_run, "two-hole", 2.5e-4), peer)
    rows = [
        [name, run["seconds"], abs(run["mean"] - MEANS["two-hole"]), round(run["megabytes"]), run["solves"]]
        for name, run in zip(("auto", "NGSolve script"), runs, strict=True)
    ]
    return markdown(["two-hole at 2.5e-4", "seconds", "true error", "MB", "solves"], rows) + f"ratio: {ratio}"


def paper() -> str:
    """A run of `paper` that is cut off at the limit gives a lower bound on the ratio."""
    rows, limit = [], os.environ.get("PAPER_SECONDS", "3600")
    for problem, tolerance in (("one-peak", 1e-6), ("two-hole", 1e-3)):
        fast = auto(problem, tolerance)["seconds"]
        mlsc_run(problem, 1, "--method", "paper", "--max-seconds", "1")  # fills the kernel cache
        slow = mlsc_run(problem, tolerance, "--method", "paper", "--max-seconds", limit)
        over = "" if slow["converged"] else "over "
        figures = [f"{over}{slow['seconds']:.0f}", slow["solves"], f"{over}{slow['seconds'] / fast:.0f}"]
        rows.append([problem, tolerance, fast, *figures])
    return markdown(["problem", "tolerance", "auto, s", "paper, s", "its solves", "ratio"], rows)


def plain() -> str:
    """The script's grids are ours of the same level, whose error can be had from accurate samples."""
    from mlsc_firedrake.problems.two_hole import TwoHole

    ours, theirs = auto("two-hole", 2.5e-4)["seconds"], run_json("-m", "benchmarks.peers.plain_firedrake")
    rows = []
    for level, points in enumerate(theirs["points"], 1):
        grid = mlsc.solve(TwoHole(), tolerance=2e-5, method=mlsc.Settings(budget=FixedGrid(level=level)))
        assert grid.levels[0].points == points
        seconds = points * theirs["seconds"]
        rows.append([points, grid.mean - MEANS["two-hole"], round(seconds), ours, round(seconds / ours)])
    heading = [f"points, at {theirs['dofs']:.2g} dofs each", "the grid's error", "seconds, scaled", "auto, s", "ratio"]
    return markdown(["dofs", "error at y = 0", "seconds a sample"], theirs["measured"]) + "\n" + markdown(heading, rows)


def degrees() -> str:
    rows = []
    for problem, tolerance in (("two-hole", 2.5e-4), ("one-peak", 1e-6)):
        rows.append([problem, tolerance])
        for degree in "3456":
            mlsc_run(problem, 1e-2, "--degree", degree)  # fills the kernel cache
            rows[-1].append(mlsc_run(problem, tolerance, "--degree", degree)["seconds"])
    return markdown(["seconds", "tolerance", "degree 3", "4", "5", "6"], rows)


def tolerances() -> str:
    runs = {tolerance: auto("two-hole", tolerance) for tolerance in (1e-2, 1e-3, 1e-4, 1e-5)}
    rows = [
        [
            t,
            run["converged"],
            abs(run["mean"] - MEANS["two-hole"]),
            run["solves"],
            run["seconds"],
            round(run["megabytes"]),
        ]
        for t, run in runs.items()
    ]
    return markdown(["two-hole, tolerance", "converged", "true error", "solves", "seconds", "MB"], rows)


def loop() -> str:
    """The time of the whole loop so far, over the dofs of its last mesh."""
    runs = {
        "paper, direct": ("benchmarks.loop", "two-hole", "paper", "direct", "1400000"),
        "paper, multigrid": ("benchmarks.loop", "two-hole", "paper", "multigrid", "150000"),
        "p1afempy": ("benchmarks.peers.p1afem", "300000"),
    }
    rows = []
    for name, arguments in runs.items():
        passes = run_json("-m", *arguments)["passes"]
        rows += [[name, f"{dofs:,}", seconds, 1e6 * seconds / dofs] for dofs, seconds in passes if dofs > 60_000]
    return markdown(["degree-1 loop", "dofs", "seconds", "µs a dof"], rows)


def solvers() -> str:
    rows = []
    for case, most_dofs in (("two-hole", "150000"), ("l-prism", "100000")):
        for solver in ("direct", "multigrid"):
            dofs, seconds = run_json("-m", "benchmarks.loop", case, "auto", solver, most_dofs)["passes"][-1]
            rows.append([case, solver, f"{dofs:,}", seconds])
    return markdown(["auto's loop", "solver", "dofs", "seconds"], rows)


def surrogate() -> str:
    with tempfile.TemporaryDirectory() as directory:
        mlsc_run("two-hole", 2.5e-4, "--output", directory)
        result = mlsc.load(directory)
    y, start = np.random.default_rng(0).uniform(-1, 1, (16, 100_000)), time.perf_counter()
    result.surrogate(y)
    return f"two-hole, {result.levels[0].points} terms: 100,000 points in {time.perf_counter() - start:.2f} s"


if __name__ == "__main__":
    sections(ngsolve, tolerances, surrogate, plain, degrees, solvers, loop, paper)
