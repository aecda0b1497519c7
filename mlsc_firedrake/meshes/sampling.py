"""Probes a whole mesh, and spares what it can: a point costs about as much as a dof of a solve."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.backend.elements import cell_values, reference_points, tabulated
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.quadrature import even_points

from .probe import Probe

SCAN = 30_000  # points over the domain: data are looked at no less densely than this
GLANCE = 3  # points inside a small cell, beside its corners, that show whether the data are constant there
KEPT_BYTES = 300e6


def corners_of(mesh: Mesh) -> Array:
    element = mesh.coordinates.ufl_element()
    return tabulated(element, reference_corners(mesh)) @ cell_values(mesh.coordinates)


def reference_corners(mesh: Mesh) -> Array:
    return reference_points(mesh.coordinates.ufl_element().reconstruct(degree=1))


def sample_cells(
    probe: Probe, mesh: Mesh, xi: Array, cells: Array | slice = slice(None), contrary: bool = False
) -> list[Array]:
    """The true values of the forms' Functions at the same reference points in each of these cells."""
    points = tabulated(mesh.coordinates.ufl_element(), xi) @ cell_values(mesh.coordinates)[cells]
    return probe(points, corners_of(mesh)[cells], xi, contrary)


class DataSampler:
    """If it ``remembers``, the data must be the same for every y; a cell that has come by is then not probed again."""

    def __init__(self, probe: Probe, remembers: bool) -> None:
        self.probe, self.remembers = probe, remembers
        self._known: dict[bytes, dict[bytes, Array]] = {}
        self._shapes: list[tuple[int, ...]] = []
        self._bytes = 0

    def __call__(self, mesh: Mesh, xi: Array) -> list[Array]:
        """For each Function, shape (cells, points, ...)."""
        corners, comm = corners_of(mesh), mesh.comm
        edges = (
            corners[:, [1, 2, 4][: xi.shape[1]] if not mesh.ufl_cell().is_simplex else slice(1, None)] - corners[:, :1]
        )
        volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
        glance = np.vstack([reference_corners(mesh) * 0.9999 + 2e-5, even_points(mesh.ufl_cell(), GLANCE)])
        is_small = volumes * SCAN < 1.01 * len(glance) * comm.allreduce(volumes.sum())
        seen = self._values(mesh, corners, glance, np.flatnonzero(is_small))
        is_flat = is_small.copy()
        is_flat[is_small] = np.all(seen == seen[:, :1], axis=(1, 2))
        rest = self._values(mesh, corners, xi, np.flatnonzero(~is_flat))
        values = np.empty((len(corners), len(xi), rest.shape[2]))
        values[~is_flat], values[is_flat] = rest, seen[is_flat[is_small], :1].reshape(-1, 1, rest.shape[2])
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes])
        parts = zip(np.split(values, ends[:-1], axis=2), self._shapes, strict=True)
        return [part.reshape(*part.shape[:2], *shape) for part, shape in parts]

    def _values(self, mesh: Mesh, corners: Array, xi: Array, cells: Array) -> Array:
        """Shape (cells, points, all components of all Functions)."""
        if self._bytes > KEPT_BYTES or not self.remembers:
            self._known, self._bytes = {}, 0
        known, keys = self._known.setdefault(xi.tobytes(), {}), [corners[cell].tobytes() for cell in cells]
        new = [n for n, key in enumerate(keys) if key not in known]
        if mesh.comm.allreduce(len(new)):
            found = sample_cells(self.probe, mesh, xi, cells[new])
            self._shapes = [part.shape[2:] for part in found]
            rows = np.concatenate(
                [part.reshape(len(new), len(xi), np.prod(part.shape[2:], dtype=int)) for part in found], axis=2
            )
            known.update(zip((keys[n] for n in new), rows, strict=True))
            self._bytes += rows.nbytes
        width = sum(np.prod(shape, dtype=int) for shape in self._shapes)
        return np.array([known[key] for key in keys]).reshape(len(keys), len(xi), width)
