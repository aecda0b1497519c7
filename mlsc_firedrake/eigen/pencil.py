"""The lowest eigenvalues of K x = λ M x, by ARPACK on the inverse of K + s M.

Arnoldi's method finds further copies of a multiple eigenvalue only through round-off. So it is run again, from a new
start and without the modes found, until that brings nothing lower. A Rayleigh-Ritz step then squares their error.
"""

from __future__ import annotations

import inspect
from typing import NamedTuple

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from scipy.sparse import csr_array
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from mlsc_firedrake.backend.factoring import NEGATIVE_PIVOTS, PACKAGE_OPTIONS, set_up
from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.core.numerics import Array, over_ranks, ratio
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import InputError, SampleError

NEAR, FAR, WIDER = 1e-9, 1e3, 10.0  # of the diagonals' ratio: s, and a shift below all eigenvalues; and how s grows
ACCURACY, ROUGHLY = 1e-7, 1e-3  # of a mode, and of one that is not asked for
ROUND_OFF = 1e-15  # of a mode's energy, if its terms did not cancel
SAME = 1e-9  # eigenvalues that are closer are one
SYMMETRIC = 1e-10
OWN_ENTRIES = 50_000  # of a matrix, below which PETSc's own factorisation is faster than CHOLMOD's
MOST_RESTARTS, CLUSTER = 300, 80  # and the spare vectors of a second try, for eigenvalues that lie close together
TAKES_GENERATOR = "rng" in inspect.signature(eigs).parameters  # from SciPy 1.17 on, whose restarts would be unseeded


class TooFewModes(SampleError):
    """On this mesh, or on any."""


class Modes(NamedTuple):
    """In rising order. The ``vectors`` have unit mass, and a column for each of this rank's dofs."""

    values: Array
    vectors: Array
    noise: Array  # the values' round-off


