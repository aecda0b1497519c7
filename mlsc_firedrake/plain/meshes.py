"""Uniform refinements of the user's mesh, as a hierarchy that Firedrake's multigrid can use.

``MeshHierarchy`` refines the mesh as it was made. So whatever the user did to its coordinates is done again here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.arrays import cell_count, overwrite, read
from mlsc_firedrake.backend.release import IS_SUPPORTED
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.errors import INVERTED, InputError, SampleError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.meshes.first import nest
from mlsc_firedrake.meshes.fitting import fitted
from mlsc_firedrake.meshes.given import Domain, is_periodic, oriented
from mlsc_firedrake.meshes.nested import PlexMesh
from mlsc_firedrake.meshes.prolongation import Prolongation, can_prolong, snapshot


def coarsest(mesh: Mesh) -> tuple[Mesh, int]:
    """If the mesh is a uniform refinement in a hierarchy of the user's, return its first mesh and the steps between."""
    hierarchy, level = get_level(mesh)
    if not level or level != int(level):
        return mesh, 0
    steps = int(level) * hierarchy.refinements_per_level
    remade = refinements(hierarchy[0], steps)[-1]
    if np.allclose(_moments(remade), _moments(mesh), rtol=1e-10, atol=0):
        return hierarchy[0], steps
    return mesh, 0


def fitted_to_data(builder: FormBuilder, mesh: Mesh, degree: int) -> Mesh:
    """Return a mesh of intervals with a vertex at each fixed jump of the data. Any other is returned as it is."""
    if not IS_SUPPORTED or mesh.geometric_dimension > 1 or is_periodic(mesh):
        return mesh
    nested = nest(Domain.of(mesh))
    with_vertices = fitted(builder, nested, degree)
    return mesh if with_vertices is nested else with_vertices.mesh


def _moments(mesh: Mesh) -> list[float]:
    sizes = np.abs(read(mesh.coordinates))
    return [mesh.comm.allreduce(np.sum(sizes**power)) for power in range(3)]


def refinements(mesh: Mesh, count: int) -> fd.HierarchyBase:
    """Return the mesh and so many finer ones."""
    if mesh.extruded or is_periodic(mesh):
        unmoved = _unmoved(mesh, count)
        return _like(unmoved, list(map(fd.Mesh, _prolonged(mesh.coordinates, unmoved))))
    domain = Domain.of(mesh)
    first = _twin(domain.straight)
    dmplex.copy_coordinates_to_plex(first)
    hierarchy = fd.MeshHierarchy(first, count)
    roots = np.arange(cell_count(mesh))
    meshes = []
    for level, straight in enumerate(hierarchy):
        if level:
            roots = roots[hierarchy.fine_to_coarse_cells[level][: cell_count(straight), 0]]
        if domain.curving:
            shaped = domain.curving.bend(straight, roots, mesh.coordinates.ufl_element().degree())
        else:
            shaped = _copy(straight)  # so that the user's is never moved
        meshes.append(oriented(shaped, straight, domain.normals, roots))
    return _like(hierarchy, meshes)


def notes(mesh: Mesh) -> list[str]:
    if mesh.extruded:
        return ["an extruded mesh keeps its shape as it is refined, so flat facets for a curve stay flat"]
    return [] if is_periodic(mesh) else Domain.of(mesh).notes(mesh)


def is_single_use(mesh: Mesh) -> bool:
    """Tell whether each hierarchy needs a new mesh, since PETSc cannot refine a copy of a periodic one."""
    return is_periodic(dmplex.base_of(mesh) if mesh.extruded else mesh)


def _copy(mesh: Mesh) -> Mesh:
    return fd.Mesh(mesh.coordinates.copy(deepcopy=True))


def _twin(mesh: Mesh) -> Mesh:
    """Return the mesh with a topology of its own, since that remembers the one hierarchy that it is in."""
    if is_single_use(mesh):
        dmplex.leave_hierarchy(mesh)
        return mesh
    no_cells = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    return fd.RelabeledMesh(mesh, [no_cells], [dmplex.EVERYWHERE + 1])


def _unmoved(mesh: Mesh, count: int) -> fd.HierarchyBase:
    """Refine the same cells, with the coordinates that they were made with."""
    if not mesh.extruded:
        return fd.MeshHierarchy(dmplex.as_made(_twin(mesh)), count)
    if getattr(mesh, "variable_layers", False):
        raise InputError("Firedrake cannot refine a mesh with variable layers; make one for each level, for collocate")
    bases = _unmoved(dmplex.base_of(mesh), count)
    return fd.ExtrudedMeshHierarchy(bases, 1.0, base_layer=mesh.layers - 1, periodic=mesh.extruded_periodic)


def _on_same_cells(function: fd.Function, mesh: Mesh) -> fd.Function:
    copy = fd.Function(fd.FunctionSpace(mesh, function.ufl_element()))
    overwrite(copy)[...] = read(function)
    return copy


def _prolonged(coordinates: fd.Function, hierarchy: fd.HierarchyBase) -> list[fd.Function]:
    positions = [_on_same_cells(coordinates, hierarchy[0])]
    positions += [fd.Function(fd.FunctionSpace(mesh, coordinates.ufl_element())) for mesh in hierarchy[1:]]
    for coarse, fine in pairwise(positions):
        fd.prolong(coarse, fine)
    return positions


def _like(hierarchy: fd.HierarchyBase, meshes: list[Mesh]) -> fd.HierarchyBase:
    return fd.HierarchyBase(meshes, hierarchy.coarse_to_fine_cells, hierarchy.fine_to_coarse_cells, nested=True)


def prolongation_to(fine: fd.Function) -> Callable[[fd.Function], object]:
    """Return a function that prolongs into this Function from one on the same cells as the level below."""
    space = fine.function_space()
    mesh = space[0].mesh()
    is_nested = not (mesh.extruded or hasattr(mesh, "mlsc_nominal") or is_periodic(mesh))
    if not (is_nested and can_prolong(space) and mesh.coordinates.ufl_element().degree() == 1):
        return partial(_by_firedrake, fine=fine)
    hierarchy, level = get_level(mesh)
    nested = PlexMesh(mesh)
    nested.parents = hierarchy.fine_to_coarse_cells[level][: cell_count(mesh), 0]
    prolongation = Prolongation(PlexMesh(hierarchy[level - 1]), nested)
    return lambda coarse: prolongation(snapshot(coarse), fine)


def _by_firedrake(coarse: fd.Function, fine: fd.Function) -> None:
    for source, target in zip(coarse.subfunctions, fine.subfunctions, strict=True):
        hierarchy, level = get_level(target.function_space().mesh())
        fd.prolong(_on_same_cells(source, hierarchy[level - 1]), target)


def move(hierarchy: fd.HierarchyBase, builder: FormBuilder, y: Array) -> None:
    """Bring the meshes to y. That is done in place, so that multigrid sees the random domain too."""
    for mesh in hierarchy:
        if not hasattr(mesh, "mlsc_nominal"):  # where mlsc.at looks for its points
            mesh.mlsc_nominal = _copy(mesh)
        nominal = mesh.mlsc_nominal
        position = fd.Function(nominal.coordinates.function_space())
        position.interpolate(builder.deformation(nominal, y))
        overwrite(mesh.coordinates)[...] = read(position)
    if mesh.geometric_dimension == mesh.topological_dimension:
        stretch = fd.Function(fd.FunctionSpace(nominal, "DG", 0))
        stretch.interpolate(fd.det(fd.grad(position)))
        if on_any_rank(mesh.comm, not np.all(read(stretch) > 0)):
            raise SampleError(INVERTED)
