"""From a chaospy distribution to a rule for each parameter, and to seeded random points."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from typing import Any

import chaospy
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from ..errors import InputError
from ..sample import Array, Point
from .nodes import Rule, clenshaw_curtis, weighted_leja

PER_UNIT = 256
SCORES = np.arange(-8 * PER_UNIT, 8 * PER_UNIT + 1) / PER_UNIT  # beyond 8, probabilities round to 1
WIDE_SCORES = np.arange(-12 * PER_UNIT, 12 * PER_UNIT + 1) / PER_UNIT  # for laws with a formula


class Parameters:
    """The independent random parameters of a problem."""

    def __init__(self, distribution: Any) -> None:
        _check(distribution)
        self.distribution = distribution
        table = self.quantiles(np.tile(ndtr(SCORES), (len(distribution), 1)))
        shared: dict[bytes, Rule] = {}
        for n, row in enumerate(table):
            if not np.isfinite(row).all() or not row[-1] > row[0]:
                raise InputError(f"parameter {n} has no spread or no finite quantiles; check its distribution")
            if row.tobytes() not in shared:
                shared[row.tobytes()] = _rule(row)
        self.rules = [shared[row.tobytes()] for row in table]
        self.centre = np.array([rule.y[0] for rule in self.rules])
        offsets = np.array([np.random.default_rng([0, number]).uniform(0.1, 0.25, len(self)) for number in (0, 1)])
        signs = (-1.0) ** np.add.outer([0, 1], np.arange(len(self)))
        self._typical = self.quantiles(0.5 + (signs * offsets).T).T

    def __len__(self) -> int:
        return len(self.rules)

    def quantiles(self, probabilities: Array) -> Array:
        """Parameter vectors, shape (N, count), at the given marginal probabilities."""
        try:
            return np.reshape(self.distribution.inv(probabilities), probabilities.shape)
        except Exception as error:
            raise InputError(
                f"chaospy cannot invert the distribution {self.distribution} ({error}); "
                "use a plain law and do the arithmetic on y in the forms"
            ) from error

    def typical(self, number: int = 0) -> Array:
        """One of two points near the centre but on none of its axes, where no term vanishes by symmetry."""
        return self._typical[number]

    def random(self, seed: int, stream: int, start: int, stop: int) -> list[Point]:
        """Points ``start`` to ``stop`` of a stream of independent draws; each depends on its label alone."""
        if stop <= start:
            return []
        draws = [np.random.default_rng([1, seed, stream, i]).random(len(self)) for i in range(start, stop)]
        points = self.quantiles(np.array(draws).T).T
        return [Point(f"random {seed} {stream} {i}", y) for i, y in enumerate(points, start)]

    def fingerprint(self) -> str:
        """Changes when any marginal does."""
        rows = (" ".join(f"{q:.12e}" for q in rule.marginal.quantiles[128:-128:8]) for rule in self.rules)
        return hashlib.sha256("\n".join(rows).encode()).hexdigest()


def _check(distribution: Any) -> None:
    if not isinstance(distribution, chaospy.Distribution):
        raise InputError(
            f"the distribution must be a chaospy distribution, not {type(distribution).__name__}; "
            "join marginals with chaospy.J(chaospy.Uniform(-1, 1), ...)"
        )
    if distribution.stochastic_dependent:
        raise InputError(
            "dependent parameters are not handled; join independent marginals with chaospy.J "
            "and build the dependence from them in the forms"
        )
    marginals = [distribution] if len(distribution) == 1 else [distribution[n] for n in range(len(distribution))]
    for n, marginal in enumerate(marginals):
        if marginal.interpret_as_integer:
            raise InputError(
                f"parameter {n} is discrete, and only continuous laws are handled; "
                "solve once for each of its values and weight the means"
            )


def _rule(quantiles: Array) -> Rule:
    """Pick the node family from the quantiles themselves, however the law was written down."""
    core = np.abs(SCORES) <= 4

    def at(score: float) -> float:
        return float(quantiles[round((score + 8) * PER_UNIT)])

    def follows(law: Callable[[Array], Array]) -> bool:
        slack = 1e-10 * (at(4) - at(-4)) + 1e-14 * abs(at(0))
        with np.errstate(all="ignore"):
            return bool(np.abs(law(SCORES[core]) - quantiles[core]).max() <= slack)

    def unbounded(side: int) -> bool:
        return abs(at(6 * side) - at(5 * side)) > 0.7 * abs(at(5 * side) - at(4 * side)) > 0

    radius = (at(1) - at(-1)) / (2 * ndtr(1) - 1) / 2
    if follows(lambda s: at(0) + radius * (2 * ndtr(s) - 1)):
        lower, upper = (round(end, 14 - int(np.ceil(np.log10(radius)))) for end in (at(0) - radius, at(0) + radius))
        return clenshaw_curtis(lower, upper, SCORES, quantiles)

    def normal(s: Array) -> Array:
        return at(0) + (at(1) - at(-1)) / 2 * s

    if follows(normal):
        return weighted_leja(WIDE_SCORES, normal(WIDE_SCORES), None)

    growth = (at(1) - at(0)) / max(at(0) - at(-1), 1e-300)

    def lognormal(s: Array) -> Array:
        scale = (at(1) - at(0)) / np.float64(growth - 1)
        shift = at(0) - scale
        return (shift if abs(shift) > 1e-12 * abs(scale) else 0.0) + scale * growth**s

    if follows(lognormal):  # chaospy clips this tail at 6.4 standard deviations; the formula does not
        return weighted_leja(WIDE_SCORES, lognormal(WIDE_SCORES), lognormal)
    if not (unbounded(1) or unbounded(-1)):
        return weighted_leja(SCORES, quantiles, None)
    spline = CubicSpline(SCORES, quantiles)
    return weighted_leja(SCORES, quantiles, lambda s: np.clip(spline(s), quantiles[0], quantiles[-1]))
