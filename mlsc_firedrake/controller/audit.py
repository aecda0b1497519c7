"""Before a run says "converged", a few of its samples are checked against plain Firedrake."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point, Request
from mlsc_firedrake.errors import Mismatch, StopReason
from mlsc_firedrake.multilevel.strategy import Outcome, Task

SUSPICIOUS = 0.5  # of the tolerance: a mismatch on a coarse level that calls for a look at the finest
ESTIMATES = 2.0  # on the finest level a finer mesh may show this many times a sample's own error estimate


def audit(task: Task, outcome: Outcome, seed: int) -> None:
    """Raises ``Mismatch`` on a mismatch that matters. The coarsest level is cheap, and nearly always enough."""
    points, finest = [*task.parameters.random(seed, 0, 0, 1), *task.parameters.tails(seed)], len(outcome.accuracies) - 1
    tolerance = outcome.tolerance if outcome.goal_tolerance is None else outcome.goal_tolerance
    for level in dict.fromkeys((0, finest)):
        found = _mismatches(task, outcome, points, level, ESTIMATES * (level == finest))
        allowed = tolerance * (1 if level == finest else SUSPICIOUS)
        found = [(point, gap) for point, gap in found if np.any(gap > allowed)]
        if not (points := [point for point, _ in found]):
            return
    raise Mismatch(
        f"{StopReason.MISMATCH.value} by {np.max(found[0][1]):.2g} at y = {np.round(points[0].y[:8], 6).tolist()}: the problem's "
        "methods give another problem on a finer mesh, or each time they are called; make them depend on their "
        "arguments alone"
    )


def _mismatches(
    task: Task, outcome: Outcome, points: list[Point], level: int, estimates: float
) -> list[tuple[Point, Array]]:
    accuracy = outcome.accuracies[level]._replace(bare=False)
    requests = [Request(point, accuracy, level, audit=True, may_fail=True) for point in points]
    found = []
    for request, fresh in zip(requests, task.evaluate(requests), strict=True):
        if fresh.mismatch is None:  # the run itself never needed a sample so far out
            log.warning(f"a check in the tails was left out: {fresh.limit}")
            continue
        found.append((request.point, fresh.mismatch - estimates * fresh.error_estimate))
    return found
