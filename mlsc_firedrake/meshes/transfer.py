"""Between Firedrake Functions on a bisected mesh and ``PiecewiseField``, without loss in either direction."""

from __future__ import annotations

from functools import cache

import numpy as np

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.elements import CellView, elements, tabulated
from mlsc_firedrake.backend.types import Element, Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forest.fields import PiecewiseField, lattice

from .nested import BisectedMesh, NestedMesh


def check_field_support(mesh: NestedMesh, space: Space) -> BisectedMesh:
    if not isinstance(mesh, BisectedMesh):
        raise InputError("solution fields need the common refinements of bisection; set refinement='bisection'")
    if any(element.family() not in ("Lagrange", "Discontinuous Lagrange") for element in elements(space)):
        raise InputError("solution fields are measured in H1, so every part of the space must be Lagrange")
    return mesh


@cache
def _to_lattice(element: Element, degree: int, order: tuple[int, ...]) -> Array:
    """From a cell's Firedrake values to its lattice values, if Firedrake's vertex j is the lattice's ``order[j]``."""
    dimension = len(order) - 1
    points = lattice(dimension, degree).nodes[:, order[1:]]
    return tabulated(element, points)


class Transfer:
    """For one function space on one bisected mesh."""

    def __init__(self, mesh: NestedMesh, space: Space) -> None:
        self.simplices = check_field_support(mesh, space).simplices
        self.space, self.cells = space, CellView(space, mesh.cell_count())
        self.degree = max(element.degree() for element in elements(space))
        vertices = dmplex.plex_points(mesh.mesh)[:, : mesh.dimension + 1] - mesh.cell_count()
        orders = np.argmax(vertices[:, :, None] == self.simplices.cells[:, None, :], axis=2)
        distinct, which = np.unique(orders, axis=0, return_inverse=True)
        self.groups = {tuple(order.tolist()): np.flatnonzero(which == n) for n, order in enumerate(distinct)}

    def field(self, parts: dict[int, Array]) -> PiecewiseField:
        simplices, nodes = self.simplices, len(lattice(self.simplices.dimension, self.degree).nodes)
        pieces = []
        for element, part in zip(elements(self.space), parts.values(), strict=True):
            piece = np.empty((len(part), part.shape[2], nodes))
            for order, rows in self.groups.items():
                piece[rows] = np.tensordot(part[rows], _to_lattice(element, self.degree, order), (1, 1))
            pieces.append(piece)
        corners = simplices.vertices[simplices.cells]
        return PiecewiseField(simplices.key, simplices.depth, corners, np.hstack(pieces), simplices.bits, self.degree)

    def vector(self, values: Array, degree: int) -> Array:
        """The degrees of freedom, flat, of lattice values of this ``degree`` that lie in the space."""
        pieces, first = [], 0
        for i, part in enumerate(self.space):
            piece = np.empty((part.node_set.size, part.block_size))
            for order, rows in self.groups.items():
                matrix = _from_lattice(part.ufl_element(), degree, order)
                piece[self.cells.maps[i][rows]] = (values[rows, first : first + part.block_size] @ matrix.T).transpose(
                    0, 2, 1
                )
            pieces.append(piece.ravel())
            first += part.block_size
        return np.concatenate(pieces)


@cache
def _from_lattice(element: Element, degree: int, order: tuple[int, ...]) -> Array:
    return np.linalg.pinv(_to_lattice(element, degree, order))
