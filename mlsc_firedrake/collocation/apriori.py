"""The published algorithm: Table 1 of Lang, Scheichl and Silvester (2019), step by step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.errors import InputError, StopRun
from mlsc_firedrake.multilevel.pilot import Pilot, first_mesh, run_pilot
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Strategy, Task
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.settings import APriori
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import ROOT, Index
from mlsc_firedrake.sparse_grids.smolyak import Step, adaptive_steps

from .constants import spatial_constants, stochastic_constants
from .jumps import corrected, unseen_jumps
from .tolerances import spatial_tolerances, stochastic_tolerances

MOST_REPAIRS = 4
MARGIN = 1.25  # signed estimates fall short of the error by up to a fifth


class APrioriStrategy(Strategy):
    """Each level gets its stochastic tolerance from a formula, and its own adaptive sparse grid."""

    def __init__(self, task: Task, settings: APriori) -> None:
        if task.target.control == "variance":
            raise InputError("this method cannot hold a variance to a tolerance; use method 'auto'")
        if task.target.control == "l2":
            # Meshes that differ by sample make a coarse level jump by its own large tolerance. A mean averages
            # that out, but no grid can interpolate it in L2; and constants fitted to a mean do not carry over.
            C_X, C_Y = max(settings.C_X or 0, 2), max(settings.C_Y or 0, 1)
            settings = replace(settings, K=0, C_X=C_X, C_Y=C_Y, s=1, previous_value=False)
        self.task, self.settings = task, settings
        self.telescope = Telescope(SparseGrid(task.parameters), task.evaluate, [first_mesh(task)])
        self.steps: list[Step] = []  # where each level's grid stands
        self.history: list[tuple[int, Array, Array]] = []
        self.epsilon = task.target.absolute
        self.stochastic = np.full((1, len(self.epsilon)), np.inf)
        self.spatial = np.array([first_mesh(task).tolerance])
        self.unseen = np.zeros((1, len(self.epsilon)))  # by level, the jumps that its signed estimates miss
        self.corrects, self.repairs = False, 0
        self.C_X, self.C_Y = settings.C_X or 1.0, settings.C_Y or 1.0

    def run(self) -> None:
        task = self.task
        pilot = run_pilot(task, [task.parameters.centre])
        self.telescope.include([(ROOT, 0)])
        self.epsilon = task.target.at(pilot.size)
        self._table_1(pilot, pilot.attainable(self.epsilon))
        if np.any(task.target.relative):  # the pilot's guess at the answer's size may have been too large
            wanted = task.target.at(np.abs(self._mean()))
            if np.any(wanted < self.epsilon / 2):
                self._table_1(pilot, pilot.attainable(wanted))
            self.epsilon = wanted
        if limit := self._limit():
            raise StopRun(limit)
        if np.any(self.epsilon <= pilot.round_off):
            raise StopRun("the tolerance is below round-off; ask for a looser one")

    def _table_1(self, pilot: Pilot, epsilon: Array) -> None:
        task, given = self.task, self.settings
        if task.exact:
            self.stochastic = epsilon[None] / self.C_Y
            self._collocate(0, self.stochastic[0])
            return
        # 1. Constants that were not given come from the pilot.
        rungs = math.log(max(float(np.max(2 * pilot.error / epsilon)), 1)) / -math.log(given.q)
        K = given.K if given.K is not None else min(int(rungs), 6)
        if given.C_X is None or given.s is None:
            C_X, s = spatial_constants(task, spatial_tolerances(epsilon, C_X=1, q=given.q, K=K)[0], given.q)
            self.C_X, s = given.C_X or C_X, given.s or s
        else:
            s = given.s
        # 2, 3. Spatial tolerances.
        spatial = spatial_tolerances(epsilon, C_X=self.C_X, q=given.q, K=K)
        self._start([Accuracy(tuple(row)) for row in spatial])
        self.spatial = self.stochastic = spatial
        # 4. The size of the answer, on the coarsest level.
        if K > 0 or given.C_Y is None:  # a single level's tolerance does not depend on it
            self._collocate(0, spatial[0])
        scale = np.maximum(np.abs(self._mean()), spatial[0])
        if given.C_Y is None or (given.mu is None and K > 0):
            C_Y, mu = stochastic_constants(self.telescope, self._steps(0, spatial[0]), spatial[0], given.previous_value)
            self.C_Y, mu = given.C_Y or C_Y, given.mu or mu
        else:
            mu = given.mu or 1.0
        self.settings = replace(given, K=K, C_X=self.C_X, C_Y=self.C_Y, s=s, mu=mu)
        # 5. Stochastic tolerances.
        self.stochastic = stochastic_tolerances(epsilon, spatial, scale, C_Y=self.C_Y, s=s, mu=mu)
        # 6, 7. The levels; samples and terms that exist are reused. Step 8 is ``outcome``.
        while (level := self._all_levels(epsilon)) is not None:
            self._repair(level)

    def _all_levels(self, epsilon: Array) -> int | None:
        """Collocate every level. Returns the one whose meshes' jumps spoil the result, if it may be repaired."""
        may_repair = self.repairs < MOST_REPAIRS and self.task.target.control == "mean" and not self._limit()
        finest = len(self.stochastic) - 1
        for k, tolerance in enumerate(self.stochastic):
            if not self._collocate(k, tolerance, watch_noise=may_repair and k < finest):
                return k
        used = self._used()
        for k in range(finest):
            self.unseen[k] = unseen_jumps(self.task.evaluate, self.telescope, used, k, epsilon / 10)
        spatial, stochastic = self._errors()
        if may_repair and np.any((spatial + stochastic > epsilon) & (spatial > epsilon / 2)):
            excess = np.abs(self.telescope.signed_errors(used)) + self.unseen
            excess[finest] -= self._largest_bound()
            return int(np.argmax(np.max(excess / epsilon, axis=1)))
        return None

    def _repair(self, level: int) -> None:
        """First correct the coarse levels, which costs nothing. After that, solve the level more accurately.

        Tightening by half a refinement's gain moves a tolerance to between two steps of the loop.
        """
        accuracies = list(self.telescope.accuracies)
        if level < len(accuracies) - 1 and not self.corrects:
            log.info(f"the meshes of level {level} jump from point to point; adding the estimates to the values")
            self.corrects = True
        else:
            log.info(f"the meshes of level {level} jump from point to point; solving it more accurately")
            accuracies[level] = Accuracy(tuple(np.array(accuracies[level].tolerance) / 1.5))
            self.repairs += 1
        self._start(accuracies)

    def _start(self, accuracies: list[Accuracy]) -> None:
        """Begin anew with these levels. No sample is solved twice."""
        evaluate = corrected(self.task.evaluate, accuracies[:-1]) if self.corrects else self.task.evaluate
        telescope = Telescope(self.telescope.grid, evaluate, accuracies)
        telescope.include([(ROOT, 0)])
        self.telescope, self.steps, self.unseen = telescope, [], np.zeros((len(accuracies), len(self.epsilon)))

    def _limit(self) -> str:
        samples = (sample for level in self.telescope.terms for term in level.values() for sample in term.samples)
        return next((sample.limit for sample in samples if sample.limit), "")

    def _largest_bound(self) -> Array:
        """Among the samples of the finest level."""
        used = self._used()
        terms = self.telescope.terms[len(used) - 1]
        return np.max([sample.error_estimate for index in used[-1] for sample in terms[index].samples], axis=0)

    def _errors(self) -> tuple[Array, Array]:
        """The spatial and the stochastic error: as published, unless what has been computed shows more."""
        spatial, stochastic = self.C_X * self._largest_bound(), self._stochastic_error()
        if not self.steps or self.task.target.control != "mean":
            return spatial, stochastic
        telescope, unseen = self.telescope, self.unseen.sum(axis=0)
        spatial = np.maximum(spatial, self.C_X * np.abs(telescope.signed_errors(self._used()).sum(axis=0))) + unseen
        # A small C_Y may be wishful. All explored surpluses and the signed estimates give a better value.
        explored = [step.explored for step in self.steps]
        better = sum(telescope.contribution(k, indices) for k, indices in enumerate(explored))
        gap = np.abs(better + self.C_X * telescope.signed_errors(explored).sum(axis=0) - self._mean())
        return spatial, np.maximum(stochastic, MARGIN * gap + unseen - spatial)

    def _profit(self, index: Index, level: int) -> Array:
        term = self.telescope.terms[level][index]
        if self.task.target.control == "l2" or self.settings.profit == "integral":
            return term.change.size(self.task.target.control)
        return self.telescope.peak(index, level) / self.telescope.grid.new_points(index)

    def _steps(self, level: int, tolerance: Array) -> Iterator[Step]:
        """The Smolyak steps on one level, with profits in units of the tolerance."""

        def profits(indices: list[Index]) -> list[float]:
            self.telescope.include((index, level) for index in indices)
            return [float(np.max(self._profit(index, level) / tolerance)) for index in indices]

        return adaptive_steps(self.telescope.grid, profits)

    def _collocate(self, level: int, tolerance: Array, watch_noise: bool = False) -> bool:
        """Grow one level's grid to its tolerance. False if it is about to chase a surplus that is spatial error."""
        for step in self._steps(level, tolerance):
            self.steps[level:] = [step]
            self.history.append((sum(map(self.telescope.points, self._used())), self._mean(), self._stochastic_error()))
            self.task.after_round()
            if step.profit < 1:
                log.info(f"level {level}: {self.telescope.points(step.explored)} points explored")
                return True
            term = self.telescope.terms[level][step.best]
            if watch_noise and np.all(2 * term.signed_error.mean_norm > term.change.mean_norm):
                return False
        raise StopRun("a parameter ran out of nodes: the goal is rough in y; try method 'mlmc'")

    def _used(self) -> list[list[Index]]:
        return [step.previous if self.settings.previous_value else step.explored for step in self.steps] or [[ROOT]]

    def _mean(self) -> Array:
        return np.sum([self.telescope.contribution(k, indices) for k, indices in enumerate(self._used())], axis=0)

    def _stochastic_error(self) -> Array:
        if not self.steps:
            return np.full(len(self.epsilon), np.inf)
        return self.C_Y * np.sum(
            [self._profit(step.best, k) * (step.profit > 0) for k, step in enumerate(self.steps)], axis=0
        )

    def outcome(self) -> Outcome | None:
        telescope, used = self.telescope, self._used()
        if ROOT not in telescope.terms[0]:
            return None
        levels = [
            LevelOutcome(
                self.spatial[k],
                self.stochastic[k],
                telescope.points(indices),
                telescope.contribution(k, indices),
                telescope.dofs(k),
            )
            for k, indices in enumerate(used)
        ]
        constants = {name: value for name, value in asdict(self.settings).items() if type(value) in (int, float)}
        return Outcome(
            levels,
            self.epsilon,
            *self._errors(),
            accuracies=telescope.accuracies,
            interpolant=(telescope, used),
            history=self.history,
            constants=constants | {"corrected": self.corrects, "repairs": self.repairs},
        )
