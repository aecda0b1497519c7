"""The check's search for islands on which a sparse grid's residual r is far larger than at its ordinary pairs.

The points come singly, since a pair is no surer to hit an island than one point is. Only a point with a large residual
gets its opposite, to cancel the odd part of r, which does not change the mean.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point, Sample
from mlsc_firedrake.multilevel import search
from mlsc_firedrake.multilevel.tails import SIZING_RISK, Tails, unseen_share
from mlsc_firedrake.multilevel.telescope import Telescope

LARGE_RESIDUAL = 3.0  # tolerances; an island of a smaller one would have to fill a third of the input space

Residuals = Callable[[int, list[Point], list[Sample]], Array]  # of a level's samples, with a row for each


class Hits(NamedTuple):
    """The search's points, the size of the residual at each, and the error that they show beyond the ordinary pairs."""

    points: list[Point]
    sizes: Array
    error: Array
    has_lone_hit: bool = False  # whether that error is mostly the allowance for a peak beside one


class IslandSearch:
    """Keeps the search's samples on the check's level. The error is that of the mean of r^power."""

    def __init__(self, telescope: Telescope, tails: Tails, residuals: Residuals, power: int) -> None:
        self.telescope = telescope
        self.tails = tails
        self.task = tails.task
        self.residuals = residuals
        self.power = power
        self.level = 0
        self.points: list[Point] = []
        self.samples: list[Sample] = []
        self.opposites: dict[int, tuple[Point, Sample]] = {}  # by the row of the point that they are opposite to
        self.foreseen: Array | None = None  # the averages of r^power over dense pairs, by a surrogate of the integrals

    def search(
        self, level: int, pairs: int, leeway: float, solved: list[Sample], tolerance: Array, growth: int
    ) -> None:
        """Solve at ``growth`` times the points that so many pairs leave to visit, beside the ``solved`` samples."""
        if level != self.level:
            self.level = level
            self.points = []
            self.samples = []
            self.opposites = {}
        seed = self.tails.seed
        count = max(growth * self._count(pairs, solved), len(self.points))
        scores = search.stratified_scores(seed, self.task.parameters.dimension, count)
        points, samples = self._solve(f"search {seed}", np.arange(len(scores)), scores, leeway)
        self.points = points
        self.samples = samples
        if self.power == 1:
            is_large = abs(self.residuals(level, points, samples)) > LARGE_RESIDUAL * tolerance
            rows = np.flatnonzero(is_large.any(axis=1))
            opposites = self._solve(f"opposite {seed}", rows, -scores[rows], leeway)
            self.opposites |= zip(rows.tolist(), zip(*opposites, strict=True), strict=True)
        if self.task.derived:
            self._foresee(solved + samples)

    def _count(self, pairs: int, solved: list[Sample]) -> int:
        """Return how many points to search at, at first."""
        telescope = self.telescope
        spent = sum(telescope.points_on(k) * telescope.work(k) for k in range(telescope.finest + 1))
        spent += sum(sample.work for sample in solved)
        typical = next(sample for sample in solved if not sample.has_failed)
        count = min(search.points_to_find(self.task) - pairs, search.affordable(self.task, typical, spent))
        return int(count)

    def _solve(self, name: str, rows: Array, scores: Array, leeway: float) -> tuple[list[Point], list[Sample]]:
        points = self.task.parameters.at_scores((f"{name} {row}" for row in rows), scores, leeway)
        return points, self.tails.solve_ordinary(self.telescope.requests(points, self.level))

    def _foresee(self, solved: list[Sample]) -> None:
        """Compare the interpolant of derived goals with the goals that the interpolant of their integrals gives."""
        telescope = self.telescope
        used = telescope.used()[: self.level + 1]
        nodes = telescope.samples(used)
        if not search.has_integrals(nodes):
            return
        surrogate = telescope.expansion(used, search.integrals_of)
        points, goals = search.derived_densely(self.task, self.tails.seed, surrogate, nodes + solved)
        x = np.array([point.x for point in points])
        powers = (goals - telescope.interpolant(self.level + 1)(x.T).T) ** self.power
        self.foreseen = np.nan_to_num(powers[::2] + powers[1::2]) / 2

    def hits(self, level: int, averages: Array) -> Hits:
        """Judge the present interpolant, whose ordinary pairs have these ``averages`` of r^power. This solves nothing.

        The error is the mean of what exceeds all those pairs, with an allowance for the peak beside a lone hit.
        """
        power = self.power
        pairs = len(averages)
        unseen = unseen_share(pairs, SIZING_RISK)
        error = np.zeros(averages.shape[1])
        if self.foreseen is not None:
            error = search.excess_limit(abs(self.foreseen), abs(averages).max(axis=0), unseen)
        if level != self.level or not self.points:
            return Hits([], averages[:0], error)
        sizes = self._sizes()
        ordinary = 2 * abs(averages)  # an island adds its height to the sum over a pair
        excess = search.excess_limit(sizes**power, ordinary.max(axis=0), unseen)
        every_size = np.vstack([sizes, ordinary ** (1 / power)])
        peak = search.fringe_share(len(every_size)) * search.standing_out(every_size) ** power
        return Hits(self.points, sizes, np.maximum(error, excess + peak), bool(np.any(peak > excess)))

    def _sizes(self) -> Array:
        """Return the size of the residual at each point, or of its sum with that at the opposite one."""
        residuals = self.residuals(self.level, self.points, self.samples)
        if self.opposites:
            points, samples = map(list, zip(*self.opposites.values(), strict=True))
            residuals[list(self.opposites)] += self.residuals(self.level, points, samples)
        return abs(residuals)
