"""The lowest eigenvalues of K x = λ M x, by ARPACK on the inverse of K + s M.

Arnoldi's method finds further copies of a multiple eigenvalue only through round-off. So it is run again, from a new
start and without the modes found, until that brings nothing lower. A Rayleigh-Ritz step then squares their error.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from mlsc_firedrake.backend.factoring import NEGATIVE_PIVOTS, PACKAGE_OPTIONS, set_up
from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.core.numerics import Array, on_any_rank, ratio
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import InputError, SampleError
from mlsc_firedrake.forms.validation import finite, not_finite

NEAR_SHIFT = 1e-9  # s, relative to the ratio of the diagonals
FAR_SHIFT = 1e3  # the same for a shift below all eigenvalues
SHIFT_GROWTH = 10.0
RTOL = 1e-7  # of a mode
SPARE_RTOL = 1e-3  # of one that is not asked for
ENERGY_ROUND_OFF = 1e-15  # of a mode's energy, if its terms did not cancel
SAME_EIGENVALUE = 1e-9  # eigenvalues that are closer are one
MAX_ASYMMETRY = 1e-10
CHOLMOD_ENTRIES = 50_000  # of a matrix, below which PETSc's own factorisation is faster
MAX_RESTARTS = 300
SPARE_VECTORS = (6, 80)  # of Arnoldi's basis; the second try is for eigenvalues that lie close together
TAKES_GENERATOR = "rng" in inspect.signature(eigs).parameters  # from SciPy 1.17 on, whose restarts would be unseeded


class TooFewModes(SampleError):
    """There are too few modes on this mesh, or on any."""


class Modes(NamedTuple):
    """Eigenpairs in rising order. The ``vectors`` have unit mass, and a column for each of this rank's dofs."""

    values: Array
    vectors: Array
    noise: Array  # the values' round-off


