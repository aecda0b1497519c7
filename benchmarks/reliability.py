"""The reliability sweep: is "converged" true, and at what margin? Arguments: case names (default: all).

Exits with status 1 if a run claims convergence outside its tolerance.
"""

import statistics
import sys
from typing import Any

import numpy as np

import mlsc_firedrake as mlsc

from .common import markdown

NAMES = sys.argv[1:]
del sys.argv[1:]  # Firedrake would hand them to PETSc


def entries(figure: Any) -> Any:
    return np.hstack(list(figure.values()) if isinstance(figure, dict) else [figure])


def one_run(case: Any, tolerance: float) -> dict[str, Any]:
    """``margin`` is tolerance / true error, for the goal that does worst."""
    request: dict[str, Any] = {"relative_tolerance" if case.relative else "tolerance": tolerance}
    result = mlsc.solve(case.problem(), max_seconds=300, **request)
    pairs = [(result.mean[n], case.mean[n]) for n in case.mean] if result.goals else [(result.mean, case.mean)]
    error = max(abs(mean - exact) / (abs(exact) if case.relative else 1) for mean, exact in pairs)
    shares = "of the tolerance, estimated {:.2f} in space and {:.2f} in y".format(
        *(np.max(entries(part) / entries(result.tolerance)) for part in (result.spatial_error, result.stochastic_error))
    )
    print(
        f"{case.name:14} {tolerance:7.1e}: error {error:7.1e}, {shares}, {result.seconds:5.1f} s, "
        f"points {[level.points for level in result.levels]}, dofs {[level.dofs for level in result.levels]}, "
        f"{result.stop_reason}",
        file=sys.stderr,
    )
    return {"converged": result.converged, "margin": tolerance / max(error, 1e-300), "solves": result.solves}


def main() -> int:
    from .cases import CASES

    rows, runs = [], []
    for case in (CASES[name] for name in NAMES or CASES):
        own = [one_run(case, tolerance) for tolerance in case.tolerances]
        margins = [
            f"{min(run['margin'], 1e6):,.{run['margin'] < 10:d}f}" + " (stopped)" * (not run["converged"])
            for run in own
        ]
        rows.append([case.name, case.about, f"{case.tolerances[0]:.0e} to {case.tolerances[-1]:.0e}", *margins])
        runs += own
    print(markdown(["case", "what it covers", "tolerances", "1st", "2nd", "3rd", "4th"], rows))
    margins = [run["margin"] for run in runs if run["converged"]]
    wrong = sum(margin < 1 for margin in margins)
    print(f"{len(runs)} runs, {len(margins)} converged, {wrong} of them outside the tolerance.")
    print(f"Tolerance / true error: least {min(margins):.1f}, median {statistics.median(margins):.1f}.")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
