"""The adaptive loop: SOLVE, ESTIMATE, MARK, REFINE."""

from __future__ import annotations

import gc
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.core.numerics import TINY, Array
from mlsc_firedrake.core.samples import Checkpoint
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.solvers.newton import NotConverged

from .calibration import MIN_TARGET, calibrate, is_proven, plateau, unproven_reliability
from .limits import CannotRefine, MeshLimits
from .locking import begins_to_lock, is_locked
from .mesh_solver import AdaptiveSolver, AdaptiveStep
from .refinement import refine
from .singular import InfiniteGoal, SingularPoints

MAX_STEPS = 120
AIM = 0.8  # of the tolerance, so that a step that falls a little short still arrives
MAX_REDUCTION = 300.0  # the most that one step of a sample's own loop aims to divide the estimate by
PROVING_REDUCTION = 4.0  # and the least for a step that is made only to calibrate
MAX_SMOOTH_RELIABILITY = 3.0  # a higher degree pays unless a singularity could hide so many times the estimate
NOISY_RISE = 2.0  # of the estimate in one step
RETRIES = 3  # uniform refinements of a small mesh on which Newton's method fails
MAX_RETRIED_DOFS = 20_000
GARBAGE_DOFS = 120_000  # between garbage collections
MESH_DOFS = 12_000  # what a mesh itself counts for, in memory and in time

Solved = tuple[AdaptiveSolver, AdaptiveStep]  # a solver, and the step that it has just made


@dataclass
class AdaptiveRun:
    """One sample's passes through the loop, the solver of the last, and the limit that it met, if any."""

    steps: list[AdaptiveStep]
    solver: AdaptiveSolver
    limit: str = ""
    is_infinite: bool = False


