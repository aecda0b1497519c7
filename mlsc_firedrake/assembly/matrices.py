"""The Jacobian as a PETSc matrix, into whose own array the element matrices are summed.

Firedrake's own assembly finds the pattern with a hash table, and then searches it for every entry of every
sample. On the meshes of an adaptive run that costs more than the factorisation.
"""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend import parloops
from mlsc_firedrake.backend.kernels import Assembly, Derive
from mlsc_firedrake.backend.pattern import Pattern
from mlsc_firedrake.core.numerics import Array

from .tensor_representation import by_reference_matrices

MOST_PAIRS = 5e7  # of nodes in the elements of a rank; placing them takes 20 bytes for each


def matrix_assembler(assembly: Assembly, derive: Derive, free: fd.Function) -> Callable[[], PETSc.Mat]:
    """A function that assembles a 2-form among the dofs where the Function ``free`` is nonzero.

    The other rows and columns are those of the identity.
    """
    space, numbers = free.function_space(), fd.Function(free.function_space())
    with free.dat.vec_ro as mask, numbers.dat.vec_wo as vector:
        own, is_fixed = np.arange(*mask.getOwnershipRange(), dtype=PETSc.IntType), mask.array_r == 0
        vector.array_w = own
    cells = free.comm.allreduce(space[0].mesh().cell_set.size) / free.comm.size
    width = sum(part.finat_element.space_dimension() for part in space)
    couplings = None
    if cells * width**2 <= MOST_PAIRS:
        couplings = assembly.couplings(derive, lambda: by_reference_matrices(derive()), space)
    if couplings is None:
        return _by_firedrake(derive(), own[is_fixed])
    masks = [dat.data_ro_with_halos.reshape(-1, part.block_size) > 0 for dat, part in zip(free.dat, space, strict=True)]
    sizes = np.concatenate([np.full(*mask.shape) for mask in masks])
    block = space.block_size if len(space) == 1 else 1
    pattern = Pattern(couplings, sizes, np.concatenate([mask.any(axis=1) for mask in masks]), block)
    places = [pattern.places(coupling, PETSc.IntType) for coupling in couplings]
    fill, values = assembly.summing(derive, space, places, pattern.spare + len(pattern.columns), block)
    values, is_free = values[pattern.spare :], np.concatenate([mask.ravel() for mask in masks])
    pointers, columns = (array.astype(PETSc.IntType, copy=False) for array in (pattern.pointers, pattern.columns))
    zeros = np.flatnonzero(~(pattern.by_row(is_free) & is_free[columns]))
    ones = zeros[np.searchsorted(pointers, zeros, side="right") - 1 == columns[zeros]]
    matrix, shape = PETSc.Mat(), [(len(own), None)] * 2
    if is_serial := free.comm.size == 1:
        matrix.createAIJWithArrays(shape, (pointers, columns, values), bsize=block, comm=free.comm)
    else:
        number = np.concatenate([dat.data_ro_with_halos.ravel() for dat in numbers.dat]).astype(PETSc.IntType)
        ones = ones[np.isin(number[columns[ones]], own)]
        matrix.create(comm=free.comm).setSizes(shape, bsize=block)
        matrix.setType("aij")
        matrix.setPreallocationCOO(pattern.by_row(number), number[columns])

    def assemble() -> PETSc.Mat:
        fill()
        values[zeros], values[ones] = 0, 1
        matrix.assemble() if is_serial else matrix.setValuesCOO(values)
        return matrix

    return assemble


def _by_firedrake(form: fd.Form, fixed: Array) -> Callable[[], PETSc.Mat]:
    """For a large matrix, or a form without element matrices, such as one with an interpolation inside."""
    matrix = fd.assemble(form, mat_type="aij") if form.base_form_operators() else parloops.empty_matrix(form)
    matrix.petscmat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)

    def assemble() -> PETSc.Mat:
        fd.assemble(form, tensor=matrix, mat_type="aij")
        matrix.petscmat.zeroRowsColumns(fixed)
        return matrix.petscmat

    return assemble
