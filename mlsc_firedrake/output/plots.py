"""Plots of a result. Each draws on a matplotlib axis, and returns it.

Example:
    >>> import mlsc_firedrake as mlsc
    >>> from matplotlib.figure import Figure
    >>> from scipy import stats
    >>> result = mlsc.collocate(lambda y: {"sum": y.sum(), "each": y}, [stats.norm()] * 2, tolerance=1e-3)
    >>> left, right = Figure().subplots(1, 2)
    >>> mlsc.output.plot_density(result, left, goal="each[1]").get_xlabel()
    'each[1]'
    >>> mlsc.output.plot_sobol(result, right, goal="sum").get_title()
    'Sobol indices'
"""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes

from mlsc_firedrake.core.numerics import ratio
from mlsc_firedrake.errors import InputError, unknown_name
from mlsc_firedrake.result import Result
from mlsc_firedrake.result.entries import Entry, evenly_spread, goals_of

from .scatter import Scatter

BLUE = "#1f6fb2"
ORANGE = "#e08a1e"
GREY = "#555555"
NEGLIGIBLE_DISTANCE = 1e-2  # as a share of the tolerance: a smaller one would only stretch the axis
MIN_RELATIVE_WIDTH = 1e-11  # of a histogram: a narrower one would show round-off
# More than these would crowd a small plot.
MAX_BARS = 16
MAX_CURVES = 6
MAX_MARKERS = 32
MAX_DOTS = 600
TREND_BINS = 20  # through whose means the trend of the dots is drawn


def chosen_entry(result: Result, label: str | None) -> Entry:
    """Return the entry with this label, as in "sensors[3]", or the least accurate one of the goal with this name."""
    goals = goals_of(result._numbers())
    labels = result._layout.labels("")
    if label in labels:
        index = labels.index(label)
        goal = goals[result._layout.goal_of_entry[index]]
        return Entry(goal, index - goal.indices[0])
    for goal in goals:
        if label in (None, goal.label):
            return goal.least_accurate_entry()
    raise unknown_name("goal", label, result.goals or [])


def axis_text(name: str, length: int = 28) -> str:
    """Shorten a name to fit beside an axis, and keep matplotlib from reading it as mathematics."""
    if len(name) > length:
        name = name[: length - 1] + "…"
    return name.replace("$", r"\$")


