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

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.analysis.start import has_degree
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import COARSE_SLACK, Accuracy, Checkpoint
from mlsc_firedrake.estimators.borrowed import BorrowedEstimator
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.schur import has_real_part

from .calibration import in_hindsight, is_asymptotic, is_proven, unproven
from .loop import AIM, Loop, Obstacle
from .mesh_cache import MeshCache
from .mesh_solver import AdaptiveSolver, AdaptiveStep
from .refinement import takes_short_steps
from .secants import draw_secants

STEP = 12.0  # the reduction of the estimate that one step aims at
OPENING_STEPS, CHEAP = 2, 5_000  # one step is made whatever the tolerance, and another from below so many dofs
NEAR = 1.25  # a dear mesh that misses its aim by no more than this is not made again
FOLLOWS = 0.1  # a low degree is of no use if it errs by more than this share of the goal, as it does where it locks
QUADRATURE_SHARE = 0.1  # of the first estimate, that may be due to reduced rules


class SharedMeshes:
    def __init__(self, analysis: ProblemAnalysis, loop: Loop, kind: type[AdaptiveSolver]) -> None:
        self.kind = kind
        self.analysis, self.loop, self.parameters = analysis, loop, analysis.traits.builder.parameters
        self.opening: list[AdaptiveStep] = []
        self.mesh_cache: MeshCache | None = None
        self._of: dict[Accuracy, AdaptiveStep] = {}
        self._next: dict[tuple[AdaptiveStep, bytes], AdaptiveStep | None] = {}
        self._stations: dict[AdaptiveStep, AdaptiveSolver] = {}
        self._latest: dict[AdaptiveStep, AdaptiveSolver] = {}  # of the last step, in case it becomes an anchor

    @cached_property
    def first(self) -> AdaptiveSolver:
        analysis, y = self.analysis, self.parameters.typical()
        mesh_solver = self.kind.first(analysis.traits, analysis.start, analysis.quantity)
        if mesh_solver.discretisation.motions and not analysis.quantity.field:
            solved, stage = self.loop.begin(mesh_solver, y)
            solved.refuse_free_goals(stage)
        return mesh_solver

    def mesh_solver(self, shared_mesh: AdaptiveStep) -> AdaptiveSolver:
        """Newton's method starts there from the typical solution, unless that could lead to another branch."""
        if shared_mesh not in self._stations:
            y, first = self.parameters.typical(), self.first
            is_first = (shared_mesh.mesh, shared_mesh.degree, shared_mesh.maker) == (
                first.mesh,
                first.degree,
                first.maker,
            )
            is_first = is_first and shared_mesh.traits.equation.locks == first.traits.equation.locks
            mesh_solver = (
                self.first
                if is_first
                else self._latest.get(shared_mesh) or AdaptiveSolver.like(shared_mesh, y, shared_mesh.mesh)
            )
            if (
                mesh_solver.discretisation.solver.iterates
                and shared_mesh.traits.equation.linear
                and not shared_mesh.traits.dependence.rewrites
            ):
                if not np.array_equal(mesh_solver.solved_at, y):
                    mesh_solver.accuracy = (
                        shared_mesh.accuracy
                    )  # so that what is kept is the same however it came about
                    mesh_solver.solve(y)
                mesh_solver.discretisation.solver.keep()
                draw_secants(mesh_solver, y, self.parameters.typical(1))
            mesh_solver.start_from(shared_mesh)
            if not shared_mesh.is_on_path or mesh_solver.discretisation.forms.guess is not None or self.analysis.wary:
                mesh_solver.nearby = None
            if (
                mesh_solver.nearby is not None
                and not shared_mesh.traits.dependence.rewrites
                and not has_real_part(mesh_solver.discretisation.space)
            ):
                shared_mesh.traits.builder.set(shared_mesh.y)
                mesh_solver.discretisation.keep_factor_at(mesh_solver.nearby)
            self._stations[shared_mesh] = mesh_solver
        return self._stations[shared_mesh]

    def __call__(self, accuracy: Accuracy, checkpoint: Checkpoint) -> AdaptiveStep:
        """The first mesh on the way from the first mesh whose estimate is small enough."""
        if (accuracy := accuracy._replace(bare=False)) in self._of:
            return self._of[accuracy]
        wanted, chain = np.array(accuracy.tolerance) / accuracy.slack, list(self.opening or self._open(checkpoint))

        def will_do(stage: AdaptiveStep) -> bool:
            allowed = np.minimum(NEAR * wanted, accuracy.tolerance) if stage.is_expensive else wanted
            return bool(np.all(stage.error_estimate <= allowed)) and (
                accuracy.slack >= COARSE_SLACK or not stage.is_borrowed
            )

        shared_mesh = next(filter(will_do, chain), None)
        while shared_mesh is None:
            stage = chain[-1]
            target = np.maximum(stage.error_estimate / STEP, 0 if takes_short_steps(stage) else AIM * wanted)
            if (key := (stage, target.tobytes())) not in self._next:  # levels share their short steps
                self._next[key] = self._towards(chain, checkpoint, target, wanted)
            chain.append(self._next[key] or stage)
            if chain[-1] is stage or will_do(chain[-1]):
                shared_mesh = chain[-1]
        self._of[accuracy] = shared_mesh
        return shared_mesh

    def used(self) -> list[AdaptiveStep]:
        """The anchors so far, the smallest first."""
        return sorted(set(self._of.values()), key=lambda stage: stage.dofs)

    def _open(self, checkpoint: Checkpoint) -> list[AdaptiveStep]:
        """The first mesh and, unless that is large, as many more as calibrate it, whatever the tolerance."""
        chain = [replace(self.loop.unlocked(*self._first_stage(), checkpoint)[1], is_shared=True)]
        if self.analysis.start.is_large:
            first = replace(chain[0], reliability=unproven(chain[0]))
            self.opening = [*self._cheapest(first), first]
            return self.opening
        while len(chain) == 1 or (chain[-1].dofs < CHEAP and (len(chain) <= OPENING_STEPS or not is_proven(chain))):
            if (stage := self._step(self.loop.calibrating_step, chain, checkpoint, STEP)) is None:
                break
            chain.append(stage)
        early = [
            replace(stage, reliability=in_hindsight(self.analysis.settings, stage, chain[-1])) for stage in chain[:-1]
        ]
        kept = [*(stage for stage in early if is_asymptotic(stage, chain)), chain[-1]]
        self.opening = [*(self._cheapest(kept[0]) if kept[0].is_expensive else ()), *kept]
        return self.opening

    def _first_stage(self) -> tuple[AdaptiveSolver, AdaptiveStep]:
        """It also shows whether reduced quadrature will do."""
        first, y = self.first, self.parameters.representative
        mesh_solver, stage = self.loop.begin(first, y)
        estimate, traits = stage.estimate, first.traits
        if not traits.rules.reduced or np.all(estimate.of(Part.DATA) <= QUADRATURE_SHARE * estimate.error):
            return mesh_solver, stage
        traits = replace(traits, rules=replace(traits.rules, reduced=False))
        self.first = first.maker(Discretisation(traits, first.mesh, first.degree), first.quantity)
        return self.loop.begin(self.first, y)

    def _cheapest(self, first: AdaptiveStep) -> list[AdaptiveStep]:
        """The lowest degree on the first mesh at which the goal is nearly the same."""
        traits, quantity, mesh, better = (
            first.traits,
            first.quantity,
            self.analysis.start.mesh,
            np.asarray(first.estimate.value),
        )
        if quantity.field or self.analysis.settings.degree or traits.dependence.rewrites or traits.data.unsettled:
            return []
        sizes = abs(better) if quantity.goals.is_derived else abs(better).max()
        for degree in range(1, first.degree if first.mesh is mesh else 0):
            if not has_degree(traits.builder.problem, mesh, degree):
                continue
            mesh_solver = AdaptiveSolver.like(first, first.y, mesh, degree).start_from(first)
            if (value := mesh_solver.value(first.y)) is not None and np.all(np.abs(value - better) <= FOLLOWS * sizes):
                error_estimate = np.maximum(first.reliability, 1) * first.estimate.error
                mesh_solver.estimator = BorrowedEstimator(
                    mesh_solver.values, len(mesh.roots), value, better, error_estimate
                )
                stage = replace(mesh_solver.stage(first.y, mesh_solver.estimator()), is_borrowed=True)
                self._latest = {stage: mesh_solver}
                self.mesh_solver(stage)
                return [stage]
        return []

    def _towards(
        self, chain: list[AdaptiveStep], checkpoint: Checkpoint, target: Array, wanted: Array
    ) -> AdaptiveStep | None:
        """The next stage: from the shelf, unless this run's limits would refuse it."""
        if self.mesh_cache and (kept := self.mesh_cache.find(chain[-1], target)):
            with suppress(Obstacle):
                self.loop.refuse_mesh(chain[-1], kept.mesh, kept.degree)
                return kept
        stage = self._step(self.loop.step, chain, checkpoint, target, wanted)
        if self.mesh_cache and stage:
            self.mesh_cache.keep(chain[-1], target, stage)
        return stage

    def _step(
        self,
        step: Callable[..., tuple[AdaptiveSolver, AdaptiveStep]],
        chain: list[AdaptiveStep],
        checkpoint: Checkpoint,
        *aims: Array | float,
    ) -> AdaptiveStep | None:
        checkpoint()
        self._latest = {}
        with suppress(Obstacle):
            mesh_solver, stage = step([stage for stage in chain[-2:] if not stage.is_borrowed], len(chain), *aims)
            stage = replace(stage, is_on_path=stage.is_on_path and chain[-1].is_on_path)
            self._latest = {stage: mesh_solver}
            return stage
        return None
