"""Step 1: a few cheap samples that say how large the answer is and how many levels it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import TINY, Array
from mlsc_firedrake.core.samples import COARSE_SLACK, Accuracy, Point, Request, Sample, distance, magnitude

from .strategy import Task
from .tails import Tails
from .target import Target

ANY_ERROR = 2.0**300  # a tolerance that the first mesh meets
LEVEL_RATIO = 32  # with high degrees, a 32 times smaller error costs only about three times the dofs
FINE_SLACK = 1.25
TAIL_SHARE = 0.01  # of the space, that the largest value in the tails is taken to stand for
ROUND_OFF = {True: 2e-15, False: 1e-13}  # relative to the answer, for exact samples and for solves
FALLBACK = {True: 1e-11, False: 1e-6}  # the relative accuracy to settle for if the tolerance is below that


class Spacing(NamedTuple):
    """Of successive levels."""

    error: float
    last: float  # the same, at least, down to the finest
    dofs: float  # at least


GRIDS = Spacing(LEVEL_RATIO, 4, 1.5)
SAMPLING = Spacing(8, 2, 2.5)  # a level's points fall only as fast as its variance, so more levels pay


@dataclass(frozen=True)
class Pilot:
    """What the first mesh says, per goal."""

    size: Array  # of the answer
    error: Array
    exact: bool
    spread: Array
    points: list[Point]
    samples: list[Sample]

    def finest(self, target: Target, share: float) -> Array:
        """The finest level's share of the tolerance, as that may turn out. A goal that is zero all over needs none."""
        tolerance = target.at(np.maximum(self.spread if target.control == "variance" else self.size, self.error))
        return np.where(tolerance + self.size > 0, share * self.attainable(tolerance), ANY_ERROR)

    @property
    def round_off(self) -> Array:
        return ROUND_OFF[self.exact] * self.size

    def attainable(self, tolerance: Array) -> Array:
        """The tolerance to work to: the given one, unless round-off rules it out."""
        return np.where(tolerance > self.round_off, tolerance, FALLBACK[self.exact] * self.size + TINY)


def first_mesh(task: Task) -> Accuracy:
    """The level of samples that are not refined at all."""
    return Accuracy((0.0 if task.exact else ANY_ERROR,) * len(task.target.absolute), COARSE_SLACK)


def pilot_points(task: Task, seed: int) -> list[Point]:
    """The centre, and the random points that the audit and the comparison of levels take up again."""
    return [task.parameters.centre, *task.parameters.random(seed, 0, 0, 3)]


def run_pilot(task: Task, points: list[Point]) -> Pilot:
    samples = task.evaluate([Request(point, first_mesh(task), 0) for point in points])
    size, error = np.mean([magnitude(s) for s in samples], axis=0), np.max([s.error_estimate for s in samples], axis=0)
    spread = np.max([distance(s, samples[0]) for s in samples], axis=0)
    if not task.exact and np.any(is_unknown := task.target.allowed(size) == 0):  # as for a loss in a tail
        far = Tails(task, 0).solve(0, math.inf, first_mesh(task), 0)[1]
        rare = TAIL_SHARE * np.max([0 * size, *(magnitude(s) for s in far if not s.has_failed)], axis=0)
        size, spread = np.where(is_unknown, rare, size), np.where(is_unknown, rare, spread)
    return Pilot(size, error, task.exact, spread, points, samples)


def ladder(task: Task, pilot: Pilot, finest: Array, K: int | None, spacing: Spacing = GRIDS) -> list[Accuracy]:
    """Levels from the first mesh down to the tolerance ``finest``.

    The coarse ones do not depend on the tolerance, so a tighter run finds their samples in the store.
    """
    if task.exact:
        return [first_mesh(task)]
    top = Accuracy(tuple(finest), FINE_SLACK)
    if K is not None:
        return [Accuracy(tuple(finest * float(LEVEL_RATIO) ** (K - k)), COARSE_SLACK) for k in range(K)] + [top]
    if np.all(FINE_SLACK * pilot.error <= finest):
        return _distinct(task, [first_mesh(task), top], spacing)
    shape = 2.0 ** np.round(np.log2(finest / finest.max()))
    tolerance = shape * 2.0 ** np.ceil(np.log2(2 * COARSE_SLACK * np.max(pilot.error / shape)))
    levels = [Accuracy(tuple(tolerance), COARSE_SLACK)]
    while np.all((tolerance := tolerance / spacing.error) / COARSE_SLACK >= spacing.last * finest):
        levels.append(Accuracy(tuple(tolerance), COARSE_SLACK))
    return _distinct(task, [*levels, top], spacing)


def _distinct(task: Task, levels: list[Accuracy], spacing: Spacing) -> list[Accuracy]:
    """Drop each level whose mesh is hardly cheaper than the next one's.

    The first stays if it is cheaper at all, since its slack keeps all samples on one mesh; and for a derived goal,
    whose samples need other meshes wherever another integral decides it.
    """
    samples = task.evaluate([Request(task.parameters.centre, accuracy, k) for k, accuracy in enumerate(levels)])
    kept = [len(levels) - 1]
    for k in reversed(range(len(levels) - 1)):
        if (spacing.dofs if k else 1) * samples[k].size < samples[kept[-1]].size or (k == 0 and task.is_code):
            kept.append(k)
    return [levels[k] for k in reversed(kept)]
