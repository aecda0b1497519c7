"""Conjugate gradients for large definite systems, with a preconditioner that samples can share."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from mlsc_firedrake.numerics import Array, over_ranks
from mlsc_firedrake.reading.vectors import assign, flat

from .direct import Direct, LinearSolver, PetscSolver, System, factored

MOST_ITERATIONS = {False: 300, True: 60}  # by whether the preconditioner is another sample's
INDEPENDENT = 1e-10  # a vector with less than this share of its energy outside the known ones adds only round-off
WIDE = 28  # from so many dofs a cell on, a solve's products with the form cost less than assembling its matrix


class Iterative(LinearSolver):
    """Once it is told to ``keep`` its preconditioner, samples only use it, and start from the kept solution.

    If it stalls, a factorisation of the true matrix takes over.
    """

    iterates = True

    def __init__(self, system: System, preconditioner: Callable[[System], PetscSolver]) -> None:
        super().__init__(system)
        self.inner, self.comm, self.is_kept = preconditioner(system), system.operators.mesh.comm, False
        self.starts: dict[int, Array] = {}  # by the solve's place in a sample: the primal one, then the duals
        widths = (part.finat_element.space_dimension() * part.block_size for part in system.operators.space)
        self._is_wide = sum(widths) >= WIDE
        self._fallback: Direct | None = None

    def update(self) -> None:
        self._count, self._fallback, self._known = 0, None, list[tuple[Array, Array]]()
        if not self.is_kept:
            self.starts = {}
            self.inner.update()
        elif not self._is_wide:
            self.inner.update_matrix()

    def aim(self, accuracy: float) -> None:
        self.accuracy = accuracy

    def keep(self) -> None:
        self.is_kept = True

    def solve(self, right: Array, transpose: bool = False) -> Array:
        self._count, self.residual = self._count + 1, None
        if isinstance(self.inner, Direct) and not self.is_kept:
            solution, self.iterations, self.was_direct = self.inner.solve(right), 1, True
        else:
            start = self.starts.get(self._count) if self.is_kept else None
            found = None if self._fallback else self._iterate(right, start)
            solution, self.was_direct = self._solve_directly(right) if found is None else found, found is None
        if not self.is_kept:
            self.starts[self._count] = solution
        return solution

    def _solve_directly(self, right: Array) -> Array:
        if self._fallback is None:
            self._fallback = factored(self.system)
        return self._fallback.solve(right)

    def _times(self, x: Array) -> Array:
        if self.is_kept and self._is_wide:
            assign(self.system.operators.z, x)
            return flat(self.system.operators.tangent()) * self.system.free
        vector, result = self.inner.vectors
        vector.array_w = x
        self.inner.matrix.mult(vector, result)
        return result.array_r.copy()

    def _dot(self, a: Array, b: Array) -> float:
        return over_ranks(self.comm, float(a @ b))

    def _learn(self, vector: Array, image: Array) -> None:
        """Add to the vectors whose images are known. They are kept orthonormal in energy."""
        size = self._dot(vector, image)
        for known, its_image in self._known:
            share = self._dot(known, image)
            vector, image = vector - share * known, image - share * its_image
        if (energy := self._dot(vector, image)) > INDEPENDENT * abs(size):
            self._known.append((vector / np.sqrt(energy), image / np.sqrt(energy)))

    def _iterate(self, right: Array, start: Array | None) -> Array | None:
        """From the best sum of ``start`` and this sample's earlier solutions: a dual often resembles its primal.

        What a step leaves is foreseen at the slowest rate so far, which spares the preconditioner's last use.
        """
        dot, x, residual, direction, lefts = self._dot, 0 * right, right.copy(), 0 * right, list[float]()
        if start is not None:
            self._learn(start, self._times(start))
        for known, image in self._known:
            x, residual = x + (share := dot(known, right)) * known, residual - share * image
        for self.iterations in range(MOST_ITERATIONS[self.is_kept]):  # noqa: B020
            smoothed = self.inner.solve(residual)
            if not (left := dot(residual, smoothed)) >= 0:
                break
            if left > self.accuracy**2 * dot(x, right):
                direction = smoothed + (left / lefts[-1] if lefts else 0) * direction
                if not (energy := dot(direction, image := self._times(direction))) > 0:
                    break
                x, residual = x + left / energy * direction, residual - left / energy * image
                lefts.append(left)
                left *= max((later / earlier for earlier, later in pairwise(lefts)), default=1)
            if left <= self.accuracy**2 * dot(x, right):
                if self._count == 1:
                    self._learn(x, right - residual)
                self.residual = residual
                return x
        return None
