"""One level of a telescoping sum whose points are drawn at random."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.sparse_grids.expansion import Expansion

from .regression import MOST_POINTS
from .streams import SCRAMBLINGS, Stream

HELPS = 0.7  # a control variate is used if it leaves no more than this share of the error
BLOCK = 64 * SCRAMBLINGS  # points that are drawn together: they fit the cache, and round alike whenever that is


class SampledLevel:
    """The difference between two ``accuracies``, the finer first, or one accuracy alone on the coarsest level.

    A ``control_variate`` is a polynomial that follows the difference. Its mean is known, so only the rest need be sampled.
    """

    def __init__(
        self, number: int, accuracies: list[Accuracy], stream: Stream, control_variate: Expansion | None
    ) -> None:
        self.number, self.accuracies, self.stream, self.control_variate = number, accuracies, stream, control_variate
        goals = len(accuracies[0].tolerance)
        self.x: list[Array] = []  # of as many points as a surrogate is fitted to
        self.fine: list[Sample] = []
        self.values, self.guessed = np.zeros((0, len(accuracies), goals)), np.zeros((0, goals))
        self.work, self.is_controlled = 0.0, np.zeros(goals, dtype=bool)
        self._requests, self._guesses = list[Request](), self.guessed  # of points that are drawn, and not yet solved

    def __len__(self) -> int:
        return len(self.values)

    def requests(self, stop: int) -> list[Request]:
        """For the points that it lacks of so many."""
        while self._drawn < stop:
            self._draw(stop if stop < BLOCK else (self._drawn // BLOCK + 1) * BLOCK)
        return self._requests[: (stop - len(self)) * len(self.accuracies)]

    def draw_ahead(self, stop: int) -> Iterator[bool]:
        """Steps that make later ``requests`` quick, and change nothing else. An error waits for those."""
        with suppress(Exception):
            while BLOCK <= self._drawn < stop:
                self._draw(self._drawn + BLOCK)
                yield True

    @property
    def _drawn(self) -> int:
        return len(self) + len(self._guesses)

    def _draw(self, stop: int) -> None:
        points, levels = self.stream.points(self._drawn, stop), list(enumerate(self.accuracies))
        guesses = np.vstack([self._guesses, self._guess(points)])
        self._requests += [Request(point, accuracy, self.number - n) for point in points for n, accuracy in levels]
        self._guesses = guesses

    def _guess(self, points: list[Point]) -> Array:
        """What the guide adds to its mean."""
        if not self.control_variate:
            return np.zeros((len(points), len(self.is_controlled)))
        return self.control_variate(np.array([point.x for point in points]).T).T - self.control_variate.coefficients[0]

    def add(self, samples: list[Sample]) -> None:
        """The answers to ``requests``."""
        if not (count := len(samples) // len(self.accuracies)):
            return
        values, guessed = self._tabulated(samples, self._guesses[:count])
        fine = self._requests[: len(samples) : len(self.accuracies)]
        self.x += [request.point.x for request in fine[: MOST_POINTS - len(self.x)]]
        self._requests, self._guesses = self._requests[len(samples) :], self._guesses[count:]
        self.values = np.vstack([self.values, values])
        self.fine += [sample for sample in samples[:: len(self.accuracies)] if not sample.has_failed]
        self.work += sum(sample.work for sample in samples)
        if self.control_variate:
            self.guessed, plain = np.vstack([self.guessed, guessed]), self.differences()
            self.is_controlled = self.stream.error(plain - self.guessed) < HELPS * self.stream.error(plain)

    def elsewhere(self, points: list[Point], samples: list[Sample]) -> tuple[Array, Array]:
        """The values and the guesses at points that are not its own."""
        return self._tabulated(samples, self._guess(points))

    def _tabulated(self, samples: list[Sample], guessed: Array) -> tuple[Array, Array]:
        """A point at which a sample has failed counts as an average one."""
        unknown = np.full(len(self.is_controlled), np.nan)
        values = np.reshape([unknown if s.has_failed else s.value for s in samples], (-1, *self.values.shape[1:]))
        if (failed := np.isnan(values).any(axis=(1, 2))).any():
            values[failed], guessed[failed] = np.vstack([self.values, values[~failed]]).mean(axis=0), 0
        return values, guessed

    def beyond(self, values: Array, guessed: Array, centre: Array | None) -> Array:
        """Of the coarsest level: how far the terms ``elsewhere`` lie outside the range of its own."""
        terms = self.terms(centre)
        other = values[:, 0] - guessed * self.is_controlled if centre is None else (values[:, 0] - centre) ** 2
        return np.abs(other - np.clip(other, terms.min(axis=0), terms.max(axis=0)))

    def differences(self, centre: Array | None = None) -> Array:
        """Of the values, or of their squared distances from a ``centre``."""
        values = self.values if centre is None else (self.values - centre) ** 2
        return values[:, 0] - values[:, 1:].sum(axis=1)

    def terms(self, centre: Array | None = None) -> Array:
        """The same with the guide taken off, where that helps."""
        return self.differences(centre) - (
            self.guessed * self.is_controlled if self.control_variate and centre is None else 0
        )

    def rule(self) -> str:
        return "sparse grid + " * bool(self.is_controlled.any()) + self.stream.name
