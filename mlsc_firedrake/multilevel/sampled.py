"""One level of a telescoping sum whose points are drawn at random."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.numerics import Array
from mlsc_firedrake.stochastic.sampling.streams import BLOCK, Stream
from mlsc_firedrake.stochastic.sparse.expansion import Expansion
from mlsc_firedrake.vocabulary import Accuracy, Point, Request, Sample

HELPS = 0.7  # a control variate is used if it leaves no more than this share of the error


class SampledLevel:
    """The difference between two ``accuracies``, the finer first, or one accuracy alone on the coarsest level.

    A ``guide`` is a polynomial that follows the difference. Its mean is known, so only the rest need be sampled.
    """

    def __init__(self, number: int, accuracies: list[Accuracy], stream: Stream, guide: Expansion | None) -> None:
        self.number, self.accuracies, self.stream, self.guide = number, accuracies, stream, guide
        goals = len(accuracies[0].tolerance)
        self.points: list[Point] = []
        self.fine: list[Sample] = []
        self.values, self.guessed = np.zeros((0, len(accuracies), goals)), np.zeros((0, goals))
        self.work, self.is_guided = 0.0, np.zeros(goals, dtype=bool)

    def __len__(self) -> int:
        return len(self.points)

    def requests(self, points: list[Point]) -> list[Request]:
        return [
            Request(point, accuracy, self.number - n) for point in points for n, accuracy in enumerate(self.accuracies)
        ]

    def add(self, points: list[Point], samples: list[Sample]) -> None:
        """The answers to ``requests``. A point at which a sample has failed counts as an average one."""
        if not points:
            return
        values, guessed = self._tabulated(points, samples)
        self.points, self.values = self.points + points, np.vstack([self.values, values])
        self.fine += [sample for sample in samples[:: len(self.accuracies)] if not sample.has_failed]
        self.work += sum(sample.work for sample in samples)
        if self.guide:
            self.guessed, plain = np.vstack([self.guessed, guessed]), self.differences()
            self.is_guided = self.stream.error(plain - self.guessed) < HELPS * self.stream.error(plain)

    def _tabulated(self, points: list[Point], samples: list[Sample]) -> tuple[Array, Array]:
        """The values, and what the guide adds to its mean."""
        unknown = np.full(self.values.shape[2], np.nan)
        values = np.reshape([unknown if s.has_failed else s.value for s in samples], (-1, *self.values.shape[1:]))
        guessed, failed = np.zeros((len(points), len(unknown))), np.isnan(values).any(axis=(1, 2))
        if self.guide:
            blocks = ([point.x for point in points[start : start + BLOCK]] for start in range(0, len(points), BLOCK))
            guessed = np.hstack([self.guide(np.array(x).T) for x in blocks]).T - self.guide.coefficients[0]
        if failed.any():
            values[failed], guessed[failed] = np.vstack([self.values, values[~failed]]).mean(axis=0), 0
        return values, guessed

    def beyond(self, points: list[Point], samples: list[Sample], centre: Array | None) -> Array:
        """Of the coarsest level: how far the terms at other points lie outside the range of its own."""
        (values, guessed), terms = self._tabulated(points, samples), self.terms(centre)
        other = values[:, 0] - guessed * self.is_guided if centre is None else (values[:, 0] - centre) ** 2
        return np.abs(other - np.clip(other, terms.min(axis=0), terms.max(axis=0)))

    def differences(self, centre: Array | None = None) -> Array:
        """Of the values, or of their squared distances from a ``centre``."""
        values = self.values if centre is None else (self.values - centre) ** 2
        return values[:, 0] - values[:, 1:].sum(axis=1)

    def terms(self, centre: Array | None = None) -> Array:
        """The same with the guide taken off, where that helps."""
        return self.differences(centre) - (self.guessed * self.is_guided if self.guide and centre is None else 0)

    def rule(self) -> str:
        return "sparse grid + " * bool(self.is_guided.any()) + self.stream.name
