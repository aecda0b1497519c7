"""The dimension-adaptive Smolyak algorithm as published: one index a step, by largest profit.

It is that of Gerstner and Griebel (2003), as Lang, Scheichl and Silvester (2019) use it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .grid import SparseGrid
from .indices import ROOT, Index


class Step(NamedTuple):
    """The state after one step. The "previous value" variant uses ``previous`` instead of ``explored``."""

    previous: list[Index]  # the indices that were explored before this step
    explored: list[Index]
    best: Index  # the margin's index of largest profit
    profit: float


def adaptive_steps(grid: SparseGrid, profits: Callable[[list[Index]], list[float]]) -> Iterator[Step]:
    """Accept the most profitable index of the reduced margin and explore its neighbours, again and again.

    ``profits`` is asked once for each index. The steps end if a rule runs out of levels.
    """
    indices = grid.index_set()
    profit_of = {ROOT: profits([ROOT])[0]}
    best = ROOT
    while not indices.exhausted(best):
        previous = list(profit_of)
        added = indices.accept(best)
        profit_of.update(zip(added, profits(added), strict=True))
        explored = list(profit_of)
        if not indices.margin:  # every value of discrete distributions has been summed
            yield Step(explored, explored, best, 0.0)
            return
        best = max(indices.margin, key=profit_of.__getitem__)
        yield Step(previous, explored, best, profit_of[best])
