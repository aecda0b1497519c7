"""The sparse grids of ``auto``, which always buy the largest reduction of the error per unit cost.

Each round itemises the error (``budget``), and makes the best moves against it (``moves``). Once the sum fits the
tolerance, the interpolant is checked at random points (``residuals``). The run ends when that error fits too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.pilot import FINE_SLACK, LEVEL_RATIO, choose_levels, first_mesh, pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import (
    MAX_BIAS_SHARE,
    LevelOutcome,
    Outcome,
    Stalled,
    Strategy,
    Task,
    variance_error,
)
from mlsc_firedrake.multilevel.tails import Tails, TailTooHeavy
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.settings import Balanced
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import ROOT, Index, box, order

from .budget import Accountant, ErrorBudget
from .moves import ROUGH, Move, best_moves, possible_moves, total_gain
from .residuals import Check, Checker

SPATIAL_SHARE = {"mean": 0.7, "l2": 0.4}  # of the tolerance, by norm, for the finest level to start with
DORFLER_SHARE = 0.5  # of the error estimate, that the moves of one round address at most
FINAL_AIM = 0.85  # of the tolerance: the last round aims a little below it, so as to be the last
PROVISIONAL_SHARE = 0.1  # of the error estimate, that is worked to while it hides the size of the answer
MIN_LEVEL_RATIO = 3.0  # a new level is at least this many times more accurate, and aims as far below the tolerance
MIN_CHECK_SHARE = 0.25  # of the tolerance, that the check's error is always allowed
MAX_CUT_OFF_SHARE = 0.5  # of the tolerance, that may lie beyond the ends of the distributions
SATURATION = 3.0  # a residual of so many times the margin's surpluses has another cause than they


class BalancedStrategy(Strategy):
    """Refines until the itemised budget fits the tolerance, and then until the check's error does too.

    The levels' index sets are nested. ``before_growing`` is told how many points the coarsest level is about to have,
    and may raise ``Stalled``.
    """

    def __init__(self, task: Task, settings: Balanced, before_growing: Callable[[int], None]) -> None:
        self.task = task
        self.target = task.target
        self.norm = task.target.norm
        self.settings = settings
        self.before_growing = before_growing
        self.grid = SparseGrid(task.parameters)
        self.tails = Tails(task, settings.seed)
        self.history: list[tuple[int, Array, Array]] = []
        self.truncation_excess = 1.0  # the truncation error over the tolerance, for the worst goal
        self.finest_tolerance: Array | None = None  # of the finest level that the pilot has called for
        self._adopt(Telescope(self.grid, self.tails.solve_nodes, [first_mesh(task)]))

    def _adopt(self, telescope: Telescope) -> None:
        """Work on this telescope from now on, starting from an empty index set."""
        self.telescope = telescope
        self.indices = self.grid.index_set()
        self.accountant = Accountant(telescope, self.indices)
        self.checker = Checker(telescope, self.tails)

    def run(self) -> None:
        self._start()
        accountant = self.accountant
        checker = self.checker
        while True:
            budget = accountant.budget(self.norm)
            if not self._review(budget):
                checker.draw_early(self.tolerance)
                self._improve(budget)
                continue
            l2_budget = accountant.budget("l2")
            check = checker.check(self.tolerance, partial(self._fits, budget, l2_budget))
            budget, causes = accountant.with_check(budget, l2_budget, check.level, check.error)
            if not self._review(budget):
                self._resolve(check, budget, causes)
            elif checker.holds_on_finest(check, self.tolerance, l2_budget.spatial_error):
                break
            else:
                checker.move_up()
        # The working tolerance has been met, but it may be looser than the user's.
        requested = self._requested(self.size(), budget.error)
        if any(checker.cut_off() / MAX_CUT_OFF_SHARE > requested):
            raise TailTooHeavy
        if any(budget.error > requested) or any(requested <= self.pilot.round_off):
            raise StopRun("the tolerance is below round-off (or is relative to a mean of zero); ask for a looser one")

    def _fits(self, budget: ErrorBudget, l2_budget: ErrorBudget, check: Check) -> bool:
        budget, _ = self.accountant.with_check(budget, l2_budget, check.level, check.error)
        return all(budget.error <= self.tolerance)

    def _start(self) -> None:
        """Choose the levels by a pilot. Solve the centre on all of them, and the axes on the coarsest."""
        task = self.task
        self.telescope.include_centre()
        self.pilot = run_pilot(task, pilot_points(task, self.settings.seed))
        self.before_growing(2 * task.parameters.dimension + 1)  # the axes alone may be too many
        finest = self.pilot.finest(self.target, SPATIAL_SHARE[self.norm])
        levels = choose_levels(task, self.pilot, finest, self.settings.K)
        telescope = Telescope(self.grid, self.tails.solve_nodes, levels)
        telescope.include_centre()  # until this is there, the pilot's value is the best one
        self._adopt(telescope)
        self.finest_tolerance = finest
        self._apply(expand=[], promote={ROOT: len(levels) - 1})  # first, so that a run which is stopped shows it
        self._apply(expand=[ROOT], promote={})

    def size(self) -> Array:
        """Return the size of the answer, to which a relative tolerance refers."""
        return self.telescope.size(self.target.control)

    def _requested(self, size: Array, error: Array) -> Array:
        """Return the user's tolerance for the smallest answer that lies within this error of this size."""
        return self.target.at(np.maximum(size - error, 0))

    def _review(self, budget: ErrorBudget) -> bool:
        """Set the working tolerance, report the round, and tell whether the budget fits that tolerance.

        It is the user's, but lies above what no grid can remove: round-off, and the ends of the distributions. While
        the error hides the size of the answer, a relative tolerance would be zero, so a share of the error stands in.
        """
        error = budget.error
        size = self.size()
        provisional = np.minimum(self.target.relative, PROVISIONAL_SHARE) * error
        floor = np.maximum(provisional, self.checker.cut_off() / MAX_CUT_OFF_SHARE)
        self.tolerance = self.pilot.attainable(np.maximum(self._requested(size, error), floor))
        expected_tolerance = np.maximum(self.tolerance, self.target.at(size))
        self.truncation_excess = ratio(budget.truncation_error, expected_tolerance).max()
        self._report(error)
        return all(error <= self.tolerance)

    def _report(self, error: Array) -> None:
        """Log the present answer and enter it in the history, which has one entry for each number of points."""
        counts = list(map(self.telescope.points, self.telescope.terms))
        points = sum(counts)
        self.history[:] = [entry for entry in self.history if entry[0] < points]
        self.history.append((points, self.telescope.mean(), error))
        by_level = " + ".join(map(str, counts))
        log.info(f"error estimate {error.max():.2e} with {by_level} points")
        self.task.after_round()

    def _resolve(self, check: Check, budget: ErrorBudget, causes: Array) -> None:
        """Take the cheapest remedy for a budget that the check's error has pushed over the tolerance."""
        checker = self.checker
        room = self.tolerance - budget.error + check.error
        excess = check.error / np.maximum(room, MIN_CHECK_SHARE * self.tolerance)
        goal = int(excess.argmax())
        if excess[goal] <= 1:  # the check has its share, so the other items must shrink
            self._improve(budget)
        elif checker.narrow(check, excess[goal]):  # more random points are cheap
            return
        elif checker.is_mesh_noise(check, goal):
            checker.move_up()
        elif check.error[goal] < SATURATION * causes[goal]:  # the surpluses explain the residual
            moves = self._best_moves(budget, aim=0)
            if not checker.narrow(check, excess[goal], instead_of=sum(move.cost for move in moves)):
                self._make(moves, budget)
        elif checker.has_cheap_way_up(check, goal):
            checker.move_up()
        else:
            self._explore(check.level, checker.suspects(check, goal))

    def _explore(self, level: int, suspects: set[int]) -> None:
        """Refine isotropically against a residual that no surplus explains: in the suspects, or else in all parameters.

        The indices in those parameters are first brought up to the check's level, and then the lowest are expanded.
        """
        indices = self.indices
        everything = set(range(self.task.parameters.dimension))
        for parameters in (suspects, everything):
            candidates = [index for index in indices if parameters.issuperset(dict(index))]
            too_coarse = {index: level for index in candidates if self.telescope.level_of(index) < level}
            if too_coarse:
                self._apply(expand=[], promote=too_coarse)
                return
            margin = [index for index in candidates if index in indices.margin and not indices.exhausted(index)]
            if margin:
                lowest = min(map(order, margin))
                self._apply(expand=[index for index in margin if order(index) == lowest], promote={})
                return
        raise Stalled(f"the interpolant misses random samples: {ROUGH}")

    def _improve(self, budget: ErrorBudget) -> None:
        self._make(self._best_moves(budget, FINAL_AIM), budget)

    def _best_moves(self, budget: ErrorBudget, aim: float) -> list[Move]:
        """Choose enough moves to halve the error estimate, or to bring it to ``aim`` times the tolerance."""
        misses = budget.error > self.tolerance
        weights = misses / self.tolerance
        moves, stuck = possible_moves(self.accountant, budget, weights, self._limit())
        gain = total_gain(moves)
        most = DORFLER_SHARE * gain
        error = gain + stuck  # in these units, the tolerance is 1 for each goal that misses it
        tolerance = misses.sum()
        return best_moves(moves, needed=min(most, error - tolerance), wanted=min(most, error - aim * tolerance))

    def _make(self, chosen: list[Move], budget: ErrorBudget) -> None:
        telescope = self.telescope
        expand = []
        promote = {}
        for move in chosen:
            index = move.multi_index
            if move.promotes:
                promote[index] = telescope.level_of(index) + 1
            else:
                expand.append(index)
        if any(move.adds_level for move in chosen):
            on_finest = [index in telescope.terms[-1] for index in budget.indices]
            misses = budget.error > self.tolerance
            self._add_level(budget.spatial[on_finest].sum(axis=0) * misses / self.tolerance)
        self._apply(expand, promote)

    def _limit(self) -> StopRun | None:
        """Return what forbids a finer level, if a limit has stopped a sample of the finest.

        If the centre is accurate enough for sampling, the grid has merely stalled: surpluses amplify a solver's noise,
        which sampling averages.
        """
        sample = self.telescope.cut_short(-1)
        if sample is None:
            return None
        (centre,) = self.telescope.finest_term(ROOT).samples
        if all(centre.error_estimate <= MAX_BIAS_SHARE * self.tolerance):
            return Stalled(f"{sample.limit}; or {ROUGH}")
        return StopRun(sample.limit)

    def _add_level(self, excess: Array) -> None:
        """Add a finest level, by a step from what the present one really achieves, which may be far below its aim.

        ``excess`` is the present level's spatial error over the run's tolerance, or zero for a goal that meets that.
        """
        tolerance = np.array(self.telescope.accuracies[-1].tolerance)
        misses = excess > 0
        typical_error = self.telescope.error_estimates(-1).mean(axis=0)
        achieved = FINE_SLACK * np.max(typical_error / tolerance * misses)
        step = np.clip(MIN_LEVEL_RATIO * excess, MIN_LEVEL_RATIO, LEVEL_RATIO)
        factor = np.clip(achieved, 1 / LEVEL_RATIO, 1) / step
        tolerance[misses] *= factor[misses]
        self.telescope.add_level(Accuracy(tuple(tolerance), FINE_SLACK))

    def _apply(self, expand: list[Index], promote: dict[Index, int]) -> None:
        """Expand these indices, and promote those to the given levels, with all their samples in one batch.

        A promotion takes along every index below it, so that the levels' sets stay downward closed and nested.
        """
        telescope = self.telescope
        wanted = [(new, 0) for index in expand for new in self.indices.accept(index)]
        for index, level in promote.items():
            wanted += product(box(index), range(level + 1))
        try:
            if self.indices.accepted:
                coarsest_set = {*telescope.terms[0], *dict(wanted)}
                self.before_growing(telescope.points(coarsest_set))
            telescope.include(wanted)
        except StopRun:  # the indices were not explored after all, so their error still counts
            for index in expand:
                del self.indices.accepted[index]
            raise

    def outcome(self) -> Outcome | None:
        telescope = self.telescope
        used = telescope.used()
        if not used:
            return None
        budget = self.accountant.budget(self.norm)
        l2_budget = self.accountant.budget("l2")
        check = self.checker.recheck()
        if check:
            budget, _ = self.accountant.with_check(budget, l2_budget, check.level, check.error)
        spatial = budget.spatial_error
        stochastic = budget.truncation_error
        if ROOT not in self.indices.accepted:  # nothing but the centre is known
            stochastic = np.full_like(stochastic, np.inf)
        elif check is None:  # the pilot's few random points must do
            residuals = telescope.residuals(0, self.pilot.points, self.pilot.samples)
            stochastic = np.maximum(l2_budget.truncation_error, abs(residuals).max(axis=0))
        tolerance = self.target.at(self.size())
        outcome = Outcome(
            self._level_outcomes(budget, stochastic, tolerance),
            tolerance,
            spatial,
            stochastic,
            telescope.accuracies[: len(used)],
            interpolant=(telescope, used),
            history=self.history,
            notes=self.tails.notes(),
        )
        stochastic_l2 = stochastic
        if check:
            outcome.constants = self.tails.statement(check.visits)
            if self.checker.compared:
                outcome.constants["compared"] = self.checker.compared + 1
            if self.norm == "mean":
                stochastic_l2 = check.l2
        outcome.surrogate_error = l2_budget.spatial_error + stochastic_l2
        if self.target.control == "variance":
            variance = telescope.variance()
            outcome.tolerance = self.target.allowed(variance)
            outcome.goal_tolerance = tolerance
            outcome.variance_error = variance_error(variance, spatial + stochastic)
        return outcome

    @np.errstate(invalid="ignore")  # a stopped run may have an infinite error
    def _level_outcomes(self, budget: ErrorBudget, stochastic: Array, tolerance: Array) -> list[LevelOutcome]:
        """Describe the levels. In place of eta_Y, each has the share of the tolerance that its grid ended up with.

        The coarsest grid leaves out the truncated surpluses, and a finer one the differences of unpromoted indices.
        """
        telescope = self.telescope
        index_levels = np.array([telescope.level_of(index) for index in budget.indices])
        stretch = np.maximum(ratio(tolerance, budget.spatial_error + stochastic), 1)
        left_out = stochastic
        levels = []
        for k, indices in enumerate(telescope.used()):
            eta_X = np.array(telescope.accuracies[k].tolerance)
            eta_Y = np.maximum(left_out * stretch, np.finfo(float).eps * tolerance)
            levels.append(LevelOutcome.of_grid(telescope, k, indices, eta_X, eta_Y))
            left_out = budget.spatial[index_levels == k].sum(axis=0)
        return levels
