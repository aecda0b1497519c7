"""The table of a run's samples. It is kept by columns, which are quick to make and to send to other ranks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, compress
from typing import Any

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Sample, magnitude
from mlsc_firedrake.core.used_samples import UsedSamples


class Rows:
    """Of several arrays, which it would be dear to join."""

    def __init__(self, blocks: list[Array]) -> None:
        self.blocks = blocks

    def __iter__(self) -> Iterator[Array]:
        return chain.from_iterable(self.blocks)


class SampleTable:
    """It yields a row for each distinct sample."""

    def __init__(self, **columns: Any) -> None:
        self._columns = columns

    @classmethod
    def of_rows(cls, rows: list[dict[str, Any]]) -> SampleTable:
        return cls(**{name: [row[name] for row in rows] for name in (rows[0] if rows else ())})

    @classmethod
    def of_run(cls, used: UsedSamples, levels: list[Accuracy], is_field: bool) -> SampleTable:
        """A sample that has served several accuracies has a row for each level, or else one without a level.

        The samples of a pilot level that was not kept have none.
        """
        numbers = {accuracy: k for k, accuracy in enumerate(levels)}
        labels, y, samples, places = list[str](), list[Array](), list[Sample](), list[int | None]()
        listed = [used.samples[accuracy] for accuracy in used.samples if accuracy in numbers]
        for accuracy, own in used.samples.items():
            is_kept = [not sample.has_failed for sample in own.values()]
            if accuracy not in numbers:
                again = {label for other in listed for label in own.keys() & other.keys() if own[label] is other[label]}
                is_kept = [is_solved and label not in again for label, is_solved in zip(own, is_kept, strict=True)]
                listed.append(own)
            labels += compress(own, is_kept)
            y += used.y(accuracy) if all(is_kept) else [np.vstack(used.y(accuracy))[is_kept]]
            samples += compress(own.values(), is_kept)
            places += [numbers.get(accuracy)] * sum(is_kept)
        return cls(
            point=labels,
            level=places,
            y=Rows(y),
            value=np.array([magnitude(sample) if is_field else sample.value for sample in samples]),
            error_estimate=np.array([sample.error_estimate for sample in samples]),
            dofs=[int(sample.dofs) for sample in samples],
            own_mesh=[sample.own_mesh for sample in samples],
            seconds=[sample.seconds for sample in samples],
        )

    def __len__(self) -> int:
        return len(self._columns.get("point", ()))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self._columns, row, strict=True)) for row in zip(*self._columns.values(), strict=True))
