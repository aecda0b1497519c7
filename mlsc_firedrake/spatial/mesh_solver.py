"""SOLVE and ESTIMATE on one mesh at one degree, for one sample after another."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import numpy as np

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.analysis.start import Start
from mlsc_firedrake.analysis.traits import EquationTraits
from mlsc_firedrake.backend.vectors import flat
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import NotDefinite, SampleError
from mlsc_firedrake.estimators import ESTIMATORS
from mlsc_firedrake.estimators.degrees import DegreeEstimator
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.figures import of_figures
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.prolongation import Prolongation, Snapshot, can_prolong, snapshot
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.direct import EXACT
from mlsc_firedrake.solvers.structure import first_discretisation, refuse_free_goals, stays_definite

# Where an iterative solver stops, relative, in the energy norm. What it leaves is noise to a grid: with three times
# this share, a tolerance far below the first mesh's error can cost a hundred times the points.
OPENING_ACCURACY = 1e-5  # before there is an estimate
SOLVER_SHARE, LOOSEST = 1.5e-2, 1e-3  # of the root of the relative estimate, but no more than this
BARE_ACCURACY = 1e-7  # with no dual to correct the goal by
EXPENSIVE = {1: 20_000, 2: 20_000, 3: 6_000}  # dofs from which another mesh is worth avoiding
FIRST_ORDER = 3.0  # data that converge at first order err by twice what halving the cells changes; and a margin

Maker = Callable[
    [Discretisation, Quantity], "AdaptiveSolver"
]  # of a station like a given one, on another discretisation


@dataclass(frozen=True, eq=False)
class AdaptiveStep:
    """One pass of the loop. The ``estimate`` is of the goal's integrals, and ``reliability`` has the C_X of each."""

    maker: Maker
    traits: EquationTraits
    quantity: Quantity
    mesh: NestedMesh
    degree: int
    y: Array
    estimate: Estimate
    dofs: int
    reliability: Array
    solution: Snapshot | None  # of a nonlinear problem, for the next solve to start from
    is_on_path: bool
    accuracy: float  # that its linear solver was asked for
    suspects: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # vertices that looked singular before
    is_shared: bool = False  # its mesh is to serve other y too
    is_borrowed: bool = False  # its estimate is another stage's
    is_iterated: bool = False  # no factor of its matrix was needed
    steps: int = 1  # in time
    plateau: Array | float = np.inf  # the estimate at which the goal began to look infinite

    @cached_property
    def figures(self) -> Estimate:
        """What the user asked for, with calibrated errors."""
        return self.as_figures(self.estimate)

    def as_figures(self, estimate: Estimate) -> Estimate:
        return of_figures(self.quantity.goals, estimate, self.reliability, self.y, self.is_shared)

    @cached_property
    def error_estimate(self) -> Array:
        return self.figures.error

    @property
    def is_expensive(self) -> bool:
        return self.dofs > EXPENSIVE[self.mesh.dimension]


