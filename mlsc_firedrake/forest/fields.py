"""Whole solutions as plain arrays, and exact arithmetic on their common refinement."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import roots_jacobi

from mlsc_firedrake.core.numerics import Array

from .simplices import child_vertices, collapse, cut_vertex

BLOCK = 2_000_000  # nodal values that are prolonged at a time


class Lattice:
    """Lagrange polynomials on the equally spaced nodes of a simplex, in barycentric coordinates."""

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension = dimension
        self.powers = np.array([p for p in itertools.product(range(degree + 1), repeat=dimension) if sum(p) <= degree])
        self.nodes = np.column_stack([degree - self.powers.sum(axis=1), self.powers]) / degree
        self._inverse = np.linalg.inv(self._monomials(self.nodes, self.powers))
        # children[k, side] takes a cell's nodal values to those of that child of a cut at vertex k.
        corners = np.eye(dimension + 1)
        self.children = {
            (k, side): self.basis(self.nodes @ np.vstack([corners, (corners[0] + corners[k]) / 2])[vertices])
            for k in range(1, dimension + 1)
            for side, vertices in enumerate(child_vertices(dimension)[k])
        }
        points, weights = _gauss(dimension, degree + 1)
        root = np.sqrt(weights)[:, None]
        self.mass: Array = np.linalg.qr(root * self.basis(points))[1]
        # The derivatives, in an orthonormal basis of the polynomials of one degree less.
        lower = np.linalg.qr(root * self._monomials(points, self.powers[self.powers.sum(axis=1) < degree]))[0]
        unit = np.eye(dimension, dtype=int)
        slopes = (
            self.powers[:, i] * self._monomials(points, np.maximum(self.powers - unit[i], 0)) for i in range(dimension)
        )
        self.gradient = np.array([lower.T @ (root * slope) @ self._inverse for slope in slopes])

    @staticmethod
    def _monomials(points: Array, powers: Array) -> Array:
        return np.prod((points[:, None, 1:] - 1 / points.shape[1]) ** powers, axis=-1)

    def basis(self, points: Array) -> Array:
        """From nodal values to values at ``points``."""
        return self._monomials(points, self.powers) @ self._inverse


lattice = cache(Lattice)


def _gauss(dimension: int, count: int) -> tuple[Array, Array]:
    """A collapsed Gauss rule: barycentric points, and weights that sum to the reference volume."""
    rules = (roots_jacobi(count, power, 0) for power in range(dimension))
    points, weights = collapse(((x + 1) / 2, w / 2 ** (power + 1)) for power, (x, w) in enumerate(rules))
    return np.column_stack([1 - points.sum(axis=1), points]), weights


@dataclass(frozen=True, eq=False)
class PiecewiseField:
    """A polynomial on each cell of a bisected mesh of the nominal domain.

    ``key``, ``depth`` and ``bits`` are those of ``Simplices``; ``values`` has shape (cells, components, nodes).
    """

    key: Array
    depth: Array
    corners: Array
    values: Array
    bits: int
    degree: int

    @property
    def lattice(self) -> Lattice:
        return lattice(self.corners.shape[1] - 1, self.degree)

    def __mul__(self, factor: float) -> PiecewiseField:
        return replace(self, values=self.values * factor)

    def cell_norms(self) -> Array:
        """The H1 norm on each cell."""
        return np.linalg.norm(_isometry(self.lattice, self.corners, self.values[None])[0], axis=-1)

    def norm(self) -> float:
        return float(np.linalg.norm(self.cell_norms()))

    def distance(self, other: PiecewiseField) -> float:
        return math.sqrt(sum(np.sum((block[0] - block[1]) ** 2) for block in self.columns([self, other])))

    @staticmethod
    def columns(fields: Sequence[PiecewiseField]) -> Iterator[Array]:
        """Blocks of shape (fields, columns), in coordinates where the H1 norm is the Euclidean one."""
        key, depth, corners = overlay(fields)
        size = max(16, BLOCK // (len(fields) * fields[0].values[0].size))
        for start in range(0, len(key), size):
            part = slice(start, start + size)
            values = prolong(fields, key[part], depth[part])
            yield _isometry(fields[0].lattice, corners[part], values).reshape(len(fields), -1)


def overlay(fields: Sequence[PiecewiseField]) -> tuple[Array, Array, Array]:
    """The keys, depths and corners of the coarsest mesh that refines the meshes of all these fields."""
    distinct = {(len(f.key), hash(f.key.tobytes())): f for f in fields}.values()
    key, depth = np.concatenate([f.key for f in distinct]), np.concatenate([f.depth for f in distinct])
    order = np.lexsort((depth, key))
    deepest = order[np.append(np.diff(key[order]) != 0, True)]
    return key[deepest], depth[deepest], np.concatenate([f.corners for f in distinct])[deepest]


def prolong(fields: Sequence[PiecewiseField], key: Array, depth: Array) -> Array:
    """The fields' nodal values on cells of a finer mesh, shape (fields, cells, components, nodes). No loss."""
    rows = [np.searchsorted(f.key, key, side="right") - 1 for f in fields]
    values = np.concatenate([f.values[row] for f, row in zip(fields, rows, strict=True)])
    reached = np.concatenate([f.depth[row] for f, row in zip(fields, rows, strict=True)]).astype(np.int64)
    keys, depths, nodes = np.tile(key, len(fields)), np.tile(depth, len(fields)), fields[0].lattice
    behind = np.flatnonzero(reached < depths)
    while len(behind):
        cut = cut_vertex(reached[behind], nodes.dimension)
        reached[behind] += 1
        side = keys[behind] >> (fields[0].bits - reached[behind]) & 1
        for (k, s), matrix in nodes.children.items():
            chosen = behind[(cut == k) & (side == s)]
            values[chosen] = (values[chosen].reshape(-1, len(matrix)) @ matrix.T).reshape(-1, *values.shape[1:])
        behind = behind[reached[behind] < depths[behind]]
    return values.reshape(len(fields), len(key), *values.shape[1:])


def _isometry(nodes: Lattice, corners: Array, values: Array) -> Array:
    """From nodal values (fields, cells, components, nodes) to H1-orthonormal coordinates (fields, cells, columns)."""
    edges = corners[:, 1:] - corners[:, :1]
    metric = np.linalg.cholesky(edges @ edges.transpose(0, 2, 1))
    root = np.sqrt(np.prod(np.diagonal(metric, axis1=1, axis2=2), axis=1))[:, None, None]
    slopes = np.einsum("cij,jmn->cimn", np.linalg.inv(metric), nodes.gradient).reshape(
        len(corners), -1, len(nodes.mass)
    )
    maps = root * np.concatenate([np.broadcast_to(nodes.mass, (len(corners), *nodes.mass.shape)), slopes], axis=1)
    by_cell = values.transpose(1, 0, 2, 3).reshape(len(corners), -1, len(nodes.mass))
    return (by_cell @ maps.transpose(0, 2, 1)).reshape(len(corners), len(values), -1).transpose(1, 0, 2)
