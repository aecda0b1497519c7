"""What the equations leave open, such as a constant pressure in enclosed flow, or the rigid motions of a free body."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.backend.arrays import node_count
from mlsc_firedrake.backend.elements import NODAL, node_positions
from mlsc_firedrake.backend.types import Comm, Space
from mlsc_firedrake.backend.vectors import assign, dof_count, flat
from mlsc_firedrake.core.numerics import Array, largest, ratio

from .scaling import equilibrate, fields_of, noise, on_any_rank, times

NULL_IMAGE = 1e-12  # what round-off leaves of the Jacobian times a free motion, row by row
NEGLIGIBLE_COEFFICIENT = 1e-9  # of a rigid motion in a free one, which is round-off


def rigid_motions(space: Space) -> Array:
    """Return as rows each component's constant, and the rotations of each part that may be a displacement."""
    return scipy.linalg.block_diag(*map(_motions_of_part, space))


def _motions_of_part(space: Space) -> Array:
    """Return the rigid motions of a space with one part. They are known only if its dofs are point values."""
    if space.ufl_element().family() not in NODAL:
        return np.zeros((0, dof_count(space)))
    motions = [np.tile(np.eye(space.block_size), node_count(space))]
    dimension = space.mesh().geometric_dimension
    if space.value_shape == (dimension,):
        x = _centred_positions(space)
        for i, j in itertools.combinations(range(dimension), 2):
            rotation = np.zeros_like(x)
            rotation[:, i] = -x[:, j]
            rotation[:, j] = x[:, i]
            motions.append(rotation.ravel())
    return np.vstack(motions)


def _centred_positions(space: Space) -> Array:
    """Return the nodes' positions from the centre of their bounding box, in units of its longest side."""
    x = node_positions(space)
    high = np.array([largest(space.comm, axis) for axis in x.T])
    low = -np.array([largest(space.comm, -axis) for axis in x.T])
    centre = (low + high) / 2
    return (x - centre) / max(high - low)


def find_free_motions(matrix: PETSc.Mat, space: Space, free: Array) -> Array | None:
    """Return rows that combine ``rigid_motions`` into vectors which the matrix and its transpose both take to zero.

    A free motion also vanishes at the fixed dofs. Return None if there is none.
    """
    motions = rigid_motions(space)
    if not len(motions):
        return None
    comm = space.comm
    _, units = equilibrate(matrix, fields_of(space, free))
    units = free * units
    sizes = np.array([largest(comm, units[motion != 0]) for motion in motions])
    sizes[sizes <= 0] = 1
    scaled_motions = motions * sizes[:, None]
    probes = noise(matrix) * units
    defects = []
    for transpose in (False, True):
        row_sizes = np.linalg.norm(times(matrix, probes, transpose=transpose), axis=0)
        images = times(matrix, scaled_motions, transpose=transpose)
        defects.append(np.where(free, ratio(images, row_sizes), motions))
    if on_any_rank(matrix, not np.isfinite(defects).all()):
        return None
    # The ranks' triangular factors together have the same singular values as all their rows.
    triangle = np.linalg.qr(np.hstack(defects).T, mode="r")
    _, values, combinations = np.linalg.svd(np.vstack(comm.allgather(triangle)))
    rank = np.count_nonzero(values > NULL_IMAGE * np.sqrt(space.dim()))
    null = combinations[rank:]
    if not len(null):
        return None
    null[abs(null) <= NEGLIGIBLE_COEFFICIENT] = 0
    null *= sizes
    return null / abs(null).max(axis=1, keepdims=True)


class FreeMotions:
    """Holds the free motions on one mesh.

    A few dofs are ``pinned`` to make the matrix regular, and a solution is then shifted to mean zero. The rows of
    ``vectors`` are the motions v_i. Those of ``loads`` are the combinations l_i of their products with the mass matrix
    for which l_i · v_j = δ_ij.
    """

    def __init__(self, operators: Operators, combinations: Array) -> None:
        self.operators = operators
        self.combinations = combinations
        self.comm: Comm = operators.mesh.comm
        self.update()
        self.pinned = self._dofs_to_pin()

    def _dofs_to_pin(self) -> Array:
        """Return this rank's share of the dofs on which the motions differ most, chosen among each rank's best."""
        candidates = _most_independent(self.vectors)
        by_rank = self.comm.allgather(self.vectors[:, candidates])
        first = sum(columns.shape[1] for columns in by_rank[: self.comm.rank])
        chosen = _most_independent(np.hstack(by_rank)) - first
        return candidates[[n for n in chosen if 0 <= n < len(candidates)]]

    def update(self) -> None:
        """Compute the motions and their loads on the present domain."""
        operators = self.operators
        space = operators.space

        def mass_form() -> fd.Form:
            return fd.inner(operators.z, fd.TestFunction(space)) * fd.dx

        self.vectors = self.combinations @ rigid_motions(space)
        loads = np.empty_like(self.vectors)
        for n, vector in enumerate(self.vectors):
            assign(operators.z, vector)
            loads[n] = flat(operators.of_residual.vector("mass", mass_form, space))
        gram = self.comm.allreduce(loads @ self.vectors.T)
        self.loads = np.linalg.solve(gram, loads)

    def imbalance(self, load: Array) -> float:
        """Return the net work of a load on the free motions, relative to what it would be without cancellation."""
        net = self.comm.allreduce(self.vectors @ load)
        gross = self.comm.allreduce(abs(self.vectors) @ abs(load))
        return float(ratio(abs(net).max(), gross.max()))

    def balanced(self, load: Array) -> Array:
        """Spread over the domain what quadrature and interpolated boundary values leave unbalanced in a load."""
        work = self.comm.allreduce(self.vectors @ load)
        return load - work @ self.loads

    def centred(self, solution: Array) -> Array:
        """Take the free motions out of a solution, by projecting in L²."""
        means = self.comm.allreduce(self.loads @ solution)
        return solution - means @ self.vectors


def _most_independent(matrix: Array) -> Array:
    """Choose as many columns as there are rows, by QR with pivoting."""
    _, pivots = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    return pivots[: len(matrix)]
