"""The dimension-adaptive Smolyak algorithm as published: one index a step, by largest profit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .grid import SparseGrid
from .indices import ROOT, Index


class Step(NamedTuple):
    """The state after one step. The "previous value" variant uses ``previous`` instead of ``explored``."""

    previous: list[Index]
    explored: list[Index]
    best: Index  # the margin's index of largest profit
    profit: float


def adaptive_steps(grid: SparseGrid, profits: Callable[[list[Index]], list[float]]) -> Iterator[Step]:
    """Accept the most profitable index of the reduced margin and explore its neighbours, again and again.

    ``profits`` is asked once for each index. The steps end if a rule runs out of levels.
    """
    indices = grid.index_set()
    known = dict(zip([ROOT], profits([ROOT]), strict=True))
    best = ROOT
    while not indices.exhausted(best):
        previous = list(known)
        added = indices.accept(best)
        known.update(zip(added, profits(added), strict=True))
        if not indices.margin:  # every value of discrete laws has been summed
            yield Step(list(known), list(known), best, 0.0)
            return
        best = max(indices.margin, key=known.__getitem__)
        yield Step(previous, list(known), best, known[best])
