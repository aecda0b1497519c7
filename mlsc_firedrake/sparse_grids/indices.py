"""Downward-closed sets of multi-indices.

An index lists only its non-zero levels, as sorted (coordinate, level) pairs, so that a hundred coordinates cost no
more than the few in use. The root, which has a single point, is ``()``.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator
from operator import itemgetter

Index = tuple[tuple[int, int], ...]
ROOT: Index = ()


def index_of(pairs: Iterable[tuple[int, int]]) -> Index:
    """Return the index with these sorted (coordinate, level) pairs, of which some levels may be zero."""
    return tuple(filter(itemgetter(1), pairs))


def step(index: Index, coordinate: int, by: int) -> Index:
    """Return the neighbour i + by e_n of the index i, where n is the coordinate."""
    levels = dict(index)
    levels[coordinate] = levels.get(coordinate, 0) + by
    return index_of(sorted(levels.items()))


def parents(index: Index) -> list[Index]:
    """Return the backward neighbours i - e_n. This is ``step`` without its sorting, since it is called so often."""
    neighbours = []
    for place, (n, level) in enumerate(index):
        lowered = ((n, level - 1),) if level > 1 else ()
        neighbours.append(index[:place] + lowered + index[place + 1 :])
    return neighbours


def box(index: Index) -> Iterator[Index]:
    """Yield every index j <= i, with parents before their children. They make up a tensor grid."""
    axes = []
    for n, top in index:
        axes.append([(n, level) for level in range(top + 1)])
    return map(index_of, itertools.product(*axes))


def order(index: Index) -> int:
    """Return |i|, the sum of the levels."""
    return sum(level for _, level in index)


def isotropic(dimension: int, level: int) -> list[Index]:
    """Return Smolyak's classical set {i : |i| <= level}."""
    indices = [ROOT]
    layer = [ROOT]
    for _ in range(level):
        layer = sorted({step(index, n, 1) for index in layer for n in range(dimension)})
        indices += layer
    return indices


def tensor(dimension: int, level: int) -> list[Index]:
    """Return the full tensor set {i : i_n <= level for all n}."""
    corner = tuple((n, level) for n in range(dimension))
    return list(box(corner))


class IndexSet:
    """A downward-closed set I of ``accepted`` indices, and its reduced ``margin`` (Gerstner and Griebel, 2003).

    The reduced margin is {i not in I : i - e_n is in I for all n with i_n > 0}. Both are dicts, for their reproducible
    order. Coordinate n has levels up to ``top_levels[n]``. The last level of a ``complete`` one leaves nothing out.
    """

    def __init__(self, top_levels: list[int], complete: Collection[int] = ()) -> None:
        self.top_levels = top_levels
        self.complete = complete
        self.accepted: dict[Index, None] = {}
        self.margin: dict[Index, None] = {ROOT: None}
        self._active: list[int] = []  # the coordinates whose first level is accepted

    def __iter__(self) -> Iterator[Index]:
        return itertools.chain(self.accepted, self.margin)

    def exhausted(self, index: Index) -> bool:
        """Say whether the index uses the last level of a rule, so that nothing beyond it can be explored."""
        return any(level >= self.top_levels[n] and n not in self.complete for n, level in index)

    def accept(self, index: Index) -> list[Index]:
        """Move an index from the margin into the set, and return those that join the margin."""
        del self.margin[index]
        self.accepted[index] = None
        levels = dict(index)
        if order(index) == 1:
            self._active.extend(levels)
        directions = self._active if index else range(len(self.top_levels))
        neighbours = [step(index, n, 1) for n in directions if levels.get(n, 0) < self.top_levels[n]]
        added = sorted(filter(self._is_admissible, neighbours))
        self.margin.update(dict.fromkeys(added))
        return added

    def _is_admissible(self, index: Index) -> bool:
        """Say whether the set would stay downward closed with this index."""
        return all(parent in self.accepted for parent in parents(index))
