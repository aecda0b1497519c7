"""From a stage's indicators to the next mesh. ``MARKINGS`` lists the ways."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mlsc_firedrake.core.numerics import TINY, Array, ratio
from mlsc_firedrake.estimators.estimate import Estimate
from mlsc_firedrake.meshes.nested import BisectedMesh, NestedMesh
from mlsc_firedrake.settings import Spatial

from . import marking
from .mesh_solver import AdaptiveStep

ROUGH = 0.3  # cells at a re-entrant corner show about 0.7, and resolved smooth ones below 0.1
SMOOTH_ORDER, ROUGH_ORDER = 1.7, 2.5  # halving h divides a cell's error by 2^(1.7 degree), or by 2^2.5 if it is rough
LEAST_GAIN = 0.7  # a step aims to leave at most this share of the estimate
GRADED_SHARE = 0.4  # of a step's aim, that is left to singular vertices
GRADED_ORDER = 4 / 3  # as at a re-entrant corner of 270 degrees
HALVINGS = {False: 2, True: 5}  # at a singular vertex in one step, by whether it looked singular before
# Along a singular edge no prediction holds, and a long step is mostly wasted. So a 3D mesh that is not cheap grows by
# no more than this, by whether its estimate has proved too small.
MOST_GROWTH, CHEAP, UNFORESEEN = {False: 2.5, True: 1.4}, 3_000, 1.3
SHORTER = 0.8  # the power of its aim, with which a step that is too long is tried again
LEAST_REST = 0.9  # beside the grading, the other cells aim to keep no more than this share
Step = tuple[NestedMesh, Array]  # the next mesh, and the vertices where it suspects a singularity


def can_grade(mesh: NestedMesh) -> bool:
    """In 3D, singularities mostly run along edges, where grading at a vertex does not help."""
    return isinstance(mesh, BisectedMesh) and mesh.dimension < 3


def takes_short_steps(stage: AdaptiveStep) -> bool:
    return _is_limited(stage) and bool(np.any(stage.reliability > UNFORESEEN))


def _is_limited(stage: AdaptiveStep) -> bool:
    return isinstance(stage.mesh, BisectedMesh) and not can_grade(stage.mesh) and stage.dofs > CHEAP


def refine(settings: Spatial, stage: AdaptiveStep, estimate: Estimate, target: Array) -> Step:
    """Aiming to bring an estimate of the stage down to ``target``. Of several figures, those that miss it count."""
    mesh = stage.mesh
    totals = mesh.comm.allreduce(estimate.indicators.sum(axis=1))
    if not totals.max() > 0:
        return mesh.refine(np.ones(len(estimate.roughness), dtype=int)), stage.suspects
    indicators, fraction = weighted(estimate, totals, target)
    return MARKINGS[settings.marking](
        settings, stage, indicators, fraction ** (1 if isinstance(estimate.value, np.ndarray) else 2)
    )


def weighted(estimate: Estimate, totals: Array, target: Array) -> tuple[Array, float]:
    """One row of indicators from those with these ``totals``, and the share of it that may be left."""
    excess = np.maximum(ratio(estimate.error, target), TINY)
    excess[excess < min(1, excess.max())] = 0
    weights = np.max(excess[:, None] * ratio(estimate.mix, (estimate.mix @ totals)[:, None]), axis=0)
    return weights @ estimate.indicators, min(LEAST_GAIN, float(ratio(1.0, excess[excess > 0].mean())))


def _uniform(settings: Spatial, stage: AdaptiveStep, indicators: Array, fraction: float) -> Step:
    return stage.mesh.refine_uniformly(), stage.suspects


def _dorfler(settings: Spatial, stage: AdaptiveStep, indicators: Array, fraction: float) -> Step:
    marked = marking.over_team(stage.mesh.comm, partial(marking.dorfler, theta=settings.theta), indicators)
    return stage.mesh.refine(marked * stage.mesh.dimension), stage.suspects


def _predictive(settings: Spatial, stage: AdaptiveStep, indicators: Array, fraction: float) -> Step:
    mesh, rough = stage.mesh, np.minimum(stage.estimate.roughness / (2 * ROUGH), 1) ** 2
    shrink = 2.0 ** (-((1 - rough) * SMOOTH_ORDER * stage.degree + rough * ROUGH_ORDER) / mesh.dimension)
    if isinstance(mesh, BisectedMesh) and can_grade(mesh):
        return _graded(mesh, stage, indicators, shrink, fraction)
    most = mesh.dimension + 2 if isinstance(mesh, BisectedMesh) else 2 * mesh.dimension
    largest = MOST_GROWTH[takes_short_steps(stage)] * mesh.cell_count() if _is_limited(stage) else np.inf
    while True:
        rule = partial(marking.predictive, fraction=fraction, most=most)
        counts = marking.over_team(mesh.comm, rule, indicators, shrink)
        if fraction > LEAST_GAIN:
            return mesh.refine(counts), stage.suspects
        # Conformity only adds cells, so most steps that are too long need not be made.
        if mesh.comm.allreduce(np.sum(2**counts)) <= largest and (fine := mesh.refine(counts)).cell_count() <= largest:
            return fine, stage.suspects
        fraction **= SHORTER


def _graded(mesh: BisectedMesh, stage: AdaptiveStep, indicators: Array, shrink: Array, fraction: float) -> Step:
    """Refine by prediction, and grade the mesh at vertices that look singular: deeply, if they did so before."""
    cells, dimension, aim = mesh.simplices.cells, mesh.dimension, fraction * indicators.sum()
    rough = stage.estimate.roughness > ROUGH
    patch = np.bincount(cells.ravel(), np.repeat(indicators * rough, dimension + 1))
    peak = cells[np.arange(len(cells)), np.argmax(patch[cells], axis=1)]
    # A singular vertex is the peak of every cell around it.
    singular = np.flatnonzero((np.bincount(peak, minlength=len(patch)) == np.bincount(cells.ravel())) & (patch > 0))
    grading, rest = np.zeros(len(patch), dtype=int), indicators * ~(np.isin(peak, singular) & rough)
    if len(singular):  # grading costs so few cells that these errors can all be made small
        needed = np.log2(patch[singular] * len(singular) / (GRADED_SHARE * aim)) * dimension / GRADED_ORDER
        most = dimension * np.where(np.isin(singular, stage.suspects), HALVINGS[True], HALVINGS[False])
        grading[singular], aim = np.clip(np.ceil(needed), 0, most), (1 - GRADED_SHARE) * aim
    wanted, counts = ratio(aim, rest.sum()), np.zeros(len(cells), dtype=int)
    if wanted < 1 or not grading.any():
        counts = marking.predictive(rest if rest.any() else indicators, shrink, min(wanted, LEAST_REST), dimension + 2)
    return mesh.refine(counts, grading), np.union1d(stage.suspects, singular[grading[singular] > 0])


MARKINGS: dict[str, Callable[[Spatial, AdaptiveStep, Array, float], Step]] = {
    "predictive": _predictive,
    "dorfler": _dorfler,
    "uniform": _uniform,
}
