"""Coarse meshes whose rough cells may hide a maximum, and how a finer mesh clears them of that suspicion.

The suspicion is often a thousand times the true error. It shows what to refine, but is no measure to plan levels by.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.numerics import Array, largest, on_any_rank
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.peaks.peak import Peak

from .mesh_solver import AdaptiveSolver, AdaptiveStep

MIN_SUSPICION = 0.1  # of the value
POLLUTION = 0.1  # of the largest size of the expression, that a coarse cell may err by through other cells


def is_suspect(step: AdaptiveStep) -> bool:
    """Tell whether a step's estimate is large, and mostly the fear of a singularity."""
    estimate = step.estimate
    suspicion = estimate.of(Part.SINGULARITY)
    return bool(np.any(suspicion > np.maximum(estimate.error - suspicion, MIN_SUSPICION * estimate.size())))


def cleared(step: AdaptiveStep) -> AdaptiveStep:
    return replace(step, estimate=step.estimate.without(Part.SINGULARITY), is_cleared=True)


def hides_nothing(coarse: AdaptiveSolver, fine: AdaptiveSolver) -> bool:
    """Tell whether a refinement has stayed under the ceiling of each rough cell, after a solve on both meshes.

    All of those count, since a place that lies under the peak here may be the peak at another y.
    """
    comm = coarse.mesh.comm
    if on_any_rank(comm, set(coarse.mesh.roots) != set(fine.mesh.roots)):  # the cells have been spread anew
        return False
    for before, after in zip(coarse.operators.peaks.all(), fine.operators.peaks.all(), strict=True):
        ceilings = _by_root(before.ceilings, before, coarse.mesh)
        found = _by_root(after.highest, after, fine.mesh)
        pollution = POLLUTION * largest(comm, np.abs(found[np.isfinite(found)]))
        if on_any_rank(comm, np.any(np.isfinite(ceilings) & (found > ceilings + pollution))):
            return False
    return True


def _by_root(values: Array | float, peak: Peak, mesh: NestedMesh) -> Array:
    """Return the largest of the patches' values in each cell of the first mesh."""
    by_root = np.full(mesh.roots.max(initial=0) + 1, -np.inf)
    np.maximum.at(by_root, mesh.roots[peak.region.cells], values)
    return by_root
