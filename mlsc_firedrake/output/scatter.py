"""Random inputs with the surrogate's outcomes there, which show how a goal depends on each parameter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.result.answer import drivers
from mlsc_firedrake.result.entries import Entry

POINTS = 4000
BINS = 16  # of equal probability, in which a conditional mean is taken
MAX_LEADING = 3
MIN_LEADING_SHARE = 0.04  # of the variance, well above the noise of BINS / POINTS


class Scatter(NamedTuple):
    """Points of the input space, with one entry's value at each.

    Attributes:
        y: A row for each parameter, and a column for each point.
        values: The outcome at each point.
        leading: The parameters that explain most of the variance, in that order. There is one at least, if it varies.
    """

    y: Array
    values: Array
    leading: list[int]


def scatter_of(entry: Entry) -> Scatter | None:
    """Draw seeded points. Return None without a surrogate, or if loading has lost its map to dependent parameters."""
    expansion = entry.result._expansion
    if expansion is None or (expansion.coordinates_of and not expansion.parameters):
        return None
    count = entry.result._affordable_draws(POINTS)
    y = expansion.draw(count, np.random.default_rng(0))
    values = expansion(y)[entry.index]
    if expansion.parameters:
        y = expansion.parameters(y)
    if not drivers(entry):
        return Scatter(y, values, [])
    shares = _correlation_ratios(y, values)
    first, *others = np.argsort(-shares, kind="stable")[:MAX_LEADING]
    notable = [n for n in others if shares[n] > MIN_LEADING_SHARE]
    return Scatter(y, values, [first, *notable])


def _correlation_ratios(y: Array, values: Array) -> Array:
    """Estimate Var E[value | y_n] / Var value for each row of ``y`` (Pearson, 1905)."""
    centred = values - values.mean()
    count = len(values) // BINS * BINS
    order = np.argsort(y, kind="stable")[:, :count]
    bins = centred[order].reshape(len(y), BINS, -1)
    explained = np.mean(bins.mean(axis=2) ** 2, axis=1)
    return ratio(explained, centred.var())
