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

from .arrays import cell_count, cell_nodes, overwrite, read
from .elements import cell_values
from .release import IS_SUPPORTED
from .types import Comm, Mesh

if IS_SUPPORTED:
    from firedrake.cython import mgimpl

CELL_LABEL = "Cell Sets"
FACET_LABEL = "Face Sets"
EVERYWHERE = 1_000_000_007  # a marker that no user has
NO_POINTS: Array = np.zeros(0, dtype=int)
_mesh_module = sys.modules["firedrake.mesh"]


def plex_from_arrays(dimension: int, cells: Array, vertices: Array, comm: Comm) -> PETSc.DMPlex:
    """Build a DMPlex whose first points are the cells in order, followed by the vertices in order."""
    return _mesh_module.plex_from_cell_list(dimension, cells, vertices, comm)


def separate_cells(like: Mesh, count: int, marked: bool) -> Mesh:
    """Build cells that share no vertex, spread evenly over the ranks.

    If ``marked``, every cell and facet bears all the markers that those of ``like`` have.
    """
    comm = like.comm
    vertex_count = count * like.ufl_cell().num_vertices
    vertices = np.random.default_rng(0).random((vertex_count, like.geometric_dimension))
    cells = np.arange(vertex_count).reshape(count, -1)
    plex = plex_from_arrays(like.topological_dimension, cells, vertices, comm)
    if marked:
        for height, name in enumerate((CELL_LABEL, FACET_LABEL)):
            for marker in all_markers(like, name):
                label(plex, name, marker, _points_at(plex, height))
    spread = {"partitioner_type": "simple", "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    return fd.Mesh(plex, dim=like.geometric_dimension, reorder=False, distribution_parameters=spread, comm=comm)


def _points_at(plex: PETSc.DMPlex, height: int) -> Array:
    """Return the cells for the height 0, and the facets for 1."""
    return np.arange(*plex.getHeightStratum(height))


def facet_points(plex: PETSc.DMPlex, vertices: Array) -> Array:
    """Find the facet with each row of vertices. All are given as DMPlex points."""
    if vertices.shape[1] == 1:
        return vertices[:, 0]
    return np.array([plex.getFullJoin(row)[0] for row in vertices], dtype=int)


def label(plex: PETSc.DMPlex, name: str, marker: int, points: ArrayLike) -> None:
    """Give a marker to these points and to no others, under the label of that name."""
    plex.createLabel(name)
    ordered = np.sort(points).astype(PETSc.IntType)
    members = PETSc.IS().createGeneral(ordered, comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(marker, members)


def strata(mesh: Mesh, name: str) -> dict[int, Array]:
    """Return this rank's DMPlex points of each marker under that label."""
    plex = mesh.topology_dm
    if not plex.hasLabel(name):
        return {}
    markers = sorted(plex.getLabelIdIS(name).indices.tolist())
    return {marker: plex.getStratumIS(name, marker).indices for marker in markers if plex.getStratumSize(name, marker)}


def all_markers(mesh: Mesh, name: str) -> list[int]:
    """List the markers that any rank has under that label."""
    local = list(strata(mesh, name))
    return sorted(set(mesh.comm.allreduce(local)))


def marked_cells(mesh: Mesh) -> dict[int, Array]:
    """Return for each of this rank's markers a mask over the owned cells."""
    cells = plex_points(mesh)[: cell_count(mesh), -1]
    return {marker: np.isin(cells, members) for marker, members in strata(mesh, CELL_LABEL).items()}


def markers(mesh: Mesh) -> Iterator[Any]:
    """Yield all that there is to know of the markers, for a digest."""
    yield plex_points(mesh)
    for name in (CELL_LABEL, FACET_LABEL):
        for marker, points in strata(mesh, name).items():
            yield from (name, marker, points)


def overlapping(mesh: Mesh) -> set[str]:
    """Return the types of integral over entities of which some bear two markers."""
    types = []
    if len(_marked_twice(mesh, CELL_LABEL)):
        types.append("cell")
    is_outer = np.isin(_marked_twice(mesh, FACET_LABEL), _outer_facets(mesh.topology_dm))
    if is_outer.any():
        types.append("exterior_facet")
    if not is_outer.all():
        types.append("interior_facet")
    return set(mesh.comm.allreduce(types))


def _marked_twice(mesh: Mesh, name: str) -> Array:
    """Return this rank's points that bear several of the user's markers under that label."""
    marked = strata(mesh, name)
    marked.pop(EVERYWHERE, None)
    points, counts = np.unique_counts(np.concatenate([NO_POINTS, *marked.values()]))
    return points[counts > 1]


def mark_everywhere(mesh: Mesh) -> None:
    """Give all cells and all facets of the boundary the marker ``EVERYWHERE``."""
    plex = mesh.topology_dm
    label(plex, CELL_LABEL, EVERYWHERE, _points_at(plex, height=0))
    label(plex, FACET_LABEL, EVERYWHERE, _outer_facets(plex))
    vars(mesh.topology).pop("exterior_facets", None)  # which keeps a list of the markers


def _outer_facets(plex: PETSc.DMPlex) -> Array:
    if not plex.getStratumSize("exterior_facets", 1):
        return NO_POINTS
    return plex.getStratumIS("exterior_facets", 1).indices


def facet_count(mesh: Mesh, kind: str, marker: int) -> int:
    """Count this rank's facets with a marker, of the kind "exterior_facet" or "interior_facet"."""
    return int(mesh.measure_set(kind, marker).size)


def as_made(mesh: Mesh) -> Mesh:
    """Return the same cells with the coordinates that they were made with, whatever has been done to the mesh's."""
    return _mesh_module.make_mesh_from_mesh_topology(mesh.topology, "as made")


def leave_hierarchy(mesh: Mesh) -> None:
    """Make a mesh forget the hierarchy that it is in, so that it can enter another."""
    vars(mesh.topology).pop("__level_info__", None)
    cache = mesh._shared_data_cache
    for name in list(cache):
        if name.startswith("hierarchy"):
            del cache[name]


def base_of(extruded: Mesh) -> Mesh:
    """Return the mesh that was extruded."""
    return extruded._base_mesh


def is_part_of(part: Mesh, mesh: Mesh) -> bool:
    """Tell whether ``part`` is that mesh, or a ``Submesh`` of it."""
    if part.topology is mesh.topology:
        return part is mesh
    return mesh.topology in part.topology.submesh_ancestors


def has_radius(mesh: Mesh) -> bool:
    """Tell whether the mesh has a radius, as Firedrake's spheres and circles do."""
    return "_radius" in vars(mesh)


def orientations(mesh: Mesh) -> Array | None:
    """Tell for each owned cell of a surface whether ``init_cell_orientations`` has turned its normal over."""
    if "_cell_orientations" not in vars(mesh):
        return None
    return read(mesh._cell_orientations).copy()


def reference_normals(mesh: Mesh) -> Array:
    """Return the normals of a straight surface's owned cells, before any is turned over; for a curve, its tangents."""
    corners = cell_values(mesh.coordinates)
    edges = corners[:, 1:] - corners[:, :1]
    if mesh.topological_dimension == 2:
        return np.cross(edges[:, 0], edges[:, 1])
    return edges[:, 0]


def orient(mesh: Mesh, flipped: Array) -> None:
    """Turn the normals of these cells over, as ``init_cell_orientations`` would."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), dtype=np.int32)
    overwrite(function)[:] = flipped
    mesh._cell_orientations = function.topological


def plex_points(mesh: Mesh) -> Array:
    """Return for each local cell the DMPlex points of its vertices, edges, faces and itself, in reference order."""
    return mesh.cell_closure


def parent_cells(coarse: Mesh, fine: Mesh) -> Array:
    """Return for each owned cell of a mesh made by ``refine_marked_elements`` its cell of the mesh before."""
    _, parents = mgimpl.coarse_to_fine_cells(coarse, fine, fine._adaptive_fine_to_coarse_points)
    return parents[: cell_count(fine), 0]


def forget_parent(mesh: Mesh) -> None:
    """Let the meshes that this one was refined from be freed."""
    mesh._adaptive_parent = None


def repartitioned(mesh: Mesh) -> Mesh:
    """Return a copy whose cells are spread evenly over the ranks."""
    plex = mesh.topology_dm.clone()
    for name in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.removeLabel(name)
    installed = (name for name in ("parmetis", "ptscotch") if name in get_external_packages())
    plex.getPartitioner().setType(next(installed, "simple"))
    plex.distribute(overlap=0)
    return fd.Mesh(plex, dim=mesh.geometric_dimension, distribution_parameters={"partition": False}, comm=mesh.comm)


def copy_coordinates_to_plex(mesh: Mesh) -> None:
    """Hand any change of ``mesh.coordinates`` to the DMPlex, since Firedrake refines the coordinates of that."""
    plex = mesh.topology_dm
    nodes = cell_nodes(mesh.coordinates.function_space(), halos=True)
    first_vertex, _ = plex.getDepthStratum(0)
    vertices = plex_points(mesh)[:, : nodes.shape[1]] - first_vertex
    shape = -1, mesh.geometric_dimension
    positions = read(mesh.coordinates, halos=True).reshape(shape)
    local = plex.getCoordinatesLocal()
    local.array.reshape(shape)[vertices] = positions[nodes]
    plex.setCoordinatesLocal(local)
