"""What lies beyond a run's ordinary points: a rare loss, a heavy tail, or parameters without a solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mlsc_firedrake.core.numerics import TINY, Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample, distance
from mlsc_firedrake.errors import SampleError, StopRun

from .shell import MIN_RADIUS, RAREST, Shell
from .strategy import Stalled, Task

DEVIATIONS = 3.0  # the check's statements are as sure as an interval of so many standard deviations
RISK = 2 * float(ndtr(-DEVIATIONS))  # that such a statement is false
SIZING_RISK = math.sqrt(RISK)  # for each of two independent samples, which would both have to underrate a loss
MEDIAN = 0.5  # the risk of an estimate that is as likely too low as too high
COVERING_POINTS = -2 * math.log(SIZING_RISK) / RAREST  # the number of ordinary points that find the rarest loss unaided
ORDINARY_PER_TAIL_PAIR = 8  # beyond what the statement needs, the tails keep in step with the bulk at this ratio
MAX_TAIL_PAIRS = 256  # but only up to so many pairs
MAX_UNCHECKED_FOR_CORNERS = 0.25  # a user who leaves more of the bulk unchecked has expensive calls
FAR_NODE_LEEWAY = math.exp(ndtri(RAREST) ** 2 / 4)  # that of a node with the probability RAREST beyond it
MAX_UNSOLVABLE = 0.01  # a larger share of the input space without solutions is not far out
NEAR_SCORE = 6.0  # a goal's growth in a heavy tail is measured from this normal score
FAR_SCORE = 7.0  # to this one
INFINITE_MEAN = 1e75  # stands for one, and can still be squared
SCORE_STEP = 0.25  # of the search along a single coordinate for where the solutions end


class TailTooHeavy(StopRun):
    def __init__(self) -> None:
        super().__init__(
            "a distribution's tail is too heavy for the tolerance, or the answer is infinite; "
            "truncate the distribution, or loosen the tolerance"
        )


def unseen_share(count: int, risk: float) -> float:
    """Return the largest share p of the input space that so many independent points all miss with this risk.

    It solves (1 - p)^count = risk. At a risk of 5% that is the rule of three, p = 3 / count.
    """
    return 1 - risk ** (1 / count)


class HeavyTail(NamedTuple):
    """One side of one coordinate, where the goal grows like p^(-exponent) with the probability p that lies beyond."""

    point: Point  # at FAR_SCORE
    sample: Sample
    size: Array  # the distance of that sample from the one at the median
    exponent: Array
    end: float  # the probability beyond the last value that the distribution takes here

    def beyond(self, share: float, power: int) -> Array:
        """Return the part of E[size^power] that lies in the outermost share of this tail.

        With s the size at p = share, the integral from p = 0 is share s^power / (1 - power exponent), or infinite.
        """
        growth = (ndtr(-FAR_SCORE) / share) ** np.minimum(self.exponent, 1)
        size = self.size * growth
        integral = ratio(share * size**power, np.maximum(1 - power * self.exponent, 0))
        return np.minimum(integral, INFINITE_MEAN)


class Tails:
    """Solves at points in the tails, and keeps track of the samples that fail there."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task = task
        self.seed = seed
        self.shell = Shell(task.parameters.dimension)
        self.unsolvable = 0.0  # the estimated share of the input space that has no solution
        self._last_failure: SampleError | None = None
        self._heavy_tails: list[HeavyTail] = []

    def solve(self, ordinary: int, leeway: float, accuracy: Accuracy, level: int) -> tuple[list[Point], list[Sample]]:
        """Return the points of the shell that go with so many ordinary pairs, and their samples, which may have failed.

        This also estimates the share that is unsolvable, and measures the heavy tails.
        """
        shell = self.shell
        pairs = max(shell.pairs(RISK), min(ordinary // ORDINARY_PER_TAIL_PAIR, MAX_TAIL_PAIRS))
        if self._searches_corners(leeway):
            pairs = max(pairs, shell.corner_pairs())
        scores = shell.scores(self.seed, pairs)
        points, samples = self._solve_at(f"shell {self.seed}", scores, leeway, accuracy, level)
        failed_pairs = _failed(samples).reshape(-1, 2).any(axis=1)
        if failed_pairs.any():
            if shell.dimension > 1:
                self.unsolvable = float(shell.probability(failed_pairs.sum(), pairs, MEDIAN))
            else:
                self.unsolvable = self._unsolvable_on_line(leeway, accuracy, level)
        self._heavy_tails = self._measure_heavy_tails(accuracy, level)
        return points, samples

    def _searches_corners(self, leeway: float) -> bool:
        """Tell whether corners are searched: the user's code may have any kink, and on a shared mesh it is cheap.

        They are not if the user leaves so much unchecked that calls must be expensive.
        """
        is_wanted = (self.task.unchecked or 0) < MAX_UNCHECKED_FOR_CORNERS
        return self.task.is_code and leeway == math.inf and is_wanted

    def _unsolvable_on_line(self, leeway: float, accuracy: Accuracy, level: int) -> float:
        """Return the probability beyond the innermost quantile that fails. The shell's two points tell no share."""
        distances = SCORE_STEP * np.arange(1, MIN_RADIUS / SCORE_STEP + 1)
        scores = np.outer(distances, [1, -1]).reshape(-1, 1)
        _, samples = self._solve_at("quantile", scores, leeway, accuracy, level)
        innermost = abs(scores[_failed(samples)]).min(initial=MIN_RADIUS)
        return float(ndtr(-innermost))

    def _solve_at(
        self, name: str, scores: Array, leeway: float, accuracy: Accuracy, level: int
    ) -> tuple[list[Point], list[Sample]]:
        """Return the points with these normal scores, and their samples, which may have failed."""
        labels = (f"{name} {i}" for i in range(len(scores)))
        points = self.task.parameters.at_scores(labels, scores, leeway)
        return points, self.attempt([Request(point, accuracy, level) for point in points])

    def attempt(self, requests: Sequence[Request]) -> list[Sample]:
        """Solve, and let any sample fail."""
        return self._evaluate([request._replace(may_fail=True) for request in requests])

    def solve_ordinary(self, requests: Sequence[Request]) -> list[Sample]:
        """Solve at points drawn from the distribution. A failure ends the run, unless the tails show it to be rare."""
        if 0 < self.unsolvable <= MAX_UNSOLVABLE:
            return self.attempt(requests)
        return self.task.evaluate(requests)

    def solve_nodes(self, requests: Sequence[Request]) -> list[Sample]:
        """Solve at the nodes of a sparse grid, and raise ``Stalled`` if one fails far out.

        A grid cannot do without a node, but sampling can do without the far tail that it lies in.
        """
        lenient = [
            request._replace(may_fail=True) if request.point.leeway > FAR_NODE_LEEWAY else request
            for request in requests
        ]
        samples = self._evaluate(lenient)
        if _failed(samples).any():
            raise Stalled(f"a sparse grid needs a node that has no solution: {self._last_failure}")
        return samples

    def _evaluate(self, requests: Sequence[Request]) -> list[Sample]:
        """Solve, and remember the last failure for the notes."""
        samples = self.task.evaluate(requests)
        for request, sample in zip(requests, samples, strict=True):
            if sample.has_failed:
                y = tuple(request.point.y.tolist())
                self._last_failure = SampleError(sample.limit, y, request.level)
        return samples

    def hidden(self, sizes: Array, seen: Array | float, count: int, leeway: float = math.inf) -> Array:
        """Return what ``count`` ordinary pairs may have missed of a mean, if the largest size among them was ``seen``.

        ``sizes`` has a row for each pair in the tails. For the excess X = max(size - seen, 0),

            E[X] = integral of P(X > t) dt over t > 0.

        P(X > t) is at most the share that the ordinary pairs may miss. If the excess lies beyond a plane or in a
        corner, it is also at most what the pairs above t stand for, once for each of their two points.
        """
        excess = np.maximum(sizes - seen, 0)
        descending = np.sort(excess, axis=0)[::-1]
        widths = -np.diff(descending, axis=0, append=0)  # of the intervals of t with 1, 2, ... pairs above them
        unseen = unseen_share(count, SIZING_RISK)
        risk = SIZING_RISK if unseen > RAREST else MEDIAN  # beyond what the statement covers, a fair estimate will do
        pairs = len(sizes)
        hits = np.arange(pairs) + 1
        probabilities = 2 * self.shell.probability(hits, pairs, risk, corners=self._searches_corners(leeway))
        return np.minimum(probabilities, unseen) @ widths

    def _measure_heavy_tails(self, accuracy: Accuracy, level: int) -> list[HeavyTail]:
        """Measure the goal's tail index on each heavy side of each coordinate, from two quantiles."""
        rules = self.task.parameters.rules
        tails = []
        for n, rule in enumerate(rules):
            for side in (1, -1):
                if not rule.heavy_sides[side]:
                    continue
                axis = np.arange(len(rules)) == n
                scores = np.outer([0, side * NEAR_SCORE, side * FAR_SCORE], axis)
                points, samples = self._solve_at(f"outer {n} {side}", scores, math.inf, accuracy, level)
                if _failed(samples).any():
                    continue
                median, near, far = samples
                size = distance(far, median) + TINY
                growth = ratio(size, distance(near, median) + TINY)
                exponent = np.log(growth) / (np.log(ndtr(-NEAR_SCORE)) - np.log(ndtr(-FAR_SCORE)))
                end = float(ndtr(-rule.marginal.scores[-1]))
                tails.append(HeavyTail(points[-1], far, size, np.maximum(exponent, 0), end))
        return tails

    def cut_off(self, share: float, power: int) -> Array:
        """Return the part of E[size^power] in that share of each heavy tail, or beyond the distribution's end."""
        total = np.zeros(self.task.target.entries)
        for tail in self._heavy_tails:
            total += tail.beyond(max(share, tail.end), power)
        return total

    def missed_by_interpolant(self, residuals: Callable[[list[Point], list[Sample]], Array], power: int) -> Array:
        """Return the part of E[|residual|^power] in the heavy tails.

        That is what an interpolant misses beyond the shell, and all that lies beyond the distributions' ends.
        """
        tails = self._heavy_tails
        misses = residuals([tail.point for tail in tails], [tail.sample for tail in tails])
        total = self.cut_off(0, power)
        for tail, miss in zip(tails, misses, strict=True):
            size = np.minimum(abs(miss), tail.size)
            total += tail._replace(size=size).beyond(ndtr(-MIN_RADIUS), power)
        return total

    def statement(self, count: int) -> dict[str, float]:
        """Return the largest shares of the input space that so many independent points, and the tails', may miss."""
        unseen = unseen_share(count, RISK)
        return {"confidence": 1 - RISK, "unchecked": unseen, "unchecked_tail": min(RAREST, unseen)}

    def notes(self) -> list[str]:
        """Return a note for the user if samples have failed far out."""
        return unsolvable_notes(self._last_failure, self.unsolvable)


def unsolvable_notes(failure: SampleError | None, share: float) -> list[str]:
    """Return a note on a sample that failed far out, with the share of the input space that it stands for, if known."""
    if failure is None:
        return []
    probability = f"about {share:.1g}" if share else f"under {RAREST}"
    return [
        f"far out in the distribution's tails, with a probability of {probability}, samples have no solution, which "
        f"the tolerance does not cover: {failure}"
    ]


def _failed(samples: Sequence[Sample]) -> Array:
    return np.array([sample.has_failed for sample in samples])
