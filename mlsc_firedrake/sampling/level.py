"""One level of a telescoping sum whose points are drawn at random."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.sparse_grids.expansion import Expansion

from .regression import MAX_FITTED_POINTS
from .streams import SCRAMBLINGS, Stream

MAX_CONTROLLED_ERROR = 0.7  # a control variate is used if it leaves no more than this share of the error
BLOCK = 64 * SCRAMBLINGS  # points that are drawn together: they fit the cache, and round alike whenever they are drawn


class SampledLevel:
    """Samples of the difference between two ``accuracies``, the finer first, or of one accuracy on the coarsest level.

    A ``control_variate`` is a polynomial c that follows the difference d. Its mean is known, so the level averages the
    *terms* d - (c - E[c]), which have the mean of d and a smaller variance. The *controls* are the values of c - E[c].
    """

    def __init__(
        self, number: int, accuracies: list[Accuracy], stream: Stream, control_variate: Expansion | None
    ) -> None:
        self.number = number
        self.accuracies = accuracies
        self.stream = stream
        self.control_variate = control_variate
        self.goal_count = len(accuracies[0].tolerance)
        self.x: list[Array] = []  # the coordinates of as many points as a surrogate is fitted to
        self.failed_rows: list[int] = []  # those of them at which the fine sample has failed
        self.fine_samples: list[Sample] = []
        self.values = np.zeros((0, len(accuracies), self.goal_count))
        self.controls = np.zeros((0, self.goal_count))
        self.is_controlled = np.zeros(self.goal_count, dtype=bool)
        self.work = 0.0
        # These belong to the points that are drawn, and not yet solved.
        self._pending_requests: list[Request] = []
        self._pending_controls = self.controls

    def __len__(self) -> int:
        return len(self.values)

    def requests(self, stop: int) -> list[Request]:
        """Return the requests that bring the level up to ``stop`` points."""
        while self._drawn < stop:
            end_of_block = (self._drawn // BLOCK + 1) * BLOCK
            self._draw(stop if stop < BLOCK else end_of_block)
        lacking = stop - len(self)
        return self._pending_requests[: lacking * len(self.accuracies)]

    def draw_ahead(self, stop: int) -> Iterator[bool]:
        """Draw a block of points at each step, which makes later ``requests`` quick and changes nothing else.

        An error ends the steps in silence. ``requests`` meets it again if the point is ever needed.
        """
        with suppress(Exception):
            while BLOCK <= self._drawn < stop:
                self._draw(self._drawn + BLOCK)
                yield True

    @property
    def _drawn(self) -> int:
        return len(self) + len(self._pending_controls)

    def _draw(self, stop: int) -> None:
        """Extend the pending points until ``stop`` points have been drawn in all."""
        points = self.stream.points(self._drawn, stop)
        self._pending_controls = np.vstack([self._pending_controls, self._controls_at(points)])
        self._pending_requests += [
            Request(point, accuracy, self.number - coarser)
            for point in points
            for coarser, accuracy in enumerate(self.accuracies)
        ]

    def _controls_at(self, points: list[Point]) -> Array:
        """Return the control variate less its mean, with a row for each point."""
        if not self.control_variate:
            return np.zeros((len(points), self.goal_count))
        x = np.array([point.x for point in points])
        return self.control_variate(x.T).T - self.control_variate.coefficients[0]

    def add(self, samples: list[Sample]) -> None:
        """Take in the answers to ``requests``, and decide anew for which goals the control variate helps."""
        if not samples:
            return
        per_point = len(self.accuracies)
        count = len(samples) // per_point
        values, controls = self._tabulate(samples, self._pending_controls[:count])
        fine_requests = self._pending_requests[: len(samples) : per_point]
        room = MAX_FITTED_POINTS - len(self.x)
        self.failed_rows += [len(self.x) + n for n, fine in enumerate(samples[::per_point][:room]) if fine.has_failed]
        self.x += [request.point.x for request in fine_requests[:room]]
        del self._pending_requests[: len(samples)]
        self._pending_controls = self._pending_controls[count:]
        self.values = np.vstack([self.values, values])
        self.fine_samples += [sample for sample in samples[::per_point] if not sample.has_failed]
        self.work += sum(sample.work for sample in samples)
        if self.control_variate:
            self.controls = np.vstack([self.controls, controls])
            differences = self._differences()
            controlled_error = self.stream.error(differences - self.controls)
            self.is_controlled = controlled_error < MAX_CONTROLLED_ERROR * self.stream.error(differences)

    def tabulate_others(self, points: list[Point], samples: list[Sample]) -> tuple[Array, Array]:
        """Return the values and the controls at points that are not of this level's stream."""
        return self._tabulate(samples, self._controls_at(points))

    def _tabulate(self, samples: list[Sample], controls: Array) -> tuple[Array, Array]:
        """Return the values and the controls by point. A point at which a sample failed counts as an average one."""
        unknown = np.full(self.goal_count, np.nan)
        rows = [unknown if sample.has_failed else sample.value for sample in samples]
        values = np.reshape(rows, (-1, len(self.accuracies), self.goal_count))
        has_failed = np.isnan(values).any(axis=(1, 2))
        if has_failed.any():
            values[has_failed] = np.vstack([self.values, values[~has_failed]]).mean(axis=0)
            controls[has_failed] = 0
        return values, controls

    def beyond_range(self, values: Array, controls: Array, centre: Array | None) -> Array:
        """Return how far the terms at other points lie outside this level's range. It must be the coarsest."""
        terms = self.terms(centre)
        values = values[:, 0]
        others = values - controls * self.is_controlled if centre is None else (values - centre) ** 2
        nearest = np.clip(others, terms.min(axis=0), terms.max(axis=0))
        return np.abs(others - nearest)

    def _differences(self, centre: Array | None = None) -> Array:
        """Return fine minus coarse at each point: of the values, or of their squared distances from a ``centre``."""
        values = self.values if centre is None else (self.values - centre) ** 2
        return values[:, 0] - values[:, 1:].sum(axis=1)

    def terms(self, centre: Array | None = None) -> Array:
        """Return the differences, with the controls taken off for the goals where that helps."""
        if self.control_variate and centre is None:
            return self._differences() - self.controls * self.is_controlled
        return self._differences(centre)

    def rule(self) -> str:
        """Name the rule of integration, for the table of levels."""
        if self.is_controlled.any():
            return f"sparse grid + {self.stream.name}"
        return self.stream.name
