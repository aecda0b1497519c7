"""The highest point of a smooth function on a reference cell or facet, for many of those at once.

Each round fits a parabola to a small stencil. It then tries Newton's step and a few short ones, within each face of
the shape, and keeps the best. A further condition, g <= 0, pulls each trial back along its gradient.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cache

import numpy as np

from mlsc_firedrake.core.numerics import TINY, Array, ratio

from .polynomials import lattice

Function = Callable[[Array], Array]  # from points of shape (patches, count, coordinates) to (patches, count)
FREE_STEPS = 0.1 * 0.2 ** np.arange(5)  # the short steps, round by round
STENCIL = 1e-4  # the width over which derivatives are taken
SETTLED = 1e-13  # of the height: the climb ends once no point can rise by more
BOUND_STEPS = 0.4 * 0.55 ** np.arange(16)  # under a condition, whose curve Newton's steps do not follow
PULLS = 3  # back to the condition's boundary
ON_BOUNDARY = 1e-7  # a point that lies so far outside it, in the reference cell, is on it
FLAT = 1e-9  # of the largest curvature: a smaller one is none


class Shape:
    """The points s >= 0 whose first ``simplex`` coordinates sum to at most 1, and whose others are at most 1."""

    def __init__(self, dimension: int, simplex: int) -> None:
        self.dimension = dimension
        self.simplex = simplex
        axes = np.eye(dimension)
        self.normals = np.vstack([-axes, axes[:simplex].sum(axis=0), axes[simplex:]])
        self.limits = 1.0 * (np.arange(len(self.normals)) >= dimension)
        self.stencil = lattice(dimension, 0, 2) - 1.0
        products = (self.stencil[:, :, None] * self.stencil[:, None]).reshape(len(self.stencil), -1)
        self._fit = np.linalg.pinv(np.hstack([np.ones((len(products), 1)), self.stencil, products / 2]))[1:].T
        sides = range(len(self.normals))
        faces = [list(face) for count in range(dimension) for face in itertools.combinations(sides, count)]
        projectors = [axes - np.linalg.pinv(self.normals[face]) @ self.normals[face] for face in faces]
        self.projectors = np.unique(np.round(projectors, 14) + 0.0, axis=0)  # on the directions within each face

    def climb(self, s: Array, height: Function, violation: Function | None) -> tuple[Array, Array]:
        """Return the best points and their heights, which are -inf where no point meets the condition."""
        if not self.dimension:
            is_inside = True if violation is None else violation(s[:, None])[:, 0] <= 0
            return s, np.where(is_inside, height(s[:, None])[:, 0], -np.inf)
        rows = np.arange(len(s))
        for step in FREE_STEPS if violation is None else BOUND_STEPS:
            trials, could_rise = self._trials(s, height, step)
            gaps = np.zeros(1)
            if violation:
                trials, gaps = self._pulled_back(s, trials, violation, step)
            trials = trials.reshape(len(s), -1, self.dimension)
            scores = np.where(gaps > 0, -np.inf, height(trials))
            best = np.where(np.isfinite(scores).any(axis=1), scores.argmax(axis=1), gaps.argmin(axis=-1))
            s = trials[rows, best]
            if violation is None:  # under a condition the slope promises nothing
                risen = scores[rows, best] - scores[:, 0]
                if np.all(np.maximum(risen, could_rise) <= SETTLED * np.abs(scores[:, 0])):
                    break
        return s, scores[rows, best]

    def _derivatives(self, s: Array, function: Function, step: float) -> tuple[Array, Array]:
        fit = function(s[:, None] + step * self.stencil) @ self._fit
        size = self.dimension
        return fit[:, :size] / step, fit[:, size:].reshape(-1, size, size) / step**2

    def _trials(self, s: Array, height: Function, step: float) -> tuple[Array, Array]:
        """Return points of shape (patches, faces, moves, coordinates), and the most that the slope promises of them.

        The first move is none.
        """
        slope, bend = self._derivatives(s, height, STENCIL)
        projectors = self.projectors
        curvatures, axes = np.linalg.eigh(projectors @ bend[:, None] @ projectors)
        curvatures = np.abs(curvatures)  # so that the step goes uphill
        least = FLAT * (curvatures.max(axis=-1, keepdims=True) + np.abs(slope).sum(axis=-1)[:, None, None]) + TINY
        along = (slope[:, None, None] @ projectors @ axes) / np.maximum(curvatures, least)[:, :, None]
        newton = along @ axes.mT @ projectors
        short = np.broadcast_to(step * projectors, (len(s), *projectors.shape))
        start = s[:, None, None]
        trials = self._moved(start, np.concatenate([0 * newton, newton, short, -short], axis=2))
        return trials, np.sum((trials - start)[:, :, 1] * slope[:, None], axis=-1).max(axis=1)

    def _moved(self, s: Array, moves: Array) -> Array:
        """Make the moves, each only as far as the shape goes."""
        room = np.maximum(self.limits - s @ self.normals.T, 0)
        approach = moves @ self.normals.T
        shares = np.divide(room, approach, out=np.ones_like(approach), where=approach > room + 1e-13)
        return s + shares.min(axis=-1, keepdims=True) * moves

    def _pulled_back(self, s: Array, trials: Array, violation: Function, step: float) -> tuple[Array, Array]:
        """Bring the trials that break the condition back within their faces. Also return by how much they still do."""
        slope, _ = self._derivatives(s, violation, min(step, FREE_STEPS[1]))
        size = np.linalg.norm(slope, axis=1, keepdims=True)
        within = slope[:, None, None] @ self.projectors
        lengths = np.sum(within**2, axis=-1, keepdims=True)
        pulls = -within / np.maximum(lengths, FLAT * size[..., None, None] ** 2 + TINY)
        for remaining in reversed(range(PULLS + 1)):
            gaps = violation(trials.reshape(len(s), -1, self.dimension))
            if remaining:
                trials = self._moved(trials, np.maximum(gaps, 0).reshape(*trials.shape[:3], 1) * pulls)
        return trials, np.maximum(ratio(gaps, size) - ON_BOUNDARY, 0)


@cache
def shape_of(dimension: int, simplex: int) -> Shape:
    return Shape(dimension, simplex) if dimension else _Point()


class _Point(Shape):
    """A facet of an interval."""

    def __init__(self) -> None:
        self.dimension = self.simplex = 0
