"""A sample as a pure function of its point and accuracy.

It is solved on its level's shared mesh first, with the kept matrix and symbolic factorisation, and gets a mesh of its
own only if its own estimate demands it.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.layout import Layout
from mlsc_firedrake.numerics import Array
from mlsc_firedrake.spatial.study.model import Model
from mlsc_firedrake.vocabulary import BARE_WORK, COARSE_SLACK, Accuracy, Checkpoint, Point, Request, Sample

from .anchors import Anchors
from .audit import Auditor
from .loop import MESH_DOFS, Loop, Run
from .station import Stage

SOLVE_WORK = 1000  # Python's overhead on a solve, in dofs
STAY = 4.0  # times its anchor's error may a sample have on a dear mesh. On a cheap one, smaller jumps are worth more


class SpatialSampler:
    """Solves samples of one problem on one communicator."""

    def __init__(self, model: Model, max_dofs: int | None) -> None:
        self.model, self.loop = model, Loop(model, max_dofs)
        self.anchors, self.auditor = Anchors(self.loop), Auditor(model)

    def layout(self, y: Array | None = None) -> Layout:
        """That of derived goals shows only when they are called with a sample's values."""
        if not self.model.goals.has_layout:
            first = self.anchors.first
            self.model.writer.set(self.model.parameters.typical() if y is None else y)
            self.loop.begin(first)
        return self.model.goals.layout

    def prepare(self, accuracy: Accuracy, checkpoint: Checkpoint) -> None:
        if self.model.settings.keep_meshes:
            self.anchors.station(self.anchors(accuracy, checkpoint))

    def __call__(self, request: Request, checkpoint: Checkpoint) -> Sample:
        accuracy = request.accuracy
        anchor = self.anchors(accuracy, checkpoint) if self.model.settings.keep_meshes else None
        start = time.perf_counter()  # the anchor's time is no part of this sample's
        if accuracy.bare and (sample := self._bare(request.point, anchor, start)):
            return sample
        try:
            run = self.run(request.point, accuracy, checkpoint)
        except SampleError as error:
            if not request.audit:
                raise
            return Sample(None, None, np.zeros(0), limit=str(error))
        last = run.stages[-1]
        sample = Sample(
            value=last.estimate.value,
            drift=last.estimate.drift * (last.factor[0] if self.model.field else last.factor),
            bound=last.bound,
            dofs=last.dofs,
            work=sum(stage.dofs + SOLVE_WORK for stage in run.stages) + MESH_DOFS * (len(run.stages) - 1),
            own_mesh=run.station.mesh is not (anchor.mesh if anchor else self.model.first),
            limit=run.limit,
            serves=self._serves(run, anchor, accuracy),
            seconds=time.perf_counter() - start,
        )
        return replace(sample, mismatch=self.auditor(run.station, last)) if request.audit else sample

    def _bare(self, point: Point, anchor: Stage | None, start: float) -> Sample | None:
        """None if the shared mesh will not do for this point."""
        station = self.anchors.station(anchor) if anchor else self.anchors.first
        self.model.writer.set(point.y, is_sketch=True)
        if self.model.prepare(station.mesh) is not station.mesh or (value := station.value()) is None:
            return None
        dofs = station.problem.space.dim()
        return Sample(
            value, 0 * value, 0 * value, dofs, BARE_WORK * (dofs + SOLVE_WORK), seconds=time.perf_counter() - start
        )

    def run(self, point: Point, accuracy: Accuracy, checkpoint: Checkpoint, deadline: float = math.inf) -> Run:
        tolerance = np.array(accuracy.tolerance)
        if accuracy.slack > 1:  # such levels are accounted for sample by sample, with their weights
            tolerance *= point.leeway
        anchor = self.anchors(accuracy, checkpoint) if self.model.settings.keep_meshes else None
        station = self.anchors.station(anchor) if anchor else self.anchors.first
        self.model.writer.set(point.y)
        self.loop.deadline = deadline
        stay = 1.0  # times the tolerance, within which the sample keeps to the shared mesh
        if anchor and 1 < accuracy.slack < COARSE_SLACK and not self.model.field:
            if accuracy.slack > STAY:  # one that does leave must not spoil the level's average
                tolerance, stay = tolerance * STAY / accuracy.slack, accuracy.slack / STAY
            elif anchor.is_dear:
                stay = STAY / accuracy.slack
        return self.loop.adapt(station, tolerance, anchor.factor if anchor else None, checkpoint, stay)

    def _serves(self, run: Run, anchor: Stage | None, accuracy: Accuracy) -> tuple[float, float]:
        """The multiples of the tolerance for which the same steps would have been taken."""
        ratios = [float(np.max(stage.bound / accuracy.tolerance)) for stage in run.stages]
        steps_vary = self.model.settings.marking == "predictive" or len(accuracy.tolerance) > 1
        if run.limit or (len(ratios) > 1 and steps_vary):
            return 1.0, 1.0
        if anchor is None:
            return ratios[-1], min(ratios[1:-1], default=math.inf)
        if anchor is self.anchors.opening[0] and len(ratios) == 1:
            return max(ratios[0], accuracy.slack * float(np.max(anchor.bound / accuracy.tolerance))), math.inf
        return 1.0, 1.0
