"""The measured split of the error budget: always buy the largest error reduction per unit cost.

There are two moves. *Expand* an index of the margin, to cut the truncation error; its new neighbours
start on the cheapest level. *Promote* an index to a finer level, to cut the spatial error of its surplus.
Equal error per cost for all moves is the Lagrange condition behind the published formula, with measured
errors and costs in place of the assumed rates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.pilot import FINE_SLACK, LEVEL_RATIO, first_mesh, ladder, pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import MOST_BIAS, LevelOutcome, Outcome, Stalled, Strategy, Task, variance_error
from mlsc_firedrake.multilevel.tails import HEAVY, Tails
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.settings import Balanced
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import ROOT, Index, box, order

from .budget import Accountant, Budget
from .residuals import Check, Checker

SPATIAL_SHARE = {"mean": 0.7, "l2": 0.4}  # of the tolerance, for the finest level to start with
BULK = 0.5  # Dörfler's share: of the estimate, that the moves of one round address at most
AIM = 0.85  # of the tolerance, for the last round
PROVISIONAL = 0.1  # of the estimate, that is worked to while it hides the size of the answer
NEIGHBOURS, NEXT_LEVEL = 2, 2  # the new points of an expansion over the index's own, and a new level's work likewise
NEW_LEVEL = 8  # what its shared mesh and its checks cost, in samples
LEAST_STEP = 3.0  # a new level is at least this many times more accurate, and aims as far below the tolerance
CHECK_SHARE, CUT_OFF_SHARE = 0.25, 0.5  # of the tolerance: that the check gets at least, and the laws' ends at most
SATURATION = 3.0  # a residual of so many times the margin's surpluses has another cause than they
ROUGH = "the goal seems rough in y, or its variance infinite"


class Move(NamedTuple):
    gain: float  # in units of the tolerance
    cost: float
    where: Index
    promote: bool
    adds_level: bool = False


def best(moves: list[Move], needed: float, wanted: float) -> list[Move]:
    """Enough to gain what is ``wanted``. But a new level is too dear for a mere margin beyond what is ``needed``."""
    moves = sorted(moves, key=lambda move: -move.gain / move.cost)
    least, most = np.searchsorted(np.cumsum([move.gain for move in moves]), [needed, wanted]) + 1
    return moves[:least] + [move for move in moves[least:most] if not move.adds_level]


class BalancedStrategy(Strategy):
    """Refines until the itemised budget fits the tolerance, and then until the check's error does too."""

    def __init__(self, task: Task, settings: Balanced, before_growing: Callable[[int], None]) -> None:
        """``before_growing`` is told the points that the grid is about to have."""
        self.task, self.settings, self.norm, self.before_growing = task, settings, task.target.norm, before_growing
        self.history: list[tuple[int, Array, Array]] = []
        self.tails, self.excess = Tails(task, settings.seed), 1.0  # the truncation error over the tolerance
        self._adopt(Telescope(SparseGrid(task.parameters), self.tails.solve_nodes, [first_mesh(task)]))

    def _adopt(self, telescope: Telescope) -> None:
        self.telescope, self.indices = telescope, telescope.grid.index_set()
        self.accountant, self.checker = Accountant(telescope, self.indices), Checker(telescope, self.tails)

    def run(self) -> None:
        self._start()
        while True:
            if not self._fits(budget := self.accountant.budget(self.norm)):
                self.checker.draw_early(self.tolerance)
                self._improve(budget)
                continue
            check, l2 = self.checker(self.tolerance), self.accountant.budget("l2")
            budget, causes = self.accountant.checked(budget, l2, check.level, check.error)
            if not self._fits(budget):
                self._resolve(check, budget, causes)
            elif self.checker.holds_on_finest(check, self.tolerance, l2.spatial.sum(axis=0)):
                break
        wanted = self.task.target.at(np.maximum(self.size() - budget.total(), 0))
        if np.any(self.checker.cut_off() / CUT_OFF_SHARE > wanted):
            raise StopRun(HEAVY)
        if np.any(budget.total() > wanted) or np.any(wanted <= self.pilot.round_off):
            raise StopRun("the tolerance is below round-off (or is relative to a mean of zero); ask for a looser one")

    def _start(self) -> None:
        """A pilot chooses the levels. The centre goes to the finest, and the axes to the coarsest."""
        task = self.task
        self.telescope.include([(ROOT, 0)])
        self.pilot = pilot = run_pilot(task, pilot_points(task, self.settings.seed))
        self.before_growing(2 * task.parameters.dimension + 1)  # the axes alone may be too many
        levels = ladder(task, pilot, pilot.finest(task.target, SPATIAL_SHARE[self.norm]), self.settings.K)
        telescope = Telescope(self.telescope.grid, self.telescope.evaluate, levels)
        telescope.include([(ROOT, 0)])  # until this is there, the pilot's value is the best one
        self._adopt(telescope)
        self._apply(expand=[ROOT], promote={ROOT: len(levels) - 1})

    def _fits(self, budget: Budget) -> bool:
        """Also sets the ``tolerance`` to work to, which lies above what no grid can remove, and keeps the history."""
        target, error, size = self.task.target, budget.total(), self.size()
        wanted = np.maximum(target.at(np.maximum(size - error, 0)), np.minimum(target.relative, PROVISIONAL) * error)
        self.tolerance = self.pilot.attainable(np.maximum(wanted, self.checker.cut_off() / CUT_OFF_SHARE))
        self.excess = float(np.max(ratio(budget.truncation.sum(axis=0), np.maximum(self.tolerance, target.at(size)))))
        points = [self.telescope.points(terms) for terms in self.telescope.terms]
        self.history[:] = [entry for entry in self.history if entry[0] < sum(points)]
        self.history.append((sum(points), self.telescope.mean(), error))
        log.info(f"error estimate {np.max(error):.2e} with {' + '.join(map(str, points))} points")
        self.task.after_round()
        return bool(np.all(error <= self.tolerance))

    def size(self) -> Array:
        """What a relative tolerance refers to: the mean, the L2 norm, or the standard deviation."""
        if self.task.target.control == "variance":
            return np.sqrt(self.telescope.variance())
        if self.telescope.is_field():
            return np.maximum(self.accountant.term(ROOT).own.l2, self.accountant.spread())
        return np.hypot(self.telescope.mean(), self.accountant.spread() if self.norm == "l2" else 0)

    def _resolve(self, check: Check, budget: Budget, causes: Array) -> None:
        """The check's error does not fit. Sample the residual further if that is cheap, or else make it smaller."""
        allowed = np.maximum(self.tolerance - budget.total() + check.error, CHECK_SHARE * self.tolerance)
        goal = int(np.argmax(excess := check.error / allowed))
        if excess[goal] <= 1:
            self._improve(budget)
        elif self.checker.narrow(check, excess[goal]):
            return
        elif self.checker.is_mesh_noise(check, goal):
            self.checker.move_up()
        elif check.error[goal] < SATURATION * causes[goal]:
            self._improve(budget, aim=0)
        else:
            self._explore(check.level, self.checker.suspects(check, goal))

    def _explore(self, level: int, suspects: set[int]) -> None:
        """No surplus shows the residual's cause. Refine isotropically in the parameters that it depends on."""
        for parameters in (suspects, range(self.task.parameters.dimension)):
            among = [index for index in self.indices if all(n in parameters for n, _ in index)]
            if behind := {index: level for index in among if self.accountant.level(index) < level}:
                return self._apply([], behind)
            if margin := [i for i in among if i in self.indices.margin and not self.indices.exhausted(i)]:
                lowest = min(map(order, margin))
                return self._apply([index for index in margin if order(index) == lowest], {})
        raise Stalled(f"the interpolant misses random samples: {ROUGH}")

    def _improve(self, budget: Budget, aim: float = AIM) -> None:
        """Make the best moves, enough of them to halve the estimate or to reach this share of the tolerance."""
        weights = np.where(budget.total() > self.tolerance, 1 / self.tolerance, 0)
        moves, stuck, obstacle = self._moves(budget, weights)
        movable = sum(move.gain for move in moves)
        if stuck >= max(movable, 1) or not moves:
            raise obstacle or Stalled(ROUGH)
        lacking = movable + stuck - np.array([1, aim]) * np.count_nonzero(weights)
        chosen = best(moves, *np.minimum(BULK * movable, lacking))
        promote = {move.where: self.accountant.level(move.where) + 1 for move in chosen if move.promote}
        if any(move.adds_level for move in chosen):
            on_top = [index in self.telescope.terms[-1] for index in budget.indices]
            self._add_level(budget.spatial[on_top].sum(axis=0) * weights)
        self._apply([move.where for move in chosen if not move.promote], promote)

    def _moves(self, budget: Budget, weights: Array) -> tuple[list[Move], float, StopRun | None]:
        """The possible moves, the error that none of them can touch, and the reason for that."""
        telescope, finest = self.telescope, len(self.telescope.terms) - 1
        costs = [telescope.work(k) for k in range(finest + 1)] + [NEXT_LEVEL * telescope.work(finest)]
        limit = next((s.limit for term in telescope.terms[finest].values() for s in term.samples if s.limit), "")
        at_limit = StopRun(limit)
        if limit and np.all(self.accountant.term(ROOT).samples[0].error_estimate <= MOST_BIAS * self.tolerance):
            at_limit = Stalled(f"{limit}; or {ROUGH}")  # surpluses amplify a solver's noise, which sampling averages
        moves = []
        stuck = 0.0
        obstacle = None
        rows = zip(budget.indices, budget.spatial @ weights, budget.truncation @ weights, strict=True)
        for index, spatial, truncation in rows:
            level, points = self.accountant.level(index), telescope.grid.new_points(index)
            if truncation and self.accountant.is_noise(index)[weights > 0].all():
                spatial, truncation = spatial + truncation, 0.0
            if spatial and level == finest and limit:
                stuck += spatial
                obstacle = at_limit
            elif spatial:
                cost = (points + NEW_LEVEL * (level == finest)) * costs[level + 1]
                moves.append(Move(spatial, cost, index, True, level == finest))
            if truncation and self.indices.exhausted(index):
                stuck += truncation
                obstacle = obstacle or Stalled(f"a parameter ran out of nodes: {ROUGH}")
            elif truncation:
                moves.append(Move(truncation, NEIGHBOURS * points * costs[level], index, False))
        return moves, stuck, obstacle

    def _add_level(self, excess: Array) -> None:
        """A new finest level, measured against what the present one really achieves, for each goal with an excess."""
        last, is_short = np.array(self.telescope.accuracies[-1].tolerance), excess > 0
        reached = np.mean(
            [s.error_estimate for term in self.telescope.terms[-1].values() for s in term.samples], axis=0
        )
        achieved = np.clip(FINE_SLACK * np.max(reached / last * is_short), 1 / LEVEL_RATIO, 1)
        factor = np.where(is_short, achieved / np.clip(LEAST_STEP * excess, LEAST_STEP, LEVEL_RATIO), 1)
        self.telescope.add_level(Accuracy(tuple(last * factor), FINE_SLACK))

    def _apply(self, expand: list[Index], promote: dict[Index, int]) -> None:
        """Make moves, with all their samples in one batch. The levels' index sets stay nested."""
        wanted = [(new, 0) for index in expand for new in self.indices.accept(index)]
        wanted += [(below, k) for index, level in promote.items() for below in box(index) for k in range(level + 1)]
        try:
            if expand:
                self.before_growing(self.telescope.points({*self.telescope.terms[0], *(index for index, _ in wanted)}))
            self.telescope.include(wanted)
        except StopRun:  # the indices were not explored after all, so their error still counts
            for index in expand:
                del self.indices.accepted[index]
            raise

    def outcome(self) -> Outcome | None:
        telescope, used = self.telescope, self.telescope.used()
        if not used:
            return None
        budget, l2, check = self.accountant.budget(self.norm), self.accountant.budget("l2"), self.checker.judge()
        budget = self.accountant.checked(budget, l2, check.level, check.error)[0] if check else budget
        spatial, stochastic = budget.spatial.sum(axis=0), budget.truncation.sum(axis=0)
        if ROOT not in self.indices.accepted:
            stochastic = np.full_like(stochastic, np.inf)
        elif check is None:  # the pilot's few random points must do
            misses = telescope.residuals(used[:1], self.pilot.points, self.pilot.samples)
            stochastic = np.maximum(l2.truncation.sum(axis=0), np.abs(misses).max(axis=0))
        tolerance = self.task.target.at(self.size())
        # A level's grid leaves out the truncated surpluses (level 0), or the changes of unpromoted ones.
        reached = np.array([self.accountant.level(index) for index in budget.indices])
        left_out = [stochastic] + [budget.spatial[reached == k].sum(axis=0) for k in range(len(used) - 1)]
        levels = [
            LevelOutcome(
                np.array(telescope.accuracies[k].tolerance),
                _share(left_out[k], spatial + stochastic, tolerance),
                telescope.points(indices),
                telescope.contribution(k, indices),
                telescope.dofs(k),
            )
            for k, indices in enumerate(used)
        ]
        outcome = Outcome(levels, tolerance, spatial, stochastic, telescope.accuracies[: len(used)])
        outcome.interpolant, outcome.history, outcome.notes = (telescope, used), self.history, self.tails.notes()
        outcome.constants = self.tails.statement(check.pairs) if check else {}
        outcome.surrogate_error = l2.spatial.sum(axis=0) + (check.l2 if check and self.norm == "mean" else stochastic)
        if self.task.target.control == "variance":
            outcome.tolerance, outcome.goal_tolerance = self.task.target.allowed(telescope.variance()), tolerance
            outcome.variance_error = variance_error(telescope.variance(), spatial + stochastic)
        return outcome


def _share(part: Array, total: Array, tolerance: Array) -> Array:
    """Of the tolerance, that a part of the error ended up with."""
    with np.errstate(invalid="ignore"):
        return np.maximum(part * np.maximum(ratio(tolerance, total), 1), np.finfo(float).eps * tolerance)
