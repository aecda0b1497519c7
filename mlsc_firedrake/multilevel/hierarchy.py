"""Samples with error estimates, from a solver that has only a list of resolutions.

A few pilot points are solved at one resolution after another, until their differences show the error to be small
enough. That chooses the resolution r for an accuracy, and gives its typical error e_r. With v_r(y) the solver's value,
any other sample then has

    signed error   = g (v_r(y) - v_(r-1)(y)),  where g = e_r / rms(v_r - v_(r-1)) over the pilot points,
    error estimate = max(|signed error|, e_r).

The hierarchy stands between the controller and the sample cache, so each call of the solver is made once, on any MPI
rank, and is stored.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Derived, Evaluate, Point, Request, Sample, goal_values
from mlsc_firedrake.core.used_samples import UsedSamples
from mlsc_firedrake.errors import StopRun

from .batches import evaluate_groups
from .differences import remainder, root_mean_square, shows_convergence

PILOT_POINTS = 3  # the centre and two random points, which the check solves on the finest level in any case
MAX_OVERSHOOT = 2.0  # a sample that errs by more than so many tolerances goes on to a finer resolution by itself
MAX_GAIN = 100.0  # limits g, since a difference may vanish at the pilot points alone
SHARED_ERROR_NOTE = (
    "errors are estimated from the differences between levels: the tolerance does not cover what all miss alike"
)


@dataclass(frozen=True)
class Resolutions:
    """The resolutions that a solver offers, coarsest first."""

    names: Sequence[str]
    costs: Sequence[float]
    limit: str  # tells the user why there are no more
    derived: Derived | None = None  # makes goals of the solver's values; without it, they are the goals


class Hierarchy:
    """Answers requests for an accuracy by calls for a resolution."""

    def __init__(self, solve: Evaluate, resolutions: Resolutions, pilot_points: list[Point]) -> None:
        self.solve = solve
        self.pilot_points = pilot_points
        self.names = resolutions.names
        self.costs = resolutions.costs
        self.limit = resolutions.limit
        self.derived = resolutions.derived
        self.used = UsedSamples()
        self.chosen: dict[Accuracy, int] = {}  # the resolution that serves each accuracy
        self._pilot_values: list[Array] = []  # by resolution, with the shape (points, entries)

    def __call__(self, requests: Sequence[Request]) -> list[Sample]:
        new = {(request.point.label, request.accuracy): request for request in requests if self._is_new(request)}
        pending = [(request, self._resolution_for(request.accuracy)) for request in new.values()]
        while pending:
            pending = self._solve_batch(pending)
        return self.used.answers(requests)

    def _is_new(self, request: Request) -> bool:
        """Tell whether a request must be solved. A failure is no answer to one that may not fail."""
        sample = self.used.samples[request.accuracy].get(request.point.label)
        return sample is None or (sample.has_failed and not request.may_fail)

    def _solve_batch(self, pending: list[tuple[Request, int]]) -> list[tuple[Request, int]]:
        """Solve each request at its resolution, and return those that need the next one."""
        calls = [self._calls(*pair) for pair in pending]
        groups = evaluate_groups(self.solve, calls)
        errors = self.errors()
        too_coarse = []
        for (request, resolution), answers in zip(pending, groups, strict=True):
            sample = self.sample(request, resolution, answers, errors[resolution])
            has_estimate = len(answers) > 1 and not sample.has_failed
            allowed = MAX_OVERSHOOT * request.point.leeway * np.array(request.accuracy.tolerance)
            if has_estimate and any(sample.error_estimate > allowed) and self._extend_to(resolution + 1):
                too_coarse.append((request, resolution + 1))
            else:
                self.used.enter(request.accuracy, [request.point], [sample])
        return too_coarse

    def errors(self) -> Array:
        """Return the typical error e_r of the solver's values, with a row for each resolution so far.

        It is the sum of all later differences at the pilot points, and of the remainder beyond the last.
        """
        values = np.array(self._pilot_values)
        differences = root_mean_square(np.diff(values, axis=0))
        steps = np.vstack([differences, remainder(values)])
        return np.cumsum(steps[::-1], axis=0)[::-1]

    def shows_rate(self) -> bool:
        """Tell whether the pilot points have been solved at enough resolutions for ``errors`` to be believed."""
        return bool(self._pilot_values) and shows_convergence(np.array(self._pilot_values))

    def shortfall(self) -> str:
        """Return the reason why no answer can be called converged, or an empty string."""
        if self.shows_rate():
            return ""
        return f"too few levels show a rate: {self.limit}"

    def _extend_to(self, resolution: int) -> bool:
        """Solve the pilot points at this resolution if they have not been, and tell whether that could be done.

        A limit that strikes ends the list of resolutions, so that the answer so far is not lost.
        """
        if len(self._pilot_values) == resolution < len(self.costs):
            try:
                samples = self.solve([self._call(point, resolution) for point in self.pilot_points])
            except StopRun as stop:
                if resolution == 0:
                    raise
                self.costs = self.costs[:resolution]
                self.limit = str(stop)
            else:
                self._pilot_values.append(goal_values(samples))
        return resolution < len(self._pilot_values)

    def _resolution_for(self, accuracy: Accuracy) -> int:
        if accuracy not in self.chosen:
            self.chosen[accuracy] = self._choose(accuracy)
        return self.chosen[accuracy]

    def _choose(self, accuracy: Accuracy) -> int:
        """Return the coarsest resolution that meets the accuracy at the pilot points, or else the finest of all."""
        while True:
            if self.shows_rate():
                meets = self._meets(accuracy)
                if meets.any():
                    return int(meets.argmax())
            count = len(self._pilot_values)
            if not self._extend_to(count):
                return 0 if self._meets(accuracy)[0] else count - 1

    def _meets(self, accuracy: Accuracy) -> Array:
        """Tell for each resolution so far whether the goals' errors are within the accuracy, with its slack.

        A derived goal takes the largest slopes that any y may have. An integral that has no effect at the pilot points
        may have one elsewhere.
        """
        errors = self.errors()
        if self.derived:
            pairs = zip(self.pilot_points, self._pilot_values[-1], strict=True)
            slopes = [self.derived.slopes(values, errors[-1], point.y, for_any_y=True) for point, values in pairs]
            errors = errors @ np.abs(slopes).max(axis=0).T
        return np.all(accuracy.slack * errors <= accuracy.tolerance, axis=1)

    def _call(self, point: Point, resolution: int, may_fail: bool = False) -> Request:
        """Return the request for one call of the solver."""
        accuracy = Accuracy((), resolution=self.names[resolution])
        return Request(point.strict(), accuracy, resolution, may_fail=may_fail)

    def _calls(self, request: Request, resolution: int) -> list[Request]:
        """Return the call at the resolution, and one at its neighbour if the sample needs an error estimate."""
        is_bare = request.accuracy.bare or request.point.leeway == np.inf
        resolutions = [resolution]
        if not is_bare and len(self._pilot_values) > 1:
            resolutions.append(_neighbour(resolution))
        return [self._call(request.point, each, may_fail=request.may_fail) for each in resolutions]

    def sample(self, request: Request, resolution: int, answers: list[Sample], typical: Array) -> Sample:
        """Make one sample of the solver's answers, at the resolution and perhaps at its neighbour.

        ``typical`` is the resolution's error e_r. The formulas are at the top of this module.
        """
        for answer in answers:
            if answer.has_failed:
                return answer
        value = answers[0].value
        signed_error = 0 * typical
        work = self.costs[resolution]
        if len(answers) > 1:
            neighbour = _neighbour(resolution)
            pilot_difference = root_mean_square(self._pilot_values[resolution] - self._pilot_values[neighbour])
            gain = np.clip(ratio(typical, pilot_difference), 1, MAX_GAIN)
            sign = resolution - neighbour
            signed_error = sign * gain * (value - answers[1].value)
            work = work + self.costs[neighbour]
        estimate = np.maximum(abs(signed_error), typical)
        if self.derived:
            y = request.point.y
            slopes = self.derived.slopes(value, estimate, y, for_any_y=False)
            value = self.derived.derived(value, y)
            signed_error = slopes @ signed_error
            estimate = abs(slopes) @ estimate
        falls_short = resolution + 1 == len(self.costs) and any(estimate > request.accuracy.tolerance)
        return Sample(
            value,
            signed_error,
            estimate,
            dofs=answers[0].dofs,
            work=work,
            own_mesh=resolution > self.chosen[request.accuracy],
            limit=self.limit if falls_short else "",
            seconds=sum(answer.seconds for answer in answers),
        )


def _neighbour(resolution: int) -> int:
    """Return the resolution to compare with: the one below, or for the coarsest the one above."""
    return abs(resolution - 1)
