"""The check that decides whether a sparse grid's answer stands.

The error of the grid's mean is the mean of its residual, the goal less the interpolant. That is sampled, at seeded
points which owe nothing to the grid, so no decay of surpluses is assumed. They come in antithetic pairs, which cancel
the residual's odd part. Passing means: Student's interval for that mean, widened by what the points in the tails
show beyond it, lies inside the tolerance. For an error in L2, the same holds of the residual's square.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from mlsc_firedrake.core.numerics import TINY, Array
from mlsc_firedrake.core.samples import Point, Sample
from mlsc_firedrake.multilevel.tails import RISK, Tails
from mlsc_firedrake.multilevel.telescope import Telescope

LEAST_PAIRS = {True: 16, False: 8}  # by whether they are cheap: on a shared mesh, and with no estimate or no PDE
CHEAP = 0.5  # of a node's work
EARLY = 64  # points of the grid, which are about those of the least check
MOST_WORK = 0.7  # of that of the grid on the same level; beyond that, a smaller residual is the better buy
LEAST_GROWTH = 1.4  # of the points, so that few looks are taken at them
TAIL_LEEWAY = 10.0  # a point in the tails stands for a tenth of the space at most, so it may err ten times more
FINE_POINTS = 2  # ordinary ones at which the levels are compared, beside one in the tails
FORESEEN, NEGLIGIBLE = 2.0, 0.5  # levels may differ at a point by these multiples of their L2 error and the tolerance
TIE = 1e-6  # values that differ by less than this share may swap places on another processor
MATTERS = 0.3  # a parameter is a suspect if it causes this share of the worst residual


class Check(NamedTuple):
    """Of the interpolant on the levels up to ``level``. Arrays and lists have an entry for each goal."""

    level: int
    pairs: int
    error: Array  # an upper limit, in the tolerance's norm
    l2: Array  # the same for the root mean square, without the tails
    worst: list[Point]
    least_sure: Point  # in the tails, by its residual and its spatial error


class Draw(NamedTuple):
    """The points of a check and their samples: so many ordinary ``pairs``, and then those in the tails."""

    level: int
    pairs: int
    points: list[Point]
    samples: list[Sample]


class Checker:
    def __init__(self, telescope: Telescope, tails: Tails) -> None:
        self.telescope, self.tails, self.task = telescope, tails, tails.task
        self.power = 1 if self.task.target.norm == "mean" else 2
        self._level = self._pairs = 0
        self._drawn: Draw | None = None

    def __call__(self, tolerance: Array) -> Check:
        self._draw(tolerance)
        check = self.judge()
        assert check is not None
        return check

    def draw_early(self, tolerance: Array) -> None:
        """Once the grid has cost as much, so that a run which a limit stops knows its error."""
        if not self._drawn and self.telescope.points(self.telescope.terms[0]) > EARLY:
            self._draw(tolerance)

    def _draw(self, tolerance: Array) -> None:
        """On the cheapest level whose samples share a mesh, or are accurate enough for their noise not to matter."""
        telescope, tails = self.telescope, self.tails
        for level in range(self._level, finest := len(telescope.used())):
            accuracy, is_shared = telescope.accuracies[level], telescope.shares_mesh(level)
            is_last = level + 1 == finest or np.all(accuracy.tolerance <= tolerance)
            if is_shared or is_last:
                far, outer = tails.solve(self._pairs, math.inf if is_shared else TAIL_LEEWAY, accuracy, level)
                is_cheap = is_shared and (self.task.is_code or outer[0].work < CHEAP * telescope.work(level))
                pairs, stays = max(self._pairs, LEAST_PAIRS[is_cheap]), is_shared and not self.task.exact
                ordinary = self.task.parameters.mirrored(tails.seed, pairs, math.inf if stays else 1)
                samples = tails.solve_ordinary(telescope.requests(ordinary, level)) + outer
                if is_last or not any(sample.own_mesh for sample in samples):
                    self._level, self._drawn = level, Draw(level, pairs, ordinary + far, samples)
                    return

    def judge(self) -> Check | None:
        """The present interpolant, by the points that were last drawn."""
        if self._drawn is None:
            return None
        level, pairs, points, samples = self._drawn
        residuals, count = self._residuals(level, points, samples), 2 * pairs
        bounds = np.array(
            [0 * residuals[0] if sample.has_failed else sample.error_estimate for sample in samples[count:]]
        )
        explained = bounds * np.array([[sample.own_mesh] for sample in samples[count:]])  # by a mesh made with leeway
        residuals[count:] -= np.clip(residuals[count:], -explained, explained)
        values, squares = ((residuals**p).reshape(-1, 2, residuals.shape[1]).mean(axis=1) for p in (self.power, 2))
        hidden = self.tails.hidden(np.abs(values[pairs:]), np.abs(values[:pairs]).max(axis=0), pairs, points[-1].leeway)
        heavy = self.tails.missed_of_heavy(lambda *solved: self._residuals(level, *solved), self.power)
        error = (_upper_limit(values[:pairs], hidden) + heavy) ** (1 / self.power)
        sizes = np.abs(residuals) / np.where(np.arange(len(points)) < count, 1, TAIL_LEEWAY)[:, None]
        doubts = np.max((bounds + np.abs(residuals[count:])) / (error + np.sqrt(TINY)), axis=1)
        worst = [points[row] for row in _first_largest(sizes)]
        least_sure = points[count + int(_first_largest(doubts))]
        return Check(level, pairs, error, np.sqrt(_upper_limit(squares[:pairs])), worst, least_sure)

    def cut_off(self) -> Array:
        """The part of the error that lies beyond the ends of the laws."""
        return self.tails.cut_off(0, self.power) ** (1 / self.power)

    def narrow(self, check: Check, factor: float) -> bool:
        """Take enough points to narrow the interval by this factor, unless they are too many."""
        assert self._drawn is not None
        needed, work = check.pairs * max(factor**2, LEAST_GROWTH), np.median([s.work for s in self._drawn.samples])
        grid = self.telescope.points(self.telescope.terms[check.level]) * self.telescope.work(check.level)
        if is_cheap := 2 * needed * work <= MOST_WORK * grid:
            self._pairs = math.ceil(np.clip(math.sqrt(needed * check.pairs), LEAST_GROWTH * check.pairs, needed))
        return bool(is_cheap)

    def holds_on_finest(self, check: Check, tolerance: Array, spatial: Array) -> bool:
        """Does the finest level leave the same residuals, but for the ``spatial`` error that was foreseen in L2?

        If not, the check's level is blind to something, as a mesh outside a thin layer is to its width. The check
        then moves up a level.
        """
        if (finest := len(self.telescope.used()) - 1) == check.level:
            return True
        assert self._drawn is not None
        coarse = [*self._drawn.points[: 2 * FINE_POINTS : 2], check.least_sure]
        fine = self.task.parameters.random(self.tails.seed, 0, 0, FINE_POINTS)
        fine.append(check.least_sure._replace(label=f"{check.least_sure.label} fine", leeway=TAIL_LEEWAY))
        samples = self.tails.attempt(self.telescope.requests(fine, finest))
        gaps = np.abs(self._residuals(finest, fine, samples) - self._at(check.level, coarse))
        holds = all(
            sample.has_failed
            or np.all(gap <= point.leeway * (NEGLIGIBLE * tolerance + FORESEEN * spatial) + sample.error_estimate)
            for point, sample, gap in zip(fine, samples, gaps, strict=True)
        )
        if not holds:
            self.move_up()
        return holds

    def is_mesh_noise(self, check: Check, goal: int) -> bool:
        """Could the residual be the mesh's doing, on a level that every index has left for a finer one?"""
        own, *finer = self.telescope.terms[check.level :]
        errors = [sample.error_estimate[goal] for term in own.values() for sample in term.samples]
        return bool(finer and len(finer[0]) == len(own) and check.l2[goal] <= FORESEEN * np.max(errors))

    def move_up(self) -> None:
        self._level, self._pairs = self._level + 1, 0

    def suspects(self, check: Check, goal: int) -> set[int]:
        """The parameters that the worst residual depends on: each in turn is put back to its centre (Morris, 1991)."""
        parameters, worst = self.task.parameters, check.worst[goal]
        resets = np.where(np.eye(parameters.dimension), parameters.centre.x, worst.x)
        points = [parameters.point(f"{worst.label} reset {n}", x, worst.leeway) for n, x in enumerate(resets)]
        whole, *without = self._at(check.level, [worst, *points])[:, goal]
        changes = np.abs(without - whole)
        return set(np.flatnonzero(changes >= MATTERS * min(abs(whole), changes.max())).tolist())

    def _at(self, level: int, points: list[Point]) -> Array:
        return self._residuals(level, points, self.tails.attempt(self.telescope.requests(points, level)))

    def _residuals(self, level: int, points: list[Point], samples: list[Sample]) -> Array:
        """Zero where a sample has failed."""
        residuals = np.zeros((len(points), len(self.task.target.absolute)))
        if rows := [row for row, sample in enumerate(samples) if not sample.has_failed]:
            solved = [points[row] for row in rows], [samples[row] for row in rows]
            residuals[rows] = self.telescope.residuals(self.telescope.terms[: level + 1], *solved)
        return residuals


def _first_largest(values: Array) -> Array:
    """Return the first row that ties for the largest value. Opposite points often tie, but for round-off."""
    return np.argmax(values >= (1 - TIE) * values.max(axis=0), axis=0)


def _upper_limit(values: Array, hidden: Array | float = 0.0) -> Array:
    """Of the size of their mean. Their scatter and what they missed are independent errors, which add in squares."""
    width = stats.t.isf(RISK / 2, len(values) - 1) / math.sqrt(len(values))
    return np.abs(values.mean(axis=0)) + np.hypot(width * values.std(axis=0, ddof=1), hidden)
