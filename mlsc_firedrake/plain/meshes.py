"""Uniform refinements of the user's mesh, as a hierarchy that Firedrake's multigrid can use.

``MeshHierarchy`` refines the mesh as it was made. So whatever the user did to its coordinates is done again here.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.errors import INVERTED, InputError, SampleError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.meshes.given import Domain, is_periodic, oriented


def coarsest(mesh: Mesh) -> tuple[Mesh, int]:
    """If the mesh is a uniform refinement in a hierarchy of the user's: its first mesh, and the steps from there."""
    hierarchy, level = get_level(mesh)
    if not level or level != int(level):
        return mesh, 0
    steps = int(level) * hierarchy.refinements_per_level
    if np.allclose(_moments(refinements(hierarchy[0], steps)[-1]), _moments(mesh), rtol=1e-10, atol=0):
        return hierarchy[0], steps
    return mesh, 0


def _moments(mesh: Mesh) -> list[float]:
    nodes = mesh.coordinates.dat.data_ro
    return [mesh.comm.allreduce(float(np.sum(np.abs(nodes) ** power))) for power in range(3)]


def refinements(mesh: Mesh, count: int) -> fd.HierarchyBase:
    """The mesh and so many finer ones."""
    if mesh.extruded or is_periodic(mesh):
        flat = _unmoved(mesh, count)
        return _like(flat, [fd.Mesh(position) for position in _prolonged(mesh.coordinates, flat)])
    domain = Domain.of(mesh)
    dmplex.copy_coordinates_to_plex(first := _twin(domain.straight))
    flat, roots, meshes = fd.MeshHierarchy(first, count), np.arange(mesh.cell_set.size), []
    for level, straight in enumerate(flat):
        roots = roots[flat.fine_to_coarse_cells[level][: straight.cell_set.size, 0]] if level else roots
        curved = domain.curving and domain.curving.bend(straight, roots, mesh.coordinates.ufl_element().degree())
        own = curved or fd.Mesh(straight.coordinates.copy(deepcopy=True))  # so that the user's is never moved
        meshes.append(oriented(own, straight, domain.normals, roots))
    return _like(flat, meshes)


def notes(mesh: Mesh) -> list[str]:
    if mesh.extruded:
        return ["an extruded mesh keeps its shape as it is refined, so flat facets for a curve stay flat"]
    return [] if is_periodic(mesh) else Domain.of(mesh).notes(mesh)


def is_single_use(mesh: Mesh) -> bool:
    """PETSc cannot refine a copy of a periodic mesh, so each hierarchy needs a new one."""
    return is_periodic(dmplex.base_of(mesh) if mesh.extruded else mesh)


def _twin(mesh: Mesh) -> Mesh:
    """With a topology of its own, since that remembers the one hierarchy that it is in. No cell gets the marker."""
    if is_single_use(mesh):
        dmplex.leave_hierarchy(mesh)
        return mesh
    return fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0))], [dmplex.EVERYWHERE + 1])


def _unmoved(mesh: Mesh, count: int) -> fd.HierarchyBase:
    """On the same cells, with the coordinates that they were made with."""
    if not mesh.extruded:
        return fd.MeshHierarchy(dmplex.as_made(_twin(mesh)), count)
    if getattr(mesh, "variable_layers", False):
        raise InputError("Firedrake cannot refine a mesh with variable layers; make one for each level, for collocate")
    bases = fd.MeshHierarchy(dmplex.as_made(_twin(dmplex.base_of(mesh))), count)
    return fd.ExtrudedMeshHierarchy(bases, 1.0, base_layer=mesh.layers - 1, periodic=mesh.extruded_periodic)


def _prolonged(coordinates: fd.Function, flat: fd.HierarchyBase) -> list[fd.Function]:
    positions = [fd.Function(fd.FunctionSpace(mesh, coordinates.ufl_element())) for mesh in flat]
    positions[0].dat.data_wo[...] = coordinates.dat.data_ro
    for coarse, fine in zip(positions, positions[1:], strict=False):
        fd.prolong(coarse, fine)
    return positions


def _like(flat: fd.HierarchyBase, meshes: list[Mesh]) -> fd.HierarchyBase:
    return fd.HierarchyBase(meshes, flat.coarse_to_fine_cells, flat.fine_to_coarse_cells, nested=True)


def prolong(coarse: fd.Function, fine: fd.Function) -> None:
    """From a Function on the same cells as the level below, in another hierarchy."""
    for source, target in zip(coarse.subfunctions, fine.subfunctions, strict=True):
        hierarchy, level = get_level(target.function_space().mesh())
        below = fd.Function(fd.FunctionSpace(hierarchy[level - 1], source.ufl_element()))
        below.dat.data_wo[...] = source.dat.data_ro
        fd.prolong(below, target)


def move(hierarchy: fd.HierarchyBase, builder: FormBuilder) -> None:
    """Bring the meshes to the writer's y. In place, so that multigrid sees the random domain too."""
    for mesh in hierarchy:
        if not hasattr(mesh, "mlsc_nominal"):  # where mlsc.at looks for its points
            mesh.mlsc_nominal = fd.Mesh(mesh.coordinates.copy(deepcopy=True))
        nominal = mesh.mlsc_nominal
        position = fd.Function(nominal.coordinates.function_space()).interpolate(builder.deformation(nominal))
        mesh.coordinates.dat.data_wo[...] = position.dat.data_ro
    if mesh.geometric_dimension == mesh.topological_dimension:
        stretch = fd.Function(fd.FunctionSpace(nominal, "DG", 0)).interpolate(fd.det(fd.grad(position)))
        if mesh.comm.allreduce(int(not np.all(stretch.dat.data_ro > 0))):
            raise SampleError(INVERTED)
