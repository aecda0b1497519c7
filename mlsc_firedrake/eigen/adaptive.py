"""An eigenproblem on the adaptive road. A mode is its own dual, so the decay estimate needs no further solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.analysis.start import Start
from mlsc_firedrake.analysis.traits import EquationTraits
from mlsc_firedrake.assembly.matrices import matrix_assembler
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import NotAdaptable
from mlsc_firedrake.estimators.decay import DecayEstimator
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.estimator import Weighed, finite
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.free_motions import find_free_motions
from mlsc_firedrake.solvers.newton import NotConverged
from mlsc_firedrake.spatial.audit import Auditor
from mlsc_firedrake.spatial.mesh_solver import AdaptiveSolver, AdaptiveStep
from mlsc_firedrake.spatial.sampler import SpatialSampler

from .builder import EigenFormBuilder, refuse_boundary_values
from .pencil import Modes, Pencil, TooFewModes

SPARE = 1  # mode beyond those asked for, which a finer mesh might show to be lower
NO_GOAL = np.zeros(0)


class AdaptiveEigenSolver(AdaptiveSolver):
    modes: Modes
    _spare = SPARE

    @classmethod
    def first(cls, traits: EquationTraits, start: Start, quantity: Quantity) -> AdaptiveSolver:
        """What neither form sees, such as a constant pressure, is pinned."""
        traits = replace(traits, equation=replace(traits.equation, linear_solver="direct"))
        traits.builder.set(traits.builder.parameters.typical(1))
        mesh_solver = cls(discretisation := Discretisation(traits, start.mesh, start.degree), quantity)
        discretisation.follow()
        refuse_boundary_values(not discretisation.comm.allreduce(int(discretisation.boundary_values().any())))
        stiffness, mass = mesh_solver._matrices()
        if len(discretisation.space) > 1:
            sizes = [
                discretisation.comm.allreduce(abs(own.getDiagonal().array_r) @ discretisation.free)
                for own in (stiffness, mass)
            ]
            mesh_solver.builder.eigenvalue.present[:] = (
                -sizes[0] / sizes[1] if sizes[1] else -1
            )  # the mass may only couple
            if (
                motions := find_free_motions(discretisation.matrix(), discretisation.space, discretisation.free)
            ) is not None:
                traits = replace(traits, equation=replace(traits.equation, free_motions=motions))
                return cls(Discretisation(traits, start.mesh, start.degree), quantity)
        return mesh_solver

    def _adopt(self, discretisation: Discretisation) -> None:
        super()._adopt(discretisation)
        assert isinstance(discretisation.traits.builder, EigenFormBuilder)
        self.builder, self.pencil, free = (
            discretisation.traits.builder,
            Pencil(discretisation.solved_for, discretisation.comm),
            fd.Function(discretisation.space),
        )
        assign(free, discretisation.solved_for)
        self._assemblers = [
            matrix_assembler(
                discretisation.operators.assembly(part), partial(fd.derivative, part, discretisation.u), free
            )
            for part in self.builder.parts(discretisation.forms)
        ]

    def _matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        self.builder.eigenvalue.present[:] = -1
        return self._assemblers[0](), self._assemblers[1]()

    def _modes(self, spare: int) -> Modes:
        try:
            return self.pencil.lowest(*self._matrices(), self.builder.count, spare)
        except TooFewModes as error:  # a finer mesh may have them
            raise NotConverged(error.cause) from None

    def refuse_free_goals(self, stage: AdaptiveStep) -> None:
        """No eigenvalue depends on what is pinned."""

    def _begin(self, accuracy: float) -> None:
        self.discretisation.follow()

    def solve(self, y: Array, look_finer: bool = True) -> AdaptiveStep:
        self._spare = SPARE * look_finer
        return super().solve(y, look_finer)

    def values(self) -> Array:
        self.modes = self._modes(0)
        return self.modes.values

    def exhibit(self, y: Array) -> list[fd.Function]:
        self._solve(y, 0.0)
        modes = self._modes(0)
        functions = [fd.Function(self.discretisation.space) for _ in modes.values]
        for function, vector in zip(functions, modes.vectors, strict=True):
            assign(function, vector / np.abs(vector).max())
        return functions

    @cached_property
    def estimator(self) -> Callable[[], Estimate]:
        return partial(self._estimate, DecayEstimator(self.quantity, self.discretisation))

    def hold(self, n: int) -> None:
        """Put this mode into the forms."""
        self.builder.eigenvalue.present[:] = self.modes.values[n]
        assign(self.discretisation.u, self.modes.vectors[n])
        assign(self.discretisation.z, -self.modes.vectors[n])

    def _estimate(self, estimator: DecayEstimator) -> Estimate:
        self.modes, found = self._modes(self._spare), []
        for n, value in reversed(list(enumerate(self.modes.values))):
            self.hold(n)
            estimator.prepare()
            found.append(estimator.summed(estimator.terms(NO_GOAL), estimator.changes(NO_GOAL), partial(abs, value)))
        curving = self.mesh.curving
        noise = self.modes.noise + (curving.uncertainty if curving else 0) * np.abs(self.modes.values)
        return _in_order(self.modes.values, found[::-1], noise, self.builder.count)


def _in_order(values: Array, found: list[Weighed], noise: Array, count: int) -> Estimate:
    """Modes whose intervals overlap may change places, so the k-th eigenvalue lies between the k-th ends."""
    parts = {name: np.array([own.parts.get(name, 0.0) for own in found]) for own in found for name in own.parts}
    errors, own = finite(np.sum(list(parts.values()), axis=0), "the error estimate"), values[:count]
    bounds = np.maximum(own - np.sort(values - errors)[:count], np.sort(values + errors)[:count] - own)
    mix = 1.0 * (np.abs(values - own[:, None]) <= errors)
    parts = {name: mix @ part * ratio(bounds, mix @ errors) for name, part in parts.items()}
    signed_error = np.sort(values + [mode.signed_error for mode in found])[:count] - own
    indicators, roughness = np.array([mode.indicators for mode in found]), [mode.roughness for mode in found[:count]]
    return Estimate(
        own, signed_error, parts | {Part.ALGEBRA: noise[:count]}, indicators, mix, np.max(roughness, axis=0)
    )


class ModeAuditor(Auditor):
    def _gaps(
        self, mesh_solver: AdaptiveSolver, stage: AdaptiveStep, forms: Forms, move: Callable[[fd.Function], Array]
    ) -> Array:
        """Each mode's Rayleigh quotient in the new forms, less its eigenvalue."""
        assert isinstance(mesh_solver, AdaptiveEigenSolver)
        gaps = []
        for n in range(mesh_solver.builder.count):
            mesh_solver.hold(n)
            assign(forms.u, mode := move(mesh_solver.discretisation.u))
            gaps.append(abs(self._dot(mesh_solver.discretisation, flat(fd.assemble(forms.residual)), mode)))
        return np.array(gaps)


class EigenSampler(SpatialSampler):
    solver_kind, auditor_kind = AdaptiveEigenSolver, ModeAuditor

    def __init__(self, analysis: ProblemAnalysis, max_dofs: int | None) -> None:
        if analysis.settings.estimator != "decay":
            raise NotAdaptable("only the decay estimator is for eigenvalues")
        super().__init__(analysis, max_dofs)
