"""The meshes that samples share.

Each accuracy has a mesh that is adapted at one y, which is near the centre, or random if there are many parameters.
It depends on nothing but the problem and the accuracy, so all ranks arrive at the same one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import hadamard

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.analysis.start import has_degree
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import COARSE_SLACK, Accuracy, Checkpoint
from mlsc_firedrake.errors import SampleError, StopRun
from mlsc_firedrake.estimators.borrowed import BorrowedEstimator
from mlsc_firedrake.estimators.estimate import Part

from .calibration import MAX_PROVING_STEPS, in_hindsight, is_asymptotic, is_proven, unproven_reliability
from .limits import CannotRefine
from .loop import AIM, Loop, Solved
from .mesh_cache import MeshCache
from .mesh_solver import AdaptiveSolver, AdaptiveStep
from .refinement import takes_short_steps
from .singular import InfiniteGoal
from .suspicion import cleared, hides_nothing, is_suspect

REDUCTION = 12.0  # of the estimate, that one step aims at
OPENING_STEPS = 2  # the first is made whatever the tolerance, and the others from a mesh that is cheap
CHEAP_DOFS = 5_000
NEAR_MISS = 1.25  # an expensive mesh that misses its aim by no more than this is not made again
MAX_LOW_DEGREE_ERROR = 0.1  # a low degree is of no use if it errs by more than this share, as it does where it locks
TRIAL_POINTS = 3  # at which a coarse mesh must be fine enough too, before only its time steps are refined
FAR_POINTS = 8  # corners of a box in the input space, at which a maximum may lie elsewhere
FAR_SCORE = 1.7  # of each parameter there, as at a sparse grid's first nodes
MAX_QUADRATURE_SHARE = 0.1  # of the first estimate, that may be due to reduced rules


class SharedMeshes:
    """A shared mesh is given as the step that was made on it. All lie on chains that begin with the ``opening``."""

    def __init__(self, analysis: ProblemAnalysis, loop: Loop, solver_type: type[AdaptiveSolver]) -> None:
        self.analysis = analysis
        self.loop = loop
        self.solver_type = solver_type
        self.parameters = analysis.traits.builder.parameters
        self.opening: list[AdaptiveStep] = []
        self.cache: MeshCache | None = None
        self._by_accuracy: dict[Accuracy, AdaptiveStep] = {}
        self._successors: dict[tuple[AdaptiveStep, bytes], AdaptiveStep | None] = {}
        self._widened: dict[tuple[AdaptiveStep, bytes], AdaptiveStep] = {}  # by the step and the far points' tolerance
        self._solvers: dict[AdaptiveStep, AdaptiveSolver] = {}
        self._errors_in_space: dict[AdaptiveStep, Array] = {}  # the largest at the trial points
        self._begun: Solved | None = None  # the first solve, if it was made before the opening
        self._latest: dict[AdaptiveStep, AdaptiveSolver] = {}  # the last step's, in case its mesh will be shared

    @cached_property
    def first(self) -> AdaptiveSolver:
        """The solver on the first mesh."""
        first = self.solver_type.first(self.analysis)
        first.serves_any_y = self.analysis.settings.keep_meshes
        if first.discretisation.jacobian.motions and not first.quantity.is_field:
            solver, step = self.loop.begin(first, self.parameters.representative)
            solver.refuse_free_goals(step)
            if first.quantity.goals.has_layout:  # or another solve follows, which scales the goals' switches
                self._begun = solver, step
        return first

    def used(self) -> list[AdaptiveStep]:
        """List the shared meshes so far, the smallest first."""
        return sorted(set(self._by_accuracy.values()), key=lambda step: step.dofs)

    def solver(self, shared: AdaptiveStep) -> AdaptiveSolver:
        if shared not in self._solvers:
            first = self.first
            is_first = shared.mesh is first.mesh and shared.degree == first.degree and shared.plan is first.plan
            if is_first and shared.traits.equation.locks == first.traits.equation.locks:
                solver = first
            else:
                solver = self._latest.get(shared) or shared.solver(self.parameters.typical())
            solver.serves_any_y = False
            solver.is_cleared = shared.is_cleared
            solver.keep_typical(shared)
            if self.analysis.is_wary:
                solver.nearby = None
            self._solvers[shared] = solver
        return self._solvers[shared]

    def for_accuracy(self, accuracy: Accuracy, checkpoint: Checkpoint) -> AdaptiveStep:
        """Return the first mesh of the chain whose estimate is small enough, or the last that can be made."""
        accuracy = accuracy._replace(bare=False)
        if accuracy not in self._by_accuracy:
            self.opening = self.opening or self._open(checkpoint)
            shared = self._search(accuracy, checkpoint)
            if self.analysis.has_maxima and not (shared.is_expensive or shared.is_borrowed):
                shared = self._for_moving_peaks(shared, accuracy, checkpoint)
            self._by_accuracy[accuracy] = shared
        return self._by_accuracy[accuracy]

    def _search(self, accuracy: Accuracy, checkpoint: Checkpoint) -> AdaptiveStep:
        wanted = np.array(accuracy.tolerance) / accuracy.slack

        def will_do(step: AdaptiveStep) -> bool:
            if step.is_borrowed and accuracy.slack < COARSE_SLACK:
                return False
            allowed = np.minimum(NEAR_MISS * wanted, accuracy.tolerance) if step.is_expensive else wanted
            return bool(np.all(step.error_estimate <= allowed))

        chain = list(self.opening)
        last = next(filter(will_do, chain), None)
        if last is None:
            last = next((step for step in chain[:-1] if self._lacks_only_time_steps(step, wanted)), chain[-1])
            del chain[chain.index(last) + 1 :]
        while not will_do(last):
            target = np.maximum(last.error_estimate / REDUCTION, 0 if takes_short_steps(last) else AIM * wanted)
            key = last, target.tobytes()
            if key not in self._successors:  # levels share their short steps
                self._successors[key] = self._towards(chain, checkpoint, target, wanted)
            successor = self._successors[key]
            if successor is None:
                break
            last = successor
            chain.append(last)
        return last

    def _for_moving_peaks(self, shared: AdaptiveStep, accuracy: Accuracy, checkpoint: Checkpoint) -> AdaptiveStep:
        """Refine for points far apart, one after another. Otherwise most samples of a maximum would leave the mesh."""
        slack = 2 if accuracy.slack == COARSE_SLACK else accuracy.slack
        tolerance = np.array(accuracy.tolerance) / slack
        key = shared, tolerance.tobytes()
        if key not in self._widened:  # sampling takes over a sparse grid's levels with another slack
            self._widened[key] = self._for_far_points(shared, tolerance, checkpoint)
        return self._widened[key]

    def _for_far_points(self, shared: AdaptiveStep, tolerance: Array, checkpoint: Checkpoint) -> AdaptiveStep:
        solver = shared.solver(shared.y)
        solver.is_cleared = shared.is_cleared
        reliability = shared.reliability
        signs = hadamard(FAR_POINTS)[:, np.resize(np.arange(FAR_POINTS - 1, 0, -1), self.parameters.dimension)]
        for point in self.parameters.at_scores([""] * FAR_POINTS, FAR_SCORE * signs):
            with suppress(SampleError):
                run = self.loop.adapt(solver, point.y, tolerance, shared.reliability, checkpoint, stay=1.0)
                if not (run.limit or run.steps[-1].is_expensive):
                    solver = run.solver
                    reliability = np.maximum(reliability, run.steps[-1].reliability)
        if solver.mesh is shared.mesh:
            return shared
        solver.serves_any_y = True
        solver, step = self.loop.begin(solver, shared.y)
        step = replace(step, reliability=reliability, is_shared=True, is_on_path=shared.is_on_path)
        self._latest = {step: solver}
        return step

    def _lacks_only_time_steps(self, step: AdaptiveStep, wanted: Array) -> bool:
        """Tell whether a mesh of the opening is fine enough in space: in hindsight, and also at random points."""
        allowed = (1 - step.time_share) * AIM * wanted
        if step.is_borrowed or np.any(step.figures.in_space().error > allowed):
            return False
        last = self.opening[-1].estimate
        if np.any(step.estimate.distance(last) > step.estimate.in_space().error):
            return False
        if step not in self._errors_in_space:
            solver = step.solver(step.y)
            self._errors_in_space[step] = np.array(math.inf)
            with suppress(SampleError):
                trials = [solver.solve(point.y) for point in self.parameters.random(0, 0, 0, TRIAL_POINTS)]
                errors = [replace(trial, reliability=step.reliability).figures.in_space().error for trial in trials]
                self._errors_in_space[step] = np.max(errors, axis=0)
        return bool(np.all(self._errors_in_space[step] <= allowed))

    def _open(self, checkpoint: Checkpoint) -> list[AdaptiveStep]:
        """Solve on the first mesh and, unless that is large, on as many more as calibrate it."""
        solver, first = self.loop.unlocked(*self._first_step(), checkpoint)
        first = replace(first, is_shared=True)
        if self.analysis.start.is_large:
            first = replace(first, reliability=unproven_reliability(first))
            return [*self._lowest_degree(first), first]
        chain = [first]
        while _needs_calibrating(chain):
            step = self._extended(self.loop.calibrating_step, chain, checkpoint, REDUCTION)
            if step is None:
                break
            chain.append(step)
        *early, last = chain
        if early and is_suspect(first) and last in self._latest and hides_nothing(solver, self._latest[last]):
            early[0] = cleared(first)
        early = [step for step in early if not is_suspect(step)]
        early = [replace(step, reliability=in_hindsight(self.analysis.settings, step, last)) for step in early]
        opening = [*(step for step in early if is_asymptotic(step, chain)), last]
        if opening[0].is_expensive:
            return self._lowest_degree(opening[0]) + opening
        return opening

    def _first_step(self) -> Solved:
        """Solve on the first mesh, which also shows whether reduced quadrature will do."""
        first = self.first
        y = self.parameters.representative
        solver, step = self._begun or self.loop.begin(first, y)
        estimate = step.estimate
        if not first.traits.rules.reduced or np.all(estimate.of(Part.DATA) <= MAX_QUADRATURE_SHARE * estimate.error):
            return solver, step
        self.first = first.on(first.mesh, y, first.traits.with_rules(reduced=False))
        return self.loop.begin(self.first, y)

    def _lowest_degree(self, first: AdaptiveStep) -> list[AdaptiveStep]:
        """Return a step at the lowest degree on the first mesh that gives nearly the same goal, if there is one."""
        traits = first.traits
        mesh = first.mesh
        if self.analysis.has_maxima:  # a borrowed estimate knows of no rivals
            return []
        if first.quantity.is_field or self.analysis.settings.degree or mesh is not self.analysis.start.mesh:
            return []
        if traits.dependence.rebuilds or traits.data.unsettled:
            return []
        better = first.estimate.value
        sizes = abs(better) if first.quantity.goals.is_derived else abs(better).max()
        for degree in range(1, first.degree):
            if not has_degree(traits.builder.problem, mesh.mesh, degree):
                continue
            solver = first.solver(first.y, degree=degree).start_from(first)
            value = solver.value(first.y)
            if value is not None and np.all(np.abs(value - better) <= MAX_LOW_DEGREE_ERROR * sizes):
                error_of_better = np.maximum(first.reliability, 1) * first.estimate.error
                solver.borrowed = BorrowedEstimator(value, first.estimate, error_of_better, len(mesh.roots))
                step = replace(solver.as_step(solver.borrowed(value)), is_borrowed=True)
                self._latest[step] = solver
                self.solver(step)
                return [step]
        return []

    def _towards(
        self, chain: list[AdaptiveStep], checkpoint: Checkpoint, target: Array, wanted: Array
    ) -> AdaptiveStep | None:
        """Return the next step: from the cache, unless this run's limits would refuse it."""
        last = chain[-1]
        cached = self.cache and self.cache.find(last, target)
        if cached:
            with suppress(CannotRefine):
                self.loop.limits.check(last, cached.mesh, cached.degree)
                return cached
        step = self._extended(self.loop.step_towards, chain, checkpoint, target, wanted)
        if self.cache and step:
            self.cache.keep(last, target, step)
        return step

    def _extended(
        self, make_step: Callable[..., Solved], chain: list[AdaptiveStep], checkpoint: Checkpoint, *aims: Array | float
    ) -> AdaptiveStep | None:
        """Make the step that extends the chain, or return None if a limit refuses it."""
        checkpoint()
        self._latest = {}
        earlier = [step for step in chain[-2:] if not step.is_borrowed]
        try:
            solver, step = make_step(earlier, len(chain), *aims)
        except InfiniteGoal as reason:
            raise StopRun(str(reason)) from None
        except CannotRefine:
            return None
        step = replace(step, is_on_path=step.is_on_path and chain[-1].is_on_path)
        self._latest = {step: solver}
        return step


def _needs_calibrating(chain: list[AdaptiveStep]) -> bool:
    """Ask for one step in any case, and for more while they are cheap and few, or have proved nothing."""
    if len(chain) == 1:
        return True
    if is_suspect(chain[-1]) and len(chain) <= MAX_PROVING_STEPS:
        return True
    return chain[-1].dofs < CHEAP_DOFS and (len(chain) <= OPENING_STEPS or not is_proven(chain))
