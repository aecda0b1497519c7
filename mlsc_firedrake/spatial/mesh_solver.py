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
from mlsc_firedrake.analysis.traits import Scheme
from mlsc_firedrake.backend.vectors import flat
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.estimators.degrees import DegreeEstimator
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.figures import of_figures
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.prolongation import Prolongation, Snapshot, can_prolong, snapshot
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.direct import EXACT, NOT_DEFINITE
from mlsc_firedrake.solvers.structure import first_discretisation, refuse_free_goals, stays_definite

from mlsc_firedrake.estimators import ESTIMATORS

# Where an iterative solver stops, relative, in the energy norm. What it leaves is noise to a grid: with three times
# this share, a tolerance far below the first mesh's error can cost a hundred times the points.
OPENING_ACCURACY = 1e-5  # before there is an estimate
SOLVER_SHARE, LOOSEST = 1.5e-2, 1e-3  # of the root of the relative estimate, but no more than this
BARE_ACCURACY = 1e-7  # with no dual to correct the goal by
DEAR = {1: 20_000, 2: 20_000, 3: 6_000}  # dofs from which another mesh is worth avoiding
FIRST_ORDER = 3.0  # data that converge at first order err by twice what halving the cells changes; and a margin

Maker = Callable[[Discretisation, Quantity], "Station"]  # of a station like a given one, on another discretisation


@dataclass(frozen=True, eq=False)
class Stage:
    """One pass of the loop. The ``estimate`` is of the goal's integrals, and ``factor`` has the C_X of each."""

    maker: Maker
    scheme: Scheme
    quantity: Quantity
    mesh: NestedMesh
    degree: int
    y: Array
    estimate: Estimate
    dofs: int
    factor: Array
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
        return of_figures(self.quantity.goals, estimate, self.factor, self.y, self.is_shared)

    @cached_property
    def bound(self) -> Array:
        return self.figures.error

    @property
    def is_dear(self) -> bool:
        return self.dofs > DEAR[self.mesh.dimension]


