"""Questions about a matrix whose answers must not depend on the units of its fields and equations.

``fields`` has the number of its field for each of this rank's dofs, and -1 for those that the matrix leaves alone.
"""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array

SYMMETRIC = 1e-11  # the skew part of a row or a block that round-off explains
TRIALS = 3  # random vectors, which are unlikely all to miss a row's size


def fields_of(space: Space, free: Array, by_component: bool = False) -> Array:
    numbers, first = [], 0
    for part in space:
        numbers.append(np.tile(first + by_component * np.arange(part.block_size), part.dof_dset.size))
        first += part.block_size if by_component else 1
    return np.where(free, np.concatenate(numbers), -1)


def times(matrix: PETSc.Mat, vectors: Array, transpose: bool = False) -> Array:
    """For each row of ``vectors``."""
    (x, product), images = matrix.createVecs(), np.empty_like(vectors)
    for vector, image in zip(vectors, images, strict=True):
        x.array_w = vector
        (matrix.multTranspose if transpose else matrix.mult)(x, product)
        image[:] = product.array_r
    return images


def noise(matrix: PETSc.Mat, count: int = TRIALS) -> Array:
    return np.random.default_rng(matrix.comm.rank).standard_normal((count, matrix.local_size[0]))


def has_empty_rows(matrix: PETSc.Mat) -> bool:
    """Or rows that hold NaN."""
    return bool(matrix.comm.tompi4py().allreduce(int(not np.all(np.abs(times(matrix, noise(matrix, 1))) > 0))))


def _masks(matrix: PETSc.Mat, fields: Array) -> Array:
    return fields == np.arange(1 + max(matrix.comm.tompi4py().allgather(fields.max(initial=0))))[:, None]


def equilibrate(matrix: PETSc.Mat, fields: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns, that bring all blocks near to one size (Curtis and Reid, 1972)."""
    if len(masks := _masks(matrix, fields)) == 1:
        return np.ones(len(fields)), np.ones(len(fields))
    squares = matrix.comm.tompi4py().allreduce(masks @ times(matrix, masks * noise(matrix, 1)).T ** 2)
    (i, j), unit = np.nonzero(np.isfinite(squares) & (squares > 0)), np.eye(len(masks))
    powers = np.linalg.lstsq(np.hstack([unit[i], unit[j]]), -np.log2(squares[i, j]) / 2)[0]
    rows, columns = 2.0 ** (np.round(powers).reshape(2, -1) @ masks)
    return rows, columns


def is_symmetric(matrix: PETSc.Mat, fields: Array) -> bool:
    """A field's own block is judged row by row, and that between two fields as a whole."""
    comm, masks = matrix.comm.tompi4py(), _masks(matrix, fields)
    for own in masks:
        there, back = (times(matrix, noise(matrix) * own, transpose) for transpose in (False, True))
        skew, size = np.sum((there - back) ** 2, axis=0), np.sum(there**2 + back**2, axis=0)
        in_blocks = comm.allreduce(masks @ (skew - SYMMETRIC**2 * size))
        if comm.allreduce(int(not (np.all(in_blocks <= 0) and np.all(skew[own] <= SYMMETRIC**2 * size[own])))):
            return False
    return True
