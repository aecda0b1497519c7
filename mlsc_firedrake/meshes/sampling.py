"""Probes a whole mesh, and spares what it can: a point costs about as much as a dof of a solve."""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.backend.elements import cell_values, reference_points, tabulated
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.numerics import Array, on_any_rank, spanned_volumes
from mlsc_firedrake.forms.quadrature import even_points

from .probe import Probe

PROBE_POINTS = 30_000  # over the domain: data are looked at no less densely than this
GLANCE_POINTS = 3  # inside a small cell, beside its corners, that show whether the data are constant there
MAX_CACHE_BYTES = 300e6


def reference_corners(mesh: Mesh) -> Array:
    return reference_points(mesh.coordinates.ufl_element().reconstruct(degree=1))


def positions(mesh: Mesh, xi: Array) -> Array:
    """Map the same reference points into each owned cell."""
    return tabulated(mesh.coordinates.ufl_element(), xi) @ cell_values(mesh.coordinates)


def corners_of(mesh: Mesh) -> Array:
    return positions(mesh, reference_corners(mesh))


def sample_cells(
    probe: Probe, mesh: Mesh, xi: Array, y: Array, cells: Array | slice = slice(None), *, contrary: bool = False
) -> list[Array]:
    """Return the true values of the forms' Functions at the same reference points in each of these cells."""
    return probe(positions(mesh, xi)[cells], corners_of(mesh)[cells], xi, y, contrary=contrary)


class DataSampler:
    """If it ``remembers``, the data must be the same for every y; a cell that has come by is then not probed again."""

    def __init__(self, probe: Probe, *, remembers: bool) -> None:
        self.probe = probe
        self.remembers = remembers
        self._cache: dict[bytes, dict[bytes, Array]] = {}  # by the reference points, and by a cell's corners
        self._bytes = 0
        self._shapes: list[tuple[int, ...]] = []  # of the Functions' values

    def __call__(self, mesh: Mesh, xi: Array, y: Array) -> list[Array]:
        """Return each Function's true values, with shape (cells, points, ...)."""
        cell = mesh.ufl_cell()
        corners = corners_of(mesh)
        volumes = spanned_volumes(corners if cell.is_simplex else corners[:, [0, 1, 2, 4][: xi.shape[1] + 1]])
        glance = np.vstack([reference_corners(mesh) * 0.9999 + 2e-5, even_points(cell, GLANCE_POINTS)])
        is_small = volumes * PROBE_POINTS < 1.01 * len(glance) * mesh.comm.allreduce(volumes.sum())
        glimpsed = self._values(mesh, corners, glance, y, np.flatnonzero(is_small))
        is_constant = is_small.copy()
        is_constant[is_small] = np.all(glimpsed == glimpsed[:, :1], axis=(1, 2))
        varying = self._values(mesh, corners, xi, y, np.flatnonzero(~is_constant))
        width = varying.shape[2]
        values = np.empty((len(corners), len(xi), width))
        values[~is_constant] = varying
        values[is_constant] = glimpsed[is_constant[is_small], :1].reshape(-1, 1, width)
        ends = np.cumsum(list(map(math.prod, self._shapes)))
        parts = np.split(values, ends[:-1], axis=2)
        return [part.reshape(*part.shape[:2], *shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _values(self, mesh: Mesh, corners: Array, xi: Array, y: Array, cells: Array) -> Array:
        """Return an array of shape (cells, points, all components of all Functions)."""
        if self._bytes > MAX_CACHE_BYTES or not self.remembers:
            self._cache = {}
            self._bytes = 0
        cache = self._cache.setdefault(xi.tobytes(), {})
        keys = [corners[cell].tobytes() for cell in cells]
        new = [n for n, key in enumerate(keys) if key not in cache]
        if on_any_rank(mesh.comm, new):
            probed = sample_cells(self.probe, mesh, xi, y, cells[new])
            self._shapes = [values.shape[2:] for values in probed]
            rows = np.dstack([values.reshape(len(new), len(xi), math.prod(values.shape[2:])) for values in probed])
            cache.update(zip((keys[n] for n in new), rows, strict=True))
            self._bytes += rows.nbytes
        width = sum(map(math.prod, self._shapes))
        return np.array([cache[key] for key in keys]).reshape(len(keys), len(xi), width)
