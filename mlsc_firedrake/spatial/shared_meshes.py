"""The meshes that samples share.

Each accuracy has an *anchor*: a mesh adapted at one y, which is near the centre, or random if there are many
parameters. It depends on nothing but the problem and the accuracy, so all ranks arrive at the same one.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from mlsc_firedrake.analysis.problem_analysis import Model
from mlsc_firedrake.analysis.start import has_degree
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import COARSE_SLACK, Accuracy, Checkpoint
from mlsc_firedrake.estimators.borrowed import BorrowedEstimator
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.schur import has_real_part

from .calibration import in_hindsight, is_asymptotic, is_proven, unproven
from .loop import AIM, Loop, Obstacle
from .mesh_cache import Shelf
from .mesh_solver import Stage, Station
from .refinement import takes_short_steps
from .secants import draw_secants

STEP = 12.0  # the reduction of the estimate that one step aims at
OPENING_STEPS, CHEAP = 2, 5_000  # one step is made whatever the tolerance, and another from below so many dofs
NEAR = 1.25  # a dear mesh that misses its aim by no more than this is not made again
FOLLOWS = 0.1  # a low degree is of no use if it errs by more than this share of the goal, as it does where it locks
QUADRATURE_SHARE = 0.1  # of the first estimate, that may be due to reduced rules


class Anchors:
    def __init__(self, model: Model, loop: Loop, kind: type[Station]) -> None:
        self.kind = kind
        self.model, self.loop, self.parameters = model, loop, model.scheme.writer.parameters
        self.opening: list[Stage] = []
        self.shelf: Shelf | None = None
        self._of: dict[Accuracy, Stage] = {}
        self._next: dict[tuple[Stage, bytes], Stage | None] = {}
        self._stations: dict[Stage, Station] = {}
        self._latest: dict[Stage, Station] = {}  # of the last step, in case it becomes an anchor

    @cached_property
    def first(self) -> Station:
        model, y = self.model, self.parameters.typical()
        station = self.kind.first(model.scheme, model.start, model.quantity)
        if station.problem.motions and not model.quantity.field:
            solved, stage = self.loop.begin(station, y)
            solved.refuse_free_goals(stage)
        return station

    def station(self, anchor: Stage) -> Station:
        """Newton's method starts there from the typical solution, unless that could lead to another branch."""
        if anchor not in self._stations:
            y, first = self.parameters.typical(), self.first
            is_first = (anchor.mesh, anchor.degree, anchor.maker) == (first.mesh, first.degree, first.maker)
            is_first = is_first and anchor.scheme.equation.locks == first.scheme.equation.locks
            station = self.first if is_first else self._latest.get(anchor) or Station.like(anchor, y, anchor.mesh)
            if (
                station.problem.solver.iterates
                and anchor.scheme.equation.linear
                and not anchor.scheme.dependence.rewrites
            ):
                if not np.array_equal(station.solved_at, y):
                    station.accuracy = anchor.accuracy  # so that what is kept is the same however it came about
                    station.solve(y)
                station.problem.solver.keep()
                draw_secants(station, y, self.parameters.typical(1))
            station.start_from(anchor)
            if not anchor.is_on_path or station.problem.forms.guess is not None or self.model.wary:
                station.nearby = None
            if (
                station.nearby is not None
                and not anchor.scheme.dependence.rewrites
                and not has_real_part(station.problem.space)
            ):
                anchor.scheme.writer.set(anchor.y)
                station.problem.keep_factor_at(station.nearby)
            self._stations[anchor] = station
        return self._stations[anchor]

    def __call__(self, accuracy: Accuracy, checkpoint: Checkpoint) -> Stage:
        """The first mesh on the way from the first mesh whose estimate is small enough."""
        if (accuracy := accuracy._replace(bare=False)) in self._of:
            return self._of[accuracy]
        wanted, chain = np.array(accuracy.tolerance) / accuracy.slack, list(self.opening or self._open(checkpoint))

        def will_do(stage: Stage) -> bool:
            allowed = np.minimum(NEAR * wanted, accuracy.tolerance) if stage.is_dear else wanted
            return bool(np.all(stage.bound <= allowed)) and (accuracy.slack >= COARSE_SLACK or not stage.is_borrowed)

        anchor = next(filter(will_do, chain), None)
        while anchor is None:
            stage = chain[-1]
            target = np.maximum(stage.bound / STEP, 0 if takes_short_steps(stage) else AIM * wanted)
            if (key := (stage, target.tobytes())) not in self._next:  # levels share their short steps
                self._next[key] = self._towards(chain, checkpoint, target, wanted)
            chain.append(self._next[key] or stage)
            if chain[-1] is stage or will_do(chain[-1]):
                anchor = chain[-1]
        self._of[accuracy] = anchor
        return anchor

    def used(self) -> list[Stage]:
        """The anchors so far, the smallest first."""
        return sorted(set(self._of.values()), key=lambda stage: stage.dofs)

    def _open(self, checkpoint: Checkpoint) -> list[Stage]:
        """The first mesh and, unless that is large, as many more as calibrate it, whatever the tolerance."""
        chain = [replace(self.loop.unlocked(*self._first_stage(), checkpoint)[1], is_shared=True)]
        if self.model.start.is_large:
            first = replace(chain[0], factor=unproven(chain[0]))
            self.opening = [*self._cheapest(first), first]
            return self.opening
        while len(chain) == 1 or (chain[-1].dofs < CHEAP and (len(chain) <= OPENING_STEPS or not is_proven(chain))):
            if (stage := self._step(self.loop.calibrating_step, chain, checkpoint, STEP)) is None:
                break
            chain.append(stage)
        early = [replace(stage, factor=in_hindsight(self.model.settings, stage, chain[-1])) for stage in chain[:-1]]
        kept = [*(stage for stage in early if is_asymptotic(stage, chain)), chain[-1]]
        self.opening = [*(self._cheapest(kept[0]) if kept[0].is_dear else ()), *kept]
        return self.opening

    def _first_stage(self) -> tuple[Station, Stage]:
        """It also shows whether reduced quadrature will do."""
        first, y = self.first, self.parameters.representative
        station, stage = self.loop.begin(first, y)
        estimate, scheme = stage.estimate, first.scheme
        if not scheme.rules.reduced or np.all(estimate.of(Part.DATA) <= QUADRATURE_SHARE * estimate.error):
            return station, stage
        scheme = replace(scheme, rules=replace(scheme.rules, reduced=False))
        self.first = first.maker(Discretisation(scheme, first.mesh, first.degree), first.quantity)
        return self.loop.begin(self.first, y)

    def _cheapest(self, first: Stage) -> list[Stage]:
        """The lowest degree on the first mesh at which the goal is nearly the same."""
        scheme, quantity, mesh, better = (
            first.scheme,
            first.quantity,
            self.model.start.mesh,
            np.asarray(first.estimate.value),
        )
        if quantity.field or self.model.settings.degree or scheme.dependence.rewrites or scheme.data.unsettled:
            return []
        sizes = abs(better) if quantity.goals.is_derived else abs(better).max()
        for degree in range(1, first.degree if first.mesh is mesh else 0):
            if not has_degree(scheme.writer.problem, mesh, degree):
                continue
            station = Station.like(first, first.y, mesh, degree).start_from(first)
            if (value := station.value(first.y)) is not None and np.all(np.abs(value - better) <= FOLLOWS * sizes):
                bound = np.maximum(first.factor, 1) * first.estimate.error
                station.estimator = BorrowedEstimator(station.values, len(mesh.roots), value, better, bound)
                stage = replace(station.stage(first.y, station.estimator()), is_borrowed=True)
                self._latest = {stage: station}
                self.station(stage)
                return [stage]
        return []

    def _towards(self, chain: list[Stage], checkpoint: Checkpoint, target: Array, wanted: Array) -> Stage | None:
        """The next stage: from the shelf, unless this run's limits would refuse it."""
        if self.shelf and (kept := self.shelf.find(chain[-1], target)):
            with suppress(Obstacle):
                self.loop.refuse_mesh(chain[-1], kept.mesh, kept.degree)
                return kept
        stage = self._step(self.loop.step, chain, checkpoint, target, wanted)
        if self.shelf and stage:
            self.shelf.keep(chain[-1], target, stage)
        return stage

    def _step(
        self,
        step: Callable[..., tuple[Station, Stage]],
        chain: list[Stage],
        checkpoint: Checkpoint,
        *aims: Array | float,
    ) -> Stage | None:
        checkpoint()
        self._latest = {}
        with suppress(Obstacle):
            station, stage = step([stage for stage in chain[-2:] if not stage.is_borrowed], len(chain), *aims)
            stage = replace(stage, is_on_path=stage.is_on_path and chain[-1].is_on_path)
            self._latest = {stage: station}
            return stage
        return None
