"""C_X: how far the value moved since earlier meshes, over how far the estimate fell, with a margin.

At a strong singularity any estimate on a single mesh sees only a fixed share of the error; this finds it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.estimators.decay import LEAST
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.settings import Spatial

from .mesh_solver import AdaptiveStep
from .refinement import ROUGH, can_grade

MARGIN, FIELD_MARGIN = 2.0, 1.2  # on a change of the value
SECOND_ORDER = 1 / 3  # of what halving the steps changes, their error is this share at order 2, and all at order 1
FAR_SMALLER = 4.0  # than the last change, from which on a hierarchical estimate is not believed
ROUND_OFF = 1e-13  # a change of this share of the value is none
SINGULAR = 0.1  # a solution is, if rough cells hold this share of the estimate
LEAST_FALL = {True: 0.1, False: 0.6}  # only at a singularity may a slowly falling estimate mean a long way to go
STAGNANT, ENDLESS = 0.85, 1e3  # an estimate that keeps this share is of an infinite goal, which gets this factor
ASYMPTOTIC, MOST_PROVING = 0.1, 10  # a relative error that counts as small, and the steps that are made for it
FLOOR = 1e-11  # no step that is made to calibrate aims below this share of the value
RECOVERY = 10.0  # until the estimate has been divided by this
PEAK = 30.0  # times the mean of the indicators
UNSEEN = 2.5  # at a singularity like r^(1/8), the error over what the top degree gained
UNGRADED = 0.8  # without grading, a step leaves this much of a singularity's error for each unit that it removes


def calibrate(settings: Spatial, earlier: Sequence[AdaptiveStep], last: AdaptiveStep) -> Array:
    new, moved = last.estimate, earlier[-1].estimate.distance(last.estimate)
    if settings.estimator == "hierarchical":
        # The published algorithm takes C_X as given. But on a coarse mesh its signed sum can vanish by chance,
        # and a step leaves about as much error as it removes, so a far smaller estimate is not believed.
        return np.maximum(1, ratio(moved, FAR_SMALLER * new.error))
    is_field, rough = not isinstance(new.value, np.ndarray), rough_share(last)
    singular, reliability = bool(np.any(rough > SINGULAR)), _least_factor(earlier[0].estimate, new)
    for old in (stage.estimate for stage in earlier):
        if is_field:  # errors in the energy norm fall in squares
            change, before, after = (FIELD_MARGIN * old.distance(new)) ** 2, old.error**2, new.error**2
        else:
            change, before, after = MARGIN * old.distance(new) - ROUND_OFF * new.size(), old.error, new.error
        fall = np.maximum(before - after, LEAST_FALL[singular] * np.maximum(before, after))
        reliability = np.maximum(reliability, ratio(np.maximum(change, 0), fall) ** (0.5 if is_field else 1))
    if singular and not is_field and not can_grade(last.mesh):
        # Cells along a singular edge look smooth, and show about half of their error. So a short step counts double.
        removed = ratio(moved, new.error)
        reliability = np.max([reliability, UNGRADED * removed, np.minimum(MARGIN * removed, UNSEEN)], axis=0)
    if singular and len(earlier) == 1 and not settings.keep_meshes:  # a single step proves little
        reliability = np.maximum(reliability, MARGIN)
    if len(reliability) > 1:  # a step that was made for other integrals says nothing of the rest
        is_untouched = new.error > (1 - LEAST_FALL[True]) * earlier[-1].estimate.error
        reliability = np.maximum(reliability, is_untouched * earlier[-1].reliability)
    return np.where(np.isfinite(last.plateau), ENDLESS, reliability)


def _least_factor(old: Estimate, new: Estimate) -> Array:
    """1, unless shorter steps have put the error in time to the test: that may show the stages' order."""
    return np.where(new.of(Part.TIME) < SECOND_ORDER * old.of(Part.TIME), SECOND_ORDER, 1.0)


def is_asymptotic(stage: AdaptiveStep, stages: Sequence[AdaptiveStep]) -> bool:
    """May its estimates decide which integrals matter to a derived goal?

    A mesh that misses a layer gives the same value whatever the layer's width, so its C_X says nothing of another y.
    Each integral's error must be small beside itself, or if it is zero, beside its error on the other ``stages``.
    """
    error = np.maximum(stage.reliability, 1) * (stage.estimate.error - stage.estimate.of(Part.ALGEBRA))
    size, worst = stage.estimate.size(), np.max([other.estimate.error for other in stages], axis=0)
    is_small = error <= np.maximum(ASYMPTOTIC * np.maximum(size, ASYMPTOTIC * worst), FLOOR * size.max())
    return not stage.quantity.goals.is_derived or bool(is_small.all())


def is_proven(stages: Sequence[AdaptiveStep]) -> bool:
    """Has the last one's estimate been put to the test?"""
    return len(stages) > MOST_PROVING or (len(stages) > 1 and is_asymptotic(stages[-1], stages))


def in_hindsight(settings: Spatial, stage: AdaptiveStep, later: AdaptiveStep) -> Array:
    """For an early stage, whose error may have shown only later, as it does at a jump inside a cell."""
    at_least = ratio(stage.estimate.distance(later.estimate) + later.estimate.error, stage.estimate.error)
    return np.max([stage.reliability, calibrate(settings, [stage], later), at_least], axis=0)


def plateau(earlier: Sequence[AdaptiveStep], last: AdaptiveStep) -> Array:
    """The estimate at which the goal began to look infinite, while it does."""
    error, before = last.estimate.error, earlier[-1].plateau
    return np.where(error > before / RECOVERY, before, np.where(_diverges([*earlier, last]), error, np.inf))


def _diverges(stages: Sequence[AdaptiveStep]) -> Array:
    """For each figure: did two steps in a row move it, and leave its estimate at a singularity as it was?"""
    found = np.full(len(stages[-1].reliability), len(stages) > 2)
    for old, new in itertools.pairwise(stages if len(stages) > 2 else ()):
        moved, error = old.estimate.distance(new.estimate), new.estimate.error
        found &= (rough_share(new) > STAGNANT) & (error > STAGNANT * old.estimate.error) & (moved > SINGULAR * error)
    return found


def unproven(stage: AdaptiveStep) -> Array:
    """For a stage that no other has been compared with.

    At degree 2 a singularity may show only in that a few cells stand out. So their discount is taken back.
    """
    estimate, mesh = stage.estimate, stage.mesh
    means = mesh.comm.allreduce(estimate.indicators.sum(axis=1, keepdims=True)) / mesh.cell_count()
    return 1 + _share(stage, (estimate.indicators > PEAK * means) * UNSEEN / (estimate.roughness + LEAST))


def rough_share(stage: AdaptiveStep) -> Array:
    return _share(stage, stage.estimate.roughness > ROUGH)


def _share(stage: AdaptiveStep, weights: Array) -> Array:
    """Of each figure's estimate, with these weights on the cells."""
    estimate = stage.estimate
    sums = np.array([np.sum(estimate.indicators * weights, axis=1), estimate.indicators.sum(axis=1)])
    part, total = stage.mesh.comm.allreduce(sums) @ estimate.mix.T
    return ratio(part, total)
