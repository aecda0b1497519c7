"""The loop SOLVE, ESTIMATE, MARK, REFINE, and the calibration of its estimate from successive meshes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..errors import SampleError
from ..sample import Array
from . import marking
from .definiteness import stays_definite
from .discretisation import Discretisation
from .estimators import ESTIMATORS
from .estimators.estimate import Estimate
from .estimators.norm import FieldEstimator
from .linear import NOT_DEFINITE
from .meshes import BisectedMesh, NestedMesh
from .model import Model

MAX_DOFS = {1: 2_000_000, 2: 2_000_000, 3: 300_000}
MAX_STEPS = 120
ROUGH = 0.3  # cells at a re-entrant corner show about 0.7, and resolved smooth ones below 0.1


class Station:
    """A discretisation with its estimator: everything needed to solve one more sample on a mesh."""

    def __init__(self, model: Model, mesh: NestedMesh, problem: Discretisation | None = None) -> None:
        self.model, self.mesh = model, mesh
        self._build(problem)

    def _build(self, problem: Discretisation | None) -> None:
        self.problem = problem or Discretisation(self.model, self.mesh, self.model.degree)
        estimator = ESTIMATORS[self.model.settings.estimator](self.problem)
        self.estimator: Callable[[], Estimate] = FieldEstimator(estimator) if self.model.field else estimator
        self.fresh = problem is None

    def solve(self) -> Stage:
        """Solve and estimate at the model's present y."""
        if self.model.rebuilds_forms and not self.fresh:
            self._build(None)
        self.fresh = False
        try:
            self.problem.solve()
            estimate = self.estimator()
        except SampleError as error:
            if error.cause == NOT_DEFINITE and not stays_definite(self.model, self.mesh):
                self._build(None)
                return self.solve()
            # For an anchor, y is not that of the sample that asked for it.
            raise SampleError(error.cause, tuple(self.model.y.dat.data_ro.tolist())) from error.__cause__
        return Stage(self.mesh, estimate, self.problem.space.dim(), np.ones_like(estimate.error))


@dataclass(eq=False)
class Stage:
    """One pass of the loop. ``factor`` is C_X: the true error over the estimate, as far as it is known."""

    mesh: NestedMesh
    estimate: Estimate
    dofs: int
    factor: Array
    suspects: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # vertices that looked singular before

    @property
    def bound(self) -> Array:
        return self.factor * self.estimate.error


def calibrate(model: Model, earlier: Sequence[Stage], last: Stage) -> Array:
    """C_X: how far the value moved since earlier meshes, over how far the estimate fell, with a margin.

    At a strong singularity any estimate on a single mesh sees only a fixed share of the error; this finds it.
    """
    new, previous = last.estimate, earlier[-1].estimate

    def moved(old: Estimate) -> Array:
        return np.array([old.value.distance(new.value)]) if model.field else np.abs(old.value - new.value)

    if model.settings.estimator == "hierarchical":
        # The published algorithm takes C_X as given. But on a coarse mesh its signed sum can vanish by chance,
        # and a step leaves about as much error as it removes, so a far smaller estimate is not believed.
        return np.maximum(1, moved(previous) / (4 * new.error + 1e-300))
    sums = model.comm.allreduce(np.array([new.indicators @ (new.roughness > ROUGH), new.indicators.sum(axis=1)]))
    rough_share = sums[0] / (sums[1] + 1e-300)
    singular, factor = bool(np.any(rough_share > 0.1)), np.zeros_like(new.error)
    for old in (stage.estimate for stage in earlier):
        if model.field:  # errors in the energy norm fall in squares
            change, before, after = (1.2 * moved(old)) ** 2, old.error**2, new.error**2
        else:
            change, before, after = 2 * moved(old) - 1e-13 * np.abs(new.value), old.error, new.error
        # Only at a singularity may a slowly falling estimate mean a long way to go; elsewhere it is noise.
        least_fall = (0.1 if singular else 0.6) * np.maximum(before, after)
        ratio = np.maximum(change, 0) / (np.maximum(before - after, least_fall) + 1e-300)
        factor = np.maximum(factor, np.sqrt(ratio) if model.field else ratio)
    # On smooth solutions the decay estimate is far too large. Two steps that both say so earn some relief.
    trusted = len(earlier) > 1 and model.settings.estimator == "decay" and not model.field
    least = 0.3 + 1.4 * rough_share + 2 * new.irregular / (new.error + 1e-300) if trusted else 1
    factor = np.maximum(factor, np.minimum(1, np.maximum(2 * factor, least)))
    if singular and not model.field and not _can_grade(last.mesh):
        # Without grading, one step leaves much of a singularity's error, however far the estimate fell.
        factor = np.maximum(factor, 0.8 * moved(previous) / (new.error + 1e-300))
    if singular and len(earlier) == 1 and not model.settings.keep_meshes:  # a single step proves little
        factor = np.maximum(factor, 2)
    if singular and len(earlier) > 1:  # a step that left the singularity alone says nothing about it
        factor = np.maximum(factor, 0.8 * earlier[-1].factor)
    return factor


