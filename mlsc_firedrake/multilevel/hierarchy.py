"""Samples with error estimates, from a solver that has only a list of resolutions.

It stands between the controller and the book, so each call of the solver is made once, on any rank, and is stored.
A few *anchor* points are solved at every resolution until their differences show the error to be small enough. That
chooses the resolution for an accuracy, and says what multiple of its last difference a sample's error is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Derived, Evaluate, Point, Request, Sample
from mlsc_firedrake.core.used_samples import UsedSamples
from mlsc_firedrake.errors import StopRun

from .differences import pooled, remainder, shows_convergence

PILOT_POINTS = 3
STAY = 2.0  # times its tolerance may a sample err, before it goes on to a resolution of its own
MOST_GAIN = 100.0  # of an error over a difference, which may vanish at the anchors alone
UNSEEN = "errors are estimated from the differences between levels: the tolerance does not cover what all miss alike"


@dataclass(frozen=True)
class Resolutions:
    """``limit`` says why there are no more. The solver's values are the goals, unless those are ``derived``."""

    names: Sequence[str]
    costs: Sequence[float]
    limit: str
    derived: Derived | None = None


class Hierarchy:
    def __init__(self, solve: Evaluate, resolutions: Resolutions, pilot_points: list[Point]) -> None:
        self.solve, self.pilot_points, self.derived = solve, pilot_points, resolutions.derived
        self.names, self.costs, self.limit = resolutions.names, resolutions.costs, resolutions.limit
        self.used = UsedSamples()
        self.chosen: dict[Accuracy, int] = {}
        self._values: list[Array] = []  # at the anchors, by resolution

    def __call__(self, requests: Sequence[Request]) -> list[Sample]:
        new = {(request.point.label, request.accuracy): request for request in requests if self._is_new(request)}
        pending = {key: self._choose(request.accuracy) for key, request in new.items()}
        while pending:
            groups = {key: self._calls(new[key], resolution) for key, resolution in pending.items()}
            answers = iter(self.solve([call for group in groups.values() for call in group]))
            errors = self.errors()
            for key, group in groups.items():
                request, resolution = new[key], pending.pop(key)
                sample = self.sample(request, resolution, [next(answers) for _ in group], errors[resolution])
                allowed = STAY * request.point.leeway * np.array(request.accuracy.tolerance)
                if (
                    len(group) > 1
                    and not sample.has_failed
                    and np.any(sample.error_estimate > allowed)
                    and self._has(resolution + 1)
                ):
                    pending[key] = resolution + 1
                else:
                    self.used.enter(request.accuracy, [request.point], [sample])
        return self.used.answers(requests)

    def _is_new(self, request: Request) -> bool:
        sample = self.used.samples[request.accuracy].get(request.point.label)
        return sample is None or (sample.has_failed and not request.may_fail)

    def errors(self) -> Array:
        """Of the solver's values at the anchors, with a row for each resolution so far."""
        steps = np.vstack([*pooled(np.diff(self._values, axis=0)), remainder(np.array(self._values))])
        return np.cumsum(steps[::-1], axis=0)[::-1]

    def shortfall(self) -> str:
        """Why no answer can be called converged, if that is so."""
        return (
            ""
            if self._values and shows_convergence(np.array(self._values))
            else f"too few levels show a rate: {self.limit}"
        )

    def _has(self, resolution: int) -> bool:
        """Solve the anchors there, if that can be done. A limit that strikes leaves the answer so far."""
        if len(self._values) == resolution < len(self.costs):
            try:
                samples = self.solve([self._call(point, resolution) for point in self.pilot_points])
            except StopRun as stop:
                if not resolution:
                    raise
                self.costs, self.limit = self.costs[:resolution], str(stop)
            else:
                self._values.append(np.array([sample.value for sample in samples]))
        return resolution < len(self._values)

    def _choose(self, accuracy: Accuracy) -> int:
        """The coarsest resolution that meets it at the anchors, or else the finest that there is."""
        while accuracy not in self.chosen:
            if not self.shortfall():
                fits = np.all(accuracy.slack * self._of_goals(self.errors()) <= accuracy.tolerance, axis=1)
                if fits.any():
                    self.chosen[accuracy] = int(np.argmax(fits))
                    break
            if not self._has(len(self._values)):
                is_loose = np.all(accuracy.slack * self._of_goals(self.errors()[:1]) <= accuracy.tolerance)
                self.chosen[accuracy] = 0 if is_loose else len(self._values) - 1
        return self.chosen[accuracy]

    def _of_goals(self, errors: Array) -> Array:
        """Integrals that have no say at the anchors count too, since they may have one elsewhere."""
        if self.derived is None:
            return errors
        pairs = zip(self.pilot_points, self._values[-1], strict=True)
        slopes = [self.derived.slopes(values, errors[-1], point.y, True) for point, values in pairs]
        return errors @ np.abs(slopes).max(axis=0).T

    def _call(self, point: Point, resolution: int, may_fail: bool = False) -> Request:
        return Request(point.strict(), Accuracy((), resolution=self.names[resolution]), resolution, may_fail=may_fail)

    def _calls(self, request: Request, resolution: int) -> list[Request]:
        """The resolution itself, and for an estimate the one below it, or above the coarsest."""
        is_bare = request.accuracy.bare or request.point.leeway == np.inf or len(self._values) == 1
        both = [resolution] if is_bare else [resolution, abs(resolution - 1)]
        return [self._call(request.point, own, request.may_fail) for own in both]

    def sample(self, request: Request, resolution: int, answers: list[Sample], typical: Array) -> Sample:
        if failed := [answer for answer in answers if answer.has_failed]:
            return failed[0]
        value, signed_error, work = answers[0].value, 0 * typical, self.costs[resolution]
        if len(answers) > 1:
            other = abs(resolution - 1)
            gain = np.clip(ratio(typical, pooled(self._values[resolution] - self._values[other])), 1, MOST_GAIN)
            signed_error, work = gain * (value - answers[1].value) * (resolution - other), work + self.costs[other]
        error_estimate = np.maximum(np.abs(signed_error), typical)
        if self.derived:
            slopes = self.derived.slopes(value, error_estimate, request.point.y, False)
            value, signed_error, error_estimate = (
                self.derived.derived(value, request.point.y),
                slopes @ signed_error,
                np.abs(slopes) @ error_estimate,
            )
        is_short = resolution + 1 == len(self.costs) and np.any(error_estimate > request.accuracy.tolerance)
        is_own, seconds = resolution > self.chosen[request.accuracy], sum(answer.seconds for answer in answers)
        return Sample(
            value,
            signed_error,
            error_estimate,
            answers[0].dofs,
            work,
            is_own,
            self.limit * bool(is_short),
            seconds=seconds,
        )
