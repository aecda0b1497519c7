"""What one sample's solves know of their matrix, which its later solves need not find again."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.core.numerics import Array, over_ranks

ROOM = 8  # vectors; the first ones of an iteration hold nearly all of its solution
INDEPENDENT = 1e-10  # a vector with less than this share of its energy outside the known ones adds only round-off


class Basis:
    """Vectors with their images under a definite matrix, orthonormal in energy.

    Once it is full, each new vector takes the last one's place, which is all that conjugate gradients need.
    """

    def __init__(self, comm: Comm, size: int) -> None:
        self.comm, self.count = comm, 0
        self._vectors, self._images = np.empty((2, ROOM, size))

    @property
    def is_full(self) -> bool:
        return self.count == ROOM

    def clear(self) -> None:
        self.count = 0

    def add(self, vector: Array, image: Array) -> bool:
        """Did it bring any energy of its own?"""
        vectors, images = self._vectors[: self.count], self._images[: self.count]
        shares = over_ranks(self.comm, vectors @ image)
        vector, image = vector - shares.dot(vectors), image - shares.dot(images)
        if not (energy := over_ranks(self.comm, float(vector @ image))) > INDEPENDENT * (shares @ shares):
            return False
        self.count = min(self.count + 1, ROOM)
        np.multiply(vector, energy**-0.5, out=self._vectors[self.count - 1])
        np.multiply(image, energy**-0.5, out=self._images[self.count - 1])
        return True

    def improved(self, x: Array, residual: Array, by_last: bool = False) -> tuple[Array, Array]:
        """A solution and its residual, after the Galerkin step in these vectors."""
        own = slice(self.count - 1 if by_last else 0, self.count)
        shares = over_ranks(self.comm, self._vectors[own] @ residual)
        return x + shares.dot(self._vectors[own]), residual - shares.dot(self._images[own])
