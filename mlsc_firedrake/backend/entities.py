"""The arrays that a compiled loop runs over: a mesh's cells or facets, their nodes, and the values there."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.core.numerics import Array

from .release import IS_SUPPORTED
from .types import Datum, Mesh, Space, Vector

if IS_SUPPORTED:
    from firedrake.assemble import get_assembler
    from pyop2 import op2


def owned_entities(mesh: Mesh, kind: str, subdomain: int | str, markers: Sequence[int]) -> Array:
    """Number this rank's entities of a subdomain. The one called "otherwise" leaves these markers out."""
    entities = mesh.measure_set(kind, subdomain, {kind: tuple(markers)} if markers else None)
    if isinstance(entities, op2.Subset):
        return entities.owned_indices
    return np.arange(entities.size, dtype=fd.PETSc.IntType)


def cells_of(mesh: Mesh, kind: str) -> Array:
    """Return the one or two cells of each owned entity, a row for each."""
    if kind == "cell":
        return np.arange(mesh.cell_set.size)[:, None]
    facets = getattr(mesh, f"{kind}s")
    sides = 2 if kind == "interior_facet" else 1
    return facets.facet_cell.reshape(-1, sides)[: facets.set.size]


def facets_of_owned_cells(mesh: Mesh, kind: str, subdomains: Sequence[int | str]) -> tuple[Array, Array]:
    """Return each of this rank's cells that has a facet of these subdomains, and that facet's number in it."""
    sets = [mesh.measure_set(kind, subdomain) for subdomain in subdomains]
    numbers = [own.indices if isinstance(own, op2.Subset) else np.arange(own.total_size) for own in sets]
    chosen = np.unique(np.concatenate(numbers))
    facets = getattr(mesh, f"{kind}s")
    sides = 2 if kind == "interior_facet" else 1
    cells = facets.facet_cell.reshape(-1, sides)[chosen].ravel()
    places = facets.local_facet_dat.data_ro_with_halos.reshape(-1, sides)[chosen].ravel()
    is_owned = (cells >= 0) & (cells < mesh.cell_set.size)
    return cells[is_owned], places[is_owned].astype(int)


def entity_nodes(space: Space, kind: str) -> Array:
    """Return the nodes of the cells of each owned entity, a row for each. A Real space has one on each side."""
    mesh = space.mesh().unique()
    if space.ufl_element().family() == "Real":
        return np.zeros(cells_of(mesh, kind).shape, dtype=fd.PETSc.IntType)
    nodes = space.cell_node_list
    if kind == "cell":
        return nodes[: mesh.cell_set.size]
    cells = cells_of(mesh, kind)
    return nodes[cells].reshape(len(cells), cells.shape[1] * nodes.shape[1])


def entity_integers(mesh: Mesh, kind: str, source: str) -> Array:
    """Return what chooses among a kernel's tables, with a row for each owned entity and a column for each side."""
    cells = cells_of(mesh, kind)
    if source == "cell orientations":
        return mesh.cell_orientations().dat.data_ro_with_halos[cells]
    facets = getattr(mesh, f"{kind}s")
    table = facets.local_facet_dat if source == "facet numbers" else facets.local_facet_orientation_dat
    return table._data.reshape(-1, cells.shape[1])[: len(cells)]


def own_array(datum: Datum | Vector) -> Array:
    """Return the very array of something with one part, with its halo. It stays in place, and is writable."""
    return datum.dat._data


def is_real(datum: Datum) -> bool:
    """Tell whether it holds floating-point numbers, as all but a Function of integers do."""
    return bool(datum.dat.dtype == np.float64)


def halo_update(function: fd.Function) -> Callable[[], object]:
    """Return a collective function that brings the halo up to date, if it is not."""
    dat = function.dat
    return lambda: dat.data_ro_with_halos


def mark_changed(vector: Vector) -> None:
    """Tell Firedrake that the owned entries of its own array have changed."""
    dat = vector.dat
    dat.increment_dat_version()
    dat.halo_valid = False


def sum_over_ranks(vector: Vector) -> None:
    """Add what each rank has in its halo, or in its copy of a Real part, to the entries of the rank that owns them."""
    dat = vector.dat
    if isinstance(dat, op2.Global):
        dat._data[...] = vector.comm.allreduce(dat._data)
        return
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)


def empty_matrix(form: ufl.Form) -> fd.Matrix:
    return get_assembler(form, mat_type="aij").allocate()


def ranks_of(thing: Any) -> int:
    """Count the ranks of a mesh, Function or Dat. It is 0 while that is being made, and for anything else."""
    if isinstance(thing, (fd.Function, fd.MeshGeometry)):
        thing = vars(thing).get("topology") or vars(thing).get("_data")
    elif not (IS_SUPPORTED and isinstance(thing, op2.Dat)):
        return 0
    try:
        return thing.comm.size
    except AttributeError:
        return 0
