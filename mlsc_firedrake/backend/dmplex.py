"""What Firedrake keeps private of meshes: their DMPlex, markers, orientations and parents."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from petsctools import get_external_packages

from mlsc_firedrake.core.numerics import Array

from .parloops import IS_SUPPORTED
from .types import Comm, Mesh

if IS_SUPPORTED:
    from firedrake.cython import mgimpl

CELL_LABEL = "Cell Sets"
FACET_LABEL = "Face Sets"
EVERYWHERE = 1_000_000_007  # a marker that no user has
_meshes = sys.modules["firedrake.mesh"]


def plex_from_arrays(dimension: int, cells: Array, vertices: Array, comm: Comm) -> PETSc.DMPlex:
    """A DMPlex whose first points are the cells in order, followed by the vertices in order."""
    return _meshes.plex_from_cell_list(dimension, cells, vertices, comm)


def separate_cells(like: Mesh, count: int, marked: bool) -> Mesh:
    """Cells that share no vertex, spread evenly over the ranks. If ``marked``, all bear all markers of ``like``."""
    dimension, corners = like.topological_dimension, like.ufl_cell().num_vertices
    vertices = np.random.default_rng(0).random((count * corners, like.geometric_dimension))
    plex = _meshes.plex_from_cell_list(dimension, np.arange(count * corners).reshape(count, -1), vertices, like.comm)
    for height, name in enumerate((CELL_LABEL, FACET_LABEL) if marked else ()):
        for marker in sorted(set(like.comm.allreduce(list(strata(like, name))))):
            label(plex, name, marker, np.arange(*plex.getHeightStratum(height)))
    spread = {"partitioner_type": "simple", "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    return fd.Mesh(plex, dim=vertices.shape[1], reorder=False, distribution_parameters=spread, comm=like.comm)


def label(plex: PETSc.DMPlex, name: str, marker: int, points: ArrayLike) -> None:
    plex.createLabel(name)
    members = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(marker, members)


def strata(mesh: Mesh, name: str) -> dict[int, Array]:
    """This rank's DMPlex points of each marker under that label."""
    plex = mesh.topology_dm
    markers = sorted(plex.getLabelIdIS(name).indices.tolist()) if plex.hasLabel(name) else []
    return {marker: plex.getStratumIS(name, marker).indices for marker in markers if plex.getStratumSize(name, marker)}


def markers(mesh: Mesh) -> Iterator[Any]:
    """All that there is to know of them, for a digest."""
    yield plex_points(mesh)
    for name in (CELL_LABEL, FACET_LABEL):
        for marker, points in strata(mesh, name).items():
            yield from (name, marker, points)


def overlapping(mesh: Mesh) -> set[str]:
    """The types of integral over entities of which some bear two markers."""
    plex, found = mesh.topology_dm, set()
    for name in (CELL_LABEL, FACET_LABEL):
        marked = [points for marker, points in strata(mesh, name).items() if marker != EVERYWHERE]
        points, counts = np.unique(np.concatenate([np.zeros(0, dtype=int), *marked]), return_counts=True)
        if name == CELL_LABEL and np.any(counts > 1):
            found.add("cell")
        elif np.any(counts > 1):
            outer = np.isin(points[counts > 1], _outer_facets(plex))
            found |= {"exterior_facet" if is_outer else "interior_facet" for is_outer in np.unique(outer)}
    return set().union(*mesh.comm.allgather(found))


def mark_everywhere(mesh: Mesh) -> None:
    """Give all cells and all facets of the boundary the marker ``EVERYWHERE``."""
    plex = mesh.topology_dm
    label(plex, CELL_LABEL, EVERYWHERE, np.arange(*plex.getHeightStratum(0)))
    label(plex, FACET_LABEL, EVERYWHERE, _outer_facets(plex))
    vars(mesh.topology).pop("exterior_facets", None)  # which keeps a list of the markers


