"""Conjugate gradients for large definite systems, with a preconditioner that samples can share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, largest, over_ranks

from .basis import Basis
from .direct import Direct, LinearSolver, PetscSolver, System, factored

MOST_ITERATIONS = {False: 300, True: 60}  # by whether the preconditioner is another sample's
SMOOTH = 0.025  # what scaling may leave of a coefficient's change, in any row. A jump leaves 0.04 or more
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
        self._latest: dict[int, Array] = {}  # the same, of the last sample
        self._secants: list[tuple[Callable[[], float], dict[int, Array]]] = []
        widths = (part.finat_element.space_dimension() * part.block_size for part in system.operators.space)
        self._is_wide = sum(widths) >= WIDE
        self._basis = Basis(self.comm, len(system.free))
        self._fallback: Direct | None = None
        self._kept: tuple[Array, Array] | None = None  # a factored matrix's diagonal, and its product with the solution
        self._scale: Array | float = 1.0

    def update(self) -> None:
        self._count, self._fallback, self._latest = 0, None, {}
        self._basis.clear()
        if not self.is_kept:
            self.starts = self._latest
            self.inner.update()
        elif not self._is_wide:
            self.inner.update_matrix()
            self._scale = 1.0 if self._kept is None else self._scaling(*self._kept)

    def aim(self, accuracy: float) -> None:
        self.accuracy = accuracy

    def keep(self) -> None:
        if not self.is_kept and isinstance(self.inner, Direct) and not self._is_wide:
            self._kept = self.inner.matrix.getDiagonal().array_r.copy(), self._times(self.starts[1])
        self.is_kept = True

    @property
    def takes_secants(self) -> bool:
        """Once it has kept a factor, and where a sample's time goes to iterations, not to assembly."""
        return self.is_kept and self._is_wide and isinstance(self.inner, Direct) and not self._secants

    def add_secant(self, share: Callable[[], float]) -> None:
        """From the kept solutions to the last sample's. Later starts go so far along it as ``share`` then says."""
        self._secants.append((share, {n: x - self.starts[n] for n, x in self._latest.items() if n in self.starts}))

    def _start(self, place: int) -> Array | None:
        if not (self.is_kept and place in self.starts):
            return None
        return sum((share() * own[place] for share, own in self._secants if place in own), self.starts[place])

    def _scaling(self, diagonal: Array, load: Array) -> Array | float:
        """That gives this matrix the kept ``diagonal`` (Concus and Golub, 1973).

        For a smooth coefficient that takes 2 to 7 times fewer iterations. At a jump it would take more.
        """
        changes, most = self.inner.matrix.getDiagonal().array_r / diagonal, partial(largest, self.comm)
        if most(~(changes > 0)):
            return 1.0
        scale, logarithms = changes**-0.5, np.log(changes[self.system.free])
        left = np.abs(scale * self._times(scale * self.starts[1]) - load) / diagonal
        change = (most(logarithms) + most(-logarithms)) * most(np.abs(self.starts[1]))
        return scale if most(left) < SMOOTH * change else 1.0

    def solve(self, right: Array, transpose: bool = False) -> Array:
        self._count, self.residual = self._count + 1, None
        if isinstance(self.inner, Direct) and not self.is_kept:
            solution, self.iterations, self.was_direct = self.inner.solve(right), 1, True
        else:
            found = None if self._fallback else self._iterate(right, self._start(self._count))
            solution, self.was_direct = self._solve_directly(right) if found is None else found, found is None
        self._latest[self._count] = solution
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

    def _iterate(self, right: Array, start: Array | None) -> Array | None:
        """From the best sum of ``start`` and this sample's earlier directions: a dual often resembles its primal.

        New directions are conjugate to those too (Erhel and Guyomarc'h, 2000). What a step leaves is foreseen at the
        slowest rate so far, which spares the preconditioner's last use.
        """
        dot, basis, lefts = self._dot, self._basis, list[float]()
        if start is not None:
            basis.add(start, self._times(start))
        x, residual = basis.improved(0 * right, right)
        for self.iterations in range(MOST_ITERATIONS[self.is_kept]):  # noqa: B020
            smoothed = self._scale * self.inner.solve(self._scale * residual)
            if not (left := dot(residual, smoothed)) >= 0:
                break
            if left > self.accuracy**2 * dot(x, right):
                if not basis.add(smoothed, self._times(smoothed)):
                    break
                x, residual = basis.improved(x, residual, by_last=True)
                lefts.append(left)
                left *= max((later / earlier for earlier, later in pairwise(lefts)), default=1)
            if left <= self.accuracy**2 * dot(x, right):
                if self._count == 1 and basis.is_full:
                    basis.clear()
                    basis.add(x, right - residual)
                self.residual = residual
                return x
        return None
