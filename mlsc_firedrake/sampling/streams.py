"""A level's points when they are drawn at random, and the error of their average."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import special
from scipy.stats import qmc

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError

from .nets import BITS, Nets

SCRAMBLINGS = 16  # independent copies of Sobol's sequence, whose spread gives the error
MAX_GAIN = 2**1.5  # the most that twice the points can divide a scrambled net's error by


class Stream(ABC):
    """A sequence of random points, in which point i depends on the seed, the stream's ``number`` and i alone.

    An error is the half-width of a confidence interval. Its confidence is that of so many standard ``deviations`` of a
    normal distribution. ``order`` lists the coordinates, the most important first.
    """

    name: str
    least: tuple[int, int]  # points on the coarsest level and on the others: fewer would give no trustworthy error
    rate: float  # the plan takes the error of N points to fall as N^-rate

    def __init__(self, parameters: Parameters, seed: int, number: int, deviations: float, order: Array) -> None:
        self.parameters = parameters
        self.seed = seed
        self.number = number
        self.deviations = deviations
        self.order = order

    @abstractmethod
    def points(self, start: int, stop: int) -> list[Point]:
        """Return the points from number ``start`` up to number ``stop``."""

    @abstractmethod
    def error(self, values: Array) -> Array:
        """Return the error of the average of ``values``, which has a row for each of the first points."""

    def round_up(self, count: float) -> int:
        """Return the least number of points from ``count`` on at which the stream can stop."""
        return math.ceil(count)


class Independent(Stream):
    """Independent draws from the distribution."""

    name = "Monte Carlo"
    least = (200, 16)
    rate = 0.5

    def points(self, start: int, stop: int) -> list[Point]:
        return self.parameters.random(self.seed, self.number, start, stop)

    def error(self, values: Array) -> Array:
        """Return z s / sqrt(N), for z ``deviations`` and N values with the standard deviation s."""
        return self.deviations * values.std(axis=0, ddof=1) / math.sqrt(len(values))


class Sobol(Stream):
    """Independent scramblings of Sobol's sequence take turns. Its best dimensions go to the first in ``order``."""

    name = "quasi-Monte Carlo"
    least = (256, SCRAMBLINGS)
    rate = 0.75

    @cached_property
    def _nets(self) -> Nets:
        dimension = self.parameters.dimension
        if dimension > qmc.Sobol.MAXDIM:
            raise InputError(
                f"Sobol points have at most {qmc.Sobol.MAXDIM:,} dimensions, not {dimension:,}; use method 'mlmc'"
            )
        seeds = [[3, self.seed, self.number, n] for n in range(SCRAMBLINGS)]
        return Nets(dimension, seeds, [5, self.seed, self.number])

    def points(self, start: int, stop: int) -> list[Point]:
        digits = self._nets.digits(start // SCRAMBLINGS, stop // SCRAMBLINGS, np.argsort(self.order))
        uniform = (digits.reshape(stop - start, -1) + 0.5) * 0.5**BITS
        labels = [f"sobol {self.seed} {self.number} {i}" for i in range(start, stop)]
        return self.parameters.at_scores(labels, special.ndtri(uniform))

    def error(self, values: Array) -> Array:
        """Return Student's interval t s / sqrt(R), where s is the spread of the averages of the R scramblings.

        At a jump the scramblings may agree by chance. So s is no less than the first half and the first quarter of the
        points allow, if the error fell as fast as it can.
        """
        rows = values.reshape(-1, SCRAMBLINGS, *values.shape[1:])
        spreads = []
        for halvings in range(3):
            count = len(rows) // 2**halvings
            if count:
                averages = rows[:count].mean(axis=0)
                spreads.append(averages.std(axis=0, ddof=1) / MAX_GAIN**halvings)
        student = -special.stdtrit(SCRAMBLINGS - 1, special.ndtr(-self.deviations))
        return student * np.max(spreads, axis=0) / math.sqrt(SCRAMBLINGS)

    def round_up(self, count: float) -> int:
        """Let each scrambling stop after one whole net, or after three: at 2^m points, or at 3 * 2^m."""
        each = max(count / SCRAMBLINGS, 1)
        net = 2 ** math.ceil(math.log2(each))
        three_quarters = 3 * (net // 4)
        return SCRAMBLINGS * (three_quarters if each <= three_quarters else net)
