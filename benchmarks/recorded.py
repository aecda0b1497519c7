"""Seeded runs of every kind, solver and method, to show that a change of the code changes no result.

    python -m benchmarks.recorded record DIRECTORY     before the change
    python -m benchmarks.recorded compare DIRECTORY    after it; names of runs may follow

Each run is compared afresh, and once more on a copy of the store that was recorded, where it must solve nothing.
"""

from __future__ import annotations

import argparse
import json
import logging
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import irksome  # noqa: F401  (before anything is assembled)

# isort: split
import chaospy as cp
import numpy as np
from scipy import stats

import mlsc_firedrake as mlsc
from mlsc_firedrake.settings import FixedGrid, Spatial

from .cases import CASES, FAMILIES
from .cases.forms import Rod
from .cases.large import Sheet
from .cases.timed import Burgers, Modes

SAME = 1e-9  # relative to the tolerance or the value, whichever is larger
CUBE = cp.Iid(cp.Uniform(-1, 1), 3)
STEPS = [2**k for k in range(1, 14)]


class RootOfRod(Rod):
    def derived_goals(self, goals: Any, y: Any) -> Any:
        return {"root": abs(goals) ** 0.5, "square": goals**2}


def case(name: str, tolerance: float, call: Callable[..., Any] = mlsc.solve, **options: Any) -> Callable[..., Any]:
    return lambda store: call(CASES[name].problem(), tolerance=tolerance, store=store, **options)


def member(family: str, seed: int, share: float, **options: Any) -> Callable[..., Any]:
    return lambda store: mlsc.solve(FAMILIES[family](seed), relative_tolerance=share, store=store, **options)


def solved(problem: Callable[[], mlsc.Problem], share: float, **options: Any) -> Callable[..., Any]:
    return lambda store: mlsc.solve(problem(), relative_tolerance=share, store=store, **options)


def smooth(y: Any) -> Any:
    return {"number": np.exp(y[0] + y[1] * y[2] / 3), "array": np.sin(y + 1)}


def kinked(y: Any) -> Any:
    return abs(y.sum() - 0.3)


def curved(y: Any) -> Any:
    return y[0] + y[1] ** 2 / 10


def stepped(y: Any) -> Any:
    return np.floor(y.sum())


def euler(y: Any, steps: int) -> Any:
    return (1 + y[0] / steps) ** steps


def settings(**spatial: Any) -> mlsc.Settings:
    return mlsc.Settings(spatial=Spatial(**spatial))


