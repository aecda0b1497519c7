"""From a step's indicators to the next mesh. ``MARKINGS`` lists the ways."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import TINY, Array, dorfler, largest, ratio
from mlsc_firedrake.estimators.estimate import OF_RIVALS, Estimate
from mlsc_firedrake.estimators.marking import on_all_cells, predictive
from mlsc_firedrake.meshes.nested import BisectedMesh, NestedMesh
from mlsc_firedrake.settings import Spatial

from .mesh_solver import AdaptiveStep

ROUGH = 0.3  # cells at a re-entrant corner show about 0.7, and resolved smooth ones below 0.1
SMOOTH_ORDER = 1.7  # halving h divides a cell's error by 2 to this power times the degree
ROUGH_ORDER = 2.5  # or by 2 to this power, if the cell is rough
MAX_FRACTION = 0.7  # a step aims to leave at most this share of the estimate
GRADED_SHARE = 0.4  # of a step's aim, that is left to singular vertices
GRADED_ORDER = 4 / 3  # as at a re-entrant corner of 270 degrees
MAX_REST = 0.9  # beside the grading, the other cells aim to keep no more than this share
FIRST_HALVINGS = 2  # at a singular vertex in one step
LATER_HALVINGS = 5  # if it looked singular before
# Along a singular edge no prediction holds, and a long step is mostly wasted. So a 3D mesh grows by no more than this.
MAX_GROWTH = 2.5
MAX_UNRELIABLE_GROWTH = 1.4  # if its estimate has proved too small
UNRELIABLE = 1.3  # by this factor
RIVALS_SHARE = 0.6  # of the target, that the rivals of a maximum may take
CHEAP_DOFS = 3_000  # a smaller mesh may grow at will
SHORTENING = 0.8  # the power of its fraction, with which a step that is too long is tried again
RELAXING = 1.5  # and the factor on what its rivals are then allowed

Refined = tuple[NestedMesh, Array]  # the next mesh, and the vertices where a singularity is suspected


class Demand(NamedTuple):
    """What a step is to achieve. The arrays have a column for each cell."""

    indicators: Array
    fraction: float  # of their sum, that may be left
    excesses: Array  # of the rivals of a maximum over what is allowed, with a row for each number of bisections

    def of_rivals(self) -> Array:
        """Return the bisections that each cell needs for the sake of a maximum."""
        return np.sum(self.excesses > 1, axis=0)

    def shortened(self) -> Demand:
        return Demand(self.indicators, self.fraction**SHORTENING, self.excesses / RELAXING)


def can_grade(mesh: NestedMesh) -> bool:
    """Tell whether grading at vertices helps. In 3D, singularities mostly run along edges."""
    return isinstance(mesh, BisectedMesh) and mesh.dimension < 3


def takes_short_steps(step: AdaptiveStep) -> bool:
    return _growth_is_limited(step) and bool(np.any(step.reliability > UNRELIABLE))


def _growth_is_limited(step: AdaptiveStep) -> bool:
    return isinstance(step.mesh, BisectedMesh) and not can_grade(step.mesh) and step.dofs > CHEAP_DOFS


def refine(settings: Spatial, step: AdaptiveStep, estimate: Estimate, target: Array) -> Refined:
    """Refine so as to bring an estimate of the step down to ``target``."""
    totals = step.mesh.comm.allreduce(estimate.indicators.sum(axis=1))
    if not totals.max() > 0:
        return step.mesh.refine(np.ones(len(estimate.roughness), dtype=int)), step.singular_vertices
    excesses = _rivals_excesses(step, estimate, RIVALS_SHARE * target)
    if len(estimate.outlook):
        left = target - np.minimum(estimate.of(*OF_RIVALS), RIVALS_SHARE * target)
        estimate, target = estimate.without(*OF_RIVALS), left
    indicators, fraction = combined_indicators(estimate, totals, target)
    if estimate.space.is_field:  # its indicators are squares
        fraction **= 2
    return MARKINGS[settings.marking](settings, step, Demand(indicators, fraction, excesses))


def _rivals_excesses(step: AdaptiveStep, estimate: Estimate, allowed: Array) -> Array:
    """Return the outlook of the maxima in units of what each cell may keep, for the figure that demands most."""
    if not len(estimate.outlook):
        return np.zeros((0, len(estimate.roughness)))
    worst = np.array([largest(step.mesh.comm, of_group[0]) for of_group in estimate.outlook])
    largest_terms = np.max(estimate.sensitivity * worst, axis=1)
    crowding = np.maximum(ratio(estimate.of(*OF_RIVALS), largest_terms), 1)  # if several maxima add up
    weights = np.max(ratio(crowding, allowed)[:, None] * estimate.sensitivity, axis=0)
    return np.max(weights[:, None, None] * estimate.outlook, axis=0)


def combined_indicators(estimate: Estimate, totals: Array, target: Array) -> tuple[Array, float]:
    """Make one row of indicators of those with these ``totals``, and return the fraction of it that may be left.

    Of several figures, those that miss their target count.
    """
    excess = np.maximum(ratio(estimate.error, target), TINY)
    excess[excess < min(1, excess.max())] = 0
    shares = ratio(estimate.sensitivity, (estimate.sensitivity @ totals)[:, None])
    weights = np.max(excess[:, None] * shares, axis=0)
    fraction = float(ratio(1.0, excess[excess > 0].mean()))
    return weights @ estimate.indicators, min(MAX_FRACTION, fraction)


def _uniform(settings: Spatial, step: AdaptiveStep, demand: Demand) -> Refined:
    return step.mesh.refine_uniformly(), step.singular_vertices


def _dorfler(settings: Spatial, step: AdaptiveStep, demand: Demand) -> Refined:
    mesh = step.mesh
    marked = on_all_cells(mesh.comm, partial(dorfler, theta=settings.theta), demand.indicators)
    return mesh.refine(np.logical_or(marked, demand.of_rivals()) * mesh.dimension), step.singular_vertices


def _predictive(settings: Spatial, step: AdaptiveStep, demand: Demand) -> Refined:
    mesh = step.mesh
    rough = np.minimum(step.estimate.roughness / (2 * ROUGH), 1) ** 2
    order = (1 - rough) * SMOOTH_ORDER * step.degree + rough * ROUGH_ORDER
    shrink = 2.0 ** (-order / mesh.dimension)
    if can_grade(mesh):
        return _graded(step, demand, shrink)
    most = mesh.dimension + 2 if isinstance(mesh, BisectedMesh) else 2 * mesh.dimension
    max_cells = np.inf
    if _growth_is_limited(step):
        max_cells = mesh.cell_count() * (MAX_UNRELIABLE_GROWTH if takes_short_steps(step) else MAX_GROWTH)
    while True:
        rule = partial(predictive, fraction=demand.fraction, most=most)
        counts = np.maximum(on_all_cells(mesh.comm, rule, demand.indicators, shrink), demand.of_rivals())
        is_shortest = demand.fraction > MAX_FRACTION
        # Conformity only adds cells, so most steps that are too long need not be made.
        if is_shortest or mesh.comm.allreduce(np.sum(2**counts)) <= max_cells:
            fine = mesh.refine(counts)
            if is_shortest or fine.cell_count() <= max_cells:
                return fine, step.singular_vertices
        demand = demand.shortened()


def _graded(step: AdaptiveStep, demand: Demand, shrink: Array) -> Refined:
    """Refine by prediction, and grade the mesh at vertices that look singular: deeply, if they did so before."""
    mesh = step.mesh
    assert isinstance(mesh, BisectedMesh)
    cells = mesh.simplices.cells
    dimension = mesh.dimension
    indicators = demand.indicators
    aim = demand.fraction * indicators.sum()
    is_rough = step.estimate.roughness > ROUGH
    at_vertex = np.bincount(cells.ravel(), np.repeat(indicators * is_rough, dimension + 1))
    peaks = cells[np.arange(len(cells)), np.argmax(at_vertex[cells], axis=1)]
    # A singular vertex is the peak of every cell around it.
    is_peak_of_all = np.bincount(peaks, minlength=len(at_vertex)) == np.bincount(cells.ravel())
    singular = np.flatnonzero(is_peak_of_all & (at_vertex > 0))
    grading = np.zeros(len(at_vertex), dtype=int)
    if len(singular):  # grading costs so few cells that these errors can all be made small
        halvings = np.log2(at_vertex[singular] * len(singular) / (GRADED_SHARE * aim))
        most = np.where(np.isin(singular, step.singular_vertices), LATER_HALVINGS, FIRST_HALVINGS)
        grading[singular] = np.clip(np.ceil(halvings * dimension / GRADED_ORDER), 0, dimension * most)
        aim *= 1 - GRADED_SHARE
    rest = indicators * ~(np.isin(peaks, singular) & is_rough)
    fraction = ratio(aim, rest.sum())
    counts = np.zeros(len(cells), dtype=int)
    if fraction < 1 or not grading.any():
        counts = predictive(rest if rest.any() else indicators, shrink, min(fraction, MAX_REST), dimension + 2)
    counts = np.maximum(counts, demand.of_rivals())
    return mesh.refine(counts, grading), np.union1d(step.singular_vertices, np.flatnonzero(grading))


MARKINGS: dict[str, Callable[[Spatial, AdaptiveStep, Demand], Refined]] = {
    "predictive": _predictive,
    "dorfler": _dorfler,
    "uniform": _uniform,
}
