"""A level's points when they are drawn at random, and the error of their average."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod

import numpy as np
from scipy import special
from scipy.stats import qmc

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError

SCRAMBLINGS = 16  # independent copies of Sobol's sequence, whose spread gives the error
SCRAMBLED_DIMENSIONS = 128  # SciPy takes long to scramble a dimension, so the others get a random digital shift alone
BITS = 30  # binary digits of each coordinate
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
    """Independent scramblings of Sobol's sequence take turns. Its best dimensions go to the first in ``order``.

    A scrambling multiplies each coordinate's digits by a random triangular matrix, and adds a random shift (Matoušek,
    1998).
    """

    name = "quasi-Monte Carlo"
    least = (256, SCRAMBLINGS)
    rate = 0.75

    def __init__(self, parameters: Parameters, seed: int, number: int, deviations: float, order: Array) -> None:
        super().__init__(parameters, seed, number, deviations, order)
        dimension = parameters.dimension
        if dimension > qmc.Sobol.MAXDIM:
            raise InputError(
                f"Sobol points have at most {qmc.Sobol.MAXDIM:,} dimensions, not {dimension:,}; use method 'mlmc'"
            )
        self._scrambled = []
        for scrambling in range(SCRAMBLINGS):
            random = np.random.default_rng([3, seed, number, scrambling])
            # The keyword is seed, since SciPy 1.14 does not know rng.
            self._scrambled.append(qmc.Sobol(min(dimension, SCRAMBLED_DIMENSIONS), bits=BITS, seed=random))
        self._unscrambled = qmc.Sobol(dimension, bits=BITS, scramble=False)
        random = np.random.default_rng([5, seed, number])
        self._shifts = random.integers(2**BITS, size=(SCRAMBLINGS, dimension))

    def points(self, start: int, stop: int) -> list[Point]:
        turns = range(start // SCRAMBLINGS, stop // SCRAMBLINGS)
        digits = _digits(self._unscrambled, turns)[:, None] ^ self._shifts
        for scrambling, engine in enumerate(self._scrambled):
            digits[:, scrambling, : engine.d] = _digits(engine, turns)
        digits = digits.take(np.argsort(self.order), axis=2)
        # The middle of each cell is never 0, whose score would be infinite.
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


def _digits(engine: qmc.Sobol, numbers: range) -> Array:
    """Return the points with these numbers, whatever the engine has drawn before, as integers below 2^BITS."""
    if engine.num_generated > numbers.start:
        engine.reset()
    if engine.num_generated < numbers.start:
        engine.fast_forward(numbers.start - engine.num_generated)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it warns of a stop after three nets
        points = engine.random(len(numbers))
    return (points * 2**BITS).astype(int)
