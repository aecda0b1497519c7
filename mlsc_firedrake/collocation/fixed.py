"""Single-level collocation on a sparse or tensor grid that the user chooses beforehand."""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.errors import InputError, StopRun
from mlsc_firedrake.multilevel.pilot import first_mesh, run_pilot
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Strategy, Task
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.settings import FixedGrid
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import Index, isotropic, order, tensor


class FixedStrategy(Strategy):
    """Gives half of the tolerance to the meshes, and reads the stochastic error off the outermost surpluses.

    The isotropic grid of level L has the multi-indices with sum(i) <= L, and the tensor grid those with max(i) <= L.
    """

    def __init__(self, task: Task, settings: FixedGrid) -> None:
        task.target.refuse_variance()
        self.task = task
        self.grid_level = settings.level
        self.is_tensor = settings.kind == "tensor"
        self.grid = SparseGrid(task.parameters)
        self.telescope = Telescope(self.grid, task.evaluate, [])
        self.is_finished = False

    def run(self) -> None:
        task = self.task
        indices = self._indices()
        pilot = run_pilot(task, [task.parameters.centre])
        tolerance = pilot.attainable(task.target.at(pilot.size))
        accuracy = first_mesh(task) if task.exact else Accuracy(tuple(tolerance / 2))
        self.telescope.add_level(accuracy)
        self.telescope.include_centre()
        self.telescope.include((index, 0) for index in indices if self.grid.has(index))
        self.is_finished = True
        outcome = self.outcome()
        if outcome and not outcome.is_within_tolerance(task.target.control):
            raise StopRun("the fixed grid is too coarse for the tolerance; raise its level")

    def _indices(self) -> list[Index]:
        """Return the grid's multi-indices, or raise ``InputError`` if it is too fine for the nodes or the limits."""
        level = self.grid_level
        top = min((len(rule.sizes) - 1 for rule in self.grid.rules if not rule.complete), default=level)
        if level > top:
            raise InputError(f"these distributions have nodes up to level {top}; lower the grid's level")
        dimension = self.task.parameters.dimension
        if self.is_tensor:
            count = (level + 1) ** dimension
            index_set = tensor
        else:
            count = math.comb(dimension + level, level)
            index_set = isotropic
        max_points = self.task.limits.max_points
        if count > max_points:  # each index has at least one new point
            raise InputError(f"this grid has over {max_points} points; lower its level or raise max_points")
        return index_set(dimension, level)

    def _is_outermost(self, index: Index) -> bool:
        if self.is_tensor:
            return self.grid_level in dict(index).values()
        return order(index) == self.grid_level

    def outcome(self) -> Outcome | None:
        telescope = self.telescope
        used = telescope.used()
        if not used:
            return None
        target = self.task.target
        tolerance = target.at(abs(telescope.mean()))
        spatial = telescope.error_estimates(0).max(axis=0)
        stochastic = np.full(target.entries, np.inf)
        if self.is_finished and self.grid_level > 0:
            terms = telescope.terms[0]
            outermost = (terms[index].value.size(target.norm) for index in terms if self._is_outermost(index))
            stochastic = sum(outermost, np.zeros(target.entries))
        eta_X = np.array(telescope.accuracies[0].tolerance)
        level = LevelOutcome.of_grid(telescope, 0, used[0], eta_X, tolerance - eta_X)
        return Outcome([level], tolerance, spatial, stochastic, telescope.accuracies, interpolant=(telescope, used))
