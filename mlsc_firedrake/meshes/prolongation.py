"""Carries a Function from a mesh to its refinement, without loss."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.arrays import modify, read
from mlsc_firedrake.backend.elements import (
    NODAL,
    cell_values,
    elements,
    function_cell_nodes,
    pulled_back,
    reference_points,
    set_cell_values,
    tabulated,
    tabulated_on_cells,
)
from mlsc_firedrake.backend.types import Element, Space
from mlsc_firedrake.core.numerics import Array, unique_rows

from .nested import NestedMesh

Snapshot = list[tuple[Element, Array]]  # for each part of a Function: its element, and its values by cell
PLACEMENT_GRID = 2**30  # children lie in their parents at binary fractions, so rounding to this grid makes them exact


def can_prolong(space: Space) -> bool:
    """Tell whether every part of the space is nodal or Real."""
    return all(element.family() in (*NODAL, "Real") for element in elements(space))


def snapshot(function: fd.Function) -> Snapshot:
    """Copy a Function into plain arrays, which do not keep its mesh alive."""
    parts = []
    for part in function.subfunctions:
        element = part.ufl_element()
        values = read(part).copy() if element.family() == "Real" else cell_values(part)
        parts.append((element, values))
    return parts


class Prolongation:
    """Carries Functions to ``fine``, which is ``coarse`` or was refined from it. The two may differ in degree.

    Children lie in their parents in few ways. Each of these ``placements`` is the reference coordinates of a child's
    corners in its parent, and all children with one placement share a matrix.
    """

    def __init__(self, coarse: NestedMesh, fine: NestedMesh) -> None:
        self.element = fine.mesh.coordinates.ufl_element()
        corners = cell_values(fine.mesh.coordinates)
        count, corner_count, _ = corners.shape
        self.parents = np.arange(count) if fine is coarse else fine.parents
        parent_corners = cell_values(coarse.mesh.coordinates)[self.parents]
        is_cut = np.any(corners != parent_corners, axis=(1, 2))
        local = np.tile(reference_points(self.element), (count, 1, 1))
        for n in range(corner_count):
            local[is_cut, n] = pulled_back(self.element, parent_corners[is_cut], corners[is_cut, n])
        exact = np.round(local * PLACEMENT_GRID) / PLACEMENT_GRID
        placements, self.placement_of = unique_rows(exact.reshape(count, -1))
        self.placements = placements.reshape(-1, corner_count, fine.dimension)
        self._tables: dict[tuple[Element, Element], Array] = {}

    def __call__(self, source: Snapshot, target: fd.Function) -> fd.Function:
        """Interpolate a snapshot from the coarse mesh into ``target``, and return that."""
        for (element, values), part in zip(source, target.subfunctions, strict=True):
            if element.family() == "Real":
                modify(part)[...] = values
            else:
                self._interpolate(element, values, part)
        return target

    def _interpolate(self, source: Element, values: Array, target: fd.Function) -> None:
        """Evaluate the polynomial on each parent at the nodes of its children."""
        nodes = function_cell_nodes(target)
        pair = source, target.ufl_element()
        if pair not in self._tables:
            corner_weights = tabulated(self.element, reference_points(target.ufl_element()))
            self._tables[pair] = tabulated_on_cells(source, corner_weights @ self.placements)
        for n, table in enumerate(self._tables[pair]):
            cells = np.flatnonzero(self.placement_of == n)
            set_cell_values(target, table @ values[self.parents[cells]], nodes[cells])
