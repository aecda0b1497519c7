"""The check that a distribution's quantiles give the moments of an integral which was taken without them."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import TINY

from .univariate import EPSILON, Function, Measure, Univariate

CHECK_TOLERANCE = 1e-5  # on the total probability, and on each moment relative to its size
OUTER_MASS = 1e-11  # the probability of the outermost values on either side
BULK_SHARES = (0.025, 0.5, 0.975)  # the probabilities below the quantiles that give a centre and a width
NUDGE = 1 + 64 * EPSILON  # the factor by which round-off may have changed a value
TAIL_ALLOWANCE = 100.0  # how much more than those values a heavy tail may add to a moment


class Mismatch(ValueError):
    """The quantiles are not those of the distribution that they should stand for."""


def check(distribution: Univariate, integral: Measure) -> None:
    """Raise ``Mismatch`` unless the integral holds all the probability, and the quantiles give its moments.

    Each moment E[g(y)] is taken twice: by the integral, and as E[g(Q(Z))] with a standard normal Z.
    Every allowance comes from the integral, so quantiles that are far out cannot excuse themselves. A heavy tail leaves
    the mean and the variance undecided, so a bounded moment is compared too.
    """
    total = integral.masses.sum()
    if not abs(total - 1) <= CHECK_TOLERANCE:
        raise Mismatch(f"its probabilities add up to {total:.6g}, not to 1; normalise it, and give it tight bounds")
    reference = Measure(integral.values, integral.masses / total)
    mean = reference.mean_of(np.asarray)
    below = np.cumsum(reference.masses)
    places = [np.argmax(below >= share) for share in BULK_SHARES]
    low, median, high = reference.values[places]
    width = high - low or 1.0
    moments: dict[str, Function] = {
        "mean": lambda y: y,
        "variance": lambda y: (y - mean) ** 2,
        "mean of arctan((y - median) / width)": lambda y: np.arctan2(y - median, width),
    }
    measure = distribution.measure()
    for name, moment in moments.items():
        expected = reference.mean_of(moment)
        actual = measure.mean_of(moment)
        allowance = _allowance(reference, moment, mean)
        miss = abs(actual - expected)
        if not miss <= allowance:
            raise Mismatch(
                f"its {name} is {expected:.6g} by integration, but {actual:.6g} by its quantiles; check that its "
                "density is nowhere negative, and is the slope of its distribution function"
            )


def _allowance(reference: Measure, moment: Function, mean: float) -> float:
    """Return how far E[g(y)] may be missed, where g is the ``moment``.

    That is a share of E|g(y) - g(mean)|, plus what lies beyond the outermost quantiles, plus round-off.
    """
    masses = np.abs(reference.masses)
    terms = moment(reference.values)
    central = moment(np.array(mean))
    sizes = masses * np.abs(terms - central)
    below = np.cumsum(masses)
    above = np.cumsum(masses[::-1])[::-1]
    is_outer = np.minimum(below, above) < OUTER_MASS
    nudged = moment(reference.values * NUDGE)
    round_off = masses @ np.abs(nudged - terms)
    beyond = TAIL_ALLOWANCE * sizes[is_outer].sum()
    tolerance = CHECK_TOLERANCE * sizes.sum()
    return tolerance + beyond + round_off + TINY
