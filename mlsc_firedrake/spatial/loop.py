"""The adaptive loop: SOLVE, ESTIMATE, MARK, REFINE."""

from __future__ import annotations

import gc
import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.problem_analysis import Resolver
from mlsc_firedrake.analysis.start import Start
from mlsc_firedrake.core.numerics import TINY, Array
from mlsc_firedrake.core.samples import Checkpoint
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.meshes.nested import BisectedMesh, NestedMesh
from mlsc_firedrake.settings import Spatial
from mlsc_firedrake.solvers.newton import NotConverged

from .calibration import FLOOR, calibrate, is_proven, plateau, unproven
from .locking import is_locked, told_of_locking
from .memory import bytes_needed, memory_of_rank
from .mesh_solver import AdaptiveSolver, AdaptiveStep
from .refinement import refine

MAX_STEPS = 120
AIM = 0.8  # of the tolerance, so that a step that falls a little short still arrives
TIME_SHARE = 0.4  # of a step's target, that the steps in time may take
LARGEST_STEP = 300.0  # the most that one step of a sample's own loop aims to divide the estimate by
SECOND_LOOK = 4.0  # and the least for a step that is made only to calibrate
SMOOTH = 3.0  # a higher degree pays unless a singularity could hide so many times the estimate
RETRIES, RETRIED_DOFS = 3, 20_000  # uniform refinements of a small mesh on which Newton's method fails
GARBAGE, MESH_DOFS = 120_000, 12_000  # dofs between garbage collections, and what a mesh itself counts for
SHARE_OF_MEMORY = 0.5  # for the largest sample; the coarser levels and the meshes take theirs
SMALLEST_CELL = 1e-13  # relative to its coordinates


class Obstacle(Exception):
    """Why the loop cannot go on."""


@dataclass
class Run:
    """One sample's passes through the loop, and the station of the last."""

    stages: list[AdaptiveStep]
    mesh_solver: AdaptiveSolver
    limit: str = ""


