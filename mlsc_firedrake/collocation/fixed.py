"""A single level on a sparse or tensor grid that is chosen beforehand."""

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
from mlsc_firedrake.sparse_grids.indices import ROOT, isotropic, order, tensor


class FixedStrategy(Strategy):
    """Half the tolerance goes to space. The stochastic error is read off the outermost surpluses."""

    def __init__(self, task: Task, settings: FixedGrid) -> None:
        if task.target.control == "variance":
            raise InputError("this method cannot hold a variance to a tolerance; use method 'auto'")
        self.task, self.settings = task, settings
        self.telescope = Telescope(SparseGrid(task.parameters), task.evaluate, [])
        self.finished = False

    def run(self) -> None:
        task, level, grid = self.task, self.settings.level, self.telescope.grid
        dimension, is_tensor = task.parameters.dimension, self.settings.kind == "tensor"
        if level > (top := min((len(rule.sizes) - 1 for rule in grid.rules if not rule.complete), default=level)):
            raise InputError(f"these laws have nodes up to level {top}; lower the grid's level")
        if ((level + 1) ** dimension if is_tensor else math.comb(dimension + level, level)) > task.limits.max_points:
            raise InputError(f"this grid has over {task.limits.max_points} points; lower its level or raise max_points")
        pilot = run_pilot(task, [task.parameters.centre])
        tolerance = pilot.attainable(task.target.at(pilot.size))
        self.telescope.add_level(first_mesh(task) if task.exact else Accuracy(tuple(tolerance / 2)))
        self.telescope.include([(ROOT, 0)])
        indices = (tensor if is_tensor else isotropic)(dimension, level)
        self.telescope.include((index, 0) for index in indices if grid.has(index))
        self.finished = True
        outcome = self.outcome()
        if outcome and np.any(outcome.spatial_error + outcome.stochastic_error > outcome.tolerance):
            raise StopRun("the fixed grid is too coarse for the tolerance; raise its level")

    def outcome(self) -> Outcome | None:
        telescope, level = self.telescope, self.settings.level
        if not telescope.terms or not telescope.terms[0]:
            return None
        terms = telescope.terms[0]
        if self.settings.kind == "tensor":
            outer = [index for index in terms if max((depth for _, depth in index), default=0) == level]
        else:
            outer = [index for index in terms if order(index) == level]
        mean = telescope.contribution(0, terms)
        tolerance = self.task.target.at(np.abs(mean))
        stochastic = np.full(len(mean), np.inf)
        if self.finished and level:
            stochastic = sum((terms[index].own.size(self.task.target.control) for index in outer), 0 * mean)
        spatial = np.max([sample.error_estimate for term in terms.values() for sample in term.samples], axis=0)
        eta_X = np.array(telescope.accuracies[0].tolerance)
        levels = [LevelOutcome(eta_X, tolerance - eta_X, telescope.points(terms), mean, telescope.dofs(0))]
        return Outcome(
            levels, tolerance, spatial, stochastic, telescope.accuracies, interpolant=(telescope, [list(terms)])
        )
