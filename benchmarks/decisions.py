"""What a maximum costs beside a sensor, and a quantile beside a probability. Arguments: the sections to run."""

import sys
from functools import partial

import numpy as np

import mlsc_firedrake as mlsc

from .common import in_turns, markdown, run_json, sections
from .limit_states import LIMIT_STATES, LimitState, chance

KIRSCH = "benchmarks/cases/decisions.py:Kirsch"
BRACKET_SECONDS = 600


def _run(problem: str, share: float, *options: str) -> dict:
    command = ["run", problem, "--relative-tolerance", str(share), "--json", "--quiet", *options]
    return run_json("-m", "mlsc_firedrake", *command)


def _compared(name: str, runs: list[dict]) -> str:
    rows = [[run[key] for key in ("converged", "mean", "solves", "seconds", "megabytes")] for run in runs]
    ratio = runs[0]["seconds"] / runs[1]["seconds"]
    return (
        markdown(["converged", "mean", "solves", "seconds", "MB"], rows) + f"\n{name} takes {ratio:.2f} times as long."
    )


def kirsch() -> str:
    runs = in_turns(partial(_run, KIRSCH, 5e-3), partial(_run, f"{KIRSCH}Sensor", 5e-3), turns=3)
    return _compared("The maximum", runs)


def bracket() -> str:
    (deflection,) = in_turns(partial(_run, "bracket", 0.01), turns=3)
    stress = _run("bracket-stress", 0.02, "--max-seconds", str(BRACKET_SECONDS))
    return _compared("The largest stress", [stress, deflection])


def _quantile(state: LimitState) -> tuple[mlsc.Result, float]:
    """Ask for the quantile at which the state fails. The goal is how far the margin lies below its median."""
    points = np.transpose([law.rvs(1001, random_state=n) for n, law in enumerate(state.laws)])
    median = float(np.median([state.margin(y) for y in points]))
    options = {"quantile": 1 - state.probability, "relative_tolerance": 0.01, "max_seconds": 120}
    return mlsc.collocate(lambda y: median - state.margin(y), state.laws, **options), median


def quantiles() -> str:
    rows = []
    for name, state in LIMIT_STATES.items():
        if name == "pass or fail":  # any value between its two is that quantile
            continue
        quantile, exact = _quantile(state)
        probability = chance(state, 0.05, max_seconds=120)
        error = abs(quantile.value - exact) / quantile.tolerance
        rows.append([name, quantile.converged, error, quantile.solves, probability.solves])
        rows[-1].append(quantile.solves / probability.solves)
        print(rows[-1], round(quantile.seconds), file=sys.stderr)
    heading = ["limit state", "converged", "error / tolerance", "solves", "of the probability", "ratio"]
    return markdown(heading, rows) + f"\nThe median ratio is {np.median([row[-1] for row in rows]):.2f}."


if __name__ == "__main__":
    sections(kirsch, bracket, quantiles)
