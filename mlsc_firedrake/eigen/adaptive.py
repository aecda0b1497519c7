"""The adaptive solver for eigenvalues. A mode's left vector is its dual, which with symmetry is the mode itself."""

from __future__ import annotations

from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import NotAdaptable
from mlsc_firedrake.estimators.decay import DecayEstimator
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.estimator import FunctionalError
from mlsc_firedrake.estimators.rivals import Rivalry
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.validation import finite
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.free_motions import find_free_motions
from mlsc_firedrake.solvers.newton import NotConverged
from mlsc_firedrake.spatial.mesh_solver import AdaptiveSolver, AdaptiveStep

from .builder import EigenFormBuilder, refuse_boundary_values
from .modes import Modes, TooFewModes
from .nearby import NearbyModes
from .pencil import Pencil
from .search import lowest_modes

SPARE_MODES = 1  # beyond those asked for, which a finer mesh might show to be lower
NO_GOAL = np.zeros(0)


class AdaptiveEigenSolver(AdaptiveSolver):
    can_lock = False
    modes: Modes

    @classmethod
    def check_scope(cls, analysis: ProblemAnalysis) -> None:
        if analysis.quantity.estimator is not DecayEstimator:
            raise NotAdaptable("only the decay estimator is for eigenvalues")

    @classmethod
    def first(cls, analysis: ProblemAnalysis) -> AdaptiveSolver:
        """Pin what neither form sees, such as a constant pressure."""
        traits = analysis.traits.with_equation(linear_solver="direct")
        mesh = analysis.start.mesh
        y = traits.builder.parameters.typical(1)
        discretisation = Discretisation(traits, mesh, analysis.start.degree, y).at(y)
        operators = discretisation.operators
        refuse_boundary_values(mesh.comm, operators.boundary_values())
        solver = cls(discretisation, analysis.quantity)
        if len(operators.space) == 1:
            return solver
        diagonals = [abs(matrix.getDiagonal().array_r) @ operators.free for matrix in solver._matrices()]
        stiffness, mass = mesh.comm.allreduce(np.array(diagonals))
        solver.builder.eigenvalue.set(-stiffness / mass if mass else -1)  # the mass may only couple the fields
        motions = find_free_motions(discretisation.jacobian.matrix(), operators.space, operators.free)
        if motions is None:
            return solver
        return solver.on(mesh, y, traits.with_equation(free_motions=motions))

    def adopt(self, discretisation: Discretisation) -> None:
        super().adopt(discretisation)
        assert isinstance(self.traits.builder, EigenFormBuilder)
        self.builder = self.traits.builder
        unknowns = discretisation.jacobian.unknowns
        self.pencil = Pencil(unknowns, discretisation.comm)
        self.nearby_modes: NearbyModes | None = None
        parts = self.builder.parts(self.operators.forms)
        self._assemblers = [self.operators.jacobian_assembler(unknowns, part) for part in parts]

    def _matrices(self) -> list[PETSc.Mat]:
        """Assemble the stiffness and the mass."""
        self.builder.eigenvalue.set(-1)
        return [assemble() for assemble in self._assemblers]

    def _find_modes(self, spare: int) -> None:
        stiffness, mass = self._matrices()
        count = self.builder.count
        modes = self.nearby_modes and self.nearby_modes.lowest(stiffness, mass, count, spare, self.rtol)
        try:
            self.modes = modes or lowest_modes(self.pencil.take(stiffness, mass), count, spare, self.builder.above)
        except TooFewModes as error:  # a finer mesh may have them
            raise NotConverged(error.cause) from None

    def keep_typical(self, shared: AdaptiveStep) -> None:
        """Let samples start from the modes and the factor of the shared mesh's own sample."""
        self.start_from(shared)
        if self.nearby_modes or self.traits.dependence.rebuilds or self.builder.above is not None:
            return
        if np.array_equal(self.solved_at, shared.y) or self.value(shared.y) is not None:
            self.nearby_modes = NearbyModes.of(self.pencil, self.builder.count)

    def refuse_free_goals(self, step: AdaptiveStep) -> None:
        """Refuse nothing, since no eigenvalue depends on what is pinned."""

    def begin(self, rtol: float) -> None:
        """Do nothing yet, since an estimate needs more modes than the values do."""

    def solve(self, y: Array, *, look_finer: bool = True) -> AdaptiveStep:
        self._spare = SPARE_MODES if look_finer else 0
        return super().solve(y, look_finer=look_finer)

    def values(self) -> Array:
        self._find_modes(0)
        return self.modes.values[: self.builder.count]

    def value(self, y: Array, *, truncated: bool = False) -> Array | None:
        """Return None where only an estimate can tell whether the eigenvalues count, or whether they are real."""
        if self.builder.above is not None:
            return None
        values = super().value(y, truncated=truncated)
        return None if values is None or self.modes.imaginary.any() else values

    def exhibit(self, y: Array) -> list[fd.Function]:
        super().exhibit(y)
        functions = []
        for vector in self.modes.vectors[: self.builder.count]:
            functions.append(fd.Function(self.operators.space))
            assign(functions[-1], vector / np.abs(vector).max())
        return functions

    def _hold(self, n: int) -> None:
        """Put this mode into the forms as the solution, with its dual."""
        self.builder.eigenvalue.set(self.modes.values[n])
        assign(self.operators.u, self.modes.vectors[n])
        assign(self.operators.z, -self.modes.duals[n])

    def estimate(self) -> Estimate:
        self._find_modes(self._spare)
        values = self.modes.values
        estimator = self.estimator
        errors: list[FunctionalError] = []
        for n in reversed(range(len(values))):  # so that the lowest mode stays in u
            self._hold(n)
            estimator.prepare()
            terms = estimator.terms(NO_GOAL)
            errors.insert(0, estimator.summed(terms, estimator.changes(NO_GOAL), partial(abs, values[n]), Rivalry()))
        modes = self.modes._replace(noise=self.modes.noise + estimator.shape_uncertainty * np.abs(values))
        return _in_order(modes, errors, self.builder.count, self.builder.above)

    def audit_gaps(self, step: AdaptiveStep, forms: Forms) -> Array:
        """Return each mode's Rayleigh quotient in the fresh forms, less its eigenvalue."""
        gaps = []
        for n in range(self.builder.count):
            self._hold(n)
            assign(forms.u, self.audit_mesh.transferred(self.operators.u, forms))
            dual = self.audit_mesh.transferred(self.operators.z, forms)
            gaps.append(self.mesh.comm.allreduce(flat(fd.assemble(forms.residual)) @ dual))
        return np.abs(gaps)


