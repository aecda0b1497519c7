"""What lies beyond a run's own points: a rare loss, a heavy tail, or no solution at all."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mlsc_firedrake.core.numerics import TINY, Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample, distance
from mlsc_firedrake.errors import SampleError

from .shell import LEAST_RADIUS, RAREST, Shell
from .strategy import Stalled, Task

DEVIATIONS = 3.0
RISK = 2 * float(ndtr(-DEVIATIONS))  # that a statement of the check is false
SIZING_RISK = math.sqrt(RISK)  # for each of two independent samples, which would both have to underrate a loss
MEDIAN = 0.5  # the risk of an estimate that is as likely too low as too high
COVERING = -2 * math.log(SIZING_RISK) / RAREST  # ordinary points, whose pairs find the rarest loss unaided
ORDINARY_A_PAIR, MOST_PAIRS = 8, 256  # beyond what the statement needs, the tails keep in step with the bulk
FAR_NODE = math.exp(ndtri(RAREST) ** 2 / 4)  # the leeway of a node with that probability beyond it
MOST_UNSOLVABLE = 0.01  # a larger share of the space without solutions is not far out
OUTER_SCORES = np.array([6.0, 7.0])  # where a goal's growth in a heavy tail is measured
ENDLESS = 1e75  # stands for an infinite mean, and can still be squared
QUANTILE_STEP = 0.25  # in scores
HEAVY = "a law's tail is too heavy for the tolerance, or the answer infinite; truncate the law, or loosen the tolerance"


def unseen_share(count: int, risk: float) -> float:
    """The largest share of the space that so many independent points miss with this risk: the rule of three."""
    return 1 - risk ** (1 / count)


class HeavyTail(NamedTuple):
    """The goal grows there as the probability to the power -``exponent``. It has this ``size`` at the ``point``."""

    point: Point
    sample: Sample
    size: Array
    exponent: Array
    end: float  # the probability beyond the last value that the law takes here

    def beyond(self, share: float, power: int) -> Array:
        """The part of the mean of the size to this power that lies in the outermost share."""
        size = self.size * (ndtr(-OUTER_SCORES[1]) / share) ** np.minimum(self.exponent, 1)
        return np.minimum(ratio(share * size**power, np.maximum(1 - power * self.exponent, 0)), ENDLESS)


class Tails:
    """Draws the points in the tails, and keeps a note of the samples that fail there."""

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.seed, self.shell = task, seed, Shell(task.parameters.dimension)
        self.unsolvable = 0.0  # the estimated share of the space
        self._failure: SampleError | None = None
        self._heavy: list[HeavyTail] = []

    def solve(self, ordinary: int, leeway: float, accuracy: Accuracy, level: int) -> tuple[list[Point], list[Sample]]:
        """The points that go with so many ``ordinary`` pairs, and their samples, any of which may have failed."""
        corners = self.shell.corner_pairs() * self._searches_corners(leeway)
        pairs = max(self.shell.pairs(RISK), corners, min(ordinary // ORDINARY_A_PAIR, MOST_PAIRS))
        scores = self.shell.scores(self.seed, pairs)
        points, samples = self._solve_at(f"shell {self.seed}", scores, leeway, accuracy, level)
        hits = np.array([sample.has_failed for sample in samples]).reshape(-1, 2).any(axis=1)
        if hits.any() and self.shell.dimension > 1:
            self.unsolvable = float(self.shell.probability(hits.sum(), hits.size, MEDIAN))
        elif hits.any():  # the shell of one coordinate is two points, which tell no share; its quantiles do
            scores = np.outer(QUANTILE_STEP * np.arange(1, LEAST_RADIUS / QUANTILE_STEP + 1), [1, -1]).reshape(-1, 1)
            failed = [sample.has_failed for sample in self._solve_at("quantile", scores, leeway, accuracy, level)[1]]
            self.unsolvable = float(ndtr(-np.abs(scores[failed]).min(initial=LEAST_RADIUS)))
        self._heavy = self._heavy_tails(accuracy, level)
        return points, samples

    def _searches_corners(self, leeway: float) -> bool:
        """A goal that the user's own code computes may have any kink. On a shared mesh the search is cheap."""
        return self.task.is_code and leeway == math.inf

    def _solve_at(
        self, name: str, scores: Array, leeway: float, accuracy: Accuracy, level: int
    ) -> tuple[list[Point], list[Sample]]:
        points = self.task.parameters.at_scores((f"{name} {i}" for i in range(len(scores))), scores, leeway)
        return points, self.attempt([Request(point, accuracy, level) for point in points])

    def attempt(self, requests: Sequence[Request]) -> list[Sample]:
        return self._noted([request._replace(may_fail=True) for request in requests])

    def solve_ordinary(self, requests: Sequence[Request]) -> list[Sample]:
        """At points of the law itself. A failure ends the run, unless the tails have shown it to be rare."""
        return self.attempt(requests) if 0 < self.unsolvable <= MOST_UNSOLVABLE else self.task.evaluate(requests)

    def solve_nodes(self, requests: Sequence[Request]) -> list[Sample]:
        """A grid cannot do without a node, but sampling can do without the far tail that it lies in."""
        samples = self._noted([r._replace(may_fail=True) if r.point.leeway > FAR_NODE else r for r in requests])
        if any(sample.has_failed for sample in samples):
            raise Stalled(f"a sparse grid needs a node that has no solution: {self._failure}")
        return samples

    def _noted(self, requests: Sequence[Request]) -> list[Sample]:
        samples = self.task.evaluate(requests)
        for request, sample in zip(requests, samples, strict=True):
            if sample.has_failed:
                self._failure = SampleError(sample.limit, tuple(request.point.y.tolist()), request.level)
        return samples

    def hidden(self, sizes: Array, seen: Array | float, count: int, leeway: float = math.inf) -> Array:
        """What ``count`` ordinary pairs may have missed of a mean, if the largest size that they saw was ``seen``.

        ``sizes`` has a row for each pair in the tails. The mean of the excess is the integral over t of the
        probability of exceeding t. That is at most the share which the ordinary pairs may miss; and if the excess
        lies beyond a plane or in a corner, at most what the pairs above t stand for, once for each of their points.
        """
        excess = -np.sort(-np.maximum(sizes - seen, 0), axis=0)
        unseen = unseen_share(count, SIZING_RISK)
        risk = SIZING_RISK if unseen > RAREST else MEDIAN  # beyond what the statement covers, a fair estimate will do
        hits = np.arange(1, len(sizes) + 1)
        chances = 2 * self.shell.probability(hits, len(sizes), risk, self._searches_corners(leeway))
        return np.minimum(chances, unseen) @ -np.diff(excess, axis=0, append=0)

    def _heavy_tails(self, accuracy: Accuracy, level: int) -> list[HeavyTail]:
        """The goal's tail index along each such axis, from two quantiles."""
        rules, found = self.task.parameters.rules, []
        for (n, rule), side in product(enumerate(rules), (1, -1)):
            if rule.heavy_sides[side]:
                scores = np.outer(side * np.array([0, *OUTER_SCORES]), np.arange(len(rules)) == n)
                points, (centre, *outer) = self._solve_at(f"outer {n} {side}", scores, math.inf, accuracy, level)
                if not any(sample.has_failed for sample in (centre, *outer)):
                    near, far = (distance(sample, centre) + TINY for sample in outer)
                    slope = np.log(ratio(far, near)) / -np.diff(np.log(ndtr(-OUTER_SCORES)))
                    end = float(ndtr(-rule.marginal.scores[-1]))
                    found.append(HeavyTail(points[-1], outer[-1], far, np.maximum(slope, 0), end))
        return found

    def cut_off(self, share: float, power: int) -> Array:
        """The mean of the goal's size to this power, in that share of each heavy tail or beyond the law's end."""
        return sum((tail.beyond(max(share, tail.end), power) for tail in self._heavy), 0 * self.task.target.absolute)

    def missed_of_heavy(self, residuals: Callable[[list[Point], list[Sample]], Array], power: int) -> Array:
        """The same for an interpolant: what it misses beyond the shell, and all that lies beyond the laws' ends."""
        sizes = np.abs(residuals([tail.point for tail in self._heavy], [tail.sample for tail in self._heavy]))
        missed = (
            tail._replace(size=np.minimum(size, tail.size)) for tail, size in zip(self._heavy, sizes, strict=True)
        )
        return sum((tail.beyond(float(ndtr(-LEAST_RADIUS)), power) for tail in missed), self.cut_off(0, power))

    def statement(self, count: int) -> dict[str, float]:
        """The shares of the space on which a loss could have escaped so many independent points, and the tails'."""
        unseen = unseen_share(count, RISK)
        return {"confidence": 1 - RISK, "unchecked": unseen, "unchecked_tail": min(RAREST, unseen)}

    def notes(self) -> list[str]:
        return unsolvable_notes(self._failure, self.unsolvable)


def unsolvable_notes(failure: SampleError | None, share: float) -> list[str]:
    """For the last sample that failed far out, and the share of the space that such samples stand for, if known."""
    probability = f"about {share:.1g}" if share else f"under {RAREST}"
    return [
        f"far out in the laws' tails, with a probability of {probability}, samples have no solution, which the "
        f"tolerance does not cover: {failure}"
    ] * (failure is not None)
