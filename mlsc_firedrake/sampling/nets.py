"""Many scramblings of Sobol's sequence at once.

A scrambling multiplies each coordinate's digits by a random triangular matrix, and adds a random shift (Matoušek,
1998). The points are those of SciPy's ``Sobol``. But that scrambles all 30 direction numbers, digit by digit, which
can take as long as a short run's samples. Here only those in use are, and the sequence itself is SciPy's.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from mlsc_firedrake.core.numerics import Array

BITS = 30
SCRAMBLED = 128  # dimensions; a matrix takes long to draw, so the others get a shift alone
WEIGHTS = (1 << np.arange(BITS)[::-1]).astype(np.uint32)  # of the digits, from the first on


class Nets:
    """One for each of the ``seeds``. The ``last_seed`` is for the shifts of the dimensions beyond."""

    def __init__(self, dimension: int, seeds: Sequence[Sequence[int]], last_seed: Sequence[int]) -> None:
        self._plain, first = qmc.Sobol(dimension, bits=BITS, scramble=False), min(dimension, SCRAMBLED)
        shifts = np.random.default_rng(last_seed).integers(2**BITS, size=(len(seeds), dimension))
        self._shifts = shifts.astype(np.uint32)
        self._columns: Array = np.tile(WEIGHTS, (len(seeds), first, 1))  # of the matrices, each as one number
        self._directions: Array = np.zeros((0, *self._shifts.shape), dtype=np.uint32)
        self._plain.random()  # the origin
        below = np.tril(np.outer(WEIGHTS, np.ones_like(WEIGHTS)), -1)
        for seed, shift, columns in zip(seeds, self._shifts, self._columns, strict=True):
            (random,) = np.random.default_rng(seed).spawn(1)
            shift[:first] = random.integers(2, size=(first, BITS), dtype=np.uint32) @ WEIGHTS[::-1]
            columns += np.einsum("drc,rc->dc", random.integers(2, size=(first, BITS, BITS), dtype=np.uint32), below)

    def digits(self, start: int, stop: int, dimensions: Array) -> Array:
        """Of these points of each net, as numbers below 2^BITS, with the shape (points, nets, dimensions).

        In Gray's order a point differs from the last by one direction number: that of its index's lowest bit.
        """
        while len(self._directions) < (count := (stop - 1).bit_length()):
            self._add_direction()
        directions = self._directions[:count].take(dimensions, axis=2)
        indices = np.arange(start + 1, stop)
        digits = np.empty((stop - start, *directions.shape[1:]), dtype=np.uint32)
        digits[0] = self._shifts[:, dimensions]
        digits[0] ^= np.bitwise_xor.reduce(directions[(start ^ start >> 1) >> np.arange(count) & 1 == 1])
        digits[1:] = directions[np.log2(indices & -indices).astype(int)]
        return np.bitwise_xor.accumulate(digits, out=digits)

    def _add_direction(self) -> None:
        """Number k is the last of the plain sequence's first 2^(k + 1) points, and has k + 1 digits."""
        k, first = len(self._directions), self._columns.shape[1]
        plain = (self._plain.random(2**k)[-1] * 2**BITS).astype(np.uint32)
        new, is_set = np.tile(plain, (1, len(self._shifts), 1)), plain[:first, None] & WEIGHTS[: k + 1] > 0
        new[..., :first] = np.bitwise_xor.reduce(self._columns[..., : k + 1] * is_set, axis=2)
        self._directions = np.concatenate([self._directions, new])
