"""The table of a run's samples. It is kept by columns, which are quick to make and to send to other ranks."""

from __future__ import annotations

from collections.abc import Iterator, Reversible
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
    def of_run(cls, used: Reversible[tuple[Request, Sample]], levels: list[Accuracy], is_field: bool) -> SampleTable:
        """The samples of a pilot level that was not kept have no level."""
        numbers, found = {accuracy: k for k, accuracy in enumerate(levels)}, dict[tuple[int, int | None], Any]()
        for pair in reversed(used):
            level, sample = numbers.get(pair[0].accuracy), pair[1]
            is_listed = level is None and any((id(sample), k) in found for k in range(len(levels)))
            if not (sample.has_failed or is_listed):
                found[id(sample), level] = pair
        points, samples = [r.point for r, _ in reversed(found.values())], [s for _, s in reversed(found.values())]
        return cls(
            point=[point.label for point in points],
            level=[level for _, level in reversed(found)],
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