class Loop:
    def __init__(self, settings: Spatial, start: Start, resolver: Resolver | None, max_dofs: int | None) -> None:
        self.settings, self.start, self.resolver, self.max_dofs = settings, start, resolver, max_dofs
        self.comm = start.mesh.comm
        self.memory = SHARE_OF_MEMORY * self.comm.allreduce(memory_of_rank())
        self.deadline, self._garbage, self.is_cramped = math.inf, 0, False

    def adapt(
        self,
        mesh_solver: AdaptiveSolver,
        y: Array,
        tolerance: Array,
        reliability: Array | None,
        checkpoint: Checkpoint,
        stay: float,
    ) -> Run:
        """``reliability`` is the C_X that the station has earned; without one, further meshes must earn it.

        The first mesh will do if it comes within ``stay`` times the tolerance.
        """
        mesh_solver, stage = self.begin(mesh_solver, y, look_finer=bool(np.isfinite(tolerance).any()))
        if reliability is None:
            mesh_solver, stage = self.unlocked(mesh_solver, stage, checkpoint)
        run = Run([stage := stage if reliability is None else replace(stage, reliability=reliability)], mesh_solver)
        if reliability is not None and np.all(stage.error_estimate <= stay * tolerance):
            return run
        while (is_proving := reliability is None and not is_proven(run.stages)) or np.any(
            stage.error_estimate > tolerance
        ):
            checkpoint()
            earlier, count = run.stages[-2 if reliability is None else -1 :], len(run.stages)
            target = np.maximum(AIM * tolerance, stage.error_estimate / LARGEST_STEP)
            try:
                if is_proving and stage.quantity.goals.is_derived:
                    run.mesh_solver, new = self.calibrating_step(earlier, count, SECOND_LOOK)
                else:
                    target = np.minimum(target, stage.error_estimate / SECOND_LOOK + TINY) if is_proving else target
                    run.mesh_solver, new = self.step(earlier, count, target, tolerance)
            except Obstacle as obstacle:
                run.limit = str(obstacle) if np.any(stage.error_estimate > tolerance) else ""
                break
            run.stages[-1] = replace(stage, mesh=mesh_solver.mesh, solution=None)  # the history needs only its figures
            run.stages.append(stage := replace(new, reliability=np.maximum(run.stages[0].reliability, new.reliability)))
        return run

    def step(
        self, earlier: list[AdaptiveStep], count: int, target: Array, tolerance: Array
    ) -> tuple[AdaptiveSolver, AdaptiveStep]:
        """After so many stages, one that aims at this calibrated error of the figures, on the way to the tolerance."""
        stage = earlier[-1]
        if np.any((2 * stage.figures.of(Part.ALGEBRA) > stage.error_estimate) & (stage.error_estimate > tolerance)):
            raise Obstacle(
                "round-off, the solver's own error or a coarse curved mesh rules out a sample's tolerance; loosen it"
            )
        in_time, for_time = stage.figures.of(Part.TIME), TIME_SHARE * target
        estimate, target = stage.figures.in_space(), target - np.minimum(in_time, for_time)
        is_fine = bool(np.any(in_time > for_time) and np.all(estimate.error <= target))
        return self._step(earlier, count, None if is_fine else estimate, target, for_time)

    def calibrating_step(
        self, earlier: list[AdaptiveStep], count: int, reduction: float
    ) -> tuple[AdaptiveSolver, AdaptiveStep]:
        """One that aims to divide the estimate of every integral, whether or not a figure depends on it here."""
        estimate = earlier[-1].estimate.in_space()
        target = np.maximum(estimate.error / reduction, FLOOR * estimate.size() + TINY)
        return self._step(earlier, count, estimate, target)

    def _step(
        self,
        earlier: list[AdaptiveStep],
        count: int,
        estimate: Estimate | None,
        target: Array,
        in_time: Array | None = None,
    ) -> tuple[AdaptiveSolver, AdaptiveStep]:
        """Raise the last stage's degree, or MARK and REFINE it; SOLVE, ESTIMATE and calibrate.

        Without an ``estimate`` the space stays as it is. ``in_time`` is the target for the steps.
        """
        stage = earlier[-1]
        if self.comm.bcast(time.monotonic() > self.deadline):
            raise Obstacle("the time limit was reached; raise max_seconds")
        if count >= MAX_STEPS:
            raise Obstacle(f"a sample's estimate is still too large after {MAX_STEPS} refinements; is the goal finite?")
        if estimate is None:
            mesh, suspects, degree = stage.mesh, stage.suspects, stage.degree
        elif self.raises_degree(stage):
            mesh, suspects, degree = stage.mesh, stage.suspects, stage.degree + 1
        else:
            (mesh, suspects), degree = refine(self.settings, stage, estimate, target), stage.degree
        self.refuse_mesh(stage, mesh, degree)
        self._release(GARBAGE if stage.is_expensive else stage.dofs)  # the next factor can then take its memory
        if stage.solution is None and mesh is not stage.mesh:  # nothing is handed down from cell to cell
            mesh = mesh.balanced()
        mesh_solver = AdaptiveSolver.like(stage, stage.y, mesh, degree).start_from(stage)
        if in_time is not None:
            mesh_solver.aim(stage, in_time)
        mesh_solver, new = self._solve(mesh_solver, stage.y)
        new = replace(new, suspects=suspects, is_shared=stage.is_shared, plateau=plateau(earlier, new))
        return mesh_solver, replace(new, reliability=calibrate(self.settings, earlier, new))

    def raises_degree(self, stage: AdaptiveStep) -> bool:
        if stage.traits.equation.locks:
            return stage.degree < self.start.unlocked_degree
        return stage.degree < self.start.top_degree and bool(np.all(unproven(stage) < SMOOTH))

    def unlocked(
        self, mesh_solver: AdaptiveSolver, stage: AdaptiveStep, checkpoint: Checkpoint
    ) -> tuple[AdaptiveSolver, AdaptiveStep]:
        """The same, unless its elements lock: then at the first degree at which the goal has settled."""
        mesh_solver, stage = told_of_locking(mesh_solver, stage)
        with suppress(Obstacle):
            while is_locked(mesh_solver) and self.raises_degree(stage):
                checkpoint()
                mesh_solver, stage = self.calibrating_step([stage], 1, SECOND_LOOK)
        return mesh_solver, stage

    def resolved(self, mesh_solver: AdaptiveSolver, y: Array) -> NestedMesh:
        """The station's mesh, or a finer one if that misses a feature of the data at this y."""
        if self.resolver is None:
            return mesh_solver.mesh
        mesh_solver.traits.builder.set(y)
        return self.resolver(mesh_solver.mesh)

    def begin(
        self, mesh_solver: AdaptiveSolver, y: Array, look_finer: bool = True
    ) -> tuple[AdaptiveSolver, AdaptiveStep]:
        if (mesh := self.resolved(mesh_solver, y)) is not mesh_solver.mesh:
            self._release(0)
            mesh_solver = AdaptiveSolver.like(mesh_solver, y, mesh)
        return self._solve(mesh_solver, y, look_finer)

    def _solve(
        self, mesh_solver: AdaptiveSolver, y: Array, look_finer: bool = True
    ) -> tuple[AdaptiveSolver, AdaptiveStep]:
        """A nonlinear problem may have no solution on a mesh that is too coarse for it."""
        most = min(RETRIED_DOFS, (self.max_dofs or math.inf) / 2**mesh_solver.mesh.dimension)
        for _ in range(RETRIES):
            try:
                return mesh_solver, mesh_solver.solve(y, look_finer)
            except NotConverged:
                if mesh_solver.discretisation.space.dim() > most:
                    raise
                mesh_solver = AdaptiveSolver.like(mesh_solver, y, mesh_solver.mesh.refine_uniformly())
        return mesh_solver, mesh_solver.solve(y, look_finer)

    def refuse_mesh(self, stage: AdaptiveStep, mesh: NestedMesh, degree: int) -> None:
        dofs = stage.dofs * mesh.cell_count() / stage.mesh.cell_count() * (degree / stage.degree) ** mesh.dimension
        equation = stage.traits.equation
        is_iterative = equation.linear and equation.definite and equation.linear_solver != "direct"
        is_iterative = not equation.locks and (is_iterative or stage.is_iterated)
        needed = bytes_needed(dofs, dofs / mesh.cell_count(), mesh.dimension, is_iterative)
        if self.max_dofs is None and needed > self.memory:
            self.is_cramped = True
            raise Obstacle(
                f"a sample needs about {dofs:,.0f} dofs, more than the memory holds; "
                "loosen the tolerance, use fewer ranks a node, or set max_dofs"
            )
        if dofs > (self.max_dofs or math.inf):
            raise Obstacle(f"a sample needs more than {self.max_dofs} dofs; raise max_dofs or loosen the tolerance")
        corners = mesh.corners()
        too_small = np.any(
            np.abs(corners[:, 1] - corners[:, 0]).max(axis=1) < SMALLEST_CELL * np.abs(corners[:, 0]).max(axis=1)
        )
        too_deep = (
            stage.quantity.field and isinstance(mesh, BisectedMesh) and mesh.simplices.depth.max() > mesh.simplices.bits
        )
        if self.comm.allreduce(int(too_small or too_deep)):
            raise Obstacle("cells shrank to round-off at a singularity; is the goal finite? Loosen the tolerance")

    def _release(self, dofs: int) -> None:
        """Meshes sit in reference cycles, which Python's own schedule would leave for hundreds of them."""
        self._garbage += dofs + MESH_DOFS
        if self._garbage > GARBAGE:
            self._garbage = 0
            gc.collect()
            PETSc.garbage_cleanup(self.comm)
