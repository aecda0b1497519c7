"""A sample as a pure function of its point and accuracy, made fast by meshes that samples share.

Each accuracy has an *anchor*: a mesh adapted at one typical y. A sample is solved there first, with the
kept matrix and symbolic factorisation, and gets a mesh of its own only if its own estimate demands it.
The anchor depends on nothing but the problem and the accuracy, so all ranks arrive at the same one.
"""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..sample import Accuracy, Array, Point, Sample
from .adaptivity import MAX_STEPS, Stage, Station, calibrate, obstacle, refine
from .definiteness import first_discretisation
from .model import Model

ANCHOR_STEP = 12.0  # the reduction of the estimate that one anchor step aims at
SAMPLE_STEP = 300.0  # and the most that one step of a sample's own loop does
AIM = 0.8  # of the tolerance, so that a step that falls a little short still arrives
SOLVE_WORK, MESH_WORK = 1000, 12_000  # Python's overhead, in dofs
Checkpoint = Callable[[], None]


@dataclass
class Run:
    """One sample's passes through the loop, and the station of the last."""

    stages: list[Stage]
    station: Station
    own_mesh: bool
    limit: str
    serves: tuple[float, float]


class SpatialSampler:
    """Solves samples of one problem on one communicator."""

    def __init__(self, model: Model, max_dofs: int | None) -> None:
        self.model, self.max_dofs = model, max_dofs
        self._stations: dict[Stage | None, Station] = {}
        self._opening: list[Stage] = []
        self._next: dict[tuple[Stage, bytes], Stage | None] = {}
        self._anchors: dict[Accuracy, Stage] = {}
        self._garbage = 0

    def __call__(self, point: Point, accuracy: Accuracy, checkpoint: Checkpoint) -> Sample:
        if self.model.settings.keep_meshes:
            self._anchor(accuracy, checkpoint)  # its time is no part of this sample's
        start = time.perf_counter()
        run = self.run(point, accuracy, checkpoint)
        last = run.stages[-1]
        drift = last.estimate.drift * (last.factor[0] if self.model.field else last.factor)
        work = sum(stage.dofs + SOLVE_WORK for stage in run.stages) + MESH_WORK * (len(run.stages) - 1)
        seconds = time.perf_counter() - start
        return Sample(
            last.estimate.value, drift, last.bound, last.dofs, work, run.own_mesh, run.limit, run.serves, seconds
        )

    def run(self, point: Point, accuracy: Accuracy, checkpoint: Checkpoint, deadline: float = math.inf) -> Run:
        model, tolerance = self.model, np.array(accuracy.tolerance)
        if accuracy.slack > 1:  # such levels are accounted for sample by sample, with their weights
            tolerance *= point.leeway
        anchor = self._anchor(accuracy, checkpoint) if model.settings.keep_meshes else None
        station = shared = self._station(anchor)
        model.set(point.y)
        if (mesh := model.prepare(station.mesh)) is not station.mesh:
            self._release(0)
            station = Station(model, mesh)
        stages, limit = [station.solve()], ""
        least = stages[0].factor = anchor.factor if anchor else stages[0].factor
        while np.any(stages[-1].bound > tolerance) or self._must_look_twice(stages):
            checkpoint()
            stage = stages[-1]
            target = np.maximum(AIM * tolerance / stage.factor, stage.estimate.error / SAMPLE_STEP)
            if self._must_look_twice(stages):
                target = np.minimum(target, stage.estimate.error / 4 + 1e-300)
            limit = obstacle(model, stage, tolerance, None, self.max_dofs)
            if model.comm.bcast(time.monotonic() > deadline):
                limit = "the time limit was reached; raise max_seconds"
            if limit:
                break
            mesh, suspects = refine(model, stage, target)
            limit = obstacle(model, stage, tolerance, mesh, self.max_dofs)
            if len(stages) == MAX_STEPS:
                limit = f"a sample's estimate is still too large after {MAX_STEPS} refinements; is the goal finite?"
            if limit:
                break
            stage.mesh = shared.mesh  # lets the old mesh go; the history needs only its figures
            station = shared
            self._release(stage.dofs)
            station = Station(model, mesh)
            new = station.solve()
            new.factor = np.maximum(least, calibrate(model, stages[-1 if anchor else -2 :], new))
            new.suspects = suspects
            stages.append(new)
        if np.all(stages[-1].bound <= tolerance):
            limit = ""
        return Run(stages, station, station is not shared, limit, self._serves(stages, anchor, accuracy, limit))

    def _release(self, dofs: int) -> None:
        """Meshes sit in reference cycles, which Python's own schedule would leave for hundreds of them."""
        self._garbage += dofs + MESH_WORK
        if self._garbage > 10 * MESH_WORK:
            self._garbage = 0
            gc.collect()
            PETSc.garbage_cleanup(self.model.comm)

    def _must_look_twice(self, stages: list[Stage]) -> bool:
        """Without an anchor, a second mesh is the only calibration there is."""
        return len(stages) == 1 and not self.model.settings.keep_meshes

    def _serves(self, stages: list[Stage], anchor: Stage | None, accuracy: Accuracy, limit: str) -> tuple[float, float]:
        """The multiples of the tolerance for which the same steps would have been taken."""
        ratios = [float(np.max(stage.bound / accuracy.tolerance)) for stage in stages]
        if limit or (len(stages) > 1 and (self.model.settings.marking == "predictive" or self.model.goals > 1)):
            return 1.0, 1.0
        if anchor is None:
            return ratios[-1], min(ratios[1:-1], default=math.inf)
        if anchor is self._opening[0] and len(stages) == 1:
            return max(ratios[0], accuracy.slack * float(np.max(anchor.bound / accuracy.tolerance))), math.inf
        return 1.0, 1.0

    def _station(self, anchor: Stage | None) -> Station:
        if None not in self._stations:
            self._stations[None] = Station(self.model, self.model.first, first_discretisation(self.model))
        if anchor is None or anchor.mesh is self.model.first:
            return self._stations[None]
        if anchor not in self._stations:
            self._stations[anchor] = Station(self.model, anchor.mesh)
        return self._stations[anchor]

    def _anchor(self, accuracy: Accuracy, checkpoint: Checkpoint) -> Stage:
        """The first mesh on the way from the first mesh whose estimate at the typical y is small enough."""
        if accuracy in self._anchors:
            return self._anchors[accuracy]
        wanted = np.array(accuracy.tolerance) / accuracy.slack
        built: dict[Stage, Station] = {}
        chain = list(self._opening or self._open(built, checkpoint))
        anchor = next((stage for stage in chain if np.all(stage.bound <= wanted)), None)
        if anchor is chain[-1] and len(chain) == 3 and np.all(4 * anchor.bound < wanted):
            anchor, chain = None, chain[:2]  # that one is needlessly fine, so take a smaller step instead
        while anchor is None:
            stage = chain[-1]
            target = np.maximum(stage.estimate.error / ANCHOR_STEP, AIM * wanted / stage.factor)
            key = (stage, target.tobytes())
            if key not in self._next:
                self._next[key] = self._step(chain, target, wanted, built, checkpoint)
            chain.append(self._next[key] or stage)
            if chain[-1] is stage or np.all(chain[-1].bound <= wanted) or len(chain) > MAX_STEPS:
                anchor = chain[-1]
        if anchor in built:
            self._stations[anchor] = built[anchor]
        self._anchors[accuracy] = anchor
        return anchor

    def _open(self, built: dict[Stage, Station], checkpoint: Checkpoint) -> list[Stage]:
        """The first mesh and two more, whatever the tolerance: no estimate is believed on a single mesh."""
        station = self._station(None)
        self.model.set(self.model.parameters.typical())
        if (mesh := self.model.prepare(station.mesh)) is not station.mesh:
            station = Station(self.model, mesh)
        chain = [station.solve()]
        for _ in range(2):
            estimate = chain[-1].estimate
            floor = 1e-11 * (estimate.value.norm() if self.model.field else np.abs(estimate.value)) + 1e-300
            target = np.maximum(estimate.error / ANCHOR_STEP, floor)
            if (stage := self._step(chain, target, np.full_like(target, np.inf), built, checkpoint)) is None:
                break
            chain.append(stage)
        for stage in chain[:-1]:
            stage.factor = np.maximum(stage.factor, calibrate(self.model, [stage], chain[-1]))
        self._opening = chain
        return chain

    def _step(
        self, chain: list[Stage], target: Array, wanted: Array, built: dict[Stage, Station], checkpoint: Checkpoint
    ) -> Stage | None:
        checkpoint()
        model = self.model
        model.set(model.parameters.typical())
        if obstacle(model, chain[-1], wanted, None, self.max_dofs):
            return None
        mesh, suspects = refine(model, chain[-1], target)
        if obstacle(model, chain[-1], wanted, mesh, self.max_dofs):
            return None
        built.clear()
        self._release(chain[-1].dofs)
        station = Station(model, mesh)
        stage = station.solve()
        stage.factor, stage.suspects = calibrate(model, chain[-2:], stage), suspects
        built[stage] = station
        return stage
