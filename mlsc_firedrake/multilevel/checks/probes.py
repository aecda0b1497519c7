"""The check at seeded random points, which finds what the surpluses cannot see.

Surpluses vanish along the axes for y1^2 y2^2, and at the first nodes for sin(pi y)^2. A sparse grid
then looks converged, but its interpolant misses random samples by more than its own decay explains.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.multilevel.budget import Accountant
from mlsc_firedrake.multilevel.strategy import Task
from mlsc_firedrake.numerics import Array, ratio
from mlsc_firedrake.stochastic.sparse.indices import ROOT, Index
from mlsc_firedrake.vocabulary import Point, Sample

FINE_POINTS = 3
SKEWED = 128  # points, where most may lie on a plateau
PLATEAU = 0.1  # the share of the points on it; fewer may agree by round-off


@dataclass(frozen=True)
class Check:
    """The interpolant of levels 0 to ``level`` against new samples on that level."""

    level: int
    residual: Array  # root mean square, per goal
    allowed: Array
    worst: Point
    goal: int  # the one that does worst
    own_meshes: bool
    between_levels: bool = False  # the residual is that of the difference from the coarse level

    @property
    def passed(self) -> bool:
        return bool(np.all(self.residual <= self.allowed))


class Prober:
    """Checks a telescope, and says where to look if the check fails."""

    def __init__(self, task: Task, accountant: Accountant, seed: int) -> None:
        self.task, self.accountant, self.seed = task, accountant, seed
        self.telescope = accountant.telescope

    def check(self, tolerance: Array) -> Check:
        """The first check that fails, or else the one on the finest level.

        A coarse level on which all samples share a mesh is smooth in y and cheap, so it gets most points.
        """
        terms = self.telescope.terms
        finest = self.accountant.level(ROOT)
        coarse = min(map(self.accountant.level, terms[0]))
        count = max(16, 1 << (self.telescope.points(terms[0]) // 8 + 1).bit_length() - 1)
        if np.any(self.accountant.spread() <= 1e-12 * tolerance):  # flat so far: look harder
            count = max(count, 256 if self.task.exact else 32)
        if not self._own_meshes(coarse) and (coarse < finest or self.task.exact):
            check = self._check(coarse, count, tolerance)
            if coarse == finest or not check.passed:
                return check
            count = FINE_POINTS
            if self.task.target.norm == "mean" and not (check := self._between(coarse, finest, tolerance)).passed:
                return check
        else:
            count = min(count // 2, 32)
        return self._check(finest, max(count, 12) if self.task.target.norm == "l2" else count, tolerance)

    def _own_meshes(self, level: int) -> bool:
        return any(sample.own_mesh for term in self.telescope.terms[level].values() for sample in term.samples)

    def _check(self, level: int, count: int, tolerance: Array) -> Check:
        points = self.task.parameters.random(self.seed, 0, 0, min(count, 4096))
        residuals, probes = self.telescope.residuals(self.telescope.terms[: level + 1], points)
        has_plateau = _has_plateau(probes) & (self.accountant.spread() > tolerance)
        if has_plateau.any() and FINE_POINTS < count < SKEWED:
            return self._check(level, SKEWED, tolerance)
        residual = np.sqrt(np.mean(residuals**2, axis=0))
        own_meshes = self._own_meshes(level) or any(probe.own_mesh for probe in probes)
        allowed = tolerance / 2 + 2 * self.accountant.tail(level)
        if self.task.target.norm == "mean":
            allowed = np.minimum(allowed, self._harmless(level, tolerance / 2))
            allowed = np.where(has_plateau, tolerance / 2, allowed)
        mixed = any(self.accountant.level(index) < level for index in self.telescope.terms[0])
        spatial = self.accountant.budget("l2").spatial.sum(axis=0)
        if mixed or own_meshes:
            allowed = allowed + 2 * spatial + np.max([probe.bound for probe in probes], axis=0)
        if self.task.target.norm == "l2":  # here the residual is a sample of the very error to control
            allowed = np.minimum(allowed, np.maximum(tolerance - spatial, tolerance / 4) / 1.3)
        elif not mixed and not own_meshes:  # the points also give a Monte Carlo estimate of the mean's error
            bias, noise = np.abs(residuals.mean(axis=0)), 3 * residual / np.sqrt(len(points))
            allowed = np.where(bias + noise <= 0.75 * tolerance, np.maximum(allowed, residual), allowed)
            allowed = np.where(bias - noise > tolerance / 2, np.minimum(allowed, tolerance / 2), allowed)
        goal = int(np.argmax(residual / allowed))
        return Check(level, residual, allowed, points[int(np.argmax(np.abs(residuals[:, goal])))], goal, own_meshes)

    def _between(self, coarse: int, finest: int, tolerance: Array) -> Check:
        """Do the levels differ at random points by no more than the coarse samples' own estimates foretell?

        The grid's error is nearly the same on both levels. It drops out here, so it cannot cover a coarse mesh
        that is blind to a parameter.
        """
        terms, points = self.telescope.terms, self.task.parameters.random(self.seed, 0, 0, FINE_POINTS)
        fine, probes = self.telescope.residuals(terms[: finest + 1], points)
        residuals = fine - self.telescope.residuals(terms[: coarse + 1], points)[0]
        spatial = self.accountant.budget("l2").spatial.sum(axis=0)
        allowed = tolerance / 2 + 2 * spatial + np.max([probe.bound for probe in probes], axis=0)
        residual = np.sqrt(np.mean(residuals**2, axis=0))
        goal = int(np.argmax(residual / allowed))
        return Check(finest, residual, allowed, points[int(np.argmax(np.abs(residuals[:, goal])))], goal, False, True)

    def _harmless(self, level: int, tolerance: Array) -> Array:
        """The largest residual R whose mean can be taken to lie within the tolerance.

        Surpluses may have means near zero by chance. If the margin's L2 norm is M, they decay by R / M, and
        the residual's mean is put at R (R / M)^1.5 / 2: little if the decay is fast, and R / 2 at a kink.
        Each further parameter that the margin oscillates in averages out most of what is left.
        """
        accountant = self.accountant
        if not (margin := list(accountant.indices.margin)):
            return tolerance
        squares = np.array([self.telescope.terms[min(level, accountant.level(i))][i].own.l2 ** 2 for i in margin])
        total = squares.sum(axis=0)
        active = ratio(np.array([len(index) for index in margin]) @ squares, total)
        return np.maximum(tolerance, (2 * tolerance) ** 0.4 * total**0.3) * 5 ** np.clip(active - 1.5, 0, 4)

    def suspects(self, check: Check) -> set[int]:
        """The parameters that the worst residual depends on: each in turn is put back to its centre."""
        parameters = self.task.parameters
        centre = parameters.centre.x
        if len(centre) <= 2:
            return set(range(len(centre)))
        label, x, places = check.worst.label, check.worst.x, np.arange(len(centre))
        resets = [parameters.point(f"{label} reset {n}", np.where(places == n, centre, x)) for n in places]
        residuals, _ = self.telescope.residuals(self.telescope.terms[: check.level + 1], [check.worst, *resets])
        changes = np.abs(residuals[1:, check.goal] - residuals[0, check.goal])
        return set(np.flatnonzero(changes >= 0.3 * min(abs(residuals[0, check.goal]), changes.max())).tolist())

    def largest(self, check: Check) -> list[Index]:
        """The margin's largest surpluses, if they are large enough to be the cause of the mismatch."""
        margin = [index for index in self.accountant.indices.margin if not self.accountant.indices.exhausted(index)]
        squares = np.array([self.accountant.term(index).own.l2[check.goal] ** 2 for index in margin])
        if squares.sum() < check.residual[check.goal] ** 2 / 4:
            return []
        ranking = np.argsort(-squares, kind="stable")
        return [margin[i] for i in ranking[: np.searchsorted(np.cumsum(squares[ranking]), squares.sum() / 2) + 1]]


def _has_plateau(probes: list[Sample]) -> Array:
    """For each goal: do some random points share a value? Then it is constant or has a kink, and no decay counts."""
    if not isinstance(probes[0].value, np.ndarray):
        return np.zeros(1, dtype=bool)
    ties = np.diff(np.sort([probe.value for probe in probes], axis=0), axis=0) == 0
    return ties.mean(axis=0) >= PLATEAU
