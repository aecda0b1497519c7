"""What the equations leave open: a constant pressure in enclosed flow, the rigid motions of a free body."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.backend.elements import NODAL, node_positions
from mlsc_firedrake.backend.types import Comm, Space
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, ratio

from .scaling import equilibrate, fields_of, noise, times

NULL = 1e-12  # what round-off leaves of the Jacobian times a free motion, row by row


def rigid_motions(space: Space) -> Array:
    """As rows of flat vectors: each component's constant, and the rotations of each part that may be a displacement."""
    sizes, found = [part.dof_dset.size * part.block_size for part in space], []
    for n, part in enumerate(space):
        if part.ufl_element().family() not in NODAL:
            continue
        motions = [np.tile(unit, part.node_set.size) for unit in np.eye(part.block_size)]
        if part.value_shape == (part.mesh().geometric_dimension,):
            x = node_positions(part)
            ends = np.vstack(space.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]))
            low, high = ends[::2].min(axis=0), ends[1::2].max(axis=0)
            x = (x - (low + high) / 2) / (high - low).max()
            for i, j in itertools.combinations(range(x.shape[1]), 2):
                turn = np.zeros_like(x)
                turn[:, i], turn[:, j] = -x[:, j], x[:, i]
                motions.append(turn.ravel())
        found += [np.pad(motion, (sum(sizes[:n]), sum(sizes[n + 1 :]))) for motion in motions]
    return np.array(found).reshape(len(found), sum(sizes))


def find_free_motions(matrix: PETSc.Mat, space: Space, free: Array) -> Array | None:
    """Rows that combine ``rigid_motions`` into vectors which the matrix and its transpose both take to zero."""
    motions, units, images = rigid_motions(space), equilibrate(matrix, fields_of(space, free))[1], []
    sizes = np.max(space.comm.allgather(np.max((motions != 0) * free * units, axis=1, initial=0)), axis=0)
    sizes[sizes == 0] = 1
    for transpose in (False, True) if len(motions) else ():
        scale = np.linalg.norm(times(matrix, noise(matrix) * np.where(free, units, 0), transpose), axis=0)
        image = ratio(times(matrix, motions * sizes[:, None], transpose), scale)
        images.append(np.where(free, image, motions))
    if not images or space.comm.allreduce(int(not np.isfinite(images).all())):
        return None
    triangle = np.vstack(space.comm.allgather(np.linalg.qr(np.hstack(images).T, mode="r")))
    _, values, combinations = np.linalg.svd(triangle)
    null = combinations[np.count_nonzero(values > NULL * np.sqrt(space.dim())) :]
    null = np.where(np.abs(null) > 1e-9, null * sizes, 0)
    return null / np.abs(null).max(axis=1, keepdims=True) if len(null) else None


class FreeMotions:
    """On one mesh. A few dofs are ``pinned`` to make the matrix regular; a solution is then shifted to mean zero."""

    def __init__(self, operators: Operators, combinations: Array) -> None:
        self.operators, self.combinations = operators, combinations
        self.comm: Comm = operators.mesh.comm
        self.update()
        # The dofs on which the motions differ most, chosen among each rank's best.
        best = scipy.linalg.qr(self.vectors, mode="r", pivoting=True)[1][: len(combinations)]
        offers = self.comm.allgather(self.vectors[:, best])
        chosen = scipy.linalg.qr(np.hstack(offers), mode="r", pivoting=True)[1][: len(combinations)]
        first = sum(offer.shape[1] for offer in offers[: self.comm.rank])
        self.pinned = best[[n - first for n in chosen if 0 <= n - first < len(best)]]

    def update(self) -> None:
        """For the present domain."""
        operators, space = self.operators, self.operators.space
        self.vectors, loads = self.combinations @ rigid_motions(space), []
        for vector in self.vectors:
            assign(operators.z, vector)
            mass = operators.of_residual.vector(
                "mass", lambda: fd.inner(operators.z, fd.TestFunction(space)) * fd.dx, space
            )
            loads.append(flat(mass))
        self.loads = np.linalg.solve(self.comm.allreduce(np.array(loads) @ self.vectors.T), np.array(loads))

    def imbalance(self, load: Array) -> float:
        """The net work of a load on the free motions, relative to what it would be without cancellation."""
        net, gross = self.comm.allreduce(np.array([self.vectors @ load, np.abs(self.vectors) @ np.abs(load)]))
        return float(ratio(np.abs(net).max(), gross.max()))

    def balanced(self, load: Array) -> Array:
        """What quadrature and interpolated boundary values leave unbalanced is spread over the domain."""
        return load - self.comm.allreduce(self.vectors @ load) @ self.loads

    def centred(self, solution: Array) -> Array:
        return solution - self.comm.allreduce(self.loads @ solution) @ self.vectors