def _can_grade(mesh: NestedMesh) -> bool:
    """In 3D, singularities mostly run along edges, where grading at a vertex does not help."""
    return isinstance(mesh, BisectedMesh) and mesh.dimension < 3


def refine(model: Model, stage: Stage, target: Array) -> tuple[NestedMesh, Array]:
    """The next mesh, aiming at an estimate of ``target``, and the vertices where it suspects a singularity."""
    settings, estimate, mesh, comm = model.settings, stage.estimate, stage.mesh, model.comm
    nowhere = np.zeros(0, dtype=int)
    excess = np.maximum(estimate.error / target, 1e-300)
    if settings.marking == "uniform":
        return mesh.refine_uniformly(), nowhere
    totals = comm.allreduce(estimate.indicators.sum(axis=1))
    if not totals.max() > 0:
        return mesh.refine(np.ones(len(estimate.roughness), dtype=int)), nowhere
    weights = np.where(excess >= min(1, excess.max()), excess, 0) / (totals + 1e-300)
    indicators = weights @ estimate.indicators
    if settings.marking == "dorfler":
        marked = marking.over_team(comm, partial(marking.dorfler, theta=settings.theta), indicators)
        return mesh.refine(marked * mesh.dimension), nowhere
    # Halving h divides the error of a smooth cell by 2^(2 degree), and that of a singular one by about 3.
    rough = np.minimum(estimate.roughness / 0.6, 1) ** 2
    shrink = 2.0 ** (-((1 - rough) * 1.7 * model.degree + rough * 2.5) / mesh.dimension)
    fraction = min(0.7, np.count_nonzero(weights) / comm.allreduce(indicators.sum())) ** (2 if model.field else 1)
    if not isinstance(mesh, BisectedMesh):
        rule = partial(marking.predictive, fraction=fraction, most=2 * mesh.dimension)
        return mesh.refine(marking.over_team(comm, rule, indicators, shrink)), nowhere
    return _refine_graded(mesh, stage, indicators, shrink, fraction)


def _refine_graded(
    mesh: BisectedMesh, stage: Stage, indicators: Array, shrink: Array, fraction: float
) -> tuple[NestedMesh, Array]:
    """Refine by prediction, and grade the mesh at vertices that look singular: deeply, if they did so before."""
    cells, dimension = mesh.simplices.cells, mesh.dimension
    rough = stage.estimate.roughness > ROUGH
    patch = np.bincount(cells.ravel(), np.repeat(indicators * rough, dimension + 1))
    peak = cells[np.arange(len(cells)), np.argmax(patch[cells], axis=1)]
    # A singular vertex is the peak of every cell around it.
    suspects = np.flatnonzero((np.bincount(peak, minlength=len(patch)) == np.bincount(cells.ravel())) & (patch > 0))
    singular = suspects if _can_grade(mesh) else suspects[:0]
    most = dimension * np.where(np.isin(singular, stage.suspects), 5, 2)
    graded = np.isin(peak, singular) & rough  # the grading is sized by these cells alone
    grading = np.zeros(len(patch), dtype=int)
    if len(singular):  # grading costs so few cells that these errors can all be made small
        allowed = 0.4 * fraction * indicators.sum() / len(singular)
        grading[singular] = np.clip(np.ceil(np.log2(patch[singular] / allowed) * dimension / 1.33), 0, most)
    rest = indicators * ~graded
    wanted = (0.6 if len(singular) else 1) * fraction * indicators.sum() / (rest.sum() + 1e-300)
    counts = np.zeros(len(cells), dtype=int)
    if wanted < 1 or not grading.any():
        counts = marking.predictive(rest if rest.any() else indicators, shrink, min(wanted, 0.9), dimension + 2)
    return mesh.refine(counts, grading), np.union1d(stage.suspects, singular[grading[singular] > 0])


def obstacle(model: Model, stage: Stage, tolerance: Array, mesh: NestedMesh | None, max_dofs: int | None) -> str:
    """Why the loop cannot go on from ``stage`` to ``mesh``; an empty string if it can."""
    estimate = stage.estimate
    if np.any((2 * estimate.algebraic > estimate.error) & (stage.bound > tolerance)):
        return "round-off, the solver's own error or a coarse curved mesh rules out a sample's tolerance; loosen it"
    if mesh is None:
        return ""
    limit = max_dofs or MAX_DOFS[model.dimension]
    if stage.dofs * mesh.cell_count() / stage.mesh.cell_count() > limit:
        return f"a sample needs more than {limit} dofs; raise max_dofs or loosen the tolerance"
    corners = mesh.corners()
    too_small = np.any(np.abs(corners[:, 1] - corners[:, 0]).max(axis=1) < 1e-13 * np.abs(corners[:, 0]).max(axis=1))
    too_deep = model.field and isinstance(mesh, BisectedMesh) and mesh.simplices.depth.max() > mesh.simplices.bits
    if model.comm.allreduce(int(too_small or too_deep)):
        return "cells shrank to round-off at a singularity; is the goal finite? Loosen the tolerance"
    return ""