RUNS: dict[str, Callable[..., Any]] = {
    "function": partial(mlsc.collocate, smooth, CUBE, tolerance=1e-6),
    "function-l2": partial(mlsc.collocate, smooth, [stats.lognorm(0.2), stats.beta(2, 3), stats.binom(4, 0.3)],
                           relative_tolerance=1e-3, control="l2"),
    "function-variance": partial(mlsc.collocate, curved, cp.MvNormal([0, 1], [[1, 0.5], [0.5, 1]]), tolerance=1e-3,
                                 control="variance"),
    "function-kink": partial(mlsc.collocate, kinked, CUBE, tolerance=3e-3),
    "function-mlmc": partial(mlsc.collocate, kinked, CUBE, tolerance=3e-2, method="mlmc"),
    "function-fixed": partial(mlsc.collocate, smooth, CUBE, tolerance=1e-2,
                              method=mlsc.Settings(budget=FixedGrid(level=3))),
    "function-kriged": partial(mlsc.collocate, curved, [stats.norm()] * 2, above=4, relative_tolerance=0.05),
    "function-cross-entropy": partial(mlsc.collocate, stepped, [stats.norm()] * 3, above=5.5, relative_tolerance=0.2),
    "levels": partial(mlsc.collocate, euler, cp.Uniform(1, 2), levels=STEPS, costs=STEPS, tolerance=1e-2),
    "levels-mlqmc": partial(mlsc.collocate, euler, cp.Uniform(1, 2), levels=STEPS, tolerance=3e-2, method="mlqmc"),
    "rod": case("rod", 1e-8),
    "rod-plain": case("rod", 1e-5, method="plain"),
    "rod-paper": case("rod", 1e-3, method="paper"),
    "rod-mlqmc": case("rod", 1e-3, method="mlqmc"),
    "rod-probability": lambda store: mlsc.solve_probability(
        CASES["rod"].problem(), above=1.1 * CASES["rod"].mean, relative_tolerance=0.1, store=store
    ),
    "l-shape": case("l-shape", 1e-5),
    "l-shape-enriched": case("l-shape", 1e-3, method=settings(estimator="enriched", degree=2, marking="dorfler")),
    "l-shape-multigrid": case("l-shape", 1e-3, method=settings(linear_solver="multigrid")),
    "l-shape-field": case("l-shape", 1e-1, mlsc.solve_field),
    "two-hole": case("two-hole", 1e-2),
    "nonlinear": case("kirchhoff", 1e-6),
    "nonlinear-plain": case("kirchhoff", 1e-3, method="plain"),
    "stokes": case("stokes", 1e-5),
    "cube": case("cube", 1e-4),
    "needle": case("needle", 1e-2),
    "locking": solved(Sheet, 2e-2),
    "data": member("smooth", 0, 1e-2),
    "moving": member("moving", 0, 1e-2),
    "free": member("free", 0, 1e-2),
    "derived": solved(RootOfRod, 1e-5),
    "random-field": member("fields", 0, 2e-2),
    "random-field-plain": member("fields", 0, 5e-2, method="plain"),
    "transient": member("Quench", 0, 1e-2),
    "transient-plain": member("Quench", 0, 5e-2, method="plain"),
    "transient-nonlinear": solved(Burgers, 1e-2),
    "eigen": solved(Modes, 1e-3),
    "eigen-plain": solved(Modes, 3e-2, method="plain"),
}  # fmt: skip


def figures(result: mlsc.Result, store: Path) -> dict[str, Any]:
    """Take the figures from the saved result, since those of a field are numbers there."""
    saved = json.loads((store / "result.json").read_text())
    numbers = {name: flat(saved[name]) for name in ("mean", "error_estimate", "tolerance")}
    return numbers | {"solves": result.solves, "converged": result.converged}


def flat(figure: Any) -> list[float]:
    parts = figure.values() if isinstance(figure, dict) else [figure]
    return np.concatenate([np.ravel(np.array(part, dtype=float)) for part in parts]).tolist()


def differences(name: str, directory: Path, resumes: bool) -> list[str]:
    before = json.loads((directory / f"{name}.json").read_text())
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch) / "fresh"
        after = figures(RUNS[name](store=store), store)
        store = shutil.copytree(directory / name, Path(scratch) / "resumed")
        repeated = RUNS[name](store=store).solves if resumes else 0
    noise = SAME * np.maximum(np.abs(before["mean"]), before["tolerance"])
    changed = [key for key in ("solves", "converged") if after[key] != before[key]]
    changed += [key for key in ("mean", "error_estimate") if np.any(abs(np.subtract(after[key], before[key])) > noise)]
    texts = [f"{key} was {before[key]} and is {after[key]}" for key in changed]
    return [*texts, f"its store needed {repeated} new solves"] if repeated else texts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("directory", type=Path)
    parser.add_argument("names", nargs="*", default=list(RUNS))
    parser.add_argument("--fresh-only", action="store_true", help="do not resume the recorded stores")
    options = parser.parse_args()
    logging.getLogger("mlsc_firedrake").setLevel(logging.ERROR)
    status = 0
    for name in options.names:
        start = time.monotonic()
        if options.action == "record":
            store = options.directory / name
            recorded = figures(RUNS[name](store=store), store)
            (options.directory / f"{name}.json").write_text(json.dumps(recorded))
            verdict = f"{recorded['solves']} solves, converged: {recorded['converged']}"
        else:
            changes = differences(name, options.directory, not options.fresh_only)
            status |= bool(changes)
            verdict = "; ".join(changes) or "the same"
        print(f"{name:24} {time.monotonic() - start:5.1f} s  {verdict}", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
