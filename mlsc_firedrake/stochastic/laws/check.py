"""The check that a law has the moments of an integral which was taken without it."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.numerics import TINY

from .law import EPSILON, Function, Law, Measure

TOLERANCE = 1e-5  # on the total probability, and on each moment relative to its size
OUTER = 1e-11  # the probability of the outermost values on either side
BEYOND = 100.0  # how much more than those values a heavy tail may add to a moment


class Mismatch(ValueError):
    """A law is not the distribution that it should stand for."""


def check(law: Law, integral: Measure) -> None:
    """Raise ``Mismatch`` unless the integral holds all the probability, and the law has its moments.

    Every allowance comes from the integral, so a law that is far out cannot excuse itself. A heavy tail leaves the mean
    and the variance undecided, so a bounded moment is compared too.
    """
    total = integral.masses.sum()
    if not abs(total - 1) <= TOLERANCE:
        raise Mismatch(f"its probabilities add up to {total:.6g}, not to 1; normalise it, and give it tight bounds")
    reference = Measure(integral.values, integral.masses / total)
    mean = reference.masses @ reference.values
    low, median, high = reference.values[_places_of_quartiles(reference)]
    width = high - low or 1.0
    moments: dict[str, Function] = {
        "mean": lambda y: y,
        "variance": lambda y: (y - mean) ** 2,
        "mean of arctan((y - median) / interquartile range)": lambda y: np.arctan2(y - median, width),
    }
    measure = law.measure()
    for name, moment in moments.items():
        expected = reference.masses @ moment(reference.values)
        actual = measure.masses @ moment(measure.values)
        if not abs(actual - expected) <= _allowance(reference, moment, mean):
            raise Mismatch(
                f"its {name} is {expected:.6g} by integration, but {actual:.6g} by its quantiles; "
                "check that its density and its distribution function agree"
            )


def _places_of_quartiles(reference: Measure) -> list[int]:
    below = np.cumsum(reference.masses)
    return [int(np.argmax(below >= share)) for share in (0.25, 0.5, 0.75)]


def _allowance(reference: Measure, moment: Function, mean: float) -> float:
    """Add up the tolerance, what lies beyond the reach of a law, and round-off."""
    masses = np.abs(reference.masses)
    terms = moment(reference.values)
    sizes = masses * np.abs(terms - moment(np.array(mean)))
    above = np.cumsum(masses[::-1])[::-1]
    is_outer = np.minimum(np.cumsum(masses), above) < OUTER
    nudged = moment(reference.values * (1 + 64 * EPSILON))
    round_off = masses @ np.abs(nudged - terms) + TINY
    beyond = BEYOND * sizes[is_outer].sum()
    return TOLERANCE * sizes.sum() + beyond + round_off
