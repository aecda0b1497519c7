"""PETSc geometric multigrid over the adapted meshes, with Galerkin coarse operators.

The prolongations come from the nominal meshes, so one hierarchy serves every y and every deformation.
The levels are the linear spaces on the meshes, and above them the space of the solution.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from mlsc_firedrake.backend.elements import cell_values, interpolation_matrix
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.meshes.curving import local_coordinates
from mlsc_firedrake.meshes.nested import NestedMesh

from .direct import PetscSolver, System

OPTIONS = {
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
}


class Multigrid(PetscSolver):
    def __init__(self, system: System) -> None:
        krylov = {"ksp_type": "cg" if system.definite else "gmres", "ksp_rtol": 1e-11, "ksp_max_it": 500}
        super().__init__(system, {**krylov, "pc_type": "mg", **OPTIONS})
        self.ksp.pc.setType("mg")
        install(self.ksp, system.mesh, system.operators.space)

    def _solve(self, transpose: bool) -> None:
        matrix = self.ksp.getOperators()[0]
        if transpose:  # the smoother has none
            self.ksp.setOperators(matrix.transpose(PETSc.Mat()))
        super()._solve(False)
        if transpose:
            self.ksp.setOperators(matrix)


def install(ksp: PETSc.KSP, mesh: NestedMesh, space: Space) -> None:
    """Give a KSP whose preconditioner is ``mg`` its levels."""
    if len(space) > 1 or space.ufl_element().family() != "Lagrange":
        raise InputError("geometric multigrid needs one Lagrange space, scalar or vector; use the direct solver")
    fine = fd.FunctionSpace(mesh.mesh, "Lagrange", 1)
    prolongations = []
    if space.ufl_element().degree() > 1:
        prolongations.append(degree_prolongation(mesh, space))
    while mesh.coarser is not None:
        coarse = fd.FunctionSpace(mesh.coarser.mesh, "Lagrange", 1)
        outer = cell_values(mesh.coarser.mesh.coordinates)[mesh.parents]
        local = local_coordinates(cell_values(mesh.mesh.coordinates), outer)
        weights = np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1)
        prolongations.append(_matrix(fine, coarse, mesh.parents, weights, space.block_size))
        mesh, fine = mesh.coarser, coarse
    ksp.pc.setMGLevels(len(prolongations) + 1)
    for level, matrix in enumerate(reversed(prolongations), 1):
        ksp.pc.setMGInterpolation(level, matrix)


def degree_prolongation(mesh: NestedMesh, space: Space, free: Array | None = None) -> PETSc.Mat:
    """From degree 1 to a Lagrange space on the same mesh, or to its ``free`` dofs."""
    element = (space.ufl_element().sub_elements or [space.ufl_element()])[0]
    high, low = (fd.FunctionSpace(mesh.mesh, element.reconstruct(degree=degree)) for degree in (element.degree(), 1))
    weights, cells = interpolation_matrix(low.ufl_element(), element), np.arange(mesh.mesh.cell_set.size)
    return _matrix(high, low, cells, np.broadcast_to(weights, (len(cells), *weights.shape)), space.block_size, free)


def _matrix(
    fine: Space, coarse: Space, parents: Array, weights: Array, block: int, free: Array | None = None
) -> PETSc.Mat:
    """The prolongation whose rows on each owned fine cell are ``weights`` times the parent's nodes."""
    nodes = fine.cell_node_map().values
    places = np.full(fine.node_set.total_size, nodes.size)
    np.minimum.at(places, nodes.ravel(), np.arange(nodes.size))
    cell, node = np.divmod(places[: fine.node_set.size], nodes.shape[1])
    columns = coarse.dof_dset.lgmap.indices[coarse.cell_node_map().values_with_halo[parents[cell]]]
    entries = np.where(np.abs(weights[cell, node]) > 1e-8, weights[cell, node], 0)
    pointers = np.arange(len(cell) + 1) * columns.shape[1]
    scalar = sparse.csr_array((entries.ravel(), columns.ravel(), pointers), shape=(len(cell), coarse.dim()))
    scalar.eliminate_zeros()
    matrix = sparse.kron(scalar, sparse.eye_array(block), format="csr").sorted_indices()
    if free is not None:  # a coarse dof at a fixed node is fixed too
        fixed = fine.comm.allreduce((matrix > 1 - 1e-8).T @ (1 - free)) > 0
        matrix = sparse.csr_array(
            sparse.diags_array(1.0 * free) @ matrix @ sparse.diags_array(1.0 * ~fixed)
        ).sorted_indices()
    sizes = [(block * space.node_set.size, None) for space in (fine, coarse)]
    indices = (array.astype(fd.PETSc.IntType) for array in (matrix.indptr, matrix.indices))
    return fd.PETSc.Mat().createAIJ(sizes, bsize=block, csr=(*indices, matrix.data), comm=fine.comm)
