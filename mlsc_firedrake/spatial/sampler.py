"""A sample as a pure function of its point and accuracy.

It is solved on its level's shared mesh first, with the kept matrix and symbolic factorisation, and gets a mesh of its
own only if its own estimate demands it.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import BARE_WORK, COARSE_SLACK, Accuracy, Checkpoint, Point, Request, Sample
from mlsc_firedrake.solvers.linear.iterative import Iterative

from .audit import Auditor
from .loop import MESH_DOFS, Loop, Run
from .mesh_cache import MeshCache
from .mesh_solver import AdaptiveSolver, AdaptiveStep
from .shared_meshes import SharedMeshes

SOLVE_WORK = 1000  # Python's overhead on a solve, in dofs
STAY = 4.0  # times its anchor's error may a sample have on a dear mesh. On a cheap one, smaller jumps are worth more


class SpatialSampler:
    """Solves samples of one problem on one communicator."""

    solver_kind: type[AdaptiveSolver] = AdaptiveSolver
    auditor_kind: type[Auditor] = Auditor

    def __init__(self, analysis: ProblemAnalysis, max_dofs: int | None) -> None:
        self.settings, self.quantity = analysis.settings, analysis.quantity
        self.loop = Loop(analysis.settings, analysis.start, analysis.resolver, max_dofs)
        self.shared_meshes, self.auditor = SharedMeshes(analysis, self.loop, self.solver_kind), self.auditor_kind()

    def layout(self, y: Array | None = None) -> Layout:
        """That of derived goals shows only when they are called with a sample's values."""
        goals, y = self.quantity.goals, self.shared_meshes.parameters.typical() if y is None else y
        if not goals.has_layout:
            goals.derived(np.asarray(self.loop.begin(self.shared_meshes.first, y)[1].estimate.value), y)
        return goals.layout

    def keep_meshes_in(self, folder: Path, fingerprint: str, writes: bool) -> None:
        self.shared_meshes.mesh_cache = MeshCache(folder, fingerprint, writes)

    def prepare(self, accuracy: Accuracy, checkpoint: Checkpoint) -> None:
        if self.settings.keep_meshes:
            self.shared_meshes.mesh_solver(self.shared_meshes(accuracy, checkpoint))

    def __call__(self, request: Request, checkpoint: Checkpoint) -> Sample:
        accuracy = request.accuracy
        shared_mesh = self.shared_meshes(accuracy, checkpoint) if self.settings.keep_meshes else None
        start = time.perf_counter()  # the anchor's time is no part of this sample's
        if self._needs_no_estimate(request, shared_mesh) and (sample := self._bare(request, shared_mesh, start)):
            return replace(sample, is_cramped=self.loop.is_cramped)
        run = self.run(request.point, accuracy, checkpoint)
        last, shared = run.stages[-1], shared_mesh or self.shared_meshes.first
        sample = Sample(
            value=last.figures.value,
            signed_error=last.figures.signed_error,
            error_estimate=last.error_estimate,
            dofs=last.dofs,
            steps=last.steps,
            work=sum((own.dofs + SOLVE_WORK) * own.steps for own in run.stages) + MESH_DOFS * (len(run.stages) - 1),
            own_mesh=run.mesh_solver.mesh is not shared.mesh or last.maker is not shared.maker,
            limit=run.limit,
            serves=self._serves(run, shared_mesh, accuracy),
            seconds=time.perf_counter() - start,
            is_cramped=self.loop.is_cramped,
        )
        return replace(sample, mismatch=self.auditor(run.mesh_solver, last)) if request.audit else sample

    def _needs_no_estimate(self, request: Request, shared_mesh: AdaptiveStep | None) -> bool:
        """A derived goal's estimate shows a kink nearby, and an iterated value is corrected by its dual."""
        if request.accuracy.bare or shared_mesh is None or request.point.leeway < math.inf:
            return request.accuracy.bare
        is_iterated = isinstance(self.shared_meshes.mesh_solver(shared_mesh).discretisation.solver, Iterative)
        return not (self.quantity.field or self.quantity.goals.is_derived or is_iterated)

    def _bare(self, request: Request, shared_mesh: AdaptiveStep | None, start: float) -> Sample | None:
        """None if the shared mesh will not do for this point."""
        mesh_solver = self.shared_meshes.mesh_solver(shared_mesh) if shared_mesh else self.shared_meshes.first
        y, is_truncated = request.point.y, request.accuracy.bare
        if (
            self.loop.resolved(mesh_solver, y) is not mesh_solver.mesh
            or (value := mesh_solver.value(y, is_truncated)) is None
        ):
            return None
        dofs, steps, seconds = mesh_solver.discretisation.space.dim(), mesh_solver.steps, time.perf_counter() - start
        work = BARE_WORK * (dofs + SOLVE_WORK) * steps
        return Sample(value, 0 * value, 0 * value, dofs, work, seconds=seconds, steps=steps)

    def run(self, point: Point, accuracy: Accuracy, checkpoint: Checkpoint, deadline: float = math.inf) -> Run:
        tolerance = np.array(accuracy.tolerance)
        if accuracy.slack > 1:  # such levels are accounted for sample by sample, with their weights
            tolerance *= point.leeway
        shared_mesh = self.shared_meshes(accuracy, checkpoint) if self.settings.keep_meshes else None
        mesh_solver = self.shared_meshes.mesh_solver(shared_mesh) if shared_mesh else self.shared_meshes.first
        self.loop.deadline = deadline
        stay = 1.0  # times the tolerance, within which the sample keeps to the shared mesh
        if shared_mesh and 1 < accuracy.slack < COARSE_SLACK and not self.quantity.field:
            if accuracy.slack > STAY:  # one that does leave must not spoil the level's average
                tolerance, stay = tolerance * STAY / accuracy.slack, accuracy.slack / STAY
            elif shared_mesh.is_expensive:
                stay = STAY / accuracy.slack
        return self.loop.adapt(
            mesh_solver, point.y, tolerance, shared_mesh.reliability if shared_mesh else None, checkpoint, stay
        )

    def _serves(self, run: Run, shared_mesh: AdaptiveStep | None, accuracy: Accuracy) -> tuple[float, float]:
        """The multiples of the tolerance for which the same steps would have been taken."""
        ratios = [float((stage.error_estimate / accuracy.tolerance).max()) for stage in run.stages]
        steps_vary = self.settings.marking == "predictive" or len(accuracy.tolerance) > 1
        if run.limit or (len(ratios) > 1 and steps_vary):
            return 1.0, 1.0
        if shared_mesh is None:
            return ratios[-1], min(ratios[1:-1], default=math.inf)
        if shared_mesh is self.shared_meshes.opening[0] and len(ratios) == 1:
            return max(
                ratios[0], accuracy.slack * float((shared_mesh.error_estimate / accuracy.tolerance).max())
            ), math.inf
        return 1.0, 1.0
