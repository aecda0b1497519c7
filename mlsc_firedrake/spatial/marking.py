"""MARK: which cells to refine, and how often. Every rule looks at the cells of the whole team."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.core.numerics import Array


def dorfler(indicators: Array, theta: float) -> Array:
    """A smallest set of cells whose |indicators| sum to at least ``theta`` times the total."""
    sizes = np.abs(indicators)
    ranking = np.argsort(-sizes, kind="stable")
    sums = np.cumsum(sizes[ranking])
    marked = np.zeros(len(sizes), dtype=bool)
    if len(sums) and sums[-1] > 0:
        marked[ranking[: np.searchsorted(sums, theta * sums[-1]) + 1]] = True
    return marked


def predictive(indicators: Array, shrink: Array, fraction: float, most: int) -> Array:
    """The bisections per cell that should cut the indicators' sum to ``fraction`` with the fewest new cells.

    One bisection is taken to multiply a cell's error by its ``shrink``. The n-th makes 2^(n-1) new cells,
    and they are handed out in order of gain per new cell, up to ``most`` for each cell.
    """
    steps = np.arange(most)
    gains = (indicators * (1 - shrink))[:, None] * shrink[:, None] ** steps
    ranking = np.argsort(-(gains / 2.0**steps), axis=None, kind="stable")
    sums = np.cumsum(gains.ravel()[ranking])
    # What ``most`` bisections cannot remove stays; refining all else far below it would be wasted.
    wanted = min((1 - fraction) * indicators.sum(), 2 * sums[-1] - indicators.sum())
    taken = ranking[: np.searchsorted(sums, max(wanted, sums[-1] / 2)) + 1]
    return np.bincount(taken // most, minlength=len(indicators))


def over_team(comm: Comm, rule: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a rule to the cells of all ranks together, and return this rank's part."""
    if comm.size == 1:
        return rule(*arrays)
    parts = comm.allgather(arrays)
    start = sum(len(part[0]) for part in parts[: comm.rank])
    return rule(*map(np.concatenate, zip(*parts, strict=True)))[start : start + len(arrays[0])]