def _in_order(modes: Modes, of_modes: list[FunctionalError], count: int, above: float | None) -> Estimate:
    """Allow for modes whose intervals overlap to change places: the k-th eigenvalue lies between the k-th ends.

    While a mode may yet cross ``above``, nothing is known of any eigenvalue's place.
    """
    values = modes.values
    names = dict.fromkeys(name for mode in of_modes for name in mode.parts)
    parts = {name: np.array([mode.parts.get(name, 0.0) for mode in of_modes]) for name in names}
    errors = finite(np.sum(list(parts.values()), axis=0), "the error estimate")
    modes.refuse_complex(count, errors)
    lowest = values[:count]
    counts = values >= lowest[0]
    crosses = modes.may_cross(above, errors)

    def moved(changes: Array) -> Array:
        return np.sort((values + changes)[counts])[:count] - lowest

    reach = np.maximum(-moved(-errors), moved(errors)) + modes.imaginary[:count]
    if crosses.any():
        reach += np.ptp(values) + np.abs(values).max()
    overlaps = 1.0 * (counts & (np.abs(values - lowest[:, None]) <= errors) | crosses)
    scale = ratio(reach, overlaps @ errors)
    parts = {name: overlaps @ part * scale for name, part in parts.items()}
    parts[Part.ALGEBRA] = modes.noise[:count]
    signed_error = moved(np.array([mode.signed_error for mode in of_modes]))
    indicators = np.array([mode.indicators for mode in of_modes])
    roughness = np.max([mode.roughness for mode in of_modes[:count]], axis=0)
    return Estimate(lowest, signed_error, parts, indicators, overlaps, roughness)
