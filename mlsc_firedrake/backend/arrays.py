"""The numbers in Functions, Constants and meshes, as NumPy arrays. The arrays are views, not copies."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from mlsc_firedrake.core.numerics import Array

from .types import Datum, Mesh, Space, Vector


def parts_of(datum: Datum | Vector) -> list[Datum | Vector]:
    """List the Functions on the parts of a mixed space. Anything else is its own only part."""
    return [datum] if isinstance(datum, fd.Constant) else list(datum.subfunctions)


def read(datum: Datum | Vector, *, halos: bool = False) -> Array:
    """Return the read-only values of something with one part, a row for each node."""
    return datum.dat.data_ro_with_halos if halos else datum.dat.data_ro


def overwrite(datum: Datum | Vector, *, halos: bool = False) -> Array:
    """Return the same to write into, without bringing the halo up to date first."""
    return datum.dat.data_wo_with_halos if halos else datum.dat.data_wo


def modify(datum: Datum | Vector, *, halos: bool = False) -> Array:
    """Return the same to read and to write."""
    return datum.dat.data_with_halos if halos else datum.dat.data


def read_parts(datum: Datum | Vector, *, halos: bool = False) -> list[Array]:
    """Return the read-only values of each part."""
    return [read(part, halos=halos) for part in parts_of(datum)]


def dof_numbers(space: Space) -> tuple[fd.Function, Array]:
    """Return each dof's number in PETSc's global ordering as a Function, and the numbers that this rank owns."""
    numbers = fd.Function(space)
    with numbers.dat.vec_wo as vector:
        owned = np.arange(*vector.getOwnershipRange(), dtype=fd.PETSc.IntType)
        vector.array_w = owned
    return numbers, owned


def petsc_entries(function: fd.Function) -> Array:
    """Copy the entries that this rank owns in PETSc's vector, where a Real part lies on one rank alone."""
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def euclidean_norm(vector: Vector) -> float:
    """Return the norm of its entries over all parts and ranks."""
    return float(np.linalg.norm([part.dat.norm for part in parts_of(vector)]))


def cell_count(mesh: Mesh) -> int:
    """Count the cells that this rank owns."""
    return int(mesh.cell_set.size)


def cell_nodes(space: Space, *, halos: bool = False) -> Array:
    """Return the nodes of each cell, a row for each."""
    nodes = space.cell_node_list
    return nodes if halos else nodes[: cell_count(space.mesh())]


def layered_cell_nodes(space: Space) -> Array:
    """Return the nodes of each owned cell, and on an extruded mesh those of one layer after the other."""
    nodes = cell_nodes(space)
    mesh = space.mesh().unique()
    if not mesh.extruded or mesh.variable_layers or mesh.extruded_periodic:
        return nodes
    return np.vstack([nodes + layer * space.offset for layer in range(mesh.layers - 1)])


def marked_cells(mesh: Mesh, marker: int | str) -> Array:
    """Return the mask of the owned cells that bear a marker."""
    return np.isin(np.arange(cell_count(mesh)), mesh.cell_subset(marker).indices)


def node_count(space: Space, *, halos: bool = False) -> int:
    """Count this rank's nodes of a space with one part."""
    return int(space.node_set.total_size if halos else space.node_set.size)
