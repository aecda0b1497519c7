"""The table of a run's samples. It is kept by columns, which are quick to make and to send to other ranks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mlsc_firedrake.vocabulary import Accuracy, Request, Sample, magnitude


class SampleTable:
    """It yields a row for each distinct sample."""

    def __init__(self, **columns: Any) -> None:
        self._columns = columns

    @classmethod
    def of_rows(cls, rows: list[dict[str, Any]]) -> SampleTable:
        return cls(**{name: [row[name] for row in rows] for name in (rows[0] if rows else ())})

    @classmethod
    def of_run(cls, used: Iterable[tuple[Request, Sample]], levels: list[Accuracy], is_field: bool) -> SampleTable:
        """The samples of a pilot level that was not kept have no level."""
        numbers, pairs = {accuracy: k for k, accuracy in enumerate(levels)}, [p for p in used if not p[1].has_failed]
        places, samples = [numbers.get(request.accuracy) for request, _ in pairs], [sample for _, sample in pairs]
        rows = _distinct(list(map(id, samples)), places)
        points, samples = [pairs[row][0].point for row in rows], [samples[row] for row in rows]
        return cls(
            point=[point.label for point in points],
            level=[places[row] for row in rows],
            y=np.array([point.y for point in points]),
            value=np.array([magnitude(sample) if is_field else sample.value for sample in samples]),
            error_estimate=np.array([sample.bound for sample in samples]),
            dofs=[int(sample.dofs) for sample in samples],
            own_mesh=[sample.own_mesh for sample in samples],
            seconds=[sample.seconds for sample in samples],
        )

    def __len__(self) -> int:
        return len(self._columns.get("point", ()))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self._columns, row, strict=True)) for row in zip(*self._columns.values(), strict=True))


def _distinct(samples: list[int], levels: list[int | None]) -> list[int]:
    """Of the rows of a sample that has served several requests: one for each level, or else one without a level."""
    counts = Counter(samples)
    shared = {(sample, levels[row]): row for row, sample in enumerate(samples) if counts[sample] > 1}
    placed = {sample for sample, level in shared if level is not None}
    kept = {row for (sample, level), row in shared.items() if level is not None or sample not in placed}
    return [row for row, sample in enumerate(samples) if counts[sample] == 1 or row in kept]
