"""This checkout beside an earlier commit, turn by turn on one core. Run it on an idle machine.

Arguments: the commit, the number of turns (default: 30), and words of which the problems' names must have one.
"""

import sys
from functools import partial

from .common import ROOT, checked_out, in_pairs, markdown, run_json

JOBS = {
    "two-hole at 2.5e-4": "two-hole --tolerance 2.5e-4",
    "the beam at 0.1%": "benchmarks/cases/large.py:Block --relative-tolerance 1e-3",
    "darcy at 1%": "darcy --relative-tolerance 1e-2 --set terms=100 --set correlation_length=0.3 --set deviation=1",
    "the cavity at 1%": "benchmarks/cases/large.py:Cavity --relative-tolerance 1e-2",
    "heat at 0.1%": "benchmarks/cases/timed.py:Heat --relative-tolerance 1e-3",
    "Burgers at 0.1%": "benchmarks/cases/timed.py:Burgers --relative-tolerance 1e-3",
    "the L's modes at 0.1%": "benchmarks/cases/timed.py:Modes --relative-tolerance 1e-3",
    "the cube at 1%": "benchmarks/cases/large.py:FineCube --relative-tolerance 1e-2",
    "bracket": "bracket",
    "quench": "quench",
    "bracket-modes": "bracket-modes",
}


def main(commit: str, turns: str = "30", *wanted: str) -> None:
    rows = []
    with checked_out(commit) as earlier:
        for name, job in JOBS.items():
            if wanted and not any(word in name for word in wanted):
                continue
            words = "-m", "mlsc_firedrake", "run", *job.split(), "--json", "--quiet"
            runs = [partial(run_json, *words, checkout=own) for own in (ROOT, earlier)]
            (new, old), ratio = in_pairs(*runs, turns=int(turns))
            rows.append([name, *(run[figure] for run in (old, new) for figure in ("seconds", "solves")), ratio])
    print(markdown(["problem", f"{commit}, s", "its solves", "now, s", "solves", "ratio, with 95% confidence"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
