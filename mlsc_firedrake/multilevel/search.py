"""The search of the bulk for an island: a small region, of any shape, on which the goal is out of line.

The input space is cut into strata of equal probability, which are visited in a random order, each at a random point.
If an island leaves the share q_i of stratum i free, N such points all miss it with the probability

    mean over all sets of N strata of the product of their q_i <= (mean of the q_i)^N = (1 - p)^N,

by Maclaurin's inequality, where p is the island's probability. So they are never worse than independent points. An
island that covers a stratum cannot escape at all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.special import betaincinv, ndtri

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point, Sample
from mlsc_firedrake.errors import InputError, SampleError

from .strategy import Task
from .tails import RISK, SIZING_RISK, unseen_share

UNCHECKED = 0.02  # of the input space, that the search may leave unvisited unless the user says otherwise
HALVINGS = 8  # of the input space, which make about as many strata as that share needs points
WORK_SHARE = 0.12  # of a run's work, that the search of a PDE's inputs may add to it
# Beyond that share it is allowed so many dofs and so much work, which are a whole search on a mesh of 300 dofs.
ALLOWED_DOFS = 90_000
ALLOWED_WORK = 700_000
HANDFUL = 8  # fewer hits than this do not tell how high an island is
STANDING_OUT = 4.0  # a regular tail seldom reaches so many times as far as its handful of largest values do
PEAK_RATIO = 10.0  # a hit may lie on an island's fringe, with a peak so many times higher
MAX_FRINGE_SHARE = 0.15  # of the input space, that such a hit stands for: a larger island meets the ordinary points
DENSE_PAIRS = 4096  # at which derived goals are tried on a surrogate, which takes a fraction of a second


def points_to_find(task: Task) -> int:
    """Return how many points find an island of the share that may stay unchecked: (1 - share)^N <= RISK."""
    count = math.log(RISK) / math.log1p(-(task.unchecked or UNCHECKED))
    return math.ceil(min(count, task.limits.max_points + 1))


def affordable(task: Task, sample: Sample, spent: float) -> float:
    """Return how many samples like this one a search may take, in a run that has ``spent`` so much work.

    The cost of a Python function is unknown, and a share that the user has asked for is reached at any cost.
    """
    if task.is_function or task.unchecked:
        return math.inf
    allowance = min(ALLOWED_DOFS / sample.size, ALLOWED_WORK / sample.work)
    return allowance + WORK_SHARE * spent / sample.work


def stratified_scores(seed: int, dimension: int, count: int) -> Array:
    """Return the normal scores of the search's points, with a row for each. More points begin with the same."""
    parts = 2 ** np.bincount(np.arange(HALVINGS) % dimension)  # into which each of the first coordinates is cut
    blocks = [np.zeros((0, dimension))]
    for block in range(math.ceil(count / 2**HALVINGS)):
        random = np.random.default_rng([9, seed, block])
        strata = np.transpose(np.unravel_index(random.permutation(2**HALVINGS), parts))
        uniform = random.random((len(strata), dimension))
        uniform[:, : len(parts)] = (uniform[:, : len(parts)] + strata) / parts
        blocks.append(ndtri(uniform))
    return np.vstack(blocks)[:count]


def share_limit(hits: Array | int, count: int, risk: float) -> Array:
    """Return Clopper and Pearson's upper limit for the share of the input space that so many of the points hit."""
    return np.where(hits < count, betaincinv(hits + 1, np.maximum(count - hits, 1), 1 - risk), 1)


def excess_limit(sizes: Array, seen: Array, most: float) -> Array:
    """Return an upper limit for E[X] = integral of P(X > t) dt, where X = max(size - seen, 0) and P(X > 0) <= most.

    ``sizes`` has a row for each point of a search, and a column for each goal.
    """
    descending = np.sort(np.maximum(sizes - seen, 0), axis=0)[::-1]
    widths = -np.diff(descending, axis=0, append=0)  # of the intervals of t with 1, 2, ... points above them
    hits = np.arange(len(sizes)) + 1
    return np.minimum(share_limit(hits, len(sizes), SIZING_RISK), most) @ widths


def fringe_share(count: int) -> float:
    """Return the weight of a hit that stands out among so many points, which allows for a higher peak beside it."""
    return min(PEAK_RATIO * unseen_share(count, SIZING_RISK), MAX_FRINGE_SHARE)


def standing_out(sizes: Array) -> Array:
    """Return by how much each column's largest size is out of line. That is zero once a handful are of its order."""
    if len(sizes) <= HANDFUL:
        return np.zeros(sizes.shape[1])
    regular = np.partition(sizes, -HANDFUL, axis=0)[-HANDFUL]
    return np.maximum(sizes.max(axis=0) - STANDING_OUT * regular, 0)


def integrals_of(samples: Sequence[Sample]) -> Array:
    """Return the integrals that the samples' goals were derived from, with a row for each sample."""
    return np.array([sample.integrals for sample in samples])


def has_integrals(samples: Sequence[Sample]) -> bool:
    """Tell whether all the samples have them, which those from an older store do not."""
    return all(sample.integrals is not None for sample in samples)


def derived_densely(
    task: Task, seed: int, surrogate: Callable[[Array], Array], solved: Sequence[Sample]
) -> tuple[list[Point], Array]:
    """Return many opposite pairs of points, and the goals that a ``surrogate`` of the integrals gives there.

    This solves nothing. A polynomial swings far out, so it is held to the range of the samples that were ``solved``.
    The goals are NaN where they cannot be derived.
    """
    assert task.derived is not None
    dimension = task.parameters.dimension
    scores = stratified_scores(seed, dimension, DENSE_PAIRS)
    in_turn = np.hstack([scores, -scores]).reshape(-1, dimension)
    points = task.parameters.at_scores([""] * len(in_turn), in_turn)
    known = integrals_of([sample for sample in solved if sample.integrals is not None])
    x = np.array([point.x for point in points])
    integrals = np.clip(surrogate(x.T).T, known.min(axis=0), known.max(axis=0))
    goals = np.full((len(points), task.target.entries), np.nan)
    with np.errstate(all="ignore"):
        for row, point in enumerate(points):
            task.checkpoint()
            with suppress(SampleError, InputError):
                goals[row] = task.derived(integrals[row], point.y)
    return points, goals
