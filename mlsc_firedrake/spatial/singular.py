"""Recognises a value at a point that is infinite, as a stress is at a sharp corner or a clamp.

The mesh is graded at that point alone, which costs few cells even in 3D. If the value is c + a h^e for cells of the
width h there, then each change is a fixed multiple of the last, and that tells e.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from mlsc_firedrake.core.numerics import Array, largest, ratio
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import infinite_value
from mlsc_firedrake.meshes.nested import NestedMesh

from .limits import CannotRefine, MeshLimits
from .mesh_solver import AdaptiveStep

HALVINGS = 3  # from one solve to the next
MIN_SIZE = {1: 1e-6, 2: 1e-6, 3: 1e-4}  # of the domain: a value that still grows on such cells is infinite
MIN_SOLVES = 3
MAX_SOLVES = 8
FALLING = 0.5  # changes that shrink by this share have a sum
GROWING = 0.97  # and those that keep this share have none
MIN_CHANGE = 1e-4  # of the value
MAX_SEARCHES = 8  # in one run


class InfiniteGoal(CannotRefine):
    """No mesh will do."""


class SingularPoints:
    """Remembers where the goal has proved finite."""

    def __init__(self, limits: MeshLimits) -> None:
        self.limits = limits
        self._finite: list[tuple[Array, float]] = []  # each point, with the width of its cell then

    def check(self, before: AdaptiveStep, step: AdaptiveStep) -> None:
        """Raise ``InfiniteGoal`` if two steps in a row have the goal's point in a rough cell, and it is infinite."""
        is_at_peak = len(before.rough_peaks) > 0 and len(step.rough_peaks) > 0
        looks_infinite = np.isfinite(step.plateau).any()
        points = step.rough_peaks if is_at_peak else step.sensors[: len(step.sensors) * looks_infinite]
        is_new = [all(np.linalg.norm(x - known) > width for known, width in self._finite) for x in points]
        if not any(is_new) or len(self._finite) >= MAX_SEARCHES:
            return
        with suppress(_Unclear):
            self._dive(step, points, follows_peaks=is_at_peak)
        self._finite += [(x, _width_at(step.mesh, x[None]) / 2) for x in points]

    def _dive(self, step: AdaptiveStep, points: Array, *, follows_peaks: bool) -> None:
        mesh = step.mesh
        extent = _extent(mesh)
        values = [step.estimate.value]
        for count in range(1, MAX_SOLVES + 1):
            between_iterations.get()()
            for _ in range(HALVINGS):
                mesh = mesh.refine(mesh.dimension * _holds(mesh, points))
            try:
                self.limits.check(step, mesh, step.degree)
            except CannotRefine as reason:
                raise _Unclear from reason
            solver = step.solver(step.y, mesh)
            value = solver.value(step.y)
            if value is None:
                raise _Unclear
            values.append(value)
            if follows_peaks:
                points = solver.positions([peak.place for peak in solver.operators.peaks.found()])
            if count < 2:
                continue
            earlier, later = np.diff(values[-3:], axis=0)
            rates = ratio(later * np.sign(earlier), np.abs(earlier)) * (np.abs(later) > MIN_CHANGE * np.abs(value))
            if np.all(np.abs(rates) < FALLING):
                return
            widths = [_width_at(mesh, x[None]) for x in points]
            if count >= MIN_SOLVES and min(widths) < MIN_SIZE[mesh.dimension] * extent:
                if rates.max() < GROWING:
                    return
                exponent = -np.log2(rates.max()) / HALVINGS
                raise InfiniteGoal(infinite_value(self._culprit(step, points, widths, rates), exponent, extent))

    def _culprit(self, step: AdaptiveStep, points: Array, widths: list[float], rates: Array) -> Array:
        """Choose among several points the one whose cells have the most error, or else the smallest ones."""
        if len(points) == 1:
            return points[0]
        estimate = step.estimate
        indicators = estimate.sensitivity[rates.argmax()] @ estimate.indicators
        errors = [largest(step.mesh.comm, indicators * _holds(step.mesh, x[None])) for x in points]
        return points[np.argmax(errors) if max(errors) > 0 else np.argmin(widths)]


class _Unclear(Exception):
    """The graded mesh could not be made or solved on."""


def _holds(mesh: NestedMesh, points: Array) -> Array:
    """Tell which cells hold one of the points, or nearly so."""
    corners = mesh.corners()
    centres = corners.mean(axis=1, keepdims=True)
    radii = np.linalg.norm(corners - centres, axis=2).max(axis=1)
    cells, chosen = np.nonzero(np.linalg.norm(points - centres, axis=2) <= 1.1 * radii[:, None])
    edges = corners[cells, 1:] - corners[cells, :1]
    xi = ((points[chosen, None] - corners[cells, :1]) @ np.linalg.pinv(edges))[:, 0]
    is_inside = np.minimum(xi.min(axis=1, initial=1), 1 - xi.sum(axis=1)) > -0.05
    return np.isin(np.arange(len(corners)), cells[is_inside])


def _width_at(mesh: NestedMesh, points: Array) -> float:
    return largest(mesh.comm, np.ptp(mesh.corners()[_holds(mesh, points)], axis=1))


def _extent(mesh: NestedMesh) -> float:
    corners = mesh.corners()
    return max(largest(mesh.comm, x) + largest(mesh.comm, -x) for x in corners.T)
