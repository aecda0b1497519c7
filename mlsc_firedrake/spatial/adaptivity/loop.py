"""The adaptive loop: SOLVE, ESTIMATE, MARK, REFINE."""

from __future__ import annotations

import gc
import math
import time
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.numerics import TINY, Array
from mlsc_firedrake.spatial.estimators.estimate import Part
from mlsc_firedrake.spatial.meshes.nested import BisectedMesh, NestedMesh
from mlsc_firedrake.spatial.solvers.newton import NotConverged
from mlsc_firedrake.spatial.study.model import Model
from mlsc_firedrake.vocabulary import Checkpoint

from .calibration import calibrate, plateau, unproven
from .memory import bytes_needed, memory_of_rank
from .refinement import refine
from .station import Stage, Station

MAX_STEPS = 120
AIM = 0.8  # of the tolerance, so that a step that falls a little short still arrives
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

    stages: list[Stage]
    station: Station
    limit: str = ""


class Loop:
    def __init__(self, model: Model, max_dofs: int | None) -> None:
        self.model, self.max_dofs = model, max_dofs
        self.memory = SHARE_OF_MEMORY * model.comm.allreduce(memory_of_rank())
        self.deadline, self._garbage = math.inf, 0

    def adapt(
        self, station: Station, tolerance: Array, factor: Array | None, checkpoint: Checkpoint, stay: float = 1.0
    ) -> Run:
        """At the present y. ``factor`` is the C_X that the station has earned; without one, a second mesh must.

        The first mesh will do if it comes within ``stay`` times the tolerance.
        """
        station, stage = self.begin(station)
        run, stage.factor = Run([stage], station), stage.factor if factor is None else factor
        if factor is not None and np.all(stage.bound <= stay * tolerance):
            return run
        while np.any(stage.bound > tolerance) or (factor is None and len(run.stages) == 1):
            checkpoint()
            target = np.maximum(AIM * tolerance / stage.factor, stage.estimate.error / LARGEST_STEP)
            if factor is None and len(run.stages) == 1:
                target = np.minimum(target, stage.estimate.error / SECOND_LOOK + TINY)
            try:
                run.station, new = self.step(
                    run.stages[-2 if factor is None else -1 :], target, tolerance, len(run.stages)
                )
            except Obstacle as obstacle:
                run.limit = str(obstacle) if np.any(stage.bound > tolerance) else ""
                break
            new.factor = np.maximum(run.stages[0].factor, new.factor)
            stage.mesh, stage.solution = station.mesh, None  # lets the old mesh go; the history needs only its figures
            run.stages.append(stage := new)
        return run

    def step(self, earlier: list[Stage], target: Array, tolerance: Array, count: int) -> tuple[Station, Stage]:
        """Raise the last stage's degree, or MARK and REFINE it towards ``target``; SOLVE, ESTIMATE and calibrate."""
        stage = earlier[-1]
        self._refuse_futile_step(stage, tolerance, count)
        if stage.degree < self.model.top_degree and np.all(unproven(stage) < SMOOTH):
            mesh, suspects, degree = stage.mesh, stage.suspects, stage.degree + 1
        else:
            (mesh, suspects), degree = refine(self.model.settings, stage, target), stage.degree
        self._refuse_mesh(stage, mesh, degree)
        self._release(stage.dofs)
        if stage.solution is None and mesh is not stage.mesh:  # nothing is handed down from cell to cell
            mesh = mesh.balanced()
        station, new = self._solve(Station(self.model, mesh, degree).start_from(stage))
        new.suspects, new.plateau = suspects, plateau(earlier, new)
        new.factor = calibrate(self.model.settings, earlier, new)
        return station, new

    def begin(self, station: Station) -> tuple[Station, Stage]:
        """Solve on this station, or on a finer one if it misses a feature of the data at the present y."""
        if (mesh := self.model.prepare(station.mesh)) is not station.mesh:
            self._release(0)
            station = Station(self.model, mesh, station.degree)
        return self._solve(station)

    def _solve(self, station: Station) -> tuple[Station, Stage]:
        """A nonlinear problem may have no solution on a mesh that is too coarse for it."""
        for _ in range(RETRIES):
            try:
                return station, station.solve()
            except NotConverged:
                if station.problem.space.dim() > min(
                    RETRIED_DOFS, (self.max_dofs or math.inf) / 2**station.mesh.dimension
                ):
                    raise
                station = Station(self.model, station.mesh.refine_uniformly(), station.degree)
        return station, station.solve()

    def _refuse_futile_step(self, stage: Stage, tolerance: Array, count: int) -> None:
        estimate = stage.estimate
        if self.model.comm.bcast(time.monotonic() > self.deadline):
            raise Obstacle("the time limit was reached; raise max_seconds")
        if np.any((2 * estimate.of(Part.ALGEBRA) > estimate.error) & (stage.bound > tolerance)):
            raise Obstacle(
                "round-off, the solver's own error or a coarse curved mesh rules out a sample's tolerance; loosen it"
            )
        if count >= MAX_STEPS:
            raise Obstacle(f"a sample's estimate is still too large after {MAX_STEPS} refinements; is the goal finite?")

    def _refuse_mesh(self, stage: Stage, mesh: NestedMesh, degree: int) -> None:
        dofs = stage.dofs * mesh.cell_count() / stage.mesh.cell_count() * (degree / stage.degree) ** mesh.dimension
        if (
            self.max_dofs is None
            and bytes_needed(dofs, dofs / mesh.cell_count(), mesh.dimension, self._is_iterative()) > self.memory
        ):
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
            self.model.field and isinstance(mesh, BisectedMesh) and mesh.simplices.depth.max() > mesh.simplices.bits
        )
        if self.model.comm.allreduce(int(too_small or too_deep)):
            raise Obstacle("cells shrank to round-off at a singularity; is the goal finite? Loosen the tolerance")

    def _is_iterative(self) -> bool:
        equation = self.model.equation
        return equation.linear and equation.definite and self.model.settings.linear_solver != "direct"

    def _release(self, dofs: int) -> None:
        """Meshes sit in reference cycles, which Python's own schedule would leave for hundreds of them."""
        self._garbage += dofs + MESH_DOFS
        if self._garbage > GARBAGE:
            self._garbage = 0
            gc.collect()
            PETSc.garbage_cleanup(self.model.comm)