def _outer_facets(plex: PETSc.DMPlex) -> Array:
    return (
        plex.getStratumIS("exterior_facets", 1).indices
        if plex.getStratumSize("exterior_facets", 1)
        else np.zeros(0, dtype=int)
    )


def facet_count(mesh: Mesh, kind: str, marker: int) -> int:
    return int(mesh.measure_set(kind, marker).size)


def as_made(mesh: Mesh) -> Mesh:
    """The same cells with the coordinates that they were made with, whatever has been done to the mesh's own."""
    return _meshes.make_mesh_from_mesh_topology(mesh.topology, "as made")


def leave_hierarchy(mesh: Mesh) -> None:
    vars(mesh.topology).pop("__level_info__", None)
    for name in [name for name in mesh._shared_data_cache if name.startswith("hierarchy")]:
        del mesh._shared_data_cache[name]


def base_of(extruded: Mesh) -> Mesh:
    return extruded._base_mesh


def is_part_of(part: Mesh, mesh: Mesh) -> bool:
    """Is it that mesh, or a ``Submesh`` of it?"""
    return part is mesh or (part.topology is not mesh.topology and mesh.topology in part.topology.submesh_ancestors)


def has_radius(mesh: Mesh) -> bool:
    """Firedrake's spheres and circles have."""
    return "_radius" in vars(mesh)


def orientations(mesh: Mesh) -> Array | None:
    """For each owned cell of a surface, whether ``init_cell_orientations`` has turned its normal over."""
    return mesh._cell_orientations.dat.data_ro.copy() if "_cell_orientations" in vars(mesh) else None


def reference_normals(mesh: Mesh) -> Array:
    """Of a straight surface's owned cells, before any is turned over; for a curve, its tangents."""
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    edges = corners[:, 1:] - corners[:, :1]
    return np.cross(edges[:, 0], edges[:, 1]) if mesh.topological_dimension == 2 else edges[:, 0]


def orient(mesh: Mesh, flipped: Array) -> None:
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), dtype=np.int32)
    function.dat.data_wo[:] = flipped
    mesh._cell_orientations = function.topological


def plex_points(mesh: Mesh) -> Array:
    """For each local cell, the DMPlex points of its vertices, edges, faces and itself, in reference order."""
    return mesh.cell_closure


def parent_cells(coarse: Mesh, fine: Mesh) -> Array:
    """For each owned cell of a mesh made by ``refine_marked_elements``, its cell of the mesh before."""
    _, parents = mgimpl.coarse_to_fine_cells(coarse, fine, fine._adaptive_fine_to_coarse_points)
    return parents[: fine.cell_set.size, 0]


def repartitioned(mesh: Mesh) -> Mesh:
    """A copy whose cells are spread evenly over the ranks."""
    plex = mesh.topology_dm.clone()
    for name in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.removeLabel(name)
    partitioner = plex.getPartitioner()
    partitioner.setType(next((name for name in ("parmetis", "ptscotch") if name in get_external_packages()), "simple"))
    plex.distribute(overlap=0)
    return fd.Mesh(plex, dim=mesh.geometric_dimension, distribution_parameters={"partition": False}, comm=mesh.comm)


def forget_parent(mesh: Mesh) -> None:
    """Let the meshes that this one was refined from be freed."""
    mesh._adaptive_parent = None


def copy_coordinates_to_plex(mesh: Mesh) -> None:
    """Firedrake refines the DMPlex's coordinates, which miss any change made to ``mesh.coordinates``."""
    plex, corners = mesh.topology_dm, mesh.ufl_cell().num_vertices
    vertices = plex_points(mesh)[:, :corners] - plex.getDepthStratum(0)[0]
    local = plex.getCoordinatesLocal()
    values = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    local.array.reshape(-1, mesh.geometric_dimension)[vertices] = values[
        mesh.coordinates.cell_node_map().values_with_halo
    ]
    plex.setCoordinatesLocal(local)
