"""Lagrange polynomials on the reference simplex."""

from __future__ import annotations

import itertools

import numpy as np
from scipy.special import roots_jacobi

from mlsc_firedrake.core.numerics import Array

from .simplices import child_vertices, collapse


class Lattice:
    """The Lagrange polynomials on the equally spaced nodes of a simplex. Points are in barycentric coordinates.

    Attributes:
        powers: The exponents of the monomials that span these polynomials, with a row for each.
        nodes: The nodes, with a row for each.
        children: In entry [k, side], the matrix from a cell's nodal values to those of that child of a cut at k.
        mass: The matrix R from nodal values u to L2-orthonormal coordinates, so that |R u|^2 is the integral of u^2.
        gradient: For each direction, the same matrix for the derivative of u.
    """

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension = dimension
        candidates = itertools.product(range(degree + 1), repeat=dimension)
        self.powers = np.array([powers for powers in candidates if sum(powers) <= degree])
        degrees = self.powers.sum(axis=1)
        self.nodes = np.column_stack([degree - degrees, self.powers]) / degree
        self._to_monomials = np.linalg.inv(_monomials(self.nodes, self.powers))
        self.children = {(k, side): self._to_child(k, side) for k in range(1, dimension + 1) for side in (0, 1)}
        points, weights = _gauss(dimension, degree + 1)
        roots = np.sqrt(weights)[:, None]
        _, self.mass = np.linalg.qr(roots * self.basis(points))
        # A derivative needs only an orthonormal basis of the polynomials of one degree less.
        lower_monomials = _monomials(points, self.powers[degrees < degree])
        orthonormal, _ = np.linalg.qr(roots * lower_monomials)
        slopes = [roots * self._slopes(points, axis) for axis in range(dimension)]
        self.gradient = orthonormal.T @ slopes @ self._to_monomials

    def basis(self, points: Array) -> Array:
        """Return the matrix from nodal values to values at the points."""
        return _monomials(points, self.powers) @ self._to_monomials

    def _to_child(self, k: int, side: int) -> Array:
        """Return the matrix from nodal values to those on one child of a cut between the vertices 0 and k."""
        corners = np.eye(self.dimension + 1)
        midpoint = (corners[0] + corners[k]) / 2
        vertices = child_vertices(self.dimension)[k, side]
        child = np.vstack([corners, midpoint])[vertices]
        return self.basis(self.nodes @ child)

    def _slopes(self, points: Array, axis: int) -> Array:
        """Return the derivatives of the monomials along one axis."""
        lowered = self.powers.copy()
        lowered[:, axis] -= 1
        return self.powers[:, axis] * _monomials(points, lowered.clip(0))


def _monomials(points: Array, powers: Array) -> Array:
    """Return a row for each point and a column for each monomial. They are centred, for the sake of conditioning."""
    centred = points[:, None, 1:] - 1 / points.shape[1]
    return np.prod(centred**powers, axis=-1)


def _gauss(dimension: int, count: int) -> tuple[Array, Array]:
    """Return a collapsed Gauss-Jacobi rule: barycentric points, and weights that sum to the reference volume."""
    rules = []
    for power in range(dimension):
        nodes, weights = roots_jacobi(count, power, 0)
        rules.append(((nodes + 1) / 2, weights / 2 ** (power + 1)))
    points, weights = collapse(rules)
    return np.column_stack([1 - points.sum(axis=1), points]), weights
