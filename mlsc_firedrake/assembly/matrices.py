"""The Jacobian as a PETSc matrix, into whose own array the element matrices are summed.

Firedrake's own assembly finds the pattern with a hash table, and then searches it for every entry of every
sample. On the meshes of an adaptive run that costs more than the factorisation.
"""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.arrays import cell_count, dof_numbers, petsc_entries, read, read_parts
from mlsc_firedrake.backend.entities import empty_matrix
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.formulas.numbers import with_constants
from mlsc_firedrake.kernels.assembly import Assembly, Derive
from mlsc_firedrake.kernels.pattern import Pattern

from .tensor_representation import by_reference_matrices

MAX_PAIRS = 5e7  # of nodes in the elements of a rank; placing them takes 20 bytes for each
Assembler = Callable[[], PETSc.Mat]


def matrix_assembler(assembly: Assembly, derive: Derive, free: fd.Function) -> Assembler:
    """Return a function that assembles a 2-form among the dofs where the Function ``free`` is nonzero.

    The other rows and columns are those of the identity.
    """
    space = free.function_space()
    comm = free.comm
    numbers, owned = dof_numbers(space)
    cells = comm.allreduce(cell_count(space[0].mesh())) / comm.size
    width = sum(part.finat_element.space_dimension() for part in space)
    couplings = None
    if cells * width**2 <= MAX_PAIRS:
        couplings = assembly.couplings(derive, lambda: by_reference_matrices(derive()), space)
    if couplings is None:
        return _by_firedrake(with_constants(derive()), free, owned)

    pairs = zip(free.subfunctions, space, strict=True)
    masks = [read(mask, halos=True).reshape(-1, part.block_size) > 0 for mask, part in pairs]
    block = space.block_size if len(space) == 1 else 1
    dofs_at_node = np.concatenate([np.full(*mask.shape) for mask in masks])
    has_free_dof = np.concatenate([mask.any(axis=1) for mask in masks])
    pattern = Pattern(couplings, dofs_at_node, has_free_dof, block)
    places = [pattern.places(coupling, PETSc.IntType) for coupling in couplings]
    fill, values = assembly.summing(derive, places, pattern.spare + len(pattern.columns))
    values = values[pattern.spare :]
    pointers = pattern.pointers.astype(PETSc.IntType, copy=False)
    columns = pattern.columns.astype(PETSc.IntType, copy=False)

    is_free = np.concatenate(masks, axis=None)
    zeros = np.flatnonzero(~(pattern.by_row(is_free) & is_free[columns]))
    rows = np.searchsorted(pointers, zeros, side="right") - 1
    ones = zeros[rows == columns[zeros]]
    matrix = PETSc.Mat()
    shape = [(len(owned), None)] * 2
    if comm.size == 1:
        matrix.createAIJWithArrays(shape, (pointers, columns, values), bsize=block, comm=comm)
    else:
        number = np.concatenate(read_parts(numbers, halos=True), axis=None).astype(PETSc.IntType)
        ones = ones[np.isin(number[columns[ones]], owned)]
        matrix.create(comm=comm).setSizes(shape, bsize=block)
        matrix.setType("aij")
        matrix.setPreallocationCOO(pattern.by_row(number), number[columns])

    def assemble() -> PETSc.Mat:
        fill()
        values[zeros] = 0
        values[ones] = 1
        if comm.size == 1:
            matrix.assemble()
        else:
            matrix.setValuesCOO(values)
        return matrix

    return assemble


def _by_firedrake(form: fd.Form, free: fd.Function, owned: Array) -> Assembler:
    """Serve a large matrix, or a form without element matrices, such as one with an interpolation inside."""
    fixed = owned[petsc_entries(free) == 0]
    matrix = fd.assemble(form, mat_type="aij") if form.base_form_operators() else empty_matrix(form)
    matrix.petscmat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def assemble() -> PETSc.Mat:
        fd.assemble(form, tensor=matrix, mat_type="aij")
        matrix.petscmat.zeroRowsColumns(fixed)
        return matrix.petscmat

    return assemble
