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

from mlsc_firedrake.analysis.problem_analysis import Model
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import BARE_WORK, COARSE_SLACK, Accuracy, Checkpoint, Point, Request, Sample
from mlsc_firedrake.solvers.linear.iterative import Iterative

from .audit import Auditor
from .loop import MESH_DOFS, Loop, Run
from .mesh_cache import Shelf
from .mesh_solver import Stage, Station
from .shared_meshes import Anchors

SOLVE_WORK = 1000  # Python's overhead on a solve, in dofs
STAY = 4.0  # times its anchor's error may a sample have on a dear mesh. On a cheap one, smaller jumps are worth more


class SpatialSampler:
    """Solves samples of one problem on one communicator."""

    station_kind: type[Station] = Station
    auditor_kind: type[Auditor] = Auditor

    def __init__(self, model: Model, max_dofs: int | None) -> None:
        self.settings, self.quantity = model.settings, model.quantity
        self.loop = Loop(model.settings, model.start, model.resolver, max_dofs)
        self.anchors, self.auditor = Anchors(model, self.loop, self.station_kind), self.auditor_kind()

    def layout(self, y: Array | None = None) -> Layout:
        """That of derived goals shows only when they are called with a sample's values."""
        goals, y = self.quantity.goals, self.anchors.parameters.typical() if y is None else y
        if not goals.has_layout:
            goals.derived(np.asarray(self.loop.begin(self.anchors.first, y)[1].estimate.value), y)
        return goals.layout

    def keep_meshes_in(self, folder: Path, fingerprint: str, writes: bool) -> None:
        self.anchors.shelf = Shelf(folder, fingerprint, writes)

    def prepare(self, accuracy: Accuracy, checkpoint: Checkpoint) -> None:
        if self.settings.keep_meshes:
            self.anchors.station(self.anchors(accuracy, checkpoint))

    def __call__(self, request: Request, checkpoint: Checkpoint) -> Sample:
        accuracy = request.accuracy
        anchor = self.anchors(accuracy, checkpoint) if self.settings.keep_meshes else None
        start = time.perf_counter()  # the anchor's time is no part of this sample's
        if self._needs_no_estimate(request, anchor) and (sample := self._bare(request, anchor, start)):
            return replace(sample, is_cramped=self.loop.is_cramped)
        run = self.run(request.point, accuracy, checkpoint)
        last, shared = run.stages[-1], anchor or self.anchors.first
        sample = Sample(
            value=last.figures.value,
            drift=last.figures.drift,
            bound=last.bound,
            dofs=last.dofs,
            steps=last.steps,
            work=sum((own.dofs + SOLVE_WORK) * own.steps for own in run.stages) + MESH_DOFS * (len(run.stages) - 1),
            own_mesh=run.station.mesh is not shared.mesh or last.maker is not shared.maker,
            limit=run.limit,
            serves=self._serves(run, anchor, accuracy),
            seconds=time.perf_counter() - start,
            is_cramped=self.loop.is_cramped,
        )
        return replace(sample, mismatch=self.auditor(run.station, last)) if request.audit else sample

    def _needs_no_estimate(self, request: Request, anchor: Stage | None) -> bool:
        """A derived goal's estimate shows a kink nearby, and an iterated value is corrected by its dual."""
        if request.accuracy.bare or anchor is None or request.point.leeway < math.inf:
            return request.accuracy.bare
        is_iterated = isinstance(self.anchors.station(anchor).problem.solver, Iterative)
        return not (self.quantity.field or self.quantity.goals.is_derived or is_iterated)

    def _bare(self, request: Request, anchor: Stage | None, start: float) -> Sample | None:
        """None if the shared mesh will not do for this point."""
        station = self.anchors.station(anchor) if anchor else self.anchors.first
        y, is_truncated = request.point.y, request.accuracy.bare
        if self.loop.resolved(station, y) is not station.mesh or (value := station.value(y, is_truncated)) is None:
            return None
        dofs, steps, seconds = station.problem.space.dim(), station.steps, time.perf_counter() - start
        work = BARE_WORK * (dofs + SOLVE_WORK) * steps
        return Sample(value, 0 * value, 0 * value, dofs, work, seconds=seconds, steps=steps)

    def run(self, point: Point, accuracy: Accuracy, checkpoint: Checkpoint, deadline: float = math.inf) -> Run:
        tolerance = np.array(accuracy.tolerance)
        if accuracy.slack > 1:  # such levels are accounted for sample by sample, with their weights
            tolerance *= point.leeway
        anchor = self.anchors(accuracy, checkpoint) if self.settings.keep_meshes else None
        station = self.anchors.station(anchor) if anchor else self.anchors.first
        self.loop.deadline = deadline
        stay = 1.0  # times the tolerance, within which the sample keeps to the shared mesh
        if anchor and 1 < accuracy.slack < COARSE_SLACK and not self.quantity.field:
            if accuracy.slack > STAY:  # one that does leave must not spoil the level's average
                tolerance, stay = tolerance * STAY / accuracy.slack, accuracy.slack / STAY
            elif anchor.is_dear:
                stay = STAY / accuracy.slack
        return self.loop.adapt(station, point.y, tolerance, anchor.factor if anchor else None, checkpoint, stay)

    def _serves(self, run: Run, anchor: Stage | None, accuracy: Accuracy) -> tuple[float, float]:
        """The multiples of the tolerance for which the same steps would have been taken."""
        ratios = [float((stage.bound / accuracy.tolerance).max()) for stage in run.stages]
        steps_vary = self.settings.marking == "predictive" or len(accuracy.tolerance) > 1
        if run.limit or (len(ratios) > 1 and steps_vary):
            return 1.0, 1.0
        if anchor is None:
            return ratios[-1], min(ratios[1:-1], default=math.inf)
        if anchor is self.anchors.opening[0] and len(ratios) == 1:
            return max(ratios[0], accuracy.slack * float((anchor.bound / accuracy.tolerance).max())), math.inf
        return 1.0, 1.0
