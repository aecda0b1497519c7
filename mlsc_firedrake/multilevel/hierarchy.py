"""Samples with error estimates, from a solver that has only a list of resolutions.

A few pilot points are solved at one resolution after another, until their differences show the error to be small
enough. That chooses the resolution r for an accuracy, and gives its typical error e_r. With v_r(y) the solver's value,
any other sample then has

    signed error   = g (v_r(y) - v_(r-1)(y)),  where g = e_r / rms(v_r - v_(r-1)) over the pilot points,
    error estimate = max(|signed error|, e_r) + max(o_r(y), rms(o_r)),

where o_r is the solver's own estimate of what no difference can show. No resolution counts while the differences grow.
Those of a black box must also foretell a probe, which is one call at a much finer resolution.

The hierarchy stands between the controller and the sample cache, so each call of the solver is made once, on any MPI
rank, and is stored.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import COARSE_SLACK, Accuracy, Derived, Evaluate, Point, Request, Sample, goal_values
from mlsc_firedrake.core.used_samples import UsedSamples
from mlsc_firedrake.errors import Signalled, StopRun

from .batches import evaluate_groups
from .differences import growth, has_enough_resolutions, probed_remainder, remainder, root_mean_square

PILOT_POINTS = 3  # the centre and two random points, which the check solves on the finest level in any case
MAX_OVERSHOOT = 2.0  # a sample that errs by more than so many tolerances goes on to a finer resolution by itself
MAX_GAIN = 100.0  # limits g, since a difference may vanish at the pilot points alone
MAX_GROWTH = 1e8  # growing differences that lie this far under the tolerance are the round-off of a zero
PROBE_COST = 16.0  # in calls at the pilot's finest resolution, of which a run's whole work is seldom under ten
CHEAP_PROBE_COST = 1024.0  # the same in calls at the coarsest, of which a run makes hundreds
SHARED_ERROR_NOTE = (
    "the error is estimated by comparing levels, so it leaves out what refining did not change, such as a detail too "
    "fine for every level that was solved"
)


@dataclass(frozen=True)
class Resolutions:
    """The resolutions that a solver offers, coarsest first."""

    names: Sequence[str]
    costs: Sequence[float]
    limit: str  # tells the user why there are no more
    derived: Derived | None = None  # makes goals of the solver's values; without it, they are the goals
    positions: Array | None = None  # the doublings from the coarsest to each; by default, one a step
    is_black_box: bool = True  # nothing but a probe can show what its coarse resolutions miss


class Probe(NamedTuple):
    """The solver's values at the last pilot point, at a resolution beyond the pilot's."""

    resolution: int
    values: Array


class Hierarchy:
    """Answers requests for an accuracy by calls for a resolution."""

    def __init__(self, solve: Evaluate, resolutions: Resolutions, pilot_points: list[Point]) -> None:
        self.solve = solve
        self.pilot_points = pilot_points
        self.names = resolutions.names
        self.costs = resolutions.costs
        self.limit = resolutions.limit
        self.derived = resolutions.derived
        self.positions = resolutions.positions
        self.is_black_box = resolutions.is_black_box
        self.used = UsedSamples()
        self.chosen: dict[Accuracy, int] = {}  # the resolution that serves each accuracy
        self._pilot_values: list[Array] = []  # by resolution, with the shape (points, entries)
        self._own_errors: list[Array] = []  # rms(o_r), by resolution
        self._finest_dofs = 0  # of the pilot, if the solver tells
        self._probe: Probe | None = None
        self._finest_tried = 0  # by a probe, which may have failed
        self._ended_in_growth = False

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

        It is the sum of all later differences at the pilot points, and of the remainder beyond the last. The solver's
        own estimate is no part of it.
        """
        values = np.array(self._pilot_values)
        differences = root_mean_square(np.diff(values, axis=0))
        if self._probe:
            beyond = probed_remainder(values, self.positions, self._probe.values)
        else:
            beyond = remainder(values, self.positions)
        steps = np.vstack([differences, beyond])
        return np.cumsum(steps[::-1], axis=0)[::-1]

    def _own_error(self, resolution: int) -> Array:
        """Return rms(o_r). The differences lead to the finer resolutions, so what those miss counts too."""
        return np.max(self._own_errors[resolution:], axis=0)

    def shows_rate(self) -> bool:
        """Tell whether the pilot points have shown enough for ``errors`` to be believed."""
        return not self.shortfall()

    def shortfall(self) -> str:
        """Return the reason why no answer can be called converged, or an empty string."""
        if not self._has_enough_resolutions():
            return f"too few levels show a rate: {self.limit}"
        if self._ended_in_growth:
            return (
                f"the differences between levels do not fall, as when elements lock or a goal is infinite: {self.limit}"
            )
        return ""

    def note(self) -> str:
        """Say how far the levels were compared, and what that leaves out."""
        if self._probe:
            return f"{SHARED_ERROR_NOTE}; the finest was levels[{self._probe.resolution}], at one point"
        if self._finest_dofs:
            return f"{SHARED_ERROR_NOTE}; the finest had {self._finest_dofs:,} dofs"
        if self._pilot_values:
            return f"{SHARED_ERROR_NOTE}; the finest was levels[{len(self._pilot_values) - 1}]"
        return SHARED_ERROR_NOTE

    def _has_enough_resolutions(self) -> bool:
        return bool(self._pilot_values) and has_enough_resolutions(np.array(self._pilot_values))

    def _extend_to(self, resolution: int) -> bool:
        """Solve the pilot points at this resolution if they have not been, and tell whether that could be done.

        A limit that strikes ends the list of resolutions, so that the answer so far is not lost.
        """
        if len(self._pilot_values) == resolution < len(self.costs):
            try:
                samples = self.solve([self._call(point, resolution) for point in self.pilot_points])
            except StopRun as stop:
                if resolution == 0 or isinstance(stop, Signalled):
                    raise
                self.costs = self.costs[:resolution]
                self.limit = str(stop)
            else:
                self._add_to_pilot(samples)
        return resolution < len(self._pilot_values)

    def _add_to_pilot(self, samples: list[Sample]) -> None:
        """Enter the pilot points' samples at the next resolution. They supersede a probe there."""
        if self._probe and self._probe.resolution == len(self._pilot_values):
            self._probe = None
        self._pilot_values.append(goal_values(samples))
        self._own_errors.append(root_mean_square(np.array([sample.error_estimate for sample in samples])))
        self._finest_dofs = samples[0].dofs

    def _probe_further(self) -> bool:
        """Solve one point at the finest resolution whose cost is in proportion, and tell whether that is news.

        It is a random point, since an error may vanish at the centre. A solver that fails there has shown nothing.
        """
        finest = len(self._pilot_values) - 1
        allowed = max(PROBE_COST * self.costs[finest], CHEAP_PROBE_COST * self.costs[0])
        resolution = max(each for each, cost in enumerate(self.costs) if cost <= allowed)
        if resolution <= max(finest, self._finest_tried):
            return False
        self._finest_tried = resolution
        (sample,) = self.solve([self._call(self.pilot_points[-1], resolution, may_fail=True)])
        if sample.has_failed:
            return False
        self._probe = Probe(resolution, sample.value)
        return True

    def _resolution_for(self, accuracy: Accuracy) -> int:
        if accuracy not in self.chosen:
            self.chosen[accuracy] = self._choose(accuracy)
        return self.chosen[accuracy]

    def _choose(self, accuracy: Accuracy) -> int:
        """Return the coarsest resolution that meets the accuracy at the pilot points, or else the finest of all."""
        needs_probe = self.is_black_box and accuracy.slack < COARSE_SLACK  # a coarse level's error cancels
        while True:
            if self._is_asymptotic(accuracy):
                meets = self._meets(accuracy, self._whole_errors())
                if meets.any():
                    if needs_probe and self._probe_further():
                        continue
                    return int(meets.argmax())
            count = len(self._pilot_values)
            if not self._extend_to(count):
                if not self._meets(accuracy, self._growth()[None])[0]:
                    self._ended_in_growth = True
                    return count - 1
                return 0 if self._meets(accuracy, self._whole_errors())[0] else count - 1

    def _whole_errors(self) -> Array:
        """Return e_r + rms(o_r), with a row for each resolution so far."""
        return np.array([error + self._own_error(resolution) for resolution, error in enumerate(self.errors())])

    def _growth(self) -> Array:
        """Return what each value's differences may yet come to, if they grow, and otherwise zero."""
        return MAX_GROWTH * growth(np.array(self._pilot_values), self.positions)

    def _is_asymptotic(self, accuracy: Accuracy) -> bool:
        """Tell whether there are enough differences, and none grows that could matter.

        Growth matters beside the largest value too, whatever the accuracy: a relative tolerance refers to that value.
        """
        if not self._has_enough_resolutions():
            return False
        possible = self._growth()
        if possible.max() > abs(self._pilot_values[-1]).max():
            return False
        return not possible.any() or bool(self._meets(accuracy, possible[None])[0])

    def _meets(self, accuracy: Accuracy, errors: Array) -> Array:
        """Tell for each row of the values' errors whether the goals' errors are within the accuracy, with its slack.

        A derived goal takes the largest slopes that any y may have. An integral that has no effect at the pilot points
        may have one elsewhere.
        """
        derived = self._derived(accuracy)
        if derived:
            pairs = zip(self.pilot_points, self._pilot_values[-1], strict=True)
            slopes = [derived.slopes(values, errors[-1], point.y, for_any_y=True) for point, values in pairs]
            errors = errors @ np.abs(slopes).max(axis=0).T
        return np.all(accuracy.slack * errors <= accuracy.tolerance, axis=1)

    def _derived(self, accuracy: Accuracy) -> Derived | None:
        return self.derived.of_integrals if self.derived and accuracy.of_integrals else self.derived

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
        own_error = np.maximum(answers[0].error_estimate, self._own_error(resolution))
        estimate = np.maximum(abs(signed_error), typical) + own_error
        derived = self._derived(request.accuracy)
        if derived:
            y = request.point.y
            slopes = derived.slopes(value, estimate, y, for_any_y=False)
            value = derived.derived(value, y)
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
            integrals=answers[0].value if self.derived else None,
        )


def _neighbour(resolution: int) -> int:
    """Return the resolution to compare with: the one below, or for the coarsest the one above."""
    return abs(resolution - 1)