class Station:
    """A discretisation with its estimator: everything needed to solve one more sample on a mesh.

    This one is for stationary problems. Those in time and eigenproblems have theirs in their own folders.
    """

    steps = 1  # of its last sample

    def __init__(self, problem: Discretisation, quantity: Quantity) -> None:
        self.quantity, self.mesh, self.degree = quantity, problem.mesh, problem.degree
        self.maker: Maker = type(self)
        self.nearby: Array | None = None
        self.accuracy, self.solved_at = OPENING_ACCURACY, np.zeros(0)
        self._adopt(problem)

    @classmethod
    def first(cls, scheme: Scheme, start: Start, quantity: Quantity) -> Station:
        return cls(first_discretisation(scheme, start.mesh, start.degree, may_guess=True), quantity)

    @staticmethod
    def like(other: Stage | Station, y: Array, mesh: NestedMesh, degree: int | None = None) -> Station:
        """With the other's scheme, and forms that are written for this y."""
        other.scheme.writer.set(y)
        return other.maker(Discretisation(other.scheme, mesh, degree or other.degree), other.quantity)

    def _adopt(self, problem: Discretisation) -> None:
        self.problem, self.scheme = problem, problem.scheme
        self.__dict__.pop("estimator", None)
        self._finer: Station | None = None

    @cached_property
    def estimator(self) -> Callable[[], Estimate]:
        kind = DegreeEstimator if self.scheme.equation.locks else ESTIMATORS[self.quantity.estimator]
        return kind(self.quantity, self.problem)

    @cached_property
    def _stays_definite(self) -> bool:
        return stays_definite(self.problem)

    def start_from(self, stage: Stage) -> Station:
        """From a stage on this mesh, or on the one that this was refined from.

        Newton's method starts from its solution. An iteration stops well below the root of its relative error,
        since a goal's error is a product of two in the energy norm.
        """
        relative = float(np.min(ratio(stage.estimate.error, stage.estimate.size())))
        self.accuracy = float(np.clip(SOLVER_SHARE * np.sqrt(relative), EXACT, LOOSEST))
        if stage.solution is not None:
            self.nearby = flat(Prolongation(stage.mesh, self.mesh)(stage.solution, fd.Function(self.problem.space)))
        return self

    def aim(self, stage: Stage, target: Array) -> None:
        """The next solve is to choose steps in time, if it has any, that meet this target for the stage's figures."""

    def refuse_free_goals(self, stage: Stage) -> None:
        """After a solve whose equations leave some motion open."""
        refuse_free_goals(self.quantity.goals, self.problem, np.asarray(stage.estimate.value))

    def values(self) -> Array:
        """Of the goal's integrals, at the y that it was last given."""
        return self.problem.operators.values()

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
        return [self.problem.u]

    def _solve(self, y: Array, accuracy: float, is_truncated: bool = False) -> None:
        self.scheme.writer.set(y, is_truncated)
        if self.scheme.dependence.rewrites and not np.array_equal(y, self.problem.written_for):
            self._adopt(Discretisation(self.scheme, self.mesh, self.degree))
        self.solved_at = y
        self._begin(accuracy)

    def _begin(self, accuracy: float) -> None:
        """Do what both ``values`` and the ``estimator`` need."""
        self.problem.solver.aim(accuracy)
        self.problem.solve(self.nearby, min(self.accuracy**2, BARE_ACCURACY))

    def solve(self, y: Array, look_finer: bool = True) -> Stage:
        """Solve and estimate. Without ``look_finer``, what only a finer mesh could show is left out of the error."""
        try:
            self._solve(y, self.accuracy if self.quantity.corrects_solver else EXACT)
            estimate = self.estimator()
        except SampleError as error:
            if error.cause == NOT_DEFINITE and self.scheme.equation.definite and not self._stays_definite:
                scheme = replace(self.scheme, equation=replace(self.scheme.equation, definite=False, locks=False))
                self._adopt(Discretisation(scheme, self.mesh, self.degree))
                return self.solve(y, look_finer)
            # For an anchor, y is not that of the sample that asked for it.
            raise type(error)(error.cause, tuple(y.tolist())) from error.__cause__
        stage = self.stage(y, estimate)
        return self._with_unsettled_data(stage) if self.problem.unsettled and look_finer else stage

    def stage(self, y: Array, estimate: Estimate) -> Stage:
        """Of the sample that it has just solved."""
        problem = self.problem
        solution = snapshot(problem.u) if not self.scheme.equation.linear and can_prolong(problem.space) else None
        is_iterated = problem.solver.iterates and not problem.solver.was_direct
        where = self.maker, self.scheme, self.quantity, self.mesh, self.degree, y
        found = estimate, problem.space.dim(), np.ones_like(estimate.error), solution, problem.is_on_path
        return Stage(*where, *found, self.accuracy, is_iterated=is_iterated, steps=self.steps)

    def _with_unsettled_data(self, stage: Stage) -> Stage:
        """What the user's code makes of a finer mesh shows only in a solve there. It does not tell where to refine."""
        self._finer = self._finer or Station.like(self, stage.y, self.mesh.refine_uniformly())
        own, finer = stage.estimate, self._finer.start_from(stage).solve(stage.y, look_finer=False).estimate
        extra = np.maximum(FIRST_ORDER * own.distance(finer) - own.error, 0)
        totals = self.mesh.comm.allreduce(own.indicators.sum(axis=1, keepdims=True))
        share = float(np.max(ratio(extra, own.error + extra)))
        indicators = (1 - share) * ratio(own.indicators, totals) + share / self.mesh.cell_count()
        drift = (
            own.drift + np.sign(finer.value - own.value) * extra / 2 if isinstance(own.value, np.ndarray) else own.drift
        )
        parts = own.parts | {Part.DATA: own.of(Part.DATA) + extra}
        return replace(
            stage,
            estimate=replace(
                own, drift=drift, parts=parts, indicators=indicators, roughness=(1 - share) * own.roughness
            ),
        )