class AdaptiveSolver:
    """A discretisation with its estimator: everything needed to solve one more sample on a mesh.

    This one is for stationary problems. Those in time and eigenproblems have theirs in their own folders.
    """

    steps = 1  # of its last sample

    def __init__(self, discretisation: Discretisation, quantity: Quantity) -> None:
        self.quantity, self.mesh, self.degree = quantity, discretisation.mesh, discretisation.degree
        self.maker: Maker = type(self)
        self.nearby: Array | None = None
        self.accuracy, self.solved_at = OPENING_ACCURACY, np.zeros(0)
        self._adopt(discretisation)

    @classmethod
    def first(cls, traits: EquationTraits, start: Start, quantity: Quantity) -> AdaptiveSolver:
        return cls(first_discretisation(traits, start.mesh, start.degree, may_guess=True), quantity)

    @staticmethod
    def like(
        other: AdaptiveStep | AdaptiveSolver, y: Array, mesh: NestedMesh, degree: int | None = None
    ) -> AdaptiveSolver:
        """With the other's scheme, and forms that are written for this y."""
        other.traits.builder.set(y)
        return other.maker(Discretisation(other.traits, mesh, degree or other.degree), other.quantity)

    def _adopt(self, discretisation: Discretisation) -> None:
        self.discretisation, self.traits = discretisation, discretisation.traits
        self.__dict__.pop("estimator", None)
        self._finer: AdaptiveSolver | None = None

    @cached_property
    def estimator(self) -> Callable[[], Estimate]:
        kind = DegreeEstimator if self.traits.equation.locks else ESTIMATORS[self.quantity.estimator]
        return kind(self.quantity, self.discretisation)

    @cached_property
    def _stays_definite(self) -> bool:
        return stays_definite(self.discretisation)

    def start_from(self, stage: AdaptiveStep) -> AdaptiveSolver:
        """From a stage on this mesh, or on the one that this was refined from.

        Newton's method starts from its solution. An iteration stops well below the root of its relative error,
        since a goal's error is a product of two in the energy norm.
        """
        relative = float(np.min(ratio(stage.estimate.error, stage.estimate.size())))
        self.accuracy = float(np.clip(SOLVER_SHARE * np.sqrt(relative), EXACT, LOOSEST))
        if stage.solution is not None:
            self.nearby = flat(
                Prolongation(stage.mesh, self.mesh)(stage.solution, fd.Function(self.discretisation.space))
            )
        return self

    def aim(self, stage: AdaptiveStep, target: Array) -> None:
        """The next solve is to choose steps in time, if it has any, that meet this target for the stage's figures."""

    def refuse_free_goals(self, stage: AdaptiveStep) -> None:
        """After a solve whose equations leave some motion open."""
        refuse_free_goals(self.quantity.goals, self.discretisation, np.asarray(stage.estimate.value))

    def values(self) -> Array:
        """Of the goal's integrals, at the y that it was last given."""
        return self.discretisation.operators.values()

    def value(self, y: Array, is_truncated: bool = False) -> Array | None:
        """The goal with no estimate; None if anything is amiss, which ``solve`` will then name."""
        with suppress(SampleError):
            self._solve(y, BARE_ACCURACY, is_truncated)
            if np.isfinite(values := self.values()).all():
                return values
        return None

    def exhibit(self, y: Array) -> list[fd.Function]:
        """What there is to draw at this y."""
        self._solve(y, OPENING_ACCURACY)
        self.values()  # a transient is solved only now
        return [self.discretisation.u]

    def _solve(self, y: Array, accuracy: float, is_truncated: bool = False) -> None:
        self.traits.builder.set(y, is_truncated)
        if self.traits.dependence.rewrites and not np.array_equal(y, self.discretisation.written_for):
            self._adopt(Discretisation(self.traits, self.mesh, self.degree))
        self.solved_at = y
        self._begin(accuracy)

    def _begin(self, accuracy: float) -> None:
        """Do what both ``values`` and the ``estimator`` need."""
        self.discretisation.solver.aim(accuracy)
        self.discretisation.solve(self.nearby, min(self.accuracy**2, BARE_ACCURACY))

    def solve(self, y: Array, look_finer: bool = True) -> AdaptiveStep:
        """Solve and estimate. Without ``look_finer``, what only a finer mesh could show is left out of the error."""
        try:
            self._solve(y, self.accuracy if self.quantity.corrects_solver else EXACT)
            estimate = self.estimator()
        except SampleError as error:
            if isinstance(error, NotDefinite) and self.traits.equation.definite and not self._stays_definite:
                traits = replace(self.traits, equation=replace(self.traits.equation, definite=False, locks=False))
                self._adopt(Discretisation(traits, self.mesh, self.degree))
                return self.solve(y, look_finer)
            # For an anchor, y is not that of the sample that asked for it.
            raise type(error)(error.cause, tuple(y.tolist())) from error.__cause__
        stage = self.stage(y, estimate)
        return self._with_unsettled_data(stage) if self.discretisation.unsettled and look_finer else stage

    def stage(self, y: Array, estimate: Estimate) -> AdaptiveStep:
        """Of the sample that it has just solved."""
        discretisation = self.discretisation
        solution = (
            snapshot(discretisation.u)
            if not self.traits.equation.linear and can_prolong(discretisation.space)
            else None
        )
        is_iterated = discretisation.solver.iterates and not discretisation.solver.was_direct
        where = self.maker, self.traits, self.quantity, self.mesh, self.degree, y
        found = estimate, discretisation.space.dim(), np.ones_like(estimate.error), solution, discretisation.is_on_path
        return AdaptiveStep(*where, *found, self.accuracy, is_iterated=is_iterated, steps=self.steps)

    def _with_unsettled_data(self, stage: AdaptiveStep) -> AdaptiveStep:
        """What the user's code makes of a finer mesh shows only in a solve there. It does not tell where to refine."""
        self._finer = self._finer or AdaptiveSolver.like(self, stage.y, self.mesh.refine_uniformly())
        own, finer = stage.estimate, self._finer.start_from(stage).solve(stage.y, look_finer=False).estimate
        extra = np.maximum(FIRST_ORDER * own.distance(finer) - own.error, 0)
        totals = self.mesh.comm.allreduce(own.indicators.sum(axis=1, keepdims=True))
        share = float(np.max(ratio(extra, own.error + extra)))
        indicators = (1 - share) * ratio(own.indicators, totals) + share / self.mesh.cell_count()
        signed_error = (
            own.signed_error + np.sign(finer.value - own.value) * extra / 2
            if isinstance(own.value, np.ndarray)
            else own.signed_error
        )
        parts = own.parts | {Part.DATA: own.of(Part.DATA) + extra}
        return replace(
            stage,
            estimate=replace(
                own,
                signed_error=signed_error,
                parts=parts,
                indicators=indicators,
                roughness=(1 - share) * own.roughness,
            ),
        )
