"""PETSc's geometric multigrid over the adapted meshes, with Galerkin coarse operators.

The prolongations come from the nominal meshes, so one hierarchy serves every y and every deformation.
The levels are the linear spaces on the meshes, and above them the space of the solution.
"""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from mlsc_firedrake.backend.arrays import cell_count, cell_nodes, node_count
from mlsc_firedrake.backend.elements import cell_values, global_node_numbers, interpolation_matrix
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.meshes.curving import barycentric_coordinates
from mlsc_firedrake.meshes.nested import NestedMesh

from .direct import PetscSolver, System

GAUSS_SEIDEL = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
OPTIONS = {
    "ksp_rtol": 1e-11,
    "ksp_max_it": 500,
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_max_it": 2,
    "mg_coarse_pc_type": "lu",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    **GAUSS_SEIDEL,
}
WEIGHT_ROUND_OFF = 1e-8  # a weight of the prolongation that is so near to 0 or 1 is that number


class Multigrid(PetscSolver):
    """Solves by conjugate gradients or GMRES, with a V-cycle as the preconditioner."""

    def __init__(self, system: System) -> None:
        space = system.space
        if len(space) > 1 or space.ufl_element().family() != "Lagrange":
            raise InputError("geometric multigrid needs one Lagrange space, scalar or vector; use the direct solver")
        method = "cg" if system.definite else "gmres"
        super().__init__(system, {"ksp_type": method, **OPTIONS})
        prolongations = list(_prolongations(system.mesh, space))
        pc = self.ksp.pc
        pc.setType("mg")
        pc.setMGLevels(len(prolongations) + 1)
        for level, matrix in enumerate(reversed(prolongations), 1):
            pc.setMGInterpolation(level, matrix)

    def _solve_transposed(self) -> None:
        """Transpose the matrix itself, since the smoother has no transpose."""
        self.ksp.setOperators(self.matrix.transpose(PETSc.Mat()))
        self.ksp.solve(self._b, self._x)
        self.ksp.setOperators(self.matrix)


def _prolongations(mesh: NestedMesh, space: Space) -> Iterator[PETSc.Mat]:
    """Yield the prolongation to each level from the one below, from the finest level down."""
    fine = fd.FunctionSpace(mesh.mesh, "Lagrange", 1)
    if space.ufl_element().degree() > 1:
        yield degree_prolongation(mesh, space)
    while mesh.coarser:
        coarse_mesh = mesh.coarser.mesh
        coarse = fd.FunctionSpace(coarse_mesh, "Lagrange", 1)
        parent_corners = cell_values(coarse_mesh.coordinates)[mesh.parents]
        weights = barycentric_coordinates(cell_values(mesh.mesh.coordinates), parent_corners)
        scalar = _scalar_prolongation(fine, coarse, mesh.parents, weights)
        yield _to_petsc(_for_components(scalar, space), coarse, space.block_size)
        mesh = mesh.coarser
        fine = coarse


def degree_prolongation(mesh: NestedMesh, space: Space, free: Array | None = None) -> PETSc.Mat:
    """Return the prolongation from degree 1 to a Lagrange space on the same mesh, or to its ``free`` dofs."""
    element = space.ufl_element()
    if element.sub_elements:
        element = element.sub_elements[0]
    linear = element.reconstruct(degree=1)
    fine = fd.FunctionSpace(mesh.mesh, element)
    coarse = fd.FunctionSpace(mesh.mesh, linear)
    table = interpolation_matrix(linear, element)
    count = cell_count(mesh.mesh)
    weights = np.broadcast_to(table, (count, *table.shape))
    scalar = _scalar_prolongation(fine, coarse, np.arange(count), weights)
    matrix = _for_components(scalar, space)
    if free is not None:  # a coarse dof at a fixed node is fixed too
        same_node = matrix > 1 - WEIGHT_ROUND_OFF
        coarse_free = mesh.comm.allreduce(same_node.T @ ~free) == 0
        matrix = sparse.diags_array(free, dtype=float) @ matrix @ sparse.diags_array(coarse_free, dtype=float)
    return _to_petsc(matrix, coarse, space.block_size)


def _scalar_prolongation(fine: Space, coarse: Space, parents: Array, weights: Array) -> sparse.csr_array:
    """Return this rank's rows of a prolongation, whose ``weights`` have the axes (fine cell, node, parent's node)."""
    nodes = cell_nodes(fine)
    # The row of a node comes from the first cell that has it.
    first_place = np.full(node_count(fine, halos=True), nodes.size)
    np.minimum.at(first_place, nodes.ravel(), np.arange(nodes.size))
    count = node_count(fine)
    cell, node = np.divmod(first_place[:count], nodes.shape[1])
    parent_nodes = cell_nodes(coarse, halos=True)[parents[cell]]
    columns = global_node_numbers(coarse)[parent_nodes]
    entries = weights[cell, node]
    is_entry = abs(entries) > WEIGHT_ROUND_OFF
    rows, _ = np.nonzero(is_entry)
    return sparse.csr_array((entries[is_entry], (rows, columns[is_entry])), shape=(count, coarse.dim()))


def _for_components(scalar: sparse.csr_array, space: Space) -> sparse.csr_array:
    """Return the matrix that applies a scalar one to each component of the space."""
    return sparse.kron(scalar, sparse.eye_array(space.block_size), format="csr")


def _to_petsc(rows: sparse.csr_array, coarse: Space, block_size: int) -> PETSc.Mat:
    """Make a prolongation of each rank's rows. Its columns are spread as the nodes of the ``coarse`` space are."""
    rows = rows.tocsr().sorted_indices()
    sizes = (rows.shape[0], None), (block_size * node_count(coarse), None)
    pointers = rows.indptr.astype(PETSc.IntType)
    columns = rows.indices.astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(sizes, bsize=block_size, csr=(pointers, columns, rows.data), comm=coarse.comm)
