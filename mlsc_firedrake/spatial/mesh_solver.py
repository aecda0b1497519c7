"""SOLVE and ESTIMATE on one mesh at one degree, for one sample after another."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.analysis.traits import EquationTraits
from mlsc_firedrake.backend.elements import cell_values
from mlsc_firedrake.backend.vectors import flat
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import NotDefinite, SampleError
from mlsc_firedrake.estimators.borrowed import BorrowedEstimator
from mlsc_firedrake.estimators.degrees import DegreeEstimator
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.figures import of_figures
from mlsc_firedrake.estimators.unsettled import with_bands, with_unsettled_data
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.prolongation import Prolongation, Snapshot, can_prolong, snapshot
from mlsc_firedrake.peaks.peak import Place
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.direct import EXACT
from mlsc_firedrake.solvers.linear.schur import has_real_part
from mlsc_firedrake.solvers.structure import first_discretisation, refuse_free_goals, stays_definite

from .audit import AuditMesh

# Where an iterative solver stops, relative, in the energy norm. What it leaves is noise to a sparse grid: with three
# times this share, a tolerance far below the first mesh's error can cost a hundred times the points.
SOLVER_SHARE = 1.5e-2  # of the root of the relative error estimate
MAX_RTOL = 1e-3
TIGHTENING = 0.01
FIRST_RTOL = 1e-5  # before there is an estimate
BARE_RTOL = 1e-7  # with no dual to correct the goal by
EXPENSIVE_DOFS = {1: 20_000, 2: 20_000, 3: 6_000}  # from which another mesh is worth avoiding
AUDIT_MARGIN = 2.0  # on the parts of the estimate that the audit's finer mesh may show


@dataclass(frozen=True, eq=False)
class AdaptiveStep:
    """One pass through the adaptive loop. It holds no matrix, but can make the solver for its mesh again."""

    solver_type: type[AdaptiveSolver]
    plan: Any
    traits: EquationTraits
    quantity: Quantity
    mesh: NestedMesh
    degree: int
    y: Array
    estimate: Estimate  # of the goal's integrals
    dofs: int
    reliability: Array  # the constant C_X of each integral
    solution: Snapshot | None  # of a nonlinear problem, for the next solve to start from
    is_on_path: bool
    rtol: float  # that its linear solver was asked for
    strictness: float  # the factor on the rtol that its estimate would call for
    is_iterated: bool  # no factor of its matrix was needed
    time_steps: int
    rough_peaks: Array  # the points of the straight mesh at which a maximum lies in a rough cell
    sensors: Array  # and those of the goal's values at points
    singular_vertices: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # as earlier steps suspected
    time_share: float = 0.0  # of a target, that the time steps may take
    is_shared: bool = False  # its mesh is to serve other y too
    is_borrowed: bool = False  # its estimate is another step's
    is_cleared: bool = False  # a finer mesh has shown that its rough cells hide no maximum
    plateau: Array | float = np.inf  # the estimate at which the goal began to look infinite

    def solver(self, y: Array, mesh: NestedMesh | None = None, degree: int | None = None) -> AdaptiveSolver:
        """Make a solver like this step's, on its own mesh and degree or on others."""
        discretisation = Discretisation(self.traits, mesh or self.mesh, degree or self.degree, y)
        return self.solver_type(discretisation, self.quantity, self.plan)

    @cached_property
    def figures(self) -> Estimate:
        """What the user asked for, with calibrated errors."""
        return self.as_figures(self.estimate)

    def as_figures(self, estimate: Estimate) -> Estimate:
        return of_figures(self.quantity.goals, estimate, self.reliability, self.y, for_any_y=self.is_shared)

    @cached_property
    def error_estimate(self) -> Array:
        return self.figures.error

    @property
    def is_expensive(self) -> bool:
        return self.dofs > EXPENSIVE_DOFS[self.mesh.dimension]


