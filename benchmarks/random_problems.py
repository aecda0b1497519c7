"""Is "converged" true on problems drawn at random? Arguments: the first seed, the count, and families (default: all).

Seeds that nobody has looked at are a fair test. Exits with status 1 if a run claims convergence outside its tolerance.
"""

import statistics
import sys
from typing import Any

import numpy as np

import mlsc_firedrake as mlsc

from .common import markdown

SECONDS = 40
WORDS = sys.argv[1:]
del sys.argv[1:]  # Firedrake would hand them to PETSc


def margin(family: Any, seed: int) -> float | None:
    """Tolerance / true error; None if the run says that it has not converged."""
    problem = family(seed)
    try:
        result = mlsc.solve(problem, tolerance=problem.tolerance, max_seconds=SECONDS)
    except (mlsc.InputError, mlsc.SampleError) as error:
        print(f"{family.__name__} {seed}: {error}", file=sys.stderr)
        return None
    ratio = problem.tolerance / max(np.max(np.abs(result.mean - problem.mean)), 1e-300)
    name = f"{family.__name__} {seed} {getattr(problem, 'way', '')}"
    sizes = [(level.points, level.dofs) for level in result.levels]
    print(
        f"{name}: {ratio:.2f}, {result.seconds:.1f} s, {sizes}, {result.stop_reason}",
        file=sys.stderr,
    )
    return ratio if result.converged else None


def main(first: str = "0", count: str = "10", *names: str) -> int:
    from .cases import FAMILIES

    rows = []
    for name in names or FAMILIES:
        runs = [margin(FAMILIES[name], int(first) + n) for n in range(int(count))]
        margins = [run for run in runs if run is not None] or [float("nan")]
        figures = [len(runs) - runs.count(None), sum(m < 1 for m in margins), min(margins), statistics.median(margins)]
        rows.append([name, FAMILIES[name].__doc__, *figures])
    print(markdown(["family", "what it covers", f"converged, of {count}", "wrong", "least margin", "median"], rows))
    converged, wrong = (sum(row[n] for row in rows) for n in (2, 3))
    print(f"{len(rows) * int(count)} runs, {converged} converged, {wrong} of them wrong.")
    return int(any(row[3] for row in rows))


if __name__ == "__main__":
    sys.exit(main(*WORDS))
