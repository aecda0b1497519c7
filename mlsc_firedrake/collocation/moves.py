"""The moves that make a multilevel interpolant more accurate, and the choice among them.

To *expand* an index of the margin cuts the truncation error; its new neighbours start on the cheapest level. To
*promote* an index to the next finer level cuts the spatial error of its surplus.

The moves of most gain per cost are taken first, which tends to make that ratio equal for all. This is the Lagrange
condition behind the paper's formula for eta_Y, with measured errors and costs in place of the assumed rates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.strategy import Stalled
from mlsc_firedrake.sparse_grids.indices import Index

from .budget import Accountant, ErrorBudget

EXPANSION_POINTS = 2  # the new points of an expansion, over those of the index itself
NEW_LEVEL_WORK = 2  # the work of a new level's sample, over that of the finest so far
NEW_LEVEL_OVERHEAD = 8  # what a new level's shared mesh and its checks cost, in samples
ROUGH = "the goal seems rough in y, or its variance infinite"


class Move(NamedTuple):
    """The expansion or the promotion of one index."""

    gain: float  # in units of the tolerance
    cost: float
    multi_index: Index
    promotes: bool = False
    adds_level: bool = False


def possible_moves(
    accountant: Accountant, budget: ErrorBudget, weights: Array, limit: StopRun | None
) -> tuple[list[Move], float]:
    """Return the possible moves, and the error that none of them can touch. Raise ``StopRun`` if that is too much.

    It is too much if it misses the tolerance by itself, and outweighs all that the moves can gain.

    Args:
        accountant: It has drawn up the budget.
        budget: A move is taken to gain the whole item that it addresses.
        weights: One over the tolerance for each goal that misses it, and zero for the others.
        limit: What forbids a finer level than there is, if anything does.
    """
    telescope = accountant.telescope
    finest = telescope.finest
    work = [telescope.work(k) for k in range(finest + 1)]
    work.append(NEW_LEVEL_WORK * work[-1])
    moves = []
    stuck = 0.0
    obstacle: StopRun | None = None
    items = zip(budget.indices, budget.spatial @ weights, budget.truncation @ weights, strict=True)
    for index, spatial, truncation in items:
        level = telescope.level_of(index)
        points = telescope.grid.new_points(index)
        if truncation and accountant.is_noise(index)[weights > 0].all():  # to expand it would only chase the noise
            spatial += truncation
            truncation = 0.0
        if spatial:
            if level < finest:
                moves.append(Move(spatial, points * work[level + 1], index, promotes=True))
            elif limit is None:
                cost = (points + NEW_LEVEL_OVERHEAD) * work[-1]
                moves.append(Move(spatial, cost, index, promotes=True, adds_level=True))
            else:
                stuck += spatial
                obstacle = limit
        if truncation:
            if accountant.indices.exhausted(index):
                stuck += truncation
                obstacle = obstacle or Stalled(f"a parameter ran out of nodes: {ROUGH}")
            else:
                moves.append(Move(truncation, EXPANSION_POINTS * points * work[level], index))
    if not moves or stuck >= max(total_gain(moves), 1):
        raise obstacle or Stalled(ROUGH)
    return moves, stuck


def total_gain(moves: list[Move]) -> float:
    return sum(move.gain for move in moves)


def best_moves(moves: list[Move], needed: float, wanted: float) -> list[Move]:
    """Return the moves of most gain per cost, and enough of them to gain what is ``wanted``.

    A new level is too expensive for a mere margin of safety, so it is added only to gain what is ``needed``.
    """
    moves = sorted(moves, key=lambda move: -move.gain / move.cost)
    gained = np.cumsum([move.gain for move in moves])
    fewest, most = np.searchsorted(gained, [needed, wanted]) + 1
    optional = [move for move in moves[fewest:most] if not move.adds_level]
    return moves[:fewest] + optional
