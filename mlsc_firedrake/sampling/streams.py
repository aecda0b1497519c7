"""A level's points when they are drawn at random, and the error of their average."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special, stats

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError

from .nets import BITS, Nets

SCRAMBLINGS = 16
FASTEST = 2**1.5  # the most that twice the points can divide a scrambled net's error by


class Stream(ABC):
    """Point i depends on the seed, the stream's ``number`` and i alone.

    Errors are half-widths of the confidence interval that so many ``deviations`` give a normal law.
    """

    name: str
    least: tuple[int, int]  # points on the coarsest level and on the others: fewer would give no trustworthy error
    rate: float  # that the error is planned to fall at

    def __init__(self, parameters: Parameters, seed: int, number: int, deviations: float, order: Array) -> None:
        self.parameters, self.seed, self.number = parameters, seed, number
        self.deviations, self.order = deviations, order

    @abstractmethod
    def points(self, start: int, stop: int) -> list[Point]: ...

    @abstractmethod
    def error(self, values: Array) -> Array:
        """Of the average of the values at the first points, along the first axis."""

    def rounded(self, count: float) -> int:
        """The least number of points from ``count`` on that the stream can stop at."""
        return math.ceil(count)


class Independent(Stream):
    name, least, rate = "Monte Carlo", (200, 16), 0.5

    def points(self, start: int, stop: int) -> list[Point]:
        return self.parameters.random(self.seed, self.number, start, stop)

    def error(self, values: Array) -> Array:
        return self.deviations * values.std(axis=0, ddof=1) / math.sqrt(len(values))


class Sobol(Stream):
    """Independent scramblings of Sobol's sequence take turns. Its best dimensions go to the first in ``order``."""

    name, least, rate = "quasi-Monte Carlo", (256, SCRAMBLINGS), 0.75

    @cached_property
    def _nets(self) -> Nets:
        if (dimension := self.parameters.dimension) > stats.qmc.Sobol.MAXDIM:
            raise InputError(
                f"Sobol points have at most {stats.qmc.Sobol.MAXDIM:,} dimensions, not {dimension:,}; use method 'mlmc'"
            )
        seeds = [[3, self.seed, self.number, n] for n in range(SCRAMBLINGS)]
        return Nets(dimension, seeds, [5, self.seed, self.number])

    def points(self, start: int, stop: int) -> list[Point]:
        digits = self._nets.digits(start // SCRAMBLINGS, stop // SCRAMBLINGS, np.argsort(self.order))
        scores, tag = digits.reshape(stop - start, -1) + 0.5, f"sobol {self.seed} {self.number}"
        special.ndtri(np.multiply(scores, 0.5**BITS, out=scores), out=scores)
        return self.parameters.at_scores([f"{tag} {i}" for i in range(start, stop)], scores)

    def error(self, values: Array) -> Array:
        """Student's interval over the scramblings. At a jump they may agree by chance, so fewer points have a say."""
        rows = values.reshape(-1, SCRAMBLINGS, *values.shape[1:])
        spreads = [
            rows[: len(rows) >> n].mean(axis=0).std(axis=0, ddof=1) / FASTEST**n for n in range(3) if len(rows) >> n
        ]
        factor = -special.stdtrit(SCRAMBLINGS - 1, special.ndtr(-self.deviations))
        return factor * np.max(spreads, axis=0) / math.sqrt(SCRAMBLINGS)

    def rounded(self, count: float) -> int:
        """Each scrambling stops after one whole net, or after three."""
        net = 1 << max(0, math.ceil(math.log2(count / SCRAMBLINGS)))
        return SCRAMBLINGS * (net * 3 // 4 if net >= 4 and count <= SCRAMBLINGS * net * 3 / 4 else net)
