"""The goal's cumulative distribution, with its band of error and the quantiles that were asked for."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.result import Result
from mlsc_firedrake.result.entries import Entry
from mlsc_firedrake.sparse_grids.draws import Drawer

from .plots import BLUE, ORANGE, axis_text, chosen_entry

LEAST_TAIL = 1e-3  # that is drawn, unless a quantile lies further out
POINTS = 121
DRAWS = 2**15
TAIL_TICKS = {0.1: ("10%", "90%"), 0.01: ("1%", "99%"), 1e-3: ("0.1%", "99.9%")}
FAR_TICKS = {10.0**-n: (f"$10^{{-{n}}}$", f"$1 - 10^{{-{n}}}$") for n in range(4, 16, 2)}


def plot_distribution(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """Draw the probability that the goal stays under each value, on an axis that makes a normal goal a straight line.

    Args:
        result: A result with a surrogate, that of a sampling run, or one of ``solve_quantile``.
        ax: The axis to draw on.
        goal: Which goal or entry, as for ``plot_budget``.
    """
    entry = chosen_entry(result, goal)
    asked = np.ravel(result.provenance.get("probabilities", []))
    tail = min([LEAST_TAIL, *asked / 3, *(1 - asked) / 3])
    reach = -ndtri(tail)
    if result._has_draws or not len(asked):
        scores = np.linspace(-reach, reach, POINTS)
        low, middle, high = _curve(result, entry, scores)
        ax.fill_betweenx(scores, low, high, color=BLUE, alpha=0.25, linewidth=0, label="band of error")
        ax.plot(middle, scores, color=BLUE, linewidth=1)
    if len(asked):
        values = np.ravel(entry.of(result.value))
        label = f"{100 * asked[0]:.10g}% {result.control}" if len(asked) == 1 else f"{result.control}s"
        errors = np.ravel(entry.error)
        ax.errorbar(values, ndtri(asked), xerr=errors, fmt="o", color=ORANGE, markersize=4, capsize=3, label=label)
    _label_probabilities(ax, tail)
    ax.set(xlabel=axis_text(entry.name, 40), ylabel="probability to stay under", title="Cumulative distribution")
    ax.locator_params("x", nbins=5)
    ax.grid(linewidth=0.3)
    ax.legend(fontsize="small", loc="lower right")
    return ax


def _curve(result: Result, entry: Entry, scores: Array) -> tuple[Array, Array, Array]:
    """Return the quantiles at these normal scores, between their lower and upper bounds.

    A surrogate's band is its error in L2, or that of a quantile which was asked for. That of samples is two standard
    errors of their probabilities, and ends where they are too few.
    """
    probabilities = ndtr(scores)
    if result._values is None:
        draws = Drawer(result._interpolant, probabilities[0]).draw(DRAWS, [0], [entry.index])
        (middle,) = draws.quantiles(probabilities)
        error = np.nan_to_num(entry.surrogate_error if result._quantiles is None else np.max(entry.error), posinf=0)
        return middle - error, middle, middle + error
    values = result._values[entry.index]
    noise = 2 * np.sqrt(probabilities * (1 - probabilities) / len(values))
    is_known = noise < np.minimum(probabilities, 1 - probabilities)
    shifted = probabilities + np.outer([-1, 0, 1], noise)
    low, middle, high = np.where(is_known, np.quantile(values, shifted.clip(0, 1)), np.nan)
    error = np.nan_to_num(np.max(entry.spatial_error), posinf=0)
    return low - error, middle, high + error


def _label_probabilities(ax: Axes, tail: float) -> None:
    ticks = {0.0: "50%"}
    for probability, (lower, upper) in (TAIL_TICKS | FAR_TICKS).items():
        is_crowded = probability == LEAST_TAIL and tail < max(FAR_TICKS)
        if probability >= tail and not is_crowded:
            ticks |= {ndtri(probability): lower, -ndtri(probability): upper}
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize="small")
    ax.set_ylim(1.04 * ndtri(tail), -1.04 * ndtri(tail))