class AdaptiveSolver:
    """A discretisation with its estimator: everything that is needed to solve one more sample on a mesh.

    This class is for stationary problems. Another kind overrides ``first``, ``begin``, ``values``, ``estimate`` and
    ``audit_gaps``. Its ``plan`` holds what it has chosen beside the mesh, such as time steps.
    """

    time_steps = 1  # of its last sample
    can_lock = True  # there is an estimator for its elements if they lock

    def __init__(self, discretisation: Discretisation, quantity: Quantity, plan: Any = None) -> None:
        self.quantity = quantity
        self.plan = plan
        self.mesh = discretisation.mesh
        self.degree = discretisation.degree
        self.nearby: Array | None = None  # where Newton's method starts
        self.rtol = FIRST_RTOL
        self.strictness = 1.0
        self.solved_at = np.zeros(0)
        self.serves_any_y = False  # its estimates are to shape a shared mesh
        self.is_cleared = False  # its estimates leave out the suspicion of a singularity under a maximum
        self.borrowed: BorrowedEstimator | None = None  # stands in for its own estimator
        self.adopt(discretisation)

    @classmethod
    def check_scope(cls, analysis: ProblemAnalysis) -> None:
        """Raise ``NotAdaptable`` if this kind of solver cannot take the problem."""

    @classmethod
    def first(cls, analysis: ProblemAnalysis) -> AdaptiveSolver:
        """Make the solver of the first mesh, and find out there what the analysis has left open."""
        start = analysis.start
        return cls(first_discretisation(analysis.traits, start.mesh, start.degree, may_guess=True), analysis.quantity)

    def on(self, mesh: NestedMesh, y: Array, traits: EquationTraits | None = None) -> AdaptiveSolver:
        """Make a solver like this one on another mesh, or with other traits."""
        solver = type(self)(Discretisation(traits or self.traits, mesh, self.degree, y), self.quantity, self.plan)
        solver.serves_any_y = self.serves_any_y
        return solver

    def adopt(self, discretisation: Discretisation) -> None:
        """Work with this discretisation from now on, and drop all that was made for the last."""
        self.discretisation = discretisation
        self.operators = discretisation.operators
        self.traits = discretisation.traits
        vars(self).pop("estimator", None)
        self._finer: AdaptiveSolver | None = None

    @cached_property
    def estimator(self) -> Any:
        estimator_type = DegreeEstimator if self.traits.equation.locks else self.quantity.estimator
        return estimator_type(self.quantity, self.discretisation)

    def start_from(self, step: AdaptiveStep) -> AdaptiveSolver:
        """Learn from a step on this mesh, or on the one that this was refined from.

        Newton's method starts from its solution. An iteration stops well below the root of its relative error,
        since a goal's error is a product of two in the energy norm.
        """
        relative_error = np.min(ratio(step.estimate.error, step.estimate.size()))
        rtol = min(SOLVER_SHARE * np.sqrt(relative_error), MAX_RTOL)
        self.strictness = step.strictness
        self.rtol = max(self.strictness * float(rtol), EXACT)
        if step.solution is not None:
            prolong = Prolongation(step.mesh, self.mesh)
            self.nearby = flat(prolong(step.solution, fd.Function(self.operators.space)))
        return self

    def tighten(self) -> None:
        """Iterate further from now on, also on the meshes that follow."""
        self.strictness *= TIGHTENING
        self.rtol = max(TIGHTENING * self.rtol, EXACT)

    def keep_typical(self, shared: AdaptiveStep) -> None:
        """Let iterations use the typical factor and start from its solution, unless that may lead to another branch."""
        keeps_forms = not shared.traits.dependence.rebuilds
        if self.discretisation.jacobian.linear_solver.iterates and shared.traits.equation.is_linear and keeps_forms:
            y = self.traits.builder.parameters.typical()
            if not np.array_equal(self.solved_at, y):
                self.rtol = shared.rtol  # so that what is kept is the same however it came about
                self.solve(y)
            self.discretisation.jacobian.linear_solver.keep()
        self.start_from(shared)
        if not shared.is_on_path or self.operators.forms.guess is not None:
            self.nearby = None
        if self.nearby is not None and keeps_forms and not has_real_part(self.operators.space):
            self.discretisation.update(shared.y)
            self.discretisation.jacobian.keep_factor_at(self.nearby)

    def aim_in_time(self, step: AdaptiveStep, target: Array) -> None:
        """Let the next solve choose time steps, if it has any, that meet this target for the step's figures."""

    def refuse_free_goals(self, step: AdaptiveStep) -> None:
        """Refuse a goal that depends on a motion which the equations leave open, after a solve."""
        refuse_free_goals(self.quantity.goals, self.discretisation, step.estimate.value)

    def begin(self, rtol: float) -> None:
        """Do what both ``values`` and ``estimate`` need, once the operators are at the sample's y."""
        linear_solver = self.discretisation.jacobian.linear_solver
        bare_rtol = min(self.rtol**2, BARE_RTOL)
        if self.operators.peaks.exist:  # no dual corrects what an iteration leaves at the rivals of a maximum
            linear_solver.aim(min(rtol, max(bare_rtol, EXACT)))
        else:
            linear_solver.aim(rtol)
        self.discretisation.solve(self.nearby, bare_rtol)
        linear_solver.aim(rtol)

    def values(self) -> Array:
        """Return the goal's integrals for the sample that was begun."""
        return self.operators.goals()

    def estimate(self) -> Estimate:
        """Return them with their errors."""
        estimate = self.estimator()
        scan = self.discretisation.band_scan
        return with_bands(estimate, scan.shares(), self.mesh) if scan else estimate

    def _estimate_or_borrow(self) -> Estimate:
        if self.borrowed:
            return self.borrowed(self.values())
        estimate = self.estimate()
        return estimate.without(Part.SINGULARITY) if self.is_cleared else estimate

    def _begin_at(self, y: Array, rtol: float, *, truncated: bool = False) -> None:
        self._move_to(y, truncated=truncated)
        self.begin(rtol)

    def _move_to(self, y: Array, *, truncated: bool = False) -> None:
        discretisation = self.discretisation.at(y, truncated=truncated)
        if discretisation is not self.discretisation:
            self.adopt(discretisation)
        self.solved_at = y
        self.operators.serves_any_y = self.serves_any_y
        self.operators.peaks.forget()

    def value(self, y: Array, *, truncated: bool = False) -> Array | None:
        """Solve with no estimate. Return None if anything is amiss, which ``solve`` will then name."""
        with suppress(SampleError):
            self._move_to(y, truncated=truncated)
            equation = self.traits.equation
            # Such a sample costs less than a search of its coefficients, and its factor shows most of them.
            is_cheap = equation.is_linear and equation.is_definite and self.plan is None
            with nullcontext() if is_cheap else self.discretisation.diffusivity.checking(y):
                self.begin(BARE_RTOL)
                values = self.values()
            if np.isfinite(self.quantity.goals.space.norm(values)).all():
                return values
        return None

    def exhibit(self, y: Array) -> list[fd.Function]:
        """Solve for what there is to draw."""
        self._begin_at(y, FIRST_RTOL)
        self.values()
        return [self.operators.u]

    def solve(self, y: Array, *, look_finer: bool = True) -> AdaptiveStep:
        """Solve and estimate. Without ``look_finer``, what only a finer mesh could show is left out of the error."""
        try:
            self._move_to(y)
            with self.discretisation.diffusivity.checking(y):
                self.begin(self.rtol if self.quantity.corrects_solver else EXACT)
                estimate = self._estimate_or_borrow()
        except SampleError as error:
            if isinstance(error, NotDefinite) and self.traits.equation.is_definite and not self._stays_definite:
                traits = self.traits.with_equation(is_definite=False, locks=False)
                self.adopt(Discretisation(traits, self.mesh, self.degree, y))
                return self.solve(y, look_finer=look_finer)
            # For a shared mesh, y is not that of the sample that asked for it.
            raise type(error)(error.cause, tuple(y.tolist())) from error.__cause__
        step = self.as_step(estimate)
        if not (look_finer and self.operators.has_unsettled_data):
            return step
        self._finer = self._finer or self.on(self.mesh.refine_uniformly(), y)
        finer = self._finer.start_from(step).solve(y, look_finer=False)
        return replace(step, estimate=with_unsettled_data(estimate, finer.estimate, self.mesh))

    @cached_property
    def _stays_definite(self) -> bool:
        return stays_definite(self.discretisation)

    def as_step(self, estimate: Estimate) -> AdaptiveStep:
        """Record the sample that has just been solved."""
        space = self.operators.space
        linear_solver = self.discretisation.jacobian.linear_solver
        has_start = not self.traits.equation.is_linear and can_prolong(space)
        return AdaptiveStep(
            solver_type=type(self),
            plan=self.plan,
            traits=self.traits,
            quantity=self.quantity,
            mesh=self.mesh,
            degree=self.degree,
            y=self.solved_at,
            estimate=estimate,
            dofs=space.dim(),
            reliability=np.ones_like(estimate.error),
            solution=snapshot(self.operators.u) if has_start else None,
            is_on_path=self.discretisation.is_on_path,
            rtol=self.rtol,
            strictness=self.strictness,
            is_iterated=linear_solver.iterates and not linear_solver.was_direct,
            time_steps=self.time_steps,
            rough_peaks=self.positions([peak.place for peak in self.operators.peaks.found() if peak.is_rough]),
            sensors=self._sensors,
        )

    @cached_property
    def _sensors(self) -> Array:
        return self.positions(list(map(Place.of, self.operators.sensors)))

    def positions(self, places: list[Place]) -> Array:
        """Return where these lie in the straight mesh, with a row for each. Only simplices tell."""
        if not (places and self.mesh.mesh.ufl_cell().is_simplex):
            return np.zeros((0, 0))
        cells, xi = map(np.concatenate, zip(*places, strict=True))
        corners = cell_values(self.mesh.mesh.coordinates)[cells]
        points = corners[:, 0] + np.einsum("pk,pkx->px", xi, corners[:, 1:] - corners[:, :1])
        return np.concatenate(self.mesh.comm.allgather(points))

    @cached_property
    def audit_mesh(self) -> AuditMesh:
        return AuditMesh(self.discretisation)

    def audit(self, step: AdaptiveStep) -> Array:
        """For the sample just solved, return what plain Firedrake finds of each figure beyond its error estimate."""
        mismatch = self.mismatch(step)
        if not np.isfinite(mismatch).all():
            return np.full_like(step.error_estimate, np.inf)
        estimate = replace(step.estimate, parts={Part.DATA: mismatch})
        return of_figures(self.quantity.goals, estimate, np.ones_like(mismatch), step.y).error

    def mismatch(self, step: AdaptiveStep) -> Array:
        """Return the same for each of the goal's integrals."""
        estimate = step.estimate
        forms = self.audit_mesh.forms(self.discretisation)
        if forms is None:
            return np.full_like(estimate.error, np.inf)
        explained = estimate.error
        if self.quantity.estimator.uses_decay:
            explained -= estimate.of(Part.APPROXIMATION)
        mismatch = np.maximum(self.audit_gaps(step, forms) - AUDIT_MARGIN * explained, 0)
        if self.nearby is not None:  # slow loading might have come to another branch
            self.discretisation.update(step.y)
            self.discretisation.solve()
            mismatch += np.maximum(estimate.distance(self._estimate_or_borrow()) - estimate.error, 0)
        return mismatch

    def audit_gaps(self, step: AdaptiveStep, forms: Forms) -> Array:
        """Return how far each integral is from what these fresh forms make of the same solution."""
        return step.estimate.sensitivity @ self.audit_mesh.goal_gaps(self.discretisation, self.quantity, forms)
