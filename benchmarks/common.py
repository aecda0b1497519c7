"""What the benchmarks share: where results go, tables, and timing in a fresh process."""

import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import cycle, islice
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A temporary copy of an earlier commit."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield Path(folder)


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """A study's figures, computed once and kept in benchmarks/results: delete a file to repeat it."""
    path = RESULTS / f"{name}.json"
    if not path.exists():
        figures = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps(figures))
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


def markdown(heading: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Iterable[Any]) -> str:
        return "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    return "\n".join([line(heading), "|---" * len(heading) + "|", *map(line, rows)]) + "\n"


def sections(*known: Callable[[], str]) -> None:
    """Print those that the command line names, or all."""
    by_name = {section.__name__: section for section in known}
    names, sys.argv[1:] = sys.argv[1:], []  # Firedrake would hand them to PETSc
    for name in names or by_name:
        print(f"## {name}\n{by_name[name]()}\n", flush=True)


def run_json(*arguments: str, ranks: int = 1, checkout: Path = ROOT, cache: str = "") -> dict[str, Any]:
    """Run Python in a process of its own, on one thread. Returns its last line of JSON, and its peak memory.

    With a ``cache`` directory, it keeps its compiled kernels there.
    """
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if cache:
        environment |= {name: f"{cache}/{name}" for name in CACHES}
    with subprocess.Popen(command, cwd=checkout, env=environment, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    if not output.strip():
        raise RuntimeError(f"{' '.join(command)} printed nothing")
    return json.loads(output.splitlines()[-1]) | {"megabytes": usage.ru_maxrss / 1024}


def in_turns(*runs: Callable[[], dict[str, Any]], turns: int = 5) -> list[dict[str, Any]]:
    """The median of each by time. Taking turns, they see the same load. The first may have to fill the kernel cache."""
    return _medians([[run() for run in runs] for _ in range(turns)])


def in_pairs(*runs: Callable[[], dict[str, Any]], turns: int = 30) -> tuple[list[dict[str, Any]], str]:
    """For a ratio to rely on: the same, and the geometric mean of the first's time over the second's in each turn.

    It comes with Student's interval for 95%. Their order alternates, and an extra turn fills the kernel cache.
    """
    from scipy import stats

    pairs = [[run() for run in runs[::way]][::way] for way in islice(cycle((1, -1)), 1 + turns)][1:]
    logarithms = [math.log(first["seconds"] / second["seconds"]) for first, second in pairs]
    mean = sum(logarithms) / turns
    low, high = stats.t.interval(0.95, turns - 1, mean, stats.sem(logarithms))
    return _medians(pairs), f"{math.exp(mean):.2f} ({math.exp(low):.2f} to {math.exp(high):.2f})"


def _medians(turns: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    return [sorted(own, key=lambda run: run["seconds"])[len(turns) // 2] for own in zip(*turns, strict=True)]


def mlsc_run(problem: str, tolerance: float, *options: str, ranks: int = 1) -> dict[str, Any]:
    return run_json(
        "-m",
        "mlsc_firedrake",
        "run",
        problem,
        "--tolerance",
        str(tolerance),
        "--json",
        "--quiet",
        *options,
        ranks=ranks,
    )