class Loop:
    def __init__(self, analysis: ProblemAnalysis, max_dofs: int | None) -> None:
        self.settings = analysis.settings
        self.start = analysis.start
        self.resolver = analysis.resolver
        self.comm = self.start.mesh.comm
        self.limits = MeshLimits(self.comm, max_dofs)
        self.singular_points = SingularPoints(self.limits)
        self.deadline = math.inf
        self._garbage = 0

    def adapt(
        self,
        solver: AdaptiveSolver,
        y: Array,
        tolerance: Array,
        reliability: Array | None,
        checkpoint: Checkpoint,
        stay: float,
    ) -> AdaptiveRun:
        """Refine from the solver's mesh until the sample meets the tolerance.

        ``reliability`` is the C_X that this mesh has earned; without one, further meshes must earn it. With one,
        the mesh will do if it comes within ``stay`` times the tolerance.
        """
        solver, step = self.begin(solver, y, look_finer=bool(np.isfinite(tolerance).any()))
        if reliability is None:
            solver, step = self.unlocked(solver, step, checkpoint)
        else:
            step = replace(step, reliability=reliability)
            if np.all(step.error_estimate <= stay * tolerance):
                return AdaptiveRun([step], solver)
        first_mesh = solver.mesh
        steps = [step]
        while True:
            is_proving = reliability is None and not is_proven(steps)
            is_short = np.any(step.error_estimate > tolerance)
            if not (is_proving or is_short):
                return AdaptiveRun(steps, solver)
            checkpoint()
            earlier = steps[-2:] if reliability is None else [step]
            target = np.maximum(AIM * tolerance, step.error_estimate / MAX_REDUCTION)
            if is_proving:
                target = np.minimum(target, step.error_estimate / PROVING_REDUCTION + TINY)
            try:
                if is_proving and step.quantity.goals.is_derived:
                    solver, new = self.calibrating_step(earlier, len(steps), PROVING_REDUCTION)
                else:
                    solver, new = self.step_towards(earlier, len(steps), target, tolerance)
            except InfiniteGoal as reason:
                return AdaptiveRun(steps, solver, str(reason), is_infinite=True)
            except CannotRefine as reason:
                return AdaptiveRun(steps, solver, str(reason) if is_short else "")
            steps[-1] = replace(step, mesh=first_mesh, solution=None)  # the history needs only its figures
            step = replace(new, reliability=np.maximum(steps[0].reliability, new.reliability))
            steps.append(step)

    def step_towards(self, earlier: list[AdaptiveStep], count: int, target: Array, tolerance: Array) -> Solved:
        """After ``count`` steps, make one that aims at this error of the figures, on the way to the tolerance."""
        last = earlier[-1]
        is_noise = 2 * last.figures.of(Part.ALGEBRA) > last.error_estimate
        if np.any(is_noise & (last.error_estimate > tolerance)):
            raise CannotRefine(
                "round-off, the solver's own error or a coarse curved mesh rules out a sample's tolerance; loosen it"
            )
        time_error = last.figures.of(Part.TIME)
        time_target = last.time_share * target
        in_space = last.figures.in_space()
        left = target - np.minimum(time_error, time_target)
        keeps_mesh = np.any(time_error > time_target) and np.all(in_space.error <= left)
        estimate = None if keeps_mesh else in_space
        return self._refine_and_solve(earlier, count, estimate, target - time_target, time_target)

    def calibrating_step(self, earlier: list[AdaptiveStep], count: int, reduction: float) -> Solved:
        """Make a step that aims to divide the estimate of every integral, whether or not a figure depends on it."""
        estimate = earlier[-1].estimate.in_space()
        target = np.maximum(estimate.without(Part.SINGULARITY).error / reduction, MIN_TARGET * estimate.size() + TINY)
        return self._refine_and_solve(earlier, count, estimate, target)

    def _refine_and_solve(
        self,
        earlier: list[AdaptiveStep],
        count: int,
        estimate: Estimate | None,
        target: Array,
        time_target: Array | None = None,
    ) -> Solved:
        """Raise the degree, or MARK and REFINE; then SOLVE, ESTIMATE and calibrate. With no estimate, only solve."""
        last = earlier[-1]
        if self.comm.bcast(time.monotonic() > self.deadline):
            raise CannotRefine("the time limit was reached; raise max_seconds")
        if count >= MAX_STEPS:
            raise CannotRefine(
                f"a sample's estimate is still too large after {MAX_STEPS} refinements; is the goal finite?"
            )
        mesh = last.mesh
        degree = last.degree
        vertices = last.singular_vertices
        if estimate is not None:
            if self._raises_degree(last):
                degree += 1
            else:
                mesh, vertices = refine(self.settings, last, estimate, target)
        self.limits.check(last, mesh, degree)
        self._collect_garbage(GARBAGE_DOFS if last.is_expensive else last.dofs)  # the next factor can take its memory
        if last.solution is None and mesh is not last.mesh:  # nothing is handed down from cell to cell
            mesh = mesh.balanced()
        solver = last.solver(last.y, mesh, degree).start_from(last)
        solver.serves_any_y = last.is_shared
        if time_target is not None:
            solver.aim_in_time(last, time_target)
        solver, new = self._solve(solver, last.y)
        if _may_be_noise(last, new):
            solver.tighten()
            solver, new = self._solve(solver, last.y)
        new = replace(new, singular_vertices=vertices, is_shared=last.is_shared, plateau=plateau(earlier, new))
        self.singular_points.check(last, new)
        return solver, replace(new, reliability=calibrate(self.settings, earlier, new))

    def _raises_degree(self, step: AdaptiveStep) -> bool:
        if step.traits.equation.locks:
            return step.degree < self.start.max_locking_degree
        if step.degree >= self.start.max_degree:
            return False
        return bool(np.all(unproven_reliability(step) < MAX_SMOOTH_RELIABILITY))

    def unlocked(self, solver: AdaptiveSolver, step: AdaptiveStep, checkpoint: Checkpoint) -> Solved:
        """If the elements lock, go on to the first degree at which the goal has settled."""
        if begins_to_lock(solver, step):
            solver = solver.on(step.mesh, step.y, step.traits.with_equation(locks=True))
            step = solver.solve(step.y)
        with suppress(CannotRefine):
            while is_locked(solver) and self._raises_degree(step):
                checkpoint()
                solver, step = self.calibrating_step([step], 1, PROVING_REDUCTION)
        return solver, step

    def resolved(self, mesh: NestedMesh, y: Array) -> NestedMesh:
        """Return the mesh, or a finer one if it misses a feature of the data at y."""
        return self.resolver(mesh, y) if self.resolver else mesh

    def begin(self, solver: AdaptiveSolver, y: Array, *, look_finer: bool = True) -> Solved:
        mesh = self.resolved(solver.mesh, y)
        if mesh is not solver.mesh:
            self._collect_garbage(0)
            solver = solver.on(mesh, y)
        return self._solve(solver, y, look_finer=look_finer)

    def _solve(self, solver: AdaptiveSolver, y: Array, *, look_finer: bool = True) -> Solved:
        """Solve, on finer meshes if need be: a nonlinear problem may have no solution on one that is too coarse."""
        max_dofs = min(MAX_RETRIED_DOFS, (self.limits.max_dofs or math.inf) / 2**solver.mesh.dimension)
        for _ in range(RETRIES):
            try:
                return solver, solver.solve(y, look_finer=look_finer)
            except NotConverged:
                if solver.operators.space.dim() > max_dofs:
                    raise
                solver = solver.on(solver.mesh.refine_uniformly(), y)
        return solver, solver.solve(y, look_finer=look_finer)

    def _collect_garbage(self, dofs: int) -> None:
        """Free old meshes. They sit in reference cycles, which Python's own schedule would leave for hundreds."""
        self._garbage += dofs + MESH_DOFS
        if self._garbage > GARBAGE_DOFS:
            self._garbage = 0
            gc.collect()
            PETSc.garbage_cleanup(self.comm)


def _may_be_noise(last: AdaptiveStep, new: AdaptiveStep) -> bool:
    """Tell whether an estimate may have risen with what an iteration has left, as a pressure on a boundary does."""
    before, after = (step.estimate.without(Part.SINGULARITY).error for step in (last, new))
    return new.is_iterated and new.strictness == 1 and bool(np.any(after > NOISY_RISE * before))
