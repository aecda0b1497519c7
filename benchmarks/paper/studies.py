"""The computations. Each run is kept in benchmarks/results, and each sample in a store, so all can be resumed.

Cost is counted in dofs summed over samples, which does not depend on what else the machine is doing.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import mlsc_firedrake as mlsc
from mlsc_firedrake.problems.one_peak import OnePeak
from mlsc_firedrake.problems.two_hole import TwoHole
from mlsc_firedrake.settings import APriori, FixedGrid, Limits, Settings, preset

from ..cases.published import ONE_PEAK, TWO_HOLE
from ..common import RESULTS, remembered


@dataclass(frozen=True)
class Subject:
    name: str
    problem: mlsc.Problem
    mean: float
    y: tuple[float, ...]  # where the paper studies one sample
    value: float
    uniform_s: float


PEAK = Subject("one-peak", OnePeak(), ONE_PEAK, (-0.22, -0.22), math.pi / (100 * math.sqrt(1.54)), 1)
HOLES = Subject("two-hole", TwoHole(), TWO_HOLE, (0.0,) * 16, 4.73788513, 1.6)


def method(subject: Subject, variant: str) -> Settings:
    paper = preset("paper", subject.problem)
    assert isinstance(paper.budget, APriori)
    uniform = replace(paper.spatial, marking="uniform")
    return {
        "three levels": paper,
        "one level": replace(paper, budget=replace(paper.budget, K=0)),
        "uniform meshes": replace(paper, spatial=uniform, budget=replace(paper.budget, s=subject.uniform_s)),
        "Monte Carlo": preset("mlmc"),
    }[variant]


def history(subject: Subject, variant: str, tolerance: float, max_dofs: int) -> list[list[float]]:
    """Dofs, true error and estimate at each pass of one adaptive solve."""

    def compute() -> list[list[float]]:
        settings = replace(method(subject, variant), limits=Limits(max_dofs=max_dofs))
        sample = mlsc.solve_sample(subject.problem, subject.y, tolerance=tolerance, method=settings)
        return [[step.dofs, abs(step.value - subject.value), step.error_estimate] for step in sample.history]

    return remembered(f"paper/{subject.name} sample {variant} {tolerance:g} {max_dofs}", compute)


def run(subject: Subject, label: str, tolerance: float, settings: Settings) -> dict[str, Any]:
    def compute() -> dict[str, Any]:
        store = RESULTS / "paper" / "stores" / subject.name
        result = mlsc.solve(subject.problem, tolerance=tolerance, method=settings, store=store)
        rows = [row for row in result._samples if row["level"] is not None]
        return {
            "tolerance": tolerance,
            "error": abs(result.mean - subject.mean),
            "estimate": result.error_estimate,
            "spatial_estimate": sum(row["error_estimate"][0] for row in rows) / len(rows),
            "stochastic_estimate": result.stochastic_error,
            "converged": result.converged,
            "points": [level.points for level in result.levels],
            "explored": [sum(row["level"] == k for row in rows) for k in range(len(result.levels))],
            "stochastic_tolerances": [level.stochastic_tolerance for level in result.levels],
            "parameter_levels": result.parameter_levels,
            "largest": max(row["dofs"] for row in rows),
            "work": sum(row["dofs"] for row in rows),
            "samples": [[*row["y"], *row["value"]] for row in rows] if label.startswith("tensor") else None,
        }

    return remembered(f"paper/{subject.name} {label} {tolerance:g}", compute)


def multilevel(subject: Subject, variant: str, tolerance: float) -> dict[str, Any]:
    return run(subject, variant, tolerance, method(subject, variant))


def isotropic(spatial_tolerance: float, level: int) -> dict[str, Any]:
    settings = replace(method(PEAK, "one level"), budget=FixedGrid(level=level))
    return run(PEAK, f"isotropic {level}", 2 * spatial_tolerance, settings)


def tensor(level: int) -> dict[str, Any]:
    return run(PEAK, f"tensor {level}", 1e-5, Settings(budget=FixedGrid(level=level, kind="tensor")))


def smolyak(subject: Subject, spatial: float, stochastic: float) -> dict[str, Any]:
    """The published Smolyak algorithm alone. Its samples come from the fast spatial solver."""
    budget = APriori(K=0, C_X=1, s=1, C_Y=spatial / stochastic)
    return run(subject, f"smolyak {stochastic:g}", 2 * spatial, Settings(budget=budget))


def alike(tolerance: float) -> dict[str, Any]:
    """The paper's way to find two-hole's rate: one level, with the same tolerance for the meshes and the grid."""
    settings = replace(method(HOLES, "one level"), budget=APriori(K=0, C_X=1, s=1, C_Y=1))
    return run(HOLES, "alike", 2 * tolerance, settings)
