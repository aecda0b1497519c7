"""The search directions of one sample's solves, which its later solves need not find again."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.core.numerics import Array, over_ranks

MAX_VECTORS = 8  # vectors; the first ones of an iteration hold nearly all of its solution
MIN_NEW_ENERGY = 1e-10  # a vector with less than this share of its energy outside the basis adds only round-off


class Basis:
    """Holds vectors v_i with their images A v_i under a definite matrix, such that v_i · A v_j = δ_ij.

    Once it is full, each new vector takes the last one's place, which is all that conjugate gradients need.
    """

    def __init__(self, comm: Comm, size: int) -> None:
        self.comm = comm
        self.count = 0
        self._vectors, self._images = np.empty((2, MAX_VECTORS, size))

    @property
    def is_full(self) -> bool:
        return self.count == MAX_VECTORS

    def clear(self) -> None:
        self.count = 0

    def add(self, vector: Array, image: Array) -> bool:
        """Add the part of a vector that is conjugate to the basis, by Gram-Schmidt. Tell whether there was any."""
        vectors = self._vectors[: self.count]
        images = self._images[: self.count]
        coefficients = over_ranks(self.comm, vectors @ image)
        vector = vector - coefficients.dot(vectors)
        image = image - coefficients.dot(images)
        energy = over_ranks(self.comm, vector @ image)
        if not energy > MIN_NEW_ENERGY * (coefficients @ coefficients):
            return False
        row = min(self.count, MAX_VECTORS - 1)
        scale = energy**-0.5
        np.multiply(vector, scale, out=self._vectors[row])
        np.multiply(image, scale, out=self._images[row])
        self.count = row + 1
        return True

    def galerkin_step(self, x: Array, residual: Array, *, last_only: bool = False) -> tuple[Array, Array]:
        """Return x + Σ (v_i · residual) v_i, which has the least error in energy, and its residual."""
        first = self.count - 1 if last_only else 0
        vectors = self._vectors[first : self.count]
        images = self._images[first : self.count]
        coefficients = over_ranks(self.comm, vectors @ residual)
        return x + coefficients.dot(vectors), residual - coefficients.dot(images)
