"""Tells whether a maximum has kinks in y, as it does wherever its peak jumps from one place to another."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Request, goal_values

from .tails import Tails

LINES = 4  # through the centre of the input space, in random directions
STEPS = np.linspace(-1, 1, 11)  # along each
MAX_SCORE = 2.0  # of any parameter at their ends
DEGREES = (4, 7)  # of the polynomials that are fitted to the goal along a line
SLOW_DECAY = 0.15  # of the misfit from one of those to the other. A kink keeps about 0.4, and a smooth goal under 0.02
NEGLIGIBLE = 0.1  # of the tolerance: a smaller misfit does not hold up a sparse grid


def has_kinks(tails: Tails, accuracy: Accuracy, tolerance: Array) -> bool:
    """Solve along a few lines, and tell whether polynomials follow the goal badly on one of them."""
    parameters = tails.task.parameters
    random = np.random.default_rng([14, tails.seed])
    ends = np.clip(1.5 * random.standard_normal((LINES, parameters.dimension)), -MAX_SCORE, MAX_SCORE)
    for line, end in enumerate(ends):
        labels = (f"line {tails.seed} {line} {n}" for n in range(len(STEPS)))
        points = parameters.at_scores(labels, np.outer(STEPS, end), np.inf)
        samples = tails.attempt([Request(point, accuracy, 0) for point in points])
        if any(sample.has_failed for sample in samples):
            continue
        low, high = (_misfit(goal_values(samples), degree) for degree in DEGREES)
        if np.any((low > NEGLIGIBLE * tolerance) & (high > SLOW_DECAY * low)):
            return True
    return False


def _misfit(values: Array, degree: int) -> Array:
    """Return the standard error of a polynomial fit to each column."""
    fitted = chebyshev.chebval(STEPS, chebyshev.chebfit(STEPS, values, degree)).T
    return np.linalg.norm(values - fitted, axis=0) / np.sqrt(len(STEPS) - degree - 1)
