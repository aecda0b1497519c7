"""Questions about a matrix whose answers must not depend on the units of its fields and equations.

They are answered from products with random vectors. An argument ``fields`` has the number of its field for each of
this rank's dofs, and ``NO_FIELD`` for those that the matrix leaves alone.
"""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.backend.vectors import dof_count
from mlsc_firedrake.core.numerics import Array

NO_FIELD = -1
SKEW_ROUND_OFF = 1e-11  # the skew part of a row or a block that round-off explains
PROBES = 3  # random vectors, which are unlikely all to miss a row's size


def fields_of(space: Space, free: Array, by_component: bool = False) -> Array:
    """Return the field of each dof. A field is a part of the space, or one component of a part."""
    fields = []
    first = 0
    for part in space:
        of_node = np.full(part.block_size, first)
        if by_component:
            of_node += np.arange(part.block_size)
        fields.append(np.resize(of_node, dof_count(part)))
        first = of_node[-1] + 1
    return np.where(free, np.concatenate(fields), NO_FIELD)


def as_vec(values: Array, matrix: PETSc.Mat) -> PETSc.Vec:
    """Wrap an array, without a copy, as a vector on the ranks of a matrix."""
    return PETSc.Vec().createWithArray(values, comm=matrix.comm)


def on_any_rank(matrix: PETSc.Mat, holds: bool) -> bool:
    """Tell whether something holds on any of the ranks that share a matrix."""
    return any(matrix.comm.tompi4py().allgather(holds))


def times(matrix: PETSc.Mat, vectors: Array, *, transpose: bool = False) -> Array:
    """Multiply each row of ``vectors`` by the matrix or its transpose."""
    multiply = matrix.multTranspose if transpose else matrix.mult
    x, product = matrix.createVecs()
    images = np.empty_like(vectors)
    for n, vector in enumerate(vectors):
        x.array_w = vector
        multiply(x, product)
        images[n] = product.array_r
    return images


def noise(matrix: PETSc.Mat, count: int = PROBES) -> Array:
    """Return random vectors as rows. They are the same in every call."""
    generator = np.random.default_rng(matrix.comm.rank)
    return generator.standard_normal((count, matrix.local_size[0]))


def has_empty_rows(matrix: PETSc.Mat) -> bool:
    """Tell whether a row is zero or holds NaN."""
    image = times(matrix, noise(matrix, 1))
    return on_any_rank(matrix, not np.all(abs(image) > 0))


def _masks(matrix: PETSc.Mat, fields: Array) -> Array:
    """Return a row for each field, which tells the dofs that belong to it."""
    last_by_rank = matrix.comm.tompi4py().allgather(fields.max(initial=0))
    numbers = np.arange(max(last_by_rank) + 1)
    return fields == numbers[:, None]


def equilibrate(matrix: PETSc.Mat, fields: Array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring all blocks near to one size (Curtis and Reid, 1972).

    They are 2^r_i and 2^c_j, with the rounded minimisers of Σ (r_i + c_j + log₂ |A_ij|)² over the blocks A_ij that are
    not zero. Powers of two cause no round-off.
    """
    masks = _masks(matrix, fields)
    if len(masks) == 1:
        ones = np.ones(len(fields))
        return ones, ones
    images = times(matrix, masks * noise(matrix, 1))
    squared_sizes = matrix.comm.tompi4py().allreduce(masks @ images.T**2)
    i, j = np.nonzero(np.isfinite(squared_sizes) & (squared_sizes > 0))
    identity = np.eye(len(masks))
    incidence = np.hstack([identity[i], identity[j]])
    logarithms = np.log2(squared_sizes[i, j]) / 2
    powers, *_ = np.linalg.lstsq(incidence, -logarithms)
    rows, columns = 2.0 ** (powers.round().reshape(2, -1) @ masks)
    return rows, columns


class Scaling:
    """Equilibrates a matrix A in place, which leaves R A C with the diagonal matrices of ``rows`` and ``columns``."""

    def __init__(self, matrix: PETSc.Mat, space: Space, free: Array) -> None:
        self.rows, self.columns = equilibrate(matrix, fields_of(space, free))
        matrix.diagonalScale(as_vec(self.rows, matrix), as_vec(self.columns, matrix))

    def factors(self, *, transpose: bool) -> tuple[Array, Array]:
        """Return the factors of the load and of the solution, as in A⁻¹ b = C (R A C)⁻¹ R b."""
        if transpose:
            return self.columns, self.rows
        return self.rows, self.columns


def is_symmetric(matrix: PETSc.Mat, fields: Array) -> bool:
    """Tell whether A = Aᵀ. The block of one field is judged row by row, and that between two fields as a whole."""
    comm = matrix.comm.tompi4py()
    masks = _masks(matrix, fields)
    for mask in masks:
        probes = noise(matrix) * mask
        images = times(matrix, probes)
        transposed = times(matrix, probes, transpose=True)
        skew = np.sum((images - transposed) ** 2, axis=0)
        size = np.sum(images**2 + transposed**2, axis=0)
        excess = skew - SKEW_ROUND_OFF**2 * size
        excesses = np.append(excess[mask], comm.allreduce(masks @ excess))
        if on_any_rank(matrix, not np.all(excesses <= 0)):
            return False
    return True
