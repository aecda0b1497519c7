"""A transient on the adaptive road. A level is one mesh for all times, and a plan of steps."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.analysis.start import Start
from mlsc_firedrake.analysis.traits import EquationTraits
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import NotAdaptable, SampleError
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.forms.goals import Goals
from mlsc_firedrake.forms.user_methods import ask_space
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.schur import has_real_part
from mlsc_firedrake.solvers.newton import NotConverged
from mlsc_firedrake.solvers.structure import first_discretisation, refuse_free_goals
from mlsc_firedrake.spatial import marking
from mlsc_firedrake.spatial.audit import Auditor
from mlsc_firedrake.spatial.loop import AIM, Obstacle
from mlsc_firedrake.spatial.mesh_solver import AdaptiveSolver, AdaptiveStep
from mlsc_firedrake.spatial.refinement import weighted
from mlsc_firedrake.spatial.sampler import SpatialSampler

from .builder import TransientFormBuilder
from .estimator import ROUND_OFF, Found, TransientEstimator
from .march import March, persistently
from .scheme import GAMMA, Instant
from .stages import StageSolver
from .timeline import Steps, Timeline

OPENING = 0.05  # of the goal: the first mesh's error in time
NEWTON_SHARE, NEWTON_LIMITS = 0.02, (1e-12, 1e-4)  # of the target in time, for Newton's method
SHRINK, MOST_HALVINGS = 1 / 10, 3  # what halving a step leaves of its error; and in one round
STEEP = 8.0  # a step after a switch with so many times the next one's error is graded towards its start
ROUNDS, MOST_STEPS = 12, 50_000


@dataclass(frozen=True, eq=False)
class Plan:
    """How a level goes through time. It makes the stations that do so."""

    timeline: Timeline
    steps: Steps
    is_constant: bool
    accuracy: float = NEWTON_LIMITS[1]

    def __call__(self, discretisation: Discretisation, quantity: Quantity) -> AdaptiveTransientSolver:
        return AdaptiveTransientSolver(discretisation, quantity, self)


class AdaptiveTransientSolver(AdaptiveSolver):
    maker: Plan

    def __init__(self, discretisation: Discretisation, quantity: Quantity, plan: Plan) -> None:
        self.plan = plan  # of its last sample, which may have needed more steps than the level's
        super().__init__(discretisation, quantity)
        self.maker = plan
        self._aim: Callable[[Estimate], tuple[Estimate, Array]] | None = None

    @classmethod
    def first(cls, traits: EquationTraits, start: Start, quantity: Quantity) -> AdaptiveSolver:
        """Many solves share a matrix, so it is factored. One that changes in time is not taken for definite."""
        solver = traits.equation.linear_solver
        traits = replace(traits, equation=replace(traits.equation, linear_solver=solver.replace("auto", "direct")))
        discretisation, builder = first_discretisation(traits, start.mesh, start.degree), traits.builder
        assert isinstance(builder, TransientFormBuilder)
        if changes := builder.jacobian_moves(discretisation.forms):
            discretisation.traits = replace(
                discretisation.traits, equation=replace(discretisation.equation, definite=False)
            )
        builder.set(y := builder.parameters.representative)
        timeline = builder.timeline(discretisation.forms, traits.dependence.rewrites)
        mesh_solver = cls(
            discretisation, quantity, Plan(timeline, timeline.first_steps(), traits.equation.linear and not changes)
        )
        mesh_solver._aim = lambda own: (own, OPENING * quantity.goals.written.largest(own.size()))
        with suppress(SampleError, Obstacle):  # the loop will meet it again, and knows what to do
            mesh_solver.solve(y, look_finer=False)
        return mesh_solver

    def _adopt(self, discretisation: Discretisation) -> None:
        super()._adopt(discretisation)
        self.stages = StageSolver(discretisation, self.plan.is_constant)
        self.__dict__.pop("_estimator", None)

    @cached_property
    def _estimator(self) -> TransientEstimator:
        return TransientEstimator(self.quantity, self.stages)

    @cached_property
    def estimator(self) -> Callable[[], Estimate]:
        return self._estimate

    def start_from(self, stage: AdaptiveStep) -> AdaptiveSolver:
        return self

    def aim(self, stage: AdaptiveStep, target: Array) -> None:
        self._aim = lambda own: (stage.as_figures(own), target)
        relative = ROUND_OFF * np.min(ratio(target, stage.figures.of(Part.ALGEBRA)))
        if (
            not self.maker.is_constant
            and (wanted := max(NEWTON_SHARE * relative, NEWTON_LIMITS[0])) < self.maker.accuracy
        ):
            self.maker = replace(self.maker, accuracy=wanted)

    def refuse_free_goals(self, stage: AdaptiveStep) -> None:
        entries = np.asarray(stage.estimate.value)
        refuse_free_goals(self.quantity.goals, self.discretisation, entries, self.stages.forms.readings.spread)

    def _begin(self, accuracy: float) -> None:
        timeline = self.maker.timeline
        if self.traits.dependence.rewrites:
            timeline = self.stages.builder.timeline(self.discretisation.forms, varying=True)
        self._fitted = timeline.fitted(self.maker.steps)

    def _march(self, steps: Steps, counts_jumps: bool) -> March:
        start = self.stages.begin(self.maker.accuracy, counts_jumps)
        return March(self.stages, steps, self.stages.forms.readings, start, counts_jumps)

    def _made(self, steps: Steps) -> None:
        self.plan = self.maker if len(steps) == len(self.maker.steps) else replace(self.maker, steps=steps)
        self.steps = 2 * len(steps)

    def values(self) -> Array:
        values = (march := self._march(self._fitted, False)).entries()
        self._made(march.steps)
        return values

    def value(self, y: Array, is_truncated: bool = False) -> Array | None:
        values = super().value(y, is_truncated)
        return values if self.plan is self.maker else None

    def _estimate(self) -> Estimate:
        """If it has an aim, it halves steps until that is met, and keeps them for the level."""
        (aim, self._aim), steps = (self._aim, None), self._fitted
        for _ in range(ROUNDS):
            found, steps = self._run(steps)
            self._made(steps)
            if aim is None:
                break
            self.maker, (in_time, target) = self.plan, aim(found.in_time)
            if np.all(in_time.error <= target):
                break
            if len(steps) > MOST_STEPS:
                raise Obstacle(f"a sample needs over {2 * MOST_STEPS:,} steps; loosen the tolerance, or end sooner")
            steps = _refined(steps, in_time, AIM * target)
        return found.estimate

    def _run(self, steps: Steps) -> tuple[Found, Steps]:
        def run(steps: Steps) -> tuple[Found, Steps]:
            return self._estimator(march := self._march(steps, not self.traits.equation.definite)), march.steps

        try:
            return persistently(run, steps)
        except SampleError as error:
            raise (SampleError if self.traits.equation.linear else NotConverged)(error.cause) from error.__cause__

    def stage(self, y: Array, estimate: Estimate) -> AdaptiveStep:
        return replace(super().stage(y, estimate), maker=self.plan, solution=None)


def _refined(steps: Steps, estimate: Estimate, target: Array) -> Steps:
    indicators, fraction = weighted(estimate, estimate.indicators.sum(axis=1), target)
    counts = marking.predictive(indicators, np.full(len(steps), SHRINK), fraction, MOST_HALVINGS)
    is_steep = np.isin(steps.times[:-1], steps.switches) & (indicators > STEEP * np.append(indicators[1:], np.inf))
    return steps.halved(counts * (1 + is_steep), is_steep)


class StageAuditor(Auditor):
    """Audits one stage from the initial value, as the stationary problem that it is."""

    def _of_integrals(self, mesh_solver: AdaptiveSolver, stage: AdaptiveStep) -> Array:
        assert isinstance(mesh_solver, AdaptiveTransientSolver)
        stages, size = mesh_solver.stages, mesh_solver.plan.steps.times[1] / 2
        terms = Goals(
            stages.builder.problem, stages.builder.parameters, Layout(None, ((len(stages.forms.goals),),)), True
        )
        stages.hold(
            Instant(size, 1 / (GAMMA * size), 0 * stages.discretisation.free, -1 / (GAMMA * size)),
            0 * stages.discretisation.free,
        )
        stationary = AdaptiveSolver(mesh_solver.discretisation, replace(stage.quantity, goals=terms))
        solved = stationary.solve(stage.y, look_finer=False)
        return stages.forms.readings.spread(super()._of_integrals(stationary, solved))


class TransientSampler(SpatialSampler):
    solver_kind, auditor_kind = AdaptiveTransientSolver, StageAuditor

    def __init__(self, analysis: ProblemAnalysis, max_dofs: int | None) -> None:
        if analysis.settings.estimator != "decay":
            raise NotAdaptable("only the decay estimator follows a problem in time")
        if has_real_part(ask_space(analysis.traits.builder.problem, analysis.start.mesh.mesh, analysis.start.degree)):
            raise NotAdaptable("a Real space has no factor to keep from step to step")
        super().__init__(analysis, max_dofs)