def plot_budget(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """Draw the two parts of the error estimate against the tolerance.

    Args:
        result: The result of any run.
        ax: The axis to draw on.
        goal: The name of a goal, or an entry such as "sensors[3]". The default is the first goal. Of an array, the
            least accurate entry is drawn.
    """
    entry = chosen_entry(result._numbers()._answer, goal)
    total = entry.spatial_error + entry.stochastic_error
    errors = np.array([entry.spatial_error, entry.stochastic_error, total])
    if result.control == "variance":  # its error splits roughly as that of the mean does
        errors = entry.variance_error * ratio(errors, total)
    shares = np.nan_to_num(errors / entry.tolerance, posinf=0)
    bars = ax.barh(["discretisation", "random inputs", "total"], shares, color=[BLUE, ORANGE, GREY])
    labels = [f"{error:.1e}" for error in errors]
    ax.bar_label(bars, labels, padding=6, backgroundcolor="white", zorder=3)
    ax.axvline(1, color="black", linestyle="--", linewidth=1)
    ax.set_xlim(0, 1.25 * max(1, *shares))
    ax.set(xlabel="error estimate / tolerance", ylabel="source", title="Error budget")
    ax.invert_yaxis()
    return ax


def plot_convergence(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """Draw the error estimate, and the distance from the final answer, as points were added.

    Args:
        result: The result of any run.
        ax: The axis to draw on.
        goal: Which goal or entry, as for ``plot_budget``.
    """
    entry = chosen_entry(result._numbers()._answer, goal)
    points = [step["points"] for step in result.history]
    means = np.array([entry.of(step["mean"]) for step in result.history])
    errors = np.array([entry.of(step["error_estimate"]) for step in result.history])
    ax.plot(points, np.where(errors > 0, errors, np.nan), "o-", color=BLUE, label="error estimate")
    if len(points) > 1 and not result._is_field:
        distances = abs(means - means[-1])
        negligible = NEGLIGIBLE_DISTANCE * min(entry.tolerance, errors[-1])
        distances[distances <= negligible] = np.nan
        ax.plot(points, distances, "s", color=ORANGE, label="distance from the final answer")
    if result.control != "variance":
        ax.axhline(entry.tolerance, color="black", linestyle="--", linewidth=1, label="tolerance")
    ax.set(yscale="log", xlabel="points on all levels", ylabel="error", title="Convergence")
    if points and points[-1] > 30 * points[0]:
        ax.set_xscale("log")
    else:
        ax.locator_params("x", integer=True)
    ax.legend(fontsize="small")
    return ax


def plot_density(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """Draw a histogram of the goal, with its mean and its central 90%.

    Args:
        result: A result with a surrogate, or that of a sampling run.
        ax: The axis to draw on.
        goal: Which goal or entry, as for ``plot_budget``.
    """
    entry = chosen_entry(result, goal)
    draws = result._draws[entry.index]
    left, low, high, right = np.quantile(draws, [0.0005, 0.05, 0.95, 0.9995])
    if right - left > MIN_RELATIVE_WIDTH * abs(entry.mean):
        bins = min(60, math.isqrt(len(draws)))
        counts, edges = np.histogram(draws, bins, (left, right))
        density = counts / len(draws) / np.diff(edges)
        ax.stairs(density, edges, fill=True, color=BLUE, alpha=0.8)
        ax.axvspan(low, high, color=GREY, alpha=0.12, zorder=0, label="5% to 95%")
    ax.axvline(entry.mean, color=ORANGE, label="mean")
    ax.set(xlabel=axis_text(entry.name, 40), ylabel="probability density", title="Distribution")
    ax.locator_params("x", nbins=5)
    ax.legend(fontsize="small")
    return ax


def plot_curve(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """Draw the mean of an array by entry or in time, in a band that holds 90% of the outcomes.

    Args:
        result: A result whose goal is a list or an array. Without outcomes, the band is two standard deviations.
        ax: The axis to draw on.
        goal: The name of the goal. The default is the first.
    """
    array = chosen_entry(result, goal).goal
    mean = array.of(result.mean)
    quantiles = None if result._quantiles is None else array.of(result.value).reshape(len(mean), -1)
    if result._has_draws:
        band_label = "5% to 95%"
        low, high = np.quantile(result._draws[array.indices], [0.05, 0.95], axis=1)
    else:
        band_label = "two deviations"
        width = 2 * np.sqrt(array.of(result.variance))
        low = mean - width
        high = mean + width
    abscissae = array.times or range(len(mean))
    x = np.sort(abscissae)
    positions = np.arange(len(mean)).reshape(len(x), -1)
    curves = positions[np.argsort(abscissae, kind="stable")].T  # in time, each entry of a list makes a curve
    style = "o-" if len(x) <= MAX_MARKERS else "-"
    for count, number in enumerate(evenly_spread(len(curves), MAX_CURVES)):
        curve = curves[number]
        colour = f"C{count}" if count else BLUE
        label = f"mean of entry {number}" if len(curves) > 1 else "mean"
        ax.fill_between(x, low[curve], high[curve], color=colour, alpha=0.25, linewidth=0, label=band_label)
        ax.plot(x, mean[curve], style, color=colour, markersize=3, label=label)
        band_label = ""  # the legend explains the first band only
        if quantiles is not None:
            lines = ax.plot(x, quantiles[curve], "_--", color=ORANGE, linewidth=1)
            lines[0].set_label("" if count else result.control)
    ax.set_xlabel("t" if array.times else "entry")
    ax.set(ylabel=axis_text(array.label or "goal"), title="Mean and spread")
    ax.locator_params("x", nbins=6, integer=not array.times)
    ax.legend(fontsize="small")
    return ax


def plot_against(entry: Entry, scatter: Scatter, parameter: int, ax: Axes) -> Axes:
    """Draw random outcomes over one parameter, and their mean given that parameter."""
    y = scatter.y[parameter]
    values = scatter.values
    ax.plot(y[:MAX_DOTS], values[:MAX_DOTS], ".", color=BLUE, alpha=0.35, markersize=4, label="outcomes")
    bins = np.array_split(np.argsort(y, kind="stable"), TREND_BINS)
    centres = [y[points].mean() for points in bins]
    means = [values[points].mean() for points in bins]
    ax.plot(centres, means, color=ORANGE, linewidth=2, label="their mean")
    name = entry.result.parameter_names[parameter]
    ax.set(xlabel=axis_text(name, 40), ylabel=axis_text(entry.name), title=f"Against {axis_text(name)}")
    ax.locator_params("x", nbins=5)
    rises = means[-1] > means[0]
    ax.legend(fontsize="small", loc="upper left" if rises else "upper right")
    return ax


def plot_sobol(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """Draw the first-order and the total Sobol indices, of the most influential parameters if there are many.

    Args:
        result: A result with a surrogate, in independent parameters.
        ax: The axis to draw on.
        goal: Which goal or entry, as for ``plot_budget``.
    """
    first, total = result._sobol_indices()
    if total is None:
        raise InputError("this result has no Sobol indices: it has no surrogate, or its parameters are dependent")
    entry = chosen_entry(result, goal)
    first = entry.of(first)
    total = entry.of(total)
    shown = np.argsort(-total, kind="stable")[:MAX_BARS]
    rows = np.arange(len(shown))
    ax.barh(rows - 0.2, total[shown], height=0.4, color=BLUE, label="total")
    ax.barh(rows + 0.2, first[shown], height=0.4, color=ORANGE, label="first order")
    names = [axis_text(result.parameter_names[n]) for n in shown]
    ax.set_yticks(rows, names, fontsize="small")
    title = "Sobol indices"
    if len(total) > MAX_BARS:
        title += f": largest {MAX_BARS} of {len(total)}"
    ax.set_xlim(0, 1.05 * total.max() or 1)
    ax.set(xlabel="share of the variance", ylabel="parameter", title=title)
    ax.invert_yaxis()
    ax.legend(fontsize="small", loc="lower right")
    return ax


def plot_parameter_levels(result: Result, ax: Axes) -> Axes:
    """Draw how deep the sparse grid went along each parameter. Level 0 has one node, and level 1 has three.

    Args:
        result: The result of a run on sparse grids.
        ax: The axis to draw on.
    """
    count = len(result.parameter_levels)
    width = 0.8 if count <= 40 else 1
    ax.bar(range(count), result.parameter_levels, width, color=BLUE)
    ticks = range(0, count, math.ceil(count / MAX_BARS))
    names = [axis_text(result.parameter_names[n], 20) for n in ticks]
    ax.set_xticks(ticks, names, fontsize="small")
    if sum(map(len, names)) > 36:  # they would overlap
        ax.set_xticks(ticks, names, rotation=45, ha="right")
    ax.locator_params("y", integer=True)
    ax.set(xlabel="parameter", ylabel="deepest level of nodes", title="Sparse grid")
    return ax
