"""This checkout beside an earlier commit, turn by turn on one core. Argument: the commit. Run it on an idle machine."""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import ROOT, markdown, run_json

TURNS = 7  # after one that fills the kernel cache
JOBS = {
    "two-hole at 2.5e-4": "two-hole --tolerance 2.5e-4",
    "the beam at 0.1%": "benchmarks/cases/large.py:Block --relative-tolerance 1e-3",
    "darcy at 1%": "darcy --relative-tolerance 1e-2 --set terms=100 --set correlation_length=0.3 --set deviation=1",
}


def main(commit: str) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        files = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=files, check=True)
        for name, job in JOBS.items():
            words = "-m", "mlsc_firedrake", "run", *job.split(), "--json", "--quiet"
            turns = [[run_json(*words, checkout=own) for own in (Path(earlier), ROOT)] for _ in range(1 + TURNS)][1:]
            old, new = (statistics.median(run["seconds"] for run in runs) for runs in zip(*turns, strict=True))
            rows.append([name, old, turns[0][0]["solves"], new, turns[0][1]["solves"], new / old])
    print(markdown(["problem", f"{commit}, s", "its solves", "now, s", "solves", "ratio"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
