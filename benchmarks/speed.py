"""Speed, as ratios measured side by side on one core with kernels cached. Run it on an idle machine.

Arguments: sections (default: all). The peers need `scripts/setup peers`.
"""

import statistics
import sys
import tempfile
import time
from functools import cache

import numpy as np

import mlsc_firedrake as mlsc

from .common import markdown, mlsc_run, run_json

MEANS = {"two-hole": 4.758112, "one-peak": (10**0.5 - 1) * np.pi / 450}


@cache
def auto(problem: str, tolerance: float) -> dict:
    mlsc_run(problem, 1e-2)  # fills the kernel cache
    return mlsc_run(problem, tolerance)


def ngsolve() -> str:
    auto("two-hole", 1e-2)
    pairs = [(mlsc_run("two-hole", 2.5e-4), run_json("-m", "benchmarks.peers.ngsolve_two_hole")) for _ in range(3)]
    rows = [
        [
            name,
            statistics.median(run["seconds"] for run in runs),
            abs(runs[0]["mean"] - MEANS["two-hole"]),
            round(runs[0]["megabytes"]),
        ]
        for name, runs in zip(("auto", "NGSolve script"), zip(*pairs, strict=True), strict=True)
    ]
    return (
        markdown(["two-hole at 2.5e-4", "seconds", "true error", "MB"], rows) + f"ratio {rows[0][1] / rows[1][1]:.1f}"
    )


def paper() -> str:
    """A lower bound on the time of `paper`: its finest level alone solves the centre and two points on each axis."""
    rows = []
    for problem, tolerance, points in (("two-hole", 1e-3, 33), ("one-peak", 1e-6, 5)):
        fast = auto(problem, tolerance)["seconds"]
        sample = ("-m", "mlsc_firedrake", "sample", problem, "--method", "paper", "--json", "--quiet", "--tolerance")
        run_json(*sample, "1")  # fills the kernel cache
        centre = run_json(*sample, str(tolerance / 2))
        slow = points * centre["seconds"]
        rows.append(
            [problem, tolerance, fast, f"{centre['dofs']:,}", centre["seconds"], round(slow), round(slow / fast)]
        )
    return markdown(["problem", "tolerance", "auto, s", "dofs at the centre", "its seconds", "scaled", "ratio"], rows)


def plain() -> str:
    ours, theirs = auto("two-hole", 2.5e-4), run_json("-m", "benchmarks.peers.plain_firedrake")
    rows = [
        [n, n * theirs["seconds"], ours["seconds"], round(n * theirs["seconds"] / ours["seconds"])]
        for n in theirs["points"]
    ]
    heading = [f"points, at {theirs['dofs']:.2g} dofs each", "seconds, scaled", "auto, s", "ratio"]
    return markdown(["dofs", "error at y = 0", "seconds a sample"], theirs["measured"]) + "\n" + markdown(heading, rows)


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
        "paper, direct": ("benchmarks.loop", "paper", "direct", "1400000"),
        "paper, multigrid": ("benchmarks.loop", "paper", "multigrid", "150000"),
        "p1afempy": ("benchmarks.peers.p1afem", "300000"),
    }
    rows = []
    for name, arguments in runs.items():
        passes = run_json("-m", *arguments)["passes"]
        rows += [[name, f"{dofs:,}", seconds, 1e6 * seconds / dofs] for dofs, seconds in passes if dofs > 60_000]
    return markdown(["degree-1 loop", "dofs", "seconds", "µs a dof"], rows)


def solvers() -> str:
    rows = []
    for solver in ("direct", "multigrid"):
        dofs, seconds = run_json("-m", "benchmarks.loop", "auto", solver, "150000")["passes"][-1]
        rows.append([solver, f"{dofs:,}", seconds])
    return markdown(["degree-4 loop", "dofs", "seconds"], rows)


def surrogate() -> str:
    with tempfile.TemporaryDirectory() as directory:
        mlsc_run("two-hole", 2.5e-4, "--output", directory)
        result = mlsc.load(directory)
    y, start = np.random.default_rng(0).uniform(-1, 1, (16, 100_000)), time.perf_counter()
    result.surrogate(y)
    return f"two-hole, {result.levels[0].points} terms: 100,000 points in {time.perf_counter() - start:.2f} s"


if __name__ == "__main__":
    SECTIONS = {f.__name__: f for f in (ngsolve, tolerances, surrogate, plain, solvers, loop, paper)}
    for section in sys.argv[1:] or SECTIONS:
        print(f"## {section}\n{SECTIONS[section]()}\n", flush=True)
