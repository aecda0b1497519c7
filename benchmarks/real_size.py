"""Problems of real size beside hand-tuned scripts, on one core. Run it on an idle machine.

Arguments: sections (default: all). The beam's peer needs `scripts/setup peers`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from .common import in_pairs, in_turns, markdown, run_json, sections

HEADING = ["", "seconds", "MB", "relative error", "solves"]
BEAM_SCRIPT = partial(run_json, "-m", "benchmarks.peers.ngsolve_beam")
DARCY = 1.10063  # ± 1e-4, by multilevel scrambled Sobol points in plain Firedrake
CYLINDER = {"drag": 5.588157, "lift": 0.010906, "pressure difference": 0.117820}  # by this package, to 9e-5, 6e-5, 3e-6


def ours(problem: str, share: Any, *options: str) -> dict[str, Any]:
    words = ("run", problem, "--relative-tolerance", str(share), "--json", "--quiet", *options)
    run = run_json("-m", "mlsc_firedrake", *words)
    assert run["converged"], run["stop_reason"]
    return run


def script(*words: Any) -> dict[str, Any]:
    return run_json("-m", "benchmarks.peers.fixed_mesh", *map(str, words))


def table(runs: dict[str, dict[str, Any]], exact: float) -> str:
    rows = [
        [name, run["seconds"], round(run["megabytes"]), abs(run["mean"] / exact - 1), run.get("solves", "")]
        for name, run in runs.items()
    ]
    return markdown(HEADING, rows)


def beside(name: str, *runs: Callable[[], dict[str, Any]], turns: int = 5) -> dict[str, Any]:
    return dict(zip((f"auto at {name}", f"script for {name}"), in_turns(*runs, turns=turns), strict=True))


def large(name: str, share: float, *options: str) -> Callable[[], dict[str, Any]]:
    return partial(ours, f"benchmarks/cases/large.py:{name}", share, *options)


def beam() -> str:
    from .cases.large import Block

    return table(beside("0.1%", large("Block", 1e-3), BEAM_SCRIPT), Block.mean)


def cube() -> str:
    from .cases.large import FineCube

    (auto, peer), ratio = in_pairs(large("FineCube", 1e-2), partial(script, "cube"))
    runs = {"auto at 1%": auto, "script for 1%": peer}
    runs["auto with 384,000 cells"] = large("FineCube", 1e-2, "--set", "cells=40")()
    return f"{table(runs, FineCube.mean)}ratio: {ratio}"


def darcy() -> str:
    def field(terms: int, share: float) -> dict[str, Any]:
        return ours(
            "darcy", share, "--set", f"terms={terms}", "--set", "correlation_length=0.3", "--set", "deviation=1"
        )

    runs = beside("1%", partial(field, 100, 1e-2), partial(script, "darcy"))
    runs["auto at 0.1%"], runs["script for 0.1%"] = field(100, 1e-3), script("darcy", 16, 3, 2048)
    return table(runs, DARCY) + f"1,000 terms at 1%: {in_turns(partial(field, 1000, 1e-2))[0]['seconds']:.3g} s"


def cylinder() -> str:
    program = (
        "import json, mlsc_firedrake as mlsc; from mlsc_firedrake.problems.cylinder import Cylinder\n"
        "r = mlsc.solve(Cylinder(), relative_tolerance={'drag': 1e-3, 'lift': 1e-2, 'pressure difference': 1e-3})\n"
        "assert r.converged; print(json.dumps({'mean': r.mean, 'seconds': r.seconds}))"
    )
    rows = [
        [name, run["seconds"], *(abs(run["mean"][goal] / exact - 1) for goal, exact in CYLINDER.items())]
        for name, run in beside("0.1%", partial(run_json, "-c", program), partial(script, "cylinder"), turns=15).items()
    ]
    return markdown(["", "seconds", *(f"relative error of {goal}" for goal in CYLINDER)], rows)


def cavity() -> str:
    from .cases.large import Cavity

    return table(beside("1%", large("Cavity", 1e-2), partial(script, "cavity")), Cavity.mean)


def flow() -> str:
    """The cavity's script is the unit of time."""
    from .cases.large import Channel, Flow3D

    cases = (Flow3D, Channel)
    peer, *runs = in_turns(partial(script, "cavity"), *(large(case.__name__, 1e-3) for case in cases), turns=3)
    rows = [
        [case.__name__, run["seconds"], round(run["megabytes"]), abs(run["mean"] / case.mean - 1)]
        + [run["seconds"] / peer["seconds"]]
        for case, run in zip(cases, runs, strict=True)
    ]
    return markdown([*HEADING[:-1], f"times the cavity's script, {peer['seconds']:.2g} s"], rows)


def locking() -> str:
    """The beam's script is the unit of time."""
    from .cases.large import Rubber, Sheet

    cases, rows = ((Sheet, 2e-2), (Rubber, 1e-2)), []
    peer, *runs = in_turns(BEAM_SCRIPT, *(large(case.__name__, share) for case, share in cases))
    for (case, share), run in zip(cases, runs, strict=True):
        figures = run["seconds"], round(run["megabytes"]), abs(run["mean"] / case.mean - 1)
        rows.append([f"{case.__name__} at {share:.0%}", *figures, run["seconds"] / peer["seconds"]])
    return markdown([*HEADING[:-1], f"times the beam's script, {peer['seconds']:.2g} s"], rows)


def one_sample(name: str, *sizes: int) -> str:
    runs = [run_json("-m", "benchmarks.one_sample", name, str(cells)) for cells in sizes]
    rows = [[f"{r['dofs']:,}", r["iterations"], r["error"], r["seconds"], round(r["megabytes"])] for r in runs]
    return markdown(["dofs", "iterations", "estimate", "seconds", "MB"], rows)


def sample() -> str:
    return one_sample("FineCube", 14, 26, 42)


def stokes() -> str:
    return one_sample("Duct", 7, 12, 22)


if __name__ == "__main__":
    sections(beam, cube, darcy, cylinder, cavity, flow, locking, sample, stokes)
