"""A few cheap samples that say how large the answer is, and the levels that are chosen from them."""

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
FINE_SLACK = 1.25  # the finest level's shared mesh is this much more accurate, so that most samples can stay on it
TAIL_SHARE = 0.01  # of the input space, that the largest value in the tails is taken to stand for


class Precision(NamedTuple):
    """What floating-point arithmetic allows, relative to the size of the answer."""

    round_off: float
    fallback: float  # the accuracy to settle for if the tolerance is below round-off


FUNCTION_PRECISION = Precision(round_off=2e-15, fallback=1e-11)
SOLVER_PRECISION = Precision(round_off=1e-13, fallback=1e-6)


class Spacing(NamedTuple):
    """The ratios between successive levels."""

    error: float  # of their tolerances
    last: float  # the least of those for the step down to the finest level
    dofs: float  # the least of their sizes


GRIDS = Spacing(error=LEVEL_RATIO, last=4, dofs=1.5)
SAMPLING = Spacing(error=8, last=2, dofs=1.8)  # a level's points fall only as fast as its variance, so more levels pay


@dataclass(frozen=True)
class Pilot:
    """What the samples on the first mesh say. Arrays have an entry for each goal."""

    size: Array  # the mean of the samples' norms
    error: Array  # the largest of their error estimates
    spread: Array  # their largest distance from the first
    precision: Precision
    points: list[Point]
    samples: list[Sample]

    def finest(self, target: Target, share: float) -> Array:
        """Return the finest level's spatial tolerance, which is this share of the tolerance that the pilot expects.

        A goal that is zero at every point needs none.
        """
        size = self.spread if target.control == "variance" else self.size
        tolerance = target.at(np.maximum(size, self.error))
        return np.where(tolerance + self.size > 0, share * self.attainable(tolerance), ANY_ERROR)

    @property
    def round_off(self) -> Array:
        """The error that no amount of work removes."""
        return self.precision.round_off * self.size

    def attainable(self, tolerance: Array) -> Array:
        """Return the tolerance to work to: the given one, unless round-off rules it out."""
        fallback = self.precision.fallback * self.size + TINY
        return np.where(tolerance > self.round_off, tolerance, fallback)


def first_mesh(task: Task) -> Accuracy:
    """Return the accuracy of samples that are not refined at all."""
    tolerance = 0.0 if task.exact else ANY_ERROR
    return Accuracy((tolerance,) * task.target.entries, COARSE_SLACK)


def pilot_points(task: Task, seed: int) -> list[Point]:
    """Return the centre, and the random points that the audit and the comparison of levels take up again."""
    return [task.parameters.centre, *task.parameters.random(seed, 0, 0, 3)]


def run_pilot(task: Task, points: list[Point]) -> Pilot:
    """Solve on the first mesh at these points, of which the first is the centre."""
    accuracy = first_mesh(task)
    samples = task.evaluate([Request(point, accuracy, 0) for point in points])
    size = np.mean([magnitude(sample) for sample in samples], axis=0)
    error = np.max([sample.error_estimate for sample in samples], axis=0)
    spread = np.max([distance(sample, samples[0]) for sample in samples], axis=0)
    if task.exact:
        return Pilot(size, error, spread, FUNCTION_PRECISION, points, samples)
    # A goal that is zero at all these points, such as a rare loss, gives a relative tolerance nothing to refer to.
    has_no_scale = task.target.allowed(size) == 0
    if has_no_scale.any():
        _, tail_samples = Tails(task, 0).solve(0, math.inf, accuracy, 0)
        tail_sizes = [magnitude(sample) for sample in tail_samples if not sample.has_failed]
        rare_size = TAIL_SHARE * np.max([0 * size, *tail_sizes], axis=0)
        size = np.where(has_no_scale, rare_size, size)
        spread = np.where(has_no_scale, rare_size, spread)
    return Pilot(size, error, spread, SOLVER_PRECISION, points, samples)


def choose_levels(task: Task, pilot: Pilot, finest: Array, K: int | None, spacing: Spacing = GRIDS) -> list[Accuracy]:
    """Return the accuracies of the levels, from the first mesh down to the spatial tolerance ``finest``.

    If the user has given K, then eta_X[k] = LEVEL_RATIO^(K-k) finest. Otherwise the coarse levels' tolerances are
    powers of two that fall from the pilot's error. They do not depend on ``finest``, but for its proportions between
    goals, so a tighter run finds their samples in the store.
    """
    if task.exact:
        return [first_mesh(task)]
    top = Accuracy(tuple(finest), FINE_SLACK)
    if K is not None:
        coarse = [Accuracy(tuple(finest * float(LEVEL_RATIO) ** (K - k)), COARSE_SLACK) for k in range(K)]
        return [*coarse, top]
    if all(FINE_SLACK * pilot.error <= finest):
        return _without_needless(task, [first_mesh(task), top], spacing)
    proportions = 2.0 ** np.round(np.log2(finest / finest.max()))
    loosest = 2 * COARSE_SLACK * np.max(pilot.error / proportions)
    tolerance = proportions * 2.0 ** np.ceil(np.log2(loosest))
    coarse = []
    while True:
        coarse.append(Accuracy(tuple(tolerance), COARSE_SLACK))
        tolerance = tolerance / spacing.error
        if not all(tolerance / COARSE_SLACK >= spacing.last * finest):
            return _without_needless(task, [*coarse, top], spacing)


def _without_needless(task: Task, levels: list[Accuracy], spacing: Spacing) -> list[Accuracy]:
    """Drop each level whose sample at the centre is hardly cheaper than the next one's.

    The first stays if it is cheaper at all, since its slack keeps all samples on one mesh. It always stays for a
    derived goal, whose samples need other meshes wherever another integral decides it.
    """
    samples = task.evaluate([Request(task.parameters.centre, accuracy, k) for k, accuracy in enumerate(levels)])
    useful = [levels[-1]]
    finer_size = samples[-1].size
    for k in reversed(range(len(levels) - 1)):
        size = samples[k].size
        is_first = k == 0
        min_ratio = 1 if is_first else spacing.dofs
        if min_ratio * size < finer_size or (is_first and task.is_code):
            useful.insert(0, levels[k])
            finer_size = size
    return useful
