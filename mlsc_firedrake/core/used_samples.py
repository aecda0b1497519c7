"""The samples that a run has used."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from .numerics import Array
from .samples import Accuracy, Point, Request, Sample

BLOCK = 1024  # rows


class UsedSamples:
    """For each accuracy: the ``samples`` by label, and their ``y`` in the same order.

    It keeps no point, and makes no object for an entry: with many cheap samples, the garbage collector would spend its
    time on those.
    """

    def __init__(self) -> None:
        self.samples: dict[Accuracy, dict[str, Sample]] = defaultdict(dict)
        self._rows: dict[Accuracy, list[Array]] = defaultdict(list)
        self._blocks: dict[Accuracy, list[Array]] = defaultdict(list)

    def __len__(self) -> int:
        return sum(map(len, self.samples.values()))

    def missing(self, requests: Iterable[Request]) -> dict[Accuracy, list[Request]]:
        """Those that have no entry, each once."""
        asked: dict[Accuracy, dict[str, Request]] = defaultdict(dict)
        for request in requests:
            asked[request.accuracy][request.point.label] = request
        for accuracy, own in asked.items():
            for label in own.keys() & self.samples[accuracy].keys():
                del own[label]
        return {accuracy: list(own.values()) for accuracy, own in asked.items() if own}

    def enter(self, accuracy: Accuracy, points: Sequence[Point], samples: Iterable[Sample]) -> None:
        """Of different points. A sample replaces an earlier one at its point."""
        own = self.samples[accuracy]
        self._rows[accuracy] += [point.y for point in points if point.label not in own]
        own.update(zip([point.label for point in points], samples, strict=True))

    def y(self, accuracy: Accuracy) -> list[Array]:
        """In blocks of rows. Each takes the memory that the last one's rows have freed."""
        rows, blocks = self._rows[accuracy], self._blocks[accuracy]
        while rows:
            blocks.append(np.array(rows[:BLOCK]))
            del rows[:BLOCK]
        return blocks

    def answers(self, requests: Iterable[Request]) -> list[Sample]:
        return [self.samples[request.accuracy][request.point.label] for request in requests]
