"""The samples that a run has used."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from .numerics import Array
from .samples import Accuracy, Point, Request, Sample

BLOCK_ROWS = 1024  # of y, which are packed into one array


class UsedSamples:
    """Holds for each accuracy the ``samples`` by label, and their ``y`` in the same order.

    It keeps no point, and makes no object for an entry: with many cheap samples, the garbage collector would spend its
    time on those.
    """

    def __init__(self) -> None:
        self.samples: dict[Accuracy, dict[str, Sample]] = defaultdict(dict)
        self._rows: dict[Accuracy, list[Array]] = defaultdict(list)  # the y that are in no block yet
        self._blocks: dict[Accuracy, list[Array]] = defaultdict(list)

    def __len__(self) -> int:
        return sum(map(len, self.samples.values()))

    def missing(self, requests: Iterable[Request]) -> dict[Accuracy, list[Request]]:
        """Return the requests that have no sample yet, each once, by accuracy."""
        asked: dict[Accuracy, dict[str, Request]] = defaultdict(dict)
        for request in requests:
            asked[request.accuracy][request.point.label] = request
        missing = {}
        for accuracy, by_label in asked.items():
            for label in by_label.keys() & self.samples[accuracy].keys():
                del by_label[label]
            if by_label:
                missing[accuracy] = list(by_label.values())
        return missing

    def enter(self, accuracy: Accuracy, points: Sequence[Point], samples: Iterable[Sample]) -> None:
        """Enter the samples of distinct points. A sample replaces an earlier one at its point."""
        by_label = self.samples[accuracy]
        self._rows[accuracy] += [point.y for point in points if point.label not in by_label]
        labels = [point.label for point in points]
        by_label.update(zip(labels, samples, strict=True))

    def y(self, accuracy: Accuracy) -> list[Array]:
        """Return the samples' y in blocks of rows. Each block takes the memory that the last one's rows have freed."""
        rows = self._rows[accuracy]
        blocks = self._blocks[accuracy]
        while rows:
            blocks.append(np.array(rows[:BLOCK_ROWS]))
            del rows[:BLOCK_ROWS]
        return blocks

    def answers(self, requests: Iterable[Request]) -> list[Sample]:
        """Return the sample of each request, none of which may be missing."""
        return [self.samples[request.accuracy][request.point.label] for request in requests]
