"""C_X: how far the value moved since earlier meshes, over how far the estimate fell, with a margin.

At a strong singularity any estimate on a single mesh sees only a fixed share of the error; this finds it.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Sequence

import numpy as np

from mlsc_firedrake.numerics import Array, ratio
from mlsc_firedrake.settings import Spatial
from mlsc_firedrake.spatial.estimators.decay import LEAST
from mlsc_firedrake.spatial.estimators.estimate import Part

from .refinement import ROUGH, can_grade
from .station import Stage

OFF = os.environ.get("OFF", "").split(",")
MARGIN, FIELD_MARGIN = 2.0, 1.2  # on a change of the value
ROUND_OFF = 1e-13  # a change of this share of the value is none
SINGULAR = 0.1  # a solution is, if rough cells hold this share of the estimate
LEAST_FALL = {True: 0.1, False: 0.6}  # only at a singularity may a slowly falling estimate mean a long way to go
RELIEF = 0.3  # on smooth solutions the decay estimate is far too large; two steps that both say so earn this factor
TELLING = 3.0  # a step that divides the estimate by this needs no support from the one before
STAGNANT, ENDLESS = 0.85, 1e3  # an estimate that keeps this share is of an infinite goal, which gets this factor
UNSEEN = 100.0  # at the strongest singularities, the error over what one mesh shows of it
MEMORY = 0.8  # a step that left the singularity alone says nothing about it, so the factor fades no faster


def calibrate(settings: Spatial, earlier: Sequence[Stage], last: Stage) -> Array:
    new, moved = last.estimate, earlier[-1].estimate.distance(last.estimate)
    if settings.estimator == "hierarchical":
        # The published algorithm takes C_X as given. But on a coarse mesh its signed sum can vanish by chance,
        # and a step leaves about as much error as it removes, so a far smaller estimate is not believed.
        return np.maximum(1, ratio(moved, 4 * new.error))
    is_field, rough = not isinstance(new.value, np.ndarray), rough_share(last)
    singular, factor = bool(np.any(rough > SINGULAR)), np.zeros_like(new.error)
    endless = _diverges([*earlier, last])
    if len(earlier) > 1 and np.all(TELLING * new.error < earlier[-1].estimate.error) and "telling" not in OFF:
        earlier = [earlier[-1]] * 2
    for old in (stage.estimate for stage in earlier):
        if is_field:  # errors in the energy norm fall in squares
            change, before, after = (FIELD_MARGIN * old.distance(new)) ** 2, old.error**2, new.error**2
        else:
            change, before, after = MARGIN * old.distance(new) - ROUND_OFF * new.size(), old.error, new.error
        fall = np.maximum(before - after, LEAST_FALL[singular] * np.maximum(before, after))
        factor = np.maximum(factor, ratio(np.maximum(change, 0), fall) ** (0.5 if is_field else 1))
    least: Array | float = 1.0
    if len(earlier) > 1 and settings.estimator == "decay" and not is_field and "relief" not in OFF:
        least = RELIEF + 1.4 * rough + 2 * ratio(new.of(Part.DATA, Part.GEOMETRY, Part.ALGEBRA), new.error)
    factor = np.maximum(factor, np.minimum(1, np.maximum(MARGIN * factor, least)))
    if singular and not is_field and not can_grade(last.mesh) and "ungraded" not in OFF:
        # Without grading, one step leaves much of a singularity's error, however far the estimate fell.
        factor = np.maximum(factor, MEMORY * ratio(moved, new.error))
    if singular and len(earlier) == 1 and not settings.keep_meshes:  # a single step proves little
        factor = np.maximum(factor, MARGIN)
    if singular and len(earlier) > 1 and "memory" not in OFF:
        left = ratio(rough * new.error, rough_share(earlier[-1]) * earlier[-1].estimate.error)
        factor = np.maximum(factor, np.minimum(MEMORY, 1 if "left" in OFF else left) * earlier[-1].factor)
    return np.where(endless, ENDLESS, factor)


def _diverges(stages: Sequence[Stage]) -> Array:
    """For each figure: did two steps in a row move it, and leave its estimate at a singularity as it was?"""
    found = np.full(len(stages[-1].factor), len(stages) > 2)
    for old, new in itertools.pairwise(stages if len(stages) > 2 else ()):
        moved, error = old.estimate.distance(new.estimate), new.estimate.error
        found &= (rough_share(new) > STAGNANT) & (error > STAGNANT * old.estimate.error) & (moved > SINGULAR * error)
    return found


def unproven(stage: Stage) -> Array:
    """For a stage that no other has been compared with: 1 if its degrees' gains fall fast, and large if they do not."""
    fall = np.minimum(1, ratio(1.0, _share(stage, 1 / (stage.estimate.roughness + LEAST))))
    return 1 + UNSEEN * rough_share(stage) * fall**2


def rough_share(stage: Stage) -> Array:
    return _share(stage, stage.estimate.roughness > ROUGH)


def _share(stage: Stage, weights: Array) -> Array:
    """Of each figure's estimate, with these weights on the cells."""
    estimate = stage.estimate
    sums = np.array([estimate.indicators @ weights, estimate.indicators.sum(axis=1)])
    part, total = stage.mesh.comm.allreduce(sums) @ estimate.mix.T
    return ratio(part, total)
