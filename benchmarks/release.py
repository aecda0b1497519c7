"""This checkout beside an earlier commit, turn by turn on one core. Argument: the commit. Run it on an idle machine."""

import subprocess
import sys
import tempfile
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np
from scipy import stats

from .common import ROOT, markdown, run_json

TURNS = 30  # after one that fills the kernel cache
JOBS = {
    "two-hole at 2.5e-4": "two-hole --tolerance 2.5e-4",
    "the beam at 0.1%": "benchmarks/cases/large.py:Block --relative-tolerance 1e-3",
    "darcy at 1%": "darcy --relative-tolerance 1e-2 --set terms=100 --set correlation_length=0.3 --set deviation=1",
}


def summary(ratios: np.ndarray) -> str:
    """Their geometric mean, and Student's interval for it. The two runs of a turn see much the same load."""
    logarithms = np.log(ratios)
    low, high = np.exp(stats.t.interval(0.95, len(ratios) - 1, logarithms.mean(), stats.sem(logarithms)))
    return f"{np.exp(logarithms.mean()):.2f} ({low:.2f} to {high:.2f})"


def main(commit: str) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        files = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=files, check=True)
        for name, job in JOBS.items():
            words = "-m", "mlsc_firedrake", "run", *job.split(), "--json", "--quiet"
            runs = [partial(run_json, *words, checkout=own) for own in (Path(earlier), ROOT)]
            turns = [[run() for run in runs[::way]][::way] for way in islice(cycle((1, -1)), 1 + TURNS)][1:]
            old, new = np.array([[run["seconds"] for run in turn] for turn in turns]).T
            solves = [run["solves"] for run in turns[0]]
            rows.append([name, np.median(old), solves[0], np.median(new), solves[1], summary(new / old)])
    print(markdown(["problem", f"{commit}, s", "its solves", "now, s", "solves", "ratio, with 95% confidence"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
