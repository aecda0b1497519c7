"""Points to the same true error: our sparse grid against Tasmanian's anisotropic refinement.

Tasmanian has no stopping rule for a mean, so both are also stopped by an oracle: at the first count from
which the true error stays inside the tolerance.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

import chaospy as cp
import numpy as np

import mlsc_firedrake as mlsc

from ..common import markdown
from ..genz import SMOOTH, genz

MOST_POINTS = 8000  # Tasmanian's next step can then take more memory than there is


def import_tasmanian():
    """Its wheel omits the links to its libraries."""
    for name in ("sparsegrid", "dream"):
        (library,) = (Path(sys.prefix) / "lib").glob(f"libtasmanian{name}.so.*.*.*")
        link = library.with_name(f"libtasmanian{name}.so")
        if not link.exists():
            link.symlink_to(library)
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    import TasmanianSG

    return TasmanianSG


def settled(history: list[tuple[int, float]], exact: float, tolerance: float) -> int | str:
    outside = [i for i, (_, mean) in enumerate(history) if abs(mean - exact) > tolerance]
    first = outside[-1] + 1 if outside else 0
    return history[first][0] if first < len(history) else f"over {history[-1][0]}"


def tasmanian(f: Callable, dimension: int, most: int, rule: str) -> list[tuple[int, float]]:
    grid, history = import_tasmanian().TasmanianSparseGrid(), []
    grid.makeGlobalGrid(dimension, 1, 2, "iptotal", rule)
    grid.setDomainTransform(np.tile([0.0, 1.0], (dimension, 1)))
    while grid.getNumLoaded() < min(most, MOST_POINTS):
        grid.loadNeededValues(np.array([[f(x)] for x in grid.getNeededPoints()]))
        history.append((grid.getNumLoaded(), grid.integrate()[0]))
        grid.setAnisotropicRefinement("qptotal", max(4, grid.getNumLoaded() // 8), 0)
    return history


def two_hole() -> tuple[Callable, float]:
    """The goal on the first mesh, and its mean from a far tighter run."""
    from firedrake import COMM_SELF

    from mlsc_firedrake.distributions.parameters import Parameters
    from mlsc_firedrake.problems.two_hole import TwoHole
    from mlsc_firedrake.settings import Spatial
    from mlsc_firedrake.solvers.structure import first_discretisation
    from mlsc_firedrake.spatial.analysing import analyse_problem

    analysis = analyse_problem(TwoHole(), Parameters(TwoHole.distribution), Spatial(), COMM_SELF)
    first = first_discretisation(analysis.traits, analysis.start.mesh, analysis.start.degree)

    @cache
    def goal(x: tuple[float, ...]) -> float:
        first.at(2 * np.array(x) - 1).solve()
        return first.operators.goal(0)

    def f(x: np.ndarray) -> float:
        return goal(tuple(x))

    return f, mlsc.collocate(f, cp.Iid(cp.Uniform(), 16), tolerance=3e-6).mean


def main() -> None:
    cases = [(f"Genz {family}", d, *genz(family, d, 0), 1e-5) for family in SMOOTH for d in (2, 10)]
    rows = []
    for name, dimension, f, exact, tolerance in [*cases, ("two-hole", 16, *two_hole(), 3e-5)]:
        ours = mlsc.collocate(f, cp.Iid(cp.Uniform(), dimension), tolerance=tolerance)
        history = [(entry["points"], entry["mean"]) for entry in ours.history]
        rules = ("clenshaw-curtis", "gauss-patterson" if dimension == 2 else "")  # in 10D its set-up takes minutes
        theirs = [settled(tasmanian(f, dimension, 2 * ours.solves, r), exact, tolerance) if r else "-" for r in rules]
        rows.append([name, dimension, tolerance, ours.solves, settled(history, exact, tolerance), *theirs])
    heading = [
        "function",
        "N",
        "tolerance",
        "ours, stops itself",
        "ours, oracle",
        "Tasmanian CC, oracle",
        "Tasmanian Gauss-Patterson, oracle",
    ]
    print(markdown(heading, rows))


if __name__ == "__main__":
    main()
