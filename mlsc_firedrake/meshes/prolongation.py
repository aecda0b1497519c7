"""From a mesh to its refinement, without loss."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.elements import NODAL, cell_values, pulled_back, reference_points, tabulated
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, unique_rows

from .nested import NestedMesh

Snapshot = list[tuple[object, Array]]  # for each part of a Function: its element, and its values by cell


def can_prolong(space: Space) -> bool:
    return all(part.ufl_element().family() in (*NODAL, "Real") for part in space)


def snapshot(function: fd.Function) -> Snapshot:
    """Plain arrays, which do not keep the mesh alive."""
    parts = function.subfunctions
    return [(f.ufl_element(), cell_values(f) if f.cell_node_map() else f.dat.data_ro.copy()) for f in parts]


class Prolongation:
    """To ``fine``, which is ``coarse`` or was refined from it. The two Functions may differ in degree."""

    def __init__(self, coarse: NestedMesh, fine: NestedMesh) -> None:
        self.element = fine.mesh.coordinates.ufl_element()
        self.parents = np.arange(len(fine.roots)) if fine is coarse else fine.parents
        corners, outer = cell_values(fine.mesh.coordinates), cell_values(coarse.mesh.coordinates)[self.parents]
        local, changed = (
            np.tile(reference_points(self.element), (len(corners), 1, 1)),
            np.any(corners != outer, axis=(1, 2)),
        )
        for n in range(corners.shape[1]):
            local[changed, n] = pulled_back(self.element, outer[changed], corners[changed, n])
        # Children lie in their parents in few ways, at exact binary fractions.
        places, self.which = unique_rows(np.round(local.reshape(len(local), -1) * 2**30) / 2**30)
        self.places = places.reshape(-1, *local.shape[1:])

    def __call__(self, source: Snapshot, target: fd.Function) -> fd.Function:
        for (element, values), part in zip(source, target.subfunctions, strict=True):
            if not part.cell_node_map():
                part.dat.data[...] = values
                continue
            nodes, owned = part.cell_node_map().values, part.node_set.size
            points = tabulated(self.element, reference_points(part.ufl_element())) @ self.places
            tables = tabulated(element, points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
            for n, table in enumerate(tables):
                cells = np.flatnonzero(self.which == n)
                own = nodes[cells] < owned
                part.dat.data_wo.reshape(owned, -1)[nodes[cells][own]] = (table @ values[self.parents[cells]])[own]
        return target
