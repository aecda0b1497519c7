"""Before a run says "converged", a few of its samples are checked against plain Firedrake."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point, Request
from mlsc_firedrake.errors import Mismatch, StopReason
from mlsc_firedrake.multilevel.strategy import Outcome, Task

SUSPICIOUS_SHARE = 0.5  # of the tolerance: a mismatch on the coarsest level that calls for a look at the finest
ALLOWED_ESTIMATES = 2.0  # on the finest level, a finer mesh may show this many times a sample's error estimate


def audit(task: Task, outcome: Outcome, seed: int) -> None:
    """Audit a random point and two in the tails, and raise ``Mismatch`` if one is off by more than the tolerance.

    The coarsest level is cheap, and nearly always enough. Only points that are suspicious there go on to the finest.
    """
    points = task.parameters.random(seed, 0, 0, 1) + task.parameters.tails(seed)
    finest = len(outcome.accuracies) - 1
    for level in sorted({0, finest}):
        mismatches = _mismatches(task, outcome, points, level, is_finest=level == finest)
        if not mismatches:
            return
        points = [point for point, _ in mismatches]
    point, gap = mismatches[0]
    y = point.y[:8].round(6).tolist()
    raise Mismatch(
        f"{StopReason.MISMATCH.value} by {gap.max():.2g} at y = {y}: the problem's methods give another problem on a "
        "finer mesh, or each time they are called; make them depend on their arguments alone"
    )


def _mismatches(
    task: Task, outcome: Outcome, points: list[Point], level: int, *, is_finest: bool
) -> list[tuple[Point, Array]]:
    """Return the points whose samples on this level are too far from plain Firedrake's, each with that gap."""
    tolerance = outcome.tolerance if outcome.goal_tolerance is None else outcome.goal_tolerance
    if not is_finest:
        tolerance = SUSPICIOUS_SHARE * tolerance
    accuracy = outcome.accuracies[level]._replace(bare=False)
    requests = [Request(point, accuracy, level, audit=True, may_fail=True) for point in points]
    mismatches = []
    for point, sample in zip(points, task.evaluate(requests), strict=True):
        gap = sample.mismatch
        if gap is None:  # it has failed, but the run itself never needed a sample so far out
            note = f"a sample could not be checked against plain Firedrake: {sample.limit}"
            log.warning(note)
            outcome.notes.append(note)
            continue
        if is_finest:
            gap = gap - ALLOWED_ESTIMATES * sample.error_estimate
        if np.any(gap > tolerance):
            mismatches.append((point, gap))
    return mismatches