class Pencil:
    """For matrices of one pattern, among the ``free`` dofs. Every rank runs ARPACK on whole vectors."""

    def __init__(self, free: Array, comm: Comm) -> None:
        self.free = free
        self.comm = comm
        first = sum(comm.allgather(len(free))[: comm.rank])
        self.local = slice(first, first + len(free))
        self._is_free = self.whole(free)
        self._solvers: dict[str, PETSc.KSP] = {}
        self._shifted: PETSc.Mat | None = None
        arrays = np.zeros((2, len(free)))  # of two vectors, which PETSc is slow to lend
        self._input, self._output = arrays
        self._vectors = [PETSc.Vec().createWithArray(array, comm=comm) for array in arrays]

    def lowest(self, stiffness: PETSc.Mat, mass: PETSc.Mat, count: int, spare: int = 0) -> Modes:
        """Find the lowest ``count`` modes. Up to ``spare`` more follow, which may miss a copy."""
        self.stiffness = stiffness
        self.mass = mass
        self._weights = finite(self._row_sizes(mass), "the mass")
        if np.count_nonzero(self._weights) < 2 * (count + max(spare, 1)) + 2:
            raise TooFewModes(f"the mesh has too few dofs with mass for {count} eigenvalues")
        self._refuse_asymmetry()
        self._diagonal = np.abs(self.diagonal(stiffness))
        scale = self._diagonal @ (self._weights > 0) / self._weights.sum()
        shift = NEAR_SHIFT * scale
        package = "petsc" if stiffness.getInfo()["nz_used"] < CHOLMOD_ENTRIES else "cholmod"
        is_factored = self.comm.size == 1 and self._factor(package, shift) == 0
        self.is_definite = is_factored or not self._factor("mumps", shift)
        if not self.is_definite:
            # It is a saddle point, or has eigenvalues below zero. Sylvester's law of inertia tells which.
            scale = scale or FAR_SHIFT * np.abs(self.search(1, 0).values).max()
            fewest = self._factor("mumps", FAR_SHIFT * scale)
            while self._factor("mumps", shift) > fewest:
                shift = max(SHIFT_GROWTH * shift, NEAR_SHIFT * scale)
        return self.search(count, spare)

    def whole(self, part: Array) -> Array:
        """Join the ranks' ``local`` parts of a vector."""
        return part if self.comm.size == 1 else np.concatenate(self.comm.allgather(part))

    def times(self, matrix: PETSc.Mat, vector: Array) -> Array:
        self._input[:] = vector[self.local]
        matrix.mult(*self._vectors)
        return self.whole(self._output * self.free)

    def diagonal(self, matrix: PETSc.Mat) -> Array:
        return self.whole(matrix.getDiagonal().array_r * self.free)

    def keep_factor(self) -> Callable[[Array], Array]:
        """Return a solve with the present factor, which later samples will leave alone."""
        self._solvers = {}
        return partial(self._solve, self._inverse)

    def _solve(self, factor: PETSc.Mat, right: Array) -> Array:
        self._input[:] = right[self.local]
        factor.solve(*self._vectors)
        return self.whole(self._output.copy())

    def _row_sizes(self, matrix: PETSc.Mat) -> Array:
        pointers, columns, values = matrix.getValuesCSR()
        rows = csr_array((np.abs(values), columns, pointers), (len(self.free), len(self._is_free)))
        return self.whole(rows @ self._is_free * self.free)

    def _refuse_asymmetry(self) -> None:
        left, right = np.random.default_rng(1).standard_normal((2, len(self._is_free))) * self._is_free
        for name, matrix in (("stiffness", self.stiffness), ("mass", self.mass)):
            there = left * self.times(matrix, right)
            back = right * self.times(matrix, left)
            if abs(there.sum() - back.sum()) > MAX_ASYMMETRY * np.linalg.norm(there):
                raise InputError(
                    f"the {name} is not symmetric in u and v, so eigenvalues may be complex and have no order; "
                    "in a mixed form, give both coupling terms the same sign"
                )

    def _shift(self, shift: float) -> PETSc.Mat:
        """Return K + shift M, in the same matrix each time."""
        structure = PETSc.Mat.Structure
        if self._shifted is None:
            self._shifted = self.stiffness.copy()
            self._shifted.axpy(1, self.mass, structure.UNKNOWN)  # for the pattern of both
        shifted = self._shifted
        shifted.zeroEntries()
        for weight, matrix in ((1, self.stiffness), (shift, self.mass)):
            is_subset = on_any_rank(self.comm, matrix.getInfo()["nz_used"] != shifted.getInfo()["nz_used"])
            shifted.axpy(weight, matrix, structure.SUBSET if is_subset else structure.SAME)
        self.shift = shift
        return shifted

    def _factor(self, package: str, shift: float) -> float:
        """Factor K + shift M, and count its negative pivots. Except from MUMPS, the count is 0 or infinity."""
        used_before = self._solvers.pop(package, None)
        ksp = used_before or PETSc.KSP().create(comm=self.comm)
        ksp.setOperators(self._shift(shift))
        try:
            if used_before:
                ksp.setUp()
            else:
                set_up(ksp, _cholesky(package))
            has_failed = ksp.pc.getFailedReason()
        except PETSc.Error:
            has_failed = True
        if has_failed and package == "mumps":
            raise SampleError(
                "the stiffness and the mass are singular together, or NaN; is a boundary condition missing?"
            )
        if has_failed:
            return np.inf
        self._solvers[package] = ksp
        self._inverse = ksp.pc.getFactorMatrix()
        if package == "mumps":
            return self._inverse.getMumpsInfog(NEGATIVE_PIVOTS)
        if package == "petsc" and self._inverse.getInertia()[2] < len(self.free):
            return np.inf
        return 0

    def search(self, count: int, spare: int) -> Modes:
        """Find modes as ``lowest`` does, on the matrices and the factor that it has left."""
        self._random = np.random.default_rng(0)
        values, vectors = self._ritz(self._arnoldi(count, np.zeros((0, len(self._is_free))), RTOL))
        rtol = SPARE_RTOL
        while (count > 1 or spare) and len(values) >= count:
            between_iterations.get()()
            last = values[count - 1]
            further = self._arnoldi(max(spare, 1), vectors, rtol)
            lowest = self._ritz(further)[0].min(initial=np.inf)
            if rtol > RTOL and lowest < last + SPARE_RTOL * abs(last + self.shift):  # too near to tell
                rtol = RTOL
                continue
            is_complete = lowest >= last - SAME_EIGENVALUE * abs(last) - self.round_off(vectors).max()
            values, vectors = self._ritz(np.vstack([vectors, further]))
            if is_complete:
                break
        if len(values) < count:
            raise TooFewModes(f"fewer than {count} modes have a positive mass; has mass() the wrong sign?")
        values = values[: count + spare]
        vectors = vectors[: count + spare]
        noise = self.round_off(vectors)
        return Modes(np.where(np.abs(values) > noise, values, 0.0), vectors[:, self.local], noise)

    def round_off(self, vectors: Array) -> Array:
        """Return that of these modes' eigenvalues."""
        return ENERGY_ROUND_OFF * vectors**2 @ self._diagonal

    def _arnoldi(self, count: int, known: Array, rtol: float) -> Array:
        """Find vectors that span the lowest modes beside the known ones.

        ARPACK works on the dofs that have mass, weighted so that the operator is nearly symmetric and of size 1.
        """
        rows = np.flatnonzero(self._weights)
        roots = np.sqrt(self._weights[rows])
        momenta = np.reshape([self.times(self.mass, mode) for mode in known], known.shape)
        x = np.zeros(len(self._is_free))

        def deflated(vector: Array) -> Array:
            return vector - momenta.dot(vector).dot(known) if len(known) else vector

        def inverse(weighted: Array) -> Array:
            x[rows] = weighted / roots
            return deflated(self._solve(self._inverse, self.times(self.mass, deflated(x))))

        noise = self._random.standard_normal(len(rows))
        start = roots * inverse(noise)[rows]
        size = np.linalg.norm(start) / np.linalg.norm(noise)
        if not 0 < size < np.inf:
            raise not_finite("the stiffness")
        scales = roots / size
        operator = LinearOperator((len(rows),) * 2, lambda weighted: scales * inverse(weighted)[rows], dtype=float)
        options = {"which": "LR", "v0": start, "tol": rtol, "maxiter": MAX_RESTARTS}
        if TAKES_GENERATOR:
            options["rng"] = self._random
        for spare in SPARE_VECTORS:
            try:
                _, vectors = eigs(operator, count, ncv=min(2 * count + spare, len(rows)), **options)
            except ArpackError as error:
                failure = error
            else:
                return np.array([inverse(part) for v in vectors.T for part in (v.real, v.imag) if part.any()])
        raise SampleError(f"the eigensolver failed ({failure}); has mass() the wrong sign?") from failure

    def _projected(self, matrix: PETSc.Mat, basis: Array) -> Array:
        return basis @ np.array([self.times(matrix, vector) for vector in basis]).T

    def _ritz(self, basis: Array) -> tuple[Array, Array]:
        """Return the Ritz pairs in the span of those vectors that have a positive mass."""
        mass = self._projected(self.mass, basis)
        diagonal = np.diag(mass)
        scales = ratio(diagonal > 0, np.sqrt(np.abs(diagonal)))
        sizes, axes = np.linalg.eigh(scales[:, None] * mass * scales)
        has_mass = sizes > RTOL
        frame = scales[:, None] * axes[:, has_mass] / np.sqrt(sizes[has_mass])
        values, mixtures = np.linalg.eigh(frame.T @ self._projected(self.stiffness, basis) @ frame)
        return values, (frame @ mixtures).T @ basis


def _cholesky(package: str) -> petsctools.OptionsManager:
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}
    return petsctools.OptionsManager(options | PACKAGE_OPTIONS[package], "mlsc_")
