"""Is "converged" true on functions with known means? Arguments: the first seed, the count, and kinds (default: all).

Seeds that nobody has looked at are a fair test. Exits with status 1 if a run claims convergence outside its tolerance.
"""

import sys
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

import mlsc_firedrake as mlsc

from .common import markdown
from .integrands import KINDS, integrand


class Run(NamedTuple):
    converged: bool
    error: float  # over the tolerance
    estimate: float  # the same
    calls: int


def run(seed: int, **options: Any) -> Run:
    drawn = integrand(seed)
    result = mlsc.collocate(drawn.f, drawn.laws, tolerance=drawn.tolerance, seed=seed, **options)
    error, estimate = abs(result.mean - drawn.mean) / drawn.tolerance, result.error_estimate / drawn.tolerance
    if error > 1 or not result.converged:
        print(f"{seed}, {drawn.about}: {error:.2f} of the tolerance; {result.stop_reason}", file=sys.stderr)
    return Run(result.converged, error, estimate, result.solves)


def row(runs: list[Run]) -> list[Any]:
    errors = [run.error for run in runs if run.converged]
    calls = int(np.median([run.calls for run in runs]))
    return [len(runs), len(errors), sum(error > 1 for error in errors), max(errors, default=0.0), calls]


def main(first: str = "0", count: str = "1000", *kinds: str) -> int:
    found = defaultdict(list)
    for seed in range(int(first), int(first) + int(count)):
        if (kind := KINDS[seed % len(KINDS)].__name__) in (kinds or [kind]):
            found[kind].append(run(seed))
    every = row([run for runs in found.values() for run in runs])
    heading = ["kind", "runs", "converged", "wrong", "largest error / tolerance", "median calls"]
    print(markdown(heading, [*([kind, *row(runs)] for kind, runs in found.items()), ["all", *every]]))
    return int(every[2] > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
