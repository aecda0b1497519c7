"""Polynomials on the reference cell, with which a value at a point is written as an integral."""

from __future__ import annotations

import itertools
from functools import cache

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend.elements import tabulated
from mlsc_firedrake.backend.types import Element
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.quadrature import ordinary_rule


@cache
def broken_element(cell: ufl.Cell, degree: int) -> Element:
    """Return the discontinuous element of this degree."""
    if isinstance(cell, ufl.TensorProductCell):
        return fd.TensorProductElement(*(broken_element(factor, degree) for factor in cell.sub_cells))
    return fd.FiniteElement("DG" if cell.is_simplex else "DQ", cell, degree)


@cache
def inverse_mass(element: Element) -> Array:
    points, weights = ordinary_rule(element.cell, 2 * int(np.max(element.degree())))
    table = tabulated(element, points)
    return np.linalg.inv(table.T @ (weights[:, None] * table))


def representer(element: Element, xi: Array) -> Array:
    """Return for each point the polynomial whose integral against any other is that one's value there."""
    inverse = inverse_mass(element)
    return tabulated(element, xi) @ inverse if len(xi) else inverse[:0]


def simplex_dimension(cell: ufl.Cell) -> int:
    """Count the first reference coordinates, which sum to at most 1. Each of the others is at most 1 by itself."""
    base = cell.sub_cells[0] if isinstance(cell, ufl.TensorProductCell) else cell
    return base.topological_dimension if base.is_simplex else 1


def lattice(dimension: int, simplex: int, divisions: int) -> Array:
    """Return the whole numbers from 0 to ``divisions`` on each axis, of which the first ``simplex`` sum to no more."""
    rows = np.array(list(itertools.product(range(divisions + 1), repeat=dimension)), dtype=int)
    return rows[rows[:, :simplex].sum(axis=1) <= divisions]


class Monomials:
    """The same polynomials as a ``broken_element``, in a basis that is quick to evaluate at any points.

    Attributes:
        of_nodal: The matrix from an element's nodal values to the coefficients.
        of_moments: The same from the integrals against its basis, on the reference cell.
        means: The mean of each monomial over that cell.
    """

    def __init__(self, cell: ufl.Cell, degree: int) -> None:
        self.degree = degree
        self.exponents = lattice(cell.topological_dimension, simplex_dimension(cell), degree)
        element = broken_element(cell, degree)
        points, weights = ordinary_rule(cell, 2 * degree)
        roots = np.sqrt(np.abs(weights))[:, None]
        table = roots * self.at(points)
        self.of_nodal = np.linalg.lstsq(table, roots * tabulated(element, points))[0]
        self.of_moments = self.of_nodal @ inverse_mass(element)
        self.means = np.average(self.at(points), axis=0, weights=weights)
        self._table = table
        self._projection = cache(self._projection_below)
        self._degrees = np.maximum(self.exponents[:, : simplex_dimension(cell)].sum(axis=1), self.exponents.max(axis=1))

    def tail(self, polynomials: Array, degree: int) -> Array:
        """Return what is left of rows of coefficients without their projection on the degrees below this one."""
        return polynomials - polynomials @ self._projection(degree).T

    def _projection_below(self, degree: int) -> Array:
        is_lower = self._degrees < degree
        projection = np.zeros((len(is_lower), len(is_lower)))
        projection[is_lower] = np.linalg.lstsq(self._table[:, is_lower], self._table)[0]
        return projection

    def at(self, xi: Array) -> Array:
        """Return the basis at reference points, along a last axis in place of their coordinates."""
        powers = np.empty((self.degree + 1, *xi.shape))
        powers[0] = 1
        powers[1] = 2 * xi - 1
        for k in range(2, self.degree + 1):
            np.multiply(powers[k - 1], powers[1], out=powers[k])
        products = powers[self.exponents[:, 0], ..., 0]
        for axis in range(1, xi.shape[-1]):
            products *= powers[self.exponents[:, axis], ..., axis]
        return np.moveaxis(products, 0, -1)


@cache
def monomials(cell: ufl.Cell, degree: int) -> Monomials:
    return Monomials(cell, degree)
