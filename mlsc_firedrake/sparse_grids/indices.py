"""Downward-closed sets of multi-indices.

An index lists only its non-zero levels, as sorted (parameter, level) pairs, so that a hundred
parameters cost no more than the few in use. The root, with a single point, is ``()``.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator

Index = tuple[tuple[int, int], ...]
ROOT: Index = ()


def step(index: Index, parameter: int, by: int) -> Index:
    """The neighbour of ``index`` along one parameter."""
    levels = dict(index)
    levels[parameter] = levels.get(parameter, 0) + by
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


def parents(index: Index) -> list[Index]:
    """The backward neighbours."""
    return [index[:at] + ((n, level - 1),) * (level > 1) + index[at + 1 :] for at, (n, level) in enumerate(index)]


def box(index: Index) -> Iterator[Index]:
    """Every index at or below ``index``, parents before their children: the set of a tensor grid."""
    for levels in itertools.product(*(range(level + 1) for _, level in index)):
        yield tuple((parameter, level) for (parameter, _), level in zip(index, levels, strict=True) if level)


def order(index: Index) -> int:
    """The sum of the levels."""
    return sum(level for _, level in index)


def isotropic(dimension: int, level: int) -> list[Index]:
    """The classical Smolyak set: all indices whose levels sum to ``level`` at most."""
    found, layer = [ROOT], [ROOT]
    for _ in range(level):
        layer = sorted({step(index, n, 1) for index in layer for n in range(dimension)})
        found += layer
    return found


def tensor(dimension: int, level: int) -> list[Index]:
    """The full tensor set with the same level in every parameter."""
    return list(box(tuple((n, level) for n in range(dimension))))


class IndexSet:
    """A downward-closed set of accepted indices, and its reduced margin (Gerstner and Griebel, 2003).

    The reduced margin holds the indices outside the set whose parents are all inside.
    Both are dicts, for their reproducible order. The last level of a ``complete`` parameter leaves nothing out.
    """

    def __init__(self, top_levels: list[int], complete: Collection[int] = ()) -> None:
        self.top_levels, self.complete = top_levels, complete
        self.accepted: dict[Index, None] = {}
        self.margin: dict[Index, None] = {ROOT: None}
        self._active: list[int] = []  # parameters whose first level is accepted

    def __iter__(self) -> Iterator[Index]:
        return itertools.chain(self.accepted, self.margin)

    def exhausted(self, index: Index) -> bool:
        """Does the index use the last level of a rule? Then nothing beyond it can be explored."""
        return any(level >= self.top_levels[n] and n not in self.complete for n, level in index)

    def accept(self, index: Index) -> list[Index]:
        """Move an index from the margin into the set, and return those that join the margin."""
        del self.margin[index]
        self.accepted[index] = None
        if order(index) == 1:
            self._active.append(index[0][0])
        directions = self._active if index else range(len(self.top_levels))
        neighbours = (step(index, n, 1) for n in directions if dict(index).get(n, 0) < self.top_levels[n])
        added = sorted(new for new in neighbours if all(parent in self.accepted for parent in parents(new)))
        self.margin.update(dict.fromkeys(added))
        return added
