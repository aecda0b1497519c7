"""The measured split of the error budget: always buy the largest error reduction per unit cost.

There are two moves. *Expand* an index of the margin, to cut the truncation error; its new neighbours
start on the cheapest level. *Promote* an index to a finer level, to cut the spatial error of its surplus.
Equal error per cost for all moves is the Lagrange condition behind the published formula, with measured
errors and costs in place of the assumed rates.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.budget import Accountant, Budget
from mlsc_firedrake.multilevel.checks.probes import Check, Prober
from mlsc_firedrake.multilevel.pilot import FINE_SLACK, LEVEL_RATIO, first_mesh, ladder, pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Stalled, Strategy, Task, progress, variance_error
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.numerics import Array, ratio
from mlsc_firedrake.settings import Balanced
from mlsc_firedrake.stochastic.sparse.grid import SparseGrid
from mlsc_firedrake.stochastic.sparse.indices import ROOT, Index, box, order, parents, step
from mlsc_firedrake.vocabulary import Accuracy, goal_values

SPATIAL_SHARE = {"mean": 0.7, "l2": 0.4}  # of the tolerance, for the finest level to start with
NEW_LEVEL = 8  # what its shared mesh and its random checks cost, in samples
LEAST_STEP = 3.0  # a new level is at least this many times more accurate, and aims as far below the tolerance
FEW = 3  # idle axes, that are tried together with the others in any case
MASKED = 3.0  # times the mean on the axis and the tolerance, that a mixed surplus must have to reopen the axis
STUBBORN = 6  # mismatches of the random check, after which its usual cure is doubted
ROUGH = "the goal seems rough in y, or its variance infinite"


class Move(NamedTuple):
    gain: float  # in units of the tolerance
    cost: float
    where: Index
    promote: bool


class BalancedStrategy(Strategy):
    """Refines until the itemised budget fits the tolerance and the random check agrees."""

    def __init__(self, task: Task, settings: Balanced, before_growing: Callable[[int, float], None]) -> None:
        """``before_growing`` is told the points that the grid is about to have, and its error over the tolerance."""
        self.task, self.settings, self.control = task, settings, task.target.norm
        self.before_growing, self.excess = before_growing, 1.0
        self.history: list[tuple[int, Array, Array]] = []
        self.check: Check | None = None
        self._adopt(Telescope(SparseGrid(task.parameters), task.evaluate, [first_mesh(task)]))

    def _adopt(self, telescope: Telescope) -> None:
        self.telescope, self.indices = telescope, telescope.grid.index_set()
        self.accountant = Accountant(telescope, self.indices)
        self.prober = Prober(self.task, self.accountant, self.settings.seed)

    def run(self) -> None:
        self._start()
        for mismatches in itertools.count(1):
            while not self._fits(budget := self.accountant.budget(self.control)):
                self._improve(budget, self.tolerance)
            if idle := self._idle_axes() or self._masked_axes():
                self._apply(idle, {})
                continue
            if scouts := self._scouts(self.tolerance):
                self.telescope.include((index, 0) for index in scouts)
                continue
            self.check = self.prober.check(self.tolerance)
            if self.check.passed:
                break
            self._investigate(self.check, stubborn=mismatches % STUBBORN == 0)
        wanted = self.task.target.at(np.maximum(self.size() - budget.total(), 0))
        if np.any(budget.total() > wanted) or np.any(wanted < self.pilot.round_off):
            raise StopRun("the tolerance is below round-off (or is relative to a mean of zero); ask for a looser one")

    def _start(self) -> None:
        """A pilot chooses the levels. The centre goes to the finest, and the axes to the coarsest."""
        task, seed = self.task, self.settings.seed
        self.telescope.include([(ROOT, 0)])
        self.pilot = pilot = run_pilot(task, pilot_points(task, seed))
        self.before_growing(2 * task.parameters.dimension + 1, self.excess)  # the axes alone may be too many
        finest = SPATIAL_SHARE[self.control] * pilot.attainable(task.target.at(pilot.guess(task.target)))
        telescope = Telescope(self.telescope.grid, task.evaluate, ladder(task, pilot, finest, self.settings.K, seed))
        telescope.include([(ROOT, 0)])  # until this is there, the pilot's value is the best one
        self._adopt(telescope)
        self._apply(expand=[ROOT], promote={ROOT: len(self.telescope.terms) - 1})

    def _fits(self, budget: Budget) -> bool:
        """Also sets the ``tolerance`` to work to: while the answer's size is in doubt, a provisional one."""
        target, error = self.task.target, budget.total()
        wanted = target.at(np.maximum(self.size() - error, 0))
        self.tolerance = self.pilot.attainable(np.maximum(wanted, np.minimum(target.relative, 0.1) * error))
        self.excess = float(
            np.max(ratio(budget.truncation.sum(axis=0), np.maximum(self.tolerance, target.at(self.size()))))
        )
        self._record(budget)
        return bool(np.all(error <= self.tolerance))

    def _idle_axes(self) -> list[Index]:
        """A parameter that does little at the centre may matter where another is extreme. Few can all be tried."""
        idle = [index for index in self.indices.margin if order(index) == 1 and not self.indices.exhausted(index)]
        is_curved = any(order(index) > 1 for index in self.telescope.terms[0])
        return idle if is_curved and len(idle) <= FEW else []

    def _masked_axes(self) -> list[Index]:
        """The goal may be straight along an axis at the centre and bend elsewhere, as mixed surpluses show."""
        terms, largest = self.telescope.terms[0], dict[tuple[int, int], Array]()
        for index, term in terms.items():
            for pair in index if len(index) > 1 else ():
                largest[pair] = np.maximum(largest.get(pair, 0), term.own.mean_norm)
        masked = (
            ((n, depth + 1),)
            for (n, depth), mean in largest.items()
            if np.any(mean > MASKED * np.maximum(terms[((n, depth),)].own.mean_norm, self.tolerance))
        )
        return [index for index in masked if index in self.indices.margin and not self.indices.exhausted(index)]

    def _scouts(self, tolerance: Array) -> list[Index]:
        """The second level of each axis that is about to be left at its first although the goal varies along it.

        That first surplus may have no mean by chance, at an inflection, and would then block all behind it.
        """
        axes = (index for index in self.indices.margin if order(index) == 1)
        beyond = (
            step(index, index[0][0], 1) for index in axes if np.any(self.accountant.term(index).own.l2 > tolerance)
        )
        return [index for index in beyond if index not in self.telescope.terms[0] and self.telescope.grid.has(index)]

    def _mean(self) -> Array:
        return np.sum([self.telescope.contribution(k, terms) for k, terms in enumerate(self.telescope.terms)], axis=0)

    def _variance(self) -> Array:
        return self.telescope.expansion([terms for terms in self.telescope.terms if terms], goal_values).variance()

    def size(self) -> Array:
        """What a relative tolerance refers to: the mean, the L2 norm, or the standard deviation."""
        if self.task.target.control == "variance":
            return np.sqrt(self._variance())
        if self.telescope.is_field():
            return np.maximum(self.accountant.term(ROOT).own.l2, self.accountant.spread())
        return np.abs(self._mean()) if self.control == "mean" else np.hypot(self._mean(), self.accountant.spread())

    def _record(self, budget: Budget) -> None:
        points = [self.telescope.points(terms) for terms in self.telescope.terms]
        if self.history and self.history[-1][0] == sum(points):
            self.history.pop()
        self.history.append((sum(points), self._mean(), budget.total()))
        progress.info(f"error estimate {np.max(budget.total()):.2e} with {' + '.join(map(str, points))} points")

    def _improve(self, budget: Budget, tolerance: Array) -> None:
        """Make the best moves, enough of them to halve the estimate or to meet the tolerance."""
        weights = np.where(budget.total() > tolerance, 1 / tolerance, 0)
        moves, stuck, reason = self._moves(budget, weights)
        open_error = sum(move.gain for move in moves)
        if stuck >= 1 and open_error <= stuck or not moves:
            raise (StopRun if reason and ROUGH not in reason else Stalled)(reason or ROUGH)
        needed = min(open_error / 2, 1.3 * (open_error + stuck - 0.9 * np.count_nonzero(weights)))
        moves.sort(key=lambda move: -move.gain / move.cost)
        chosen = moves[: np.searchsorted(np.cumsum([move.gain for move in moves]), needed) + 1]
        # The last move may be far larger than what is needed, which makes the small ones before it idle.
        if chosen[-1].gain >= open_error + stuck - 0.7:
            chosen = chosen[-1:]
        promote = {move.where: self.accountant.level(move.where) + 1 for move in chosen if move.promote}
        if len(self.telescope.terms) in promote.values():
            top = [row for row, index in enumerate(budget.indices) if index in self.telescope.terms[-1]]
            excess = budget.spatial[top].sum(axis=0) * weights
            self._add_level(np.where(weights > 0, np.clip(LEAST_STEP * excess, LEAST_STEP, LEVEL_RATIO), 1))
        self._apply(list(dict.fromkeys(move.where for move in chosen if not move.promote)), promote)

    def _moves(self, budget: Budget, weights: Array) -> tuple[list[Move], float, str]:
        """The possible moves, the error that none of them can touch, and the reason for that."""
        telescope = self.telescope
        samples = [[s for term in terms.values() for s in term.samples] for terms in telescope.terms]
        costs = [float(np.mean([s.work for s in level])) for level in samples]
        costs.append(2 * costs[-1])
        limit = next((s.limit for s in samples[-1] if s.limit), "")
        moves, stuck, reason = [], 0.0, ""
        rows = zip(budget.indices, budget.spatial @ weights, budget.truncation @ weights, strict=True)
        for (index, spatial, truncation), doubt in zip(rows, budget.doubt @ weights, strict=True):
            level, points = self.accountant.level(index), telescope.grid.new_points(index)
            blocked = level == len(samples) - 1 and bool(limit)
            if truncation and (2 * doubt > truncation or self.accountant.is_noise(index)[weights > 0].all()):
                spatial, truncation = spatial + truncation, 0.0  # the surplus may be mesh noise: do not chase it
            if spatial and blocked:
                stuck, reason = stuck + spatial, limit
            elif spatial:
                moves.append(
                    Move(spatial, (points + NEW_LEVEL * (level + 1 == len(samples))) * costs[level + 1], index, True)
                )
            if truncation and self.indices.exhausted(index):
                stuck, reason = stuck + truncation, reason or f"a parameter ran out of nodes: {ROUGH}"
            elif truncation:
                where = index if index in self.indices.margin else parents(index)[0]  # a scout waits for its parent
                moves.append(Move(truncation, 2 * points * costs[level], where, False))
        return moves, stuck, reason

    def _add_level(self, reduction: Array) -> None:
        """A new finest level, measured against what the present one really achieves. Each goal has its own step."""
        last = np.array(self.telescope.accuracies[-1].tolerance)
        reached = np.mean([s.bound for term in self.telescope.terms[-1].values() for s in term.samples], axis=0)
        factor = np.clip(FINE_SLACK * np.max(reached / last * (reduction > 1)), 0.05, 1) ** (reduction > 1) / reduction
        self.telescope.add_level(Accuracy(tuple(last * factor), FINE_SLACK))

    def _apply(self, expand: list[Index], promote: dict[Index, int]) -> None:
        """Make moves, with all their samples in one batch. The levels' index sets stay nested."""
        wanted = [(new, 0) for index in expand for new in self.indices.accept(index)]
        wanted += [(below, k) for index, level in promote.items() for below in box(index) for k in range(level + 1)]
        try:
            if expand:
                self.before_growing(
                    self.telescope.points({*self.telescope.terms[0], *(index for index, _ in wanted)}), self.excess
                )
            self.telescope.include(wanted)
        except StopRun:  # the indices were not explored after all, so their error still counts
            for index in expand:
                del self.indices.accepted[index]
            raise
        self.check = None

    def _investigate(self, check: Check, stubborn: bool) -> None:
        """Act on a mismatch, among the parameters that it depends on."""
        progress.info(
            f"the interpolant misses random samples by {check.residual[check.goal]:.2e}; looking for the cause"
        )
        finest = self.accountant.level(ROOT)
        if stubborn and check.own_meshes and not self.accountant.term(ROOT).samples[0].limit:
            self._add_level(
                np.full_like(check.residual, LEAST_STEP + 1)
            )  # more points have not helped, so the meshes' noise may be underestimated
            self._apply([], {ROOT: finest + 1})
            return
        if check.between_levels:
            self._promote_suspects(check)
            return
        if not stubborn and (largest := self.prober.largest(check)):
            self._apply(largest, {})
            return
        for suspects in (self.prober.suspects(check), set(range(self.task.parameters.dimension))):
            among = [index for index in self.indices if all(n in suspects for n, _ in index)]
            if behind := {index: check.level for index in among if self.accountant.level(index) < check.level}:
                self._apply([], behind)
                return
            if margin := [i for i in among if i in self.indices.margin and not self.indices.exhausted(i)]:
                lowest = min(map(order, margin))
                self._apply([index for index in margin if order(index) == lowest], {})
                return
        raise Stalled(f"the interpolant misses random samples: {ROUGH}")

    def _promote_suspects(self, check: Check) -> None:
        """Take the lowest indices that a coarse mesh may be blind to one level up."""
        behind = [index for index in self.telescope.terms[0] if self.accountant.level(index) < check.level]
        suspects = self.prober.suspects(check)
        behind = [index for index in behind if all(n in suspects for n, _ in index)] or behind
        lowest = min(map(order, behind))
        self._apply([], {index: self.accountant.level(index) + 1 for index in behind if order(index) == lowest})

    def outcome(self) -> Outcome | None:
        telescope = self.telescope
        if not telescope.terms[0]:
            return None
        budget, l2 = self.accountant.budget(self.control), self.accountant.budget("l2")
        spatial, stochastic = budget.spatial.sum(axis=0), budget.truncation.sum(axis=0)
        surrogate = l2.total()
        if ROOT not in self.indices.accepted:
            stochastic = surrogate = np.full_like(spatial, np.inf)
        elif self.check is not None:
            if self.control == "mean":
                surrogate = l2.spatial.sum(axis=0) + self.accountant.tail(len(telescope.terms) - 1)
            if self.control == "l2" or not self.check.passed:
                stochastic = np.maximum(stochastic, self.check.residual)
            surrogate = np.maximum(surrogate, self.check.residual)
        if self.control == "l2":
            surrogate = spatial + stochastic
        tolerance = self.task.target.at(self.size())
        used = [list(terms) for terms in telescope.terms if terms]
        # A level's grid leaves out the truncated surpluses (level 0), or the changes of unpromoted ones.
        reached = np.array([self.accountant.level(index) for index in budget.indices])
        left_out = [stochastic] + [budget.spatial[reached == k].sum(axis=0) for k in range(len(used) - 1)]
        with np.errstate(invalid="ignore"):
            scale = np.maximum(ratio(tolerance, spatial + stochastic), 1)
            shares = [
                np.minimum(np.maximum(part * scale, 1e-3 * tolerance), np.maximum(tolerance, part)) for part in left_out
            ]
        levels = [
            LevelOutcome(
                np.array(telescope.accuracies[k].tolerance),
                shares[k],
                telescope.points(indices),
                telescope.contribution(k, indices),
                telescope.dofs(k),
            )
            for k, indices in enumerate(used)
        ]
        accuracies, interpolant = telescope.accuracies[: len(used)], (telescope, used)
        outcome = Outcome(
            levels, tolerance, spatial, stochastic, accuracies, surrogate, None, interpolant, self.history
        )
        if self.task.target.control == "variance":
            outcome.tolerance, outcome.goal_tolerance = (
                self.task.target.allowed(variance := self._variance()),
                tolerance,
            )
            outcome.variance_error = variance_error(variance, surrogate)
        return outcome
