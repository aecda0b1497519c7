"""The Jacobian as a PETSc matrix, summed from element matrices along a pattern that is sorted once.

Firedrake's own assembly finds the pattern with a hash table, and then searches it for every entry of every
sample. On the meshes of an adaptive run that costs more than the factorisation.
"""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.numerics import Array
from mlsc_firedrake.spatial import internals

from .assembly import Assembly, Derive

MOST_ENTRIES = 6e6  # of the element matrices on a rank; the sorted pattern takes 60 bytes for each
BLOCKS = 4  # Firedrake inserts a vector space's entries in blocks, which pays this many times sooner


def matrix_assembler(assembly: Assembly, derive: Derive, free: fd.Function) -> Callable[[], PETSc.Mat]:
    """A function that assembles a 2-form among the dofs where the Function ``free`` is nonzero.

    The other rows and columns are those of the identity.
    """
    numbers = fd.Function(free.function_space())  # the row of each dof, or -1 if it is not free
    with free.dat.vec_ro as mask, numbers.dat.vec_wo as vector:
        own, fixed = np.arange(*mask.getOwnershipRange(), dtype=PETSc.IntType), mask.array_r == 0
        vector.array_w = np.where(fixed, -1, own)

    space = free.function_space()
    cells = free.comm.allreduce(space[0].mesh().cell_set.size) / free.comm.size
    width = sum(part.finat_element.space_dimension() for part in space)
    count = cells * width**2 * (BLOCKS if len(space) == 1 and space.block_size > 2 else 1)
    if count > MOST_ENTRIES or (elements := assembly.element_matrices(derive, free.function_space())) is None:
        return _by_firedrake(derive(), own[fixed])
    fill, blocks = elements
    parts = [dat.data_ro_with_halos.astype(PETSc.IntType) for dat in numbers.dat]
    # The whole diagonal is stored, also where a saddle point leaves it zero: factorisations need that.
    rows, columns, entries = [own], [own], [(fixed.astype(float), np.arange(len(own)))]
    for values, (i, row_nodes), (j, column_nodes) in blocks:
        count, height, width = values.shape
        row, column = parts[i][row_nodes].reshape(count, height, 1), parts[j][column_nodes].reshape(count, 1, width)
        kept = (row >= 0) & (column >= 0)
        rows.append(np.broadcast_to(row, values.shape)[kept])
        columns.append(np.broadcast_to(column, values.shape)[kept])
        entries.append((values, np.flatnonzero(kept)))
    matrix = PETSc.Mat().create(comm=free.comm)
    matrix.setSizes([(len(own), None)] * 2)
    matrix.setBlockSize(space.block_size if len(space) == 1 else 1)
    matrix.setType("aij")
    matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))

    def assemble() -> PETSc.Mat:
        fill()
        matrix.setValuesCOO(np.concatenate([values.take(kept) for values, kept in entries]))
        return matrix

    return assemble


def _by_firedrake(form: fd.Form, fixed: Array) -> Callable[[], PETSc.Mat]:
    """For a large matrix, or a form without element matrices, such as one with an interpolation inside."""
    matrix = fd.assemble(form, mat_type="aij") if form.base_form_operators() else internals.empty_matrix(form)
    matrix.petscmat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def assemble() -> PETSc.Mat:
        fd.assemble(form, tensor=matrix, mat_type="aij")
        matrix.petscmat.zeroRowsColumns(fixed)
        return matrix.petscmat

    return assemble
