"""A first run with empty caches, a second one, and one after an edit. Run it on an idle machine.

Argument: a commit whose first runs are timed too (default: none).
"""

import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from .common import ROOT, checked_out, markdown, run_json
from .release import JOBS

EDITS = {"MODULUS = 70_000": "MODULUS = 68_500", "POISSON = 0.33": "POISSON = 0.31"}


def seconds(job: str, cache: str, checkout: Path = ROOT) -> float:
    run = run_json("-m", "mlsc_firedrake", "run", *job.split(), "--json", "--quiet", checkout=checkout, cache=cache)
    assert run["converged"], run["stop_reason"]
    return run["seconds"]


def edited_bracket(folder: str) -> str:
    text = (ROOT / "problems" / "bracket.py").read_text()
    for old, new in EDITS.items():
        assert old in text
        text = text.replace(old, new)
    Path(folder, "edited.py").write_text(text)
    shutil.copy(ROOT / "problems" / "bracket.msh", folder)
    return f"{folder}/edited.py:Bracket"


def main(commit: str = "") -> None:
    rows = []
    with ExitStack() as stack:
        earlier = stack.enter_context(checked_out(commit)) if commit else None
        for name in ("bracket", "the beam at 0.1%", "heat at 0.1%", "two-hole at 2.5e-4"):
            ours, theirs = (stack.enter_context(tempfile.TemporaryDirectory()) for _ in range(2))
            first, second = (seconds(JOBS[name], ours) for _ in range(2))
            edited = seconds(edited_bracket(ours), ours) if name == "bracket" else ""
            rows.append([name, first, second, edited])
            if earlier:
                before = seconds(JOBS[name], theirs, earlier)
                rows[-1] += [before, first / before]
    heading = ["problem", "first run, s", "second", "after an edit"]
    print(markdown(heading + [f"first run of {commit}", "ratio"] * bool(commit), rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