class Pencil:
    """For matrices of one pattern, among the ``free`` dofs. Every rank of a team runs ARPACK on whole vectors."""

    def __init__(self, free: Array, comm: Comm) -> None:
        self.free, self.comm, sizes = free, comm, comm.allgather(len(free))
        self._own, self._is_spread = slice(sum(sizes[: comm.rank]), sum(sizes[: comm.rank + 1])), comm.size > 1
        self._is_free, self._solvers = self._whole(free), dict[str, PETSc.KSP]()
        self._shifted: PETSc.Mat | None = None
        self._given, self._found = np.zeros((2, len(free)))  # the arrays of two vectors, which PETSc is slow to lend
        self._x, self._b = (PETSc.Vec().createWithArray(own, comm=comm) for own in (self._given, self._found))

    def lowest(self, stiffness: PETSc.Mat, mass: PETSc.Mat, count: int, spare: int = 0) -> Modes:
        """Up to ``spare`` more follow, which may miss a copy."""
        self.stiffness, self.mass, self._random = stiffness, mass, np.random.default_rng(0)
        self._weights = self._row_sizes(mass)
        if np.count_nonzero(self._weights) < 2 * (count + max(spare, 1)) + 2:
            raise TooFewModes(f"the mesh has too few dofs with mass for {count} eigenvalues")
        self._refuse_skew()
        self._diagonal = np.abs(self._whole(stiffness.getDiagonal().array_r)) * self._is_free
        scale = self._diagonal @ (self._weights > 0) / self._weights.sum()
        is_small = stiffness.getInfo()["nz_used"] < OWN_ENTRIES
        if not self._is_spread and self._factor("petsc" if is_small else "cholmod", NEAR * scale) == 0:
            return self._search(count, spare)
        negative, shift = self._factor("mumps", NEAR * scale), NEAR * scale
        if negative:  # a saddle point, or eigenvalues below zero: Sylvester's law of inertia tells which
            scale = scale or FAR * np.abs(self._search(1, 0).values).max()
            least = self._factor("mumps", FAR * scale)
            while self._factor("mumps", shift) > least:
                shift = max(WIDER * shift, NEAR * scale)
        return self._search(count, spare)

    def _whole(self, part: Array) -> Array:
        return np.concatenate(self.comm.allgather(part)) if self._is_spread else part

    def _times(self, matrix: PETSc.Mat, vector: Array) -> Array:
        self._given[:] = vector[self._own]
        matrix.mult(self._x, self._b)
        return self._whole(self._found * self.free)

    def _solve(self, right: Array) -> Array:
        self._given[:] = right[self._own]
        self._inverse.solve(self._x, self._b)
        return self._whole(self._found.copy())

    def _row_sizes(self, matrix: PETSc.Mat) -> Array:
        pointers, columns, values = matrix.getValuesCSR()
        rows = csr_array((np.abs(values), columns, pointers), (len(self.free), len(self._is_free)))
        if not np.isfinite(sizes := self._whole(rows @ self._is_free * self.free)).all():
            raise SampleError("the mass is NaN or infinite; look for a root, logarithm or division in the forms")
        return sizes

    def _refuse_skew(self) -> None:
        left, right = self._random.standard_normal((2, len(self._is_free))) * self._is_free
        for name, matrix in (("stiffness", self.stiffness), ("mass", self.mass)):
            there, back = left * self._times(matrix, right), right * self._times(matrix, left)
            if abs(there.sum() - back.sum()) > SYMMETRIC * np.linalg.norm(there):
                raise InputError(
                    f"the {name} is not symmetric in u and v, so eigenvalues may be complex and have no order; "
                    "in a mixed form, give both coupling terms the same sign"
                )

    def _factor(self, package: str, shift: float) -> float:
        """Returns the number of negative pivots; except from MUMPS, infinity if there is any."""
        if self._shifted is None:
            self._shifted = self.stiffness.copy()
            self._shifted.axpy(1, self.mass, PETSc.Mat.Structure.UNKNOWN)  # for the pattern of both
        self._shifted.zeroEntries()
        for weight, matrix in ((1, self.stiffness), (shift, self.mass)):
            is_same = not over_ranks(self.comm, int(matrix.getInfo()["nz_used"] != self._shifted.getInfo()["nz_used"]))
            self._shifted.axpy(weight, matrix, PETSc.Mat.Structure.SAME if is_same else PETSc.Mat.Structure.SUBSET)
        known, self.shift = self._solvers.pop(package, None), shift
        self._ksp = known or PETSc.KSP().create(comm=self.comm)
        self._ksp.setOperators(self._shifted)
        try:
            self._ksp.setUp() if known else set_up(self._ksp, _cholesky(package))
            has_failed = bool(self._ksp.pc.getFailedReason())
        except PETSc.Error:
            has_failed = True
        if has_failed and package == "mumps":
            raise SampleError(
                "the stiffness and the mass are singular together, or NaN; is a boundary condition missing?"
            )
        if has_failed:
            return np.inf
        self._solvers[package] = self._ksp
        self._inverse = factor = self._ksp.pc.getFactorMatrix()
        if package == "mumps":
            return factor.getMumpsInfog(NEGATIVE_PIVOTS)
        return np.inf if package == "petsc" and factor.getInertia()[2] < len(self.free) else 0

    def _search(self, count: int, spare: int) -> Modes:
        values, vectors = self._ritz(self._arnoldi(count, np.zeros((0, len(self._is_free))), ACCURACY))
        accuracy = ROUGHLY
        while (count > 1 or spare) and len(values) >= count:
            between_iterations.get()()
            last, known, further = values[count - 1], vectors, self._arnoldi(max(spare, 1), vectors, accuracy)
            lowest = self._ritz(further)[0].min(initial=np.inf)
            if accuracy > ACCURACY and lowest < last + ROUGHLY * abs(last + self.shift):  # too near to tell
                accuracy = ACCURACY
                continue
            values, vectors = self._ritz(np.vstack([known, further]))
            if lowest >= last - SAME * abs(last) - self._noise(known).max():
                break
        if len(values) < count:
            raise TooFewModes(f"fewer than {count} modes have a positive mass; has mass() the wrong sign?")
        values, vectors, noise = (own[: count + spare] for own in (values, vectors, self._noise(vectors)))
        return Modes(np.where(np.abs(values) > noise, values, 0.0), vectors[:, self._own], noise)

    def _noise(self, vectors: Array) -> Array:
        return ROUND_OFF * vectors**2 @ self._diagonal

    def _arnoldi(self, count: int, known: Array, accuracy: float) -> Array:
        """It works on the dofs that have mass, weighed so that the operator is nearly symmetric and of size 1."""
        rows, inertias = np.flatnonzero(self._weights), np.array([self._times(self.mass, own) for own in known])
        roots, x, inertias = np.sqrt(self._weights[rows]), np.zeros(len(self._is_free)), inertias.reshape(known.shape)

        def beside(vector: Array) -> Array:
            return vector - inertias.dot(vector).dot(known) if len(known) else vector

        def inverse(weighed: Array) -> Array:
            x[rows] = weighed / roots
            return beside(self._solve(self._times(self.mass, beside(x))))

        start = roots * inverse(noise := self._random.standard_normal(len(rows)))[rows]
        if not 0 < (size := np.linalg.norm(start) / np.linalg.norm(noise)) < np.inf:
            raise SampleError("the stiffness is NaN or infinite; look for a root, logarithm or division in the forms")
        scales = roots / size
        operator = LinearOperator((len(rows),) * 2, lambda own: scales * inverse(own)[rows], dtype=float)
        options = {"which": "LR", "v0": start, "tol": accuracy, "maxiter": MOST_RESTARTS}
        if TAKES_GENERATOR:
            options["rng"] = self._random
        for width in (2 * count + 6, 2 * count + CLUSTER):
            try:
                found = eigs(operator, count, ncv=min(width, len(rows)), **options)[1].T
                return np.array([inverse(part) for own in found for part in (own.real, own.imag) if part.any()])
            except ArpackError as error:
                failure = error
        raise SampleError(f"the eigensolver failed ({failure}); has mass() the wrong sign?") from failure

    def _ritz(self, basis: Array) -> tuple[Array, Array]:
        """In the span of those vectors that have a positive mass."""
        stiffness, mass = (
            basis @ np.array([self._times(own, x) for x in basis]).T for own in (self.stiffness, self.mass)
        )
        scales = ratio(np.diag(mass) > 0, np.sqrt(np.abs(np.diag(mass))))
        sizes, axes = np.linalg.eigh(scales[:, None] * mass * scales)
        frame = scales[:, None] * axes[:, sizes > ACCURACY] / np.sqrt(sizes[sizes > ACCURACY])
        values, mixtures = np.linalg.eigh(frame.T @ stiffness @ frame)
        return values, (frame @ mixtures).T @ basis


def _cholesky(package: str) -> petsctools.OptionsManager:
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}
    return petsctools.OptionsManager(options | PACKAGE_OPTIONS[package], "mlsc_")
