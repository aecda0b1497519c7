"""The meshes that samples share.

Each accuracy has an *anchor*: a mesh adapted at one typical y. It depends on nothing but the problem and the
accuracy, so all ranks arrive at the same one.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from mlsc_firedrake.numerics import TINY, Array
from mlsc_firedrake.spatial.estimators.borrowed import BorrowedEstimator
from mlsc_firedrake.spatial.estimators.estimate import Part
from mlsc_firedrake.spatial.solvers.iterative import Iterative
from mlsc_firedrake.spatial.solvers.structure import first_discretisation, refuse_free_goals
from mlsc_firedrake.vocabulary import COARSE_SLACK, Accuracy, Checkpoint

from .calibration import in_hindsight, unproven
from .loop import AIM, Loop, Obstacle
from .refinement import takes_short_steps
from .station import Stage, Station

STEP = 12.0  # the reduction of the estimate that one step aims at
OPENING_STEPS, CHEAP = 2, 5_000  # one step is made whatever the tolerance, and another from below so many dofs
NEAR = 1.25  # a dear mesh that misses its aim by no more than this is not made again
FOLLOWS = 0.1  # degree 1 is of no use if it errs by more than this share of the goal, as it does where it locks
THRIFTY = 0.1  # of the first estimate, that may be due to thrifty quadrature
EXACT = 1e-11  # no step aims below this share of the value


class Anchors:
    def __init__(self, loop: Loop) -> None:
        self.loop, self.model = loop, loop.model
        self.opening: list[Stage] = []
        self._of: dict[Accuracy, Stage] = {}
        self._next: dict[tuple[Stage, bytes], Stage | None] = {}
        self._stations: dict[Stage, Station] = {}
        self._latest: dict[Stage, Station] = {}  # of the last step, in case it becomes an anchor

    @cached_property
    def first(self) -> Station:
        model = self.model
        model.planner.thrifty = model.may_be_thrifty
        station = Station(model, model.first, model.degree, first_discretisation(model, model.degree))
        if station.problem.motions:
            solved, _ = self.loop.begin(station)
            refuse_free_goals(model, solved.problem)
        return station

    def station(self, anchor: Stage) -> Station:
        """Newton's method starts there from the typical solution, unless that could lead to another branch."""
        if anchor not in self._stations:
            model = self.model
            model.writer.set(model.parameters.typical())
            is_first = anchor.mesh is model.first and anchor.degree == self.first.degree
            station = self.first if is_first else self._latest.get(anchor) or Station(model, anchor.mesh, anchor.degree)
            if isinstance(station.problem.solver, Iterative) and not model.dependence.rewrites:
                if not np.array_equal(station.solved_at, model.writer.y.present):
                    station.accuracy = anchor.accuracy  # so that what is kept is the same however it came about
                    station.solve()
                station.problem.solver.keep()
            station.start_from(anchor)
            if not anchor.is_on_path or station.problem.forms.guess is not None or model.wary:
                station.nearby = None
            self._stations[anchor] = station
        return self._stations[anchor]

    def __call__(self, accuracy: Accuracy, checkpoint: Checkpoint) -> Stage:
        """The first mesh on the way from the first mesh whose estimate at the typical y is small enough."""
        if (accuracy := accuracy._replace(bare=False)) in self._of:
            return self._of[accuracy]
        wanted, chain = np.array(accuracy.tolerance) / accuracy.slack, list(self.opening or self._open(checkpoint))

        def will_do(stage: Stage) -> bool:
            allowed = np.minimum(NEAR * wanted, accuracy.tolerance) if stage.is_dear else wanted
            return bool(np.all(stage.bound <= allowed)) and (accuracy.slack >= COARSE_SLACK or not stage.is_borrowed)

        anchor = next(filter(will_do, chain), None)
        while anchor is None:
            stage = chain[-1]
            enough = 0 if takes_short_steps(stage) else AIM * wanted / stage.factor  # levels share their short steps
            target = np.maximum(stage.estimate.error / STEP, enough)
            if (key := (stage, target.tobytes())) not in self._next:
                self._next[key] = self._step(chain, target, wanted, checkpoint)
            chain.append(self._next[key] or stage)
            if chain[-1] is stage or will_do(chain[-1]):
                anchor = chain[-1]
        self._of[accuracy] = anchor
        return anchor

    def _open(self, checkpoint: Checkpoint) -> list[Stage]:
        """The first mesh and, unless that is large, a few more, whatever the tolerance."""
        chain = [self._first_stage()]
        if self.model.is_large:
            chain[0].factor = unproven(chain[0])
            self.opening = [*self._cheapest(chain[0]), *chain]
            return self.opening
        while len(chain) == 1 or (len(chain) <= OPENING_STEPS and chain[-1].dofs < CHEAP):
            estimate = chain[-1].estimate
            target = np.maximum(estimate.error / STEP, EXACT * estimate.size() + TINY)
            if (stage := self._step(chain, target, np.full_like(target, np.inf), checkpoint)) is None:
                break
            chain.append(stage)
        for stage in chain[:-1]:
            stage.factor = in_hindsight(self.model.settings, stage, chain[-1])
        self.opening = chain
        return chain

    def _first_stage(self) -> Stage:
        """It also shows whether thrifty quadrature will do."""
        model, first = self.model, self.first
        model.writer.set(model.parameters.representative)
        estimate = (stage := self.loop.begin(first)[1]).estimate
        if not model.planner.thrifty or np.all(estimate.of(Part.DATA) <= THRIFTY * estimate.error):
            return stage
        model.planner.thrifty = False
        self.first = Station(model, model.first, model.degree)
        return self.loop.begin(self.first)[1]

    def _cheapest(self, first: Stage) -> list[Stage]:
        """Degree 1 on the first mesh, if the goal is nearly the same there."""
        model = self.model
        if model.field or model.settings.degree or model.goals.is_derived or not model.equation.linear:
            return []
        if (
            model.dependence.rewrites
            or model.data.unsettled
            or first.mesh is not model.first
            or not model.has_degree(1)
        ):
            return []
        station = Station(model, model.first, 1)
        value = station.value()
        if value is None or np.any(np.abs(value - first.estimate.value) > FOLLOWS * first.estimate.size().max()):
            return []
        station.estimator = BorrowedEstimator(
            model, station.problem, value, np.asarray(first.estimate.value), first.bound
        )
        self._latest = {(stage := station.solve()): station}
        stage.is_borrowed = True
        self.station(stage)
        return [stage]

    def _step(self, chain: list[Stage], target: Array, wanted: Array, checkpoint: Checkpoint) -> Stage | None:
        checkpoint()
        self.model.writer.set(self.model.parameters.representative)
        self._latest = {}
        with suppress(Obstacle):
            station, stage = self.loop.step(
                [stage for stage in chain[-2:] if not stage.is_borrowed], target, wanted, len(chain)
            )
            stage.is_on_path &= chain[-1].is_on_path
            self._latest = {stage: station}
            return stage
        return None
