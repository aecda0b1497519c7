"""The table of a run's samples. It is stored by columns, which are quick to make and to send to other ranks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, compress
from typing import Any

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Sample, magnitude
from mlsc_firedrake.core.used_samples import UsedSamples


class ChainedRows:
    """The rows of several arrays, which it would be expensive to join."""

    def __init__(self, blocks: list[Array]) -> None:
        self.blocks = blocks

    def __iter__(self) -> Iterator[Array]:
        return chain.from_iterable(self.blocks)


class SampleTable:
    """A table that yields a row for each distinct sample, as a dict by the columns' names."""

    def __init__(self, **columns: Any) -> None:
        self._columns = columns

    @classmethod
    def of_rows(cls, rows: list[dict[str, Any]]) -> SampleTable:
        """Make the table from its rows, as result.json lists them."""
        names = rows[0] if rows else ()
        columns = {name: [row[name] for row in rows] for name in names}
        return cls(**columns)

    @classmethod
    def of_run(cls, used: UsedSamples, levels: list[Accuracy], is_field: bool) -> SampleTable:
        """List the samples that a run has solved.

        A sample has a row for each level that it served. If it served none, as in a pilot level that was dropped, it
        has one row without a level.
        """
        level_of = {accuracy: number for number, accuracy in enumerate(levels)}
        listed = [by_label for accuracy, by_label in used.samples.items() if accuracy in level_of]
        labels: list[str] = []
        y_blocks: list[Array] = []
        samples: list[Sample] = []
        level_numbers: list[int | None] = []
        for accuracy, by_label in used.samples.items():
            repeated = set()
            if accuracy not in level_of:
                repeated = _labels_listed(by_label, listed)
                listed.append(by_label)
            has_row = [not sample.has_failed and label not in repeated for label, sample in by_label.items()]
            blocks = used.y(accuracy)
            if not all(has_row):
                blocks = [np.vstack(blocks)[has_row]]
            y_blocks += blocks
            labels += compress(by_label, has_row)
            samples += compress(by_label.values(), has_row)
            level_numbers += [level_of.get(accuracy)] * sum(has_row)
        values = [magnitude(sample) if is_field else sample.value for sample in samples]
        return cls(
            point=labels,
            level=level_numbers,
            y=ChainedRows(y_blocks),
            value=np.array(values),
            error_estimate=np.array([sample.error_estimate for sample in samples]),
            dofs=[int(sample.dofs) for sample in samples],
            own_mesh=[sample.own_mesh for sample in samples],
            seconds=[sample.seconds for sample in samples],
        )

    def __len__(self) -> int:
        return len(self._columns.get("point", ()))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for row in zip(*self._columns.values(), strict=True):
            yield dict(zip(self._columns, row, strict=True))


def _labels_listed(samples: dict[str, Sample], listed: list[dict[str, Sample]]) -> set[str]:
    """Return the labels of those samples that are, as the very same objects, among the listed ones."""
    labels: set[str] = set()
    for others in listed:
        labels.update(label for label, sample in samples.items() if others.get(label) is sample)
    return labels
