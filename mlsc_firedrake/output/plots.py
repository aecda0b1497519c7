"""Plots of a result. Each takes a matplotlib axis and returns it; ``goal`` names one of several goals."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mlsc_firedrake.errors import InputError, unknown_name
from mlsc_firedrake.numerics import ratio
from mlsc_firedrake.result import Result
from mlsc_firedrake.result.tables import headline_entries

ROUND_OFF = 1e-12  # of the mean: a smaller change would only stretch the axis
BLUE, ORANGE, GREY = "#1f6fb2", "#e08a1e", "#555555"
MOST_BARS = 16


def _goal(result: Result, goal: str | None) -> int:
    """The entry that stands for the goal, or the one that ``goal`` labels, as in "sensors[3]"."""
    if goal in (labels := result._layout.labels("")):
        return labels.index(goal)
    if goal is not None and goal not in (result.goals or []):
        raise unknown_name("goal", goal, result.goals or [])
    return headline_entries(result)[0 if goal is None or result.goals is None else result.goals.index(goal)][0]


def _literal(name: str, most: int = 28) -> str:
    """A name that fits beside an axis, and that matplotlib will not read as mathematics."""
    return (name if len(name) <= most else name[: most - 1] + "…").replace("$", r"\$")


def plot_budget(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """The two parts of the error estimate, against the tolerance."""
    g = _goal(result, goal)
    spatial, stochastic, tolerance = (
        result._layout.rows(f)[g] for f in (result.spatial_error, result.stochastic_error, result.tolerance)
    )
    if result.control == "variance":  # its error splits roughly as that of the mean does
        spatial, stochastic = result._rows("variance_error")[g] * ratio(
            np.array([spatial, stochastic]), spatial + stochastic
        )
    shares = np.nan_to_num(np.array([spatial, stochastic, spatial + stochastic]) / tolerance, posinf=0)
    bars = ax.barh(["space", "parameters", "total"], shares, color=[BLUE, ORANGE, GREY])
    ax.bar_label(
        bars,
        [f"{error:.1e}" for error in (spatial, stochastic, spatial + stochastic)],
        padding=6,
        backgroundcolor="white",
        zorder=3,
    )
    ax.axvline(1, color="black", linestyle="--", linewidth=1)
    ax.set(
        xlim=(0, 1.25 * max(1, shares.max())),
        xlabel="error estimate / tolerance",
        ylabel="source",
        title="Error budget",
    )
    ax.invert_yaxis()
    return ax


def plot_convergence(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """The error estimate, and the distance from the final mean, as points were added."""
    g = _goal(result, goal)
    points = np.array([entry["points"] for entry in result.history])
    means, errors = (
        np.array([result._layout.rows(entry[key])[g] for entry in result.history]) for key in ("mean", "error_estimate")
    )
    ax.plot(points, np.where(errors > 0, errors, np.nan), "o-", color=BLUE, label="error estimate")
    if len(points) > 1 and not result.provenance.get("field"):
        distance = np.abs(means - means[-1])
        distance[distance <= ROUND_OFF * abs(means[-1])] = np.nan
        ax.plot(points, distance, "s", color=ORANGE, label="distance from the final mean")
    if result.control != "variance":
        ax.axhline(result._rows("tolerance")[g], color="black", linestyle="--", linewidth=1, label="tolerance")
    ax.set(yscale="log", xlabel="points on all levels", ylabel="error", title="Convergence")
    if len(points) and points[-1] > 30 * points[0]:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def plot_density(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """A histogram of the goal at random points, with the mean and the central 90%."""
    g = _goal(result, goal)
    draws, mean = result._draws[g], result._layout.rows(result.mean)[g]
    low, left, right, high = np.quantile(draws, [0.0005, 0.05, 0.95, 0.9995])
    if high - low > 1e-11 * abs(mean):
        counts, edges = np.histogram(draws, min(60, int(len(draws) ** 0.5)), (low, high))
        ax.stairs(counts / len(draws) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.8)
        ax.axvspan(left, right, color=GREY, alpha=0.12, zorder=0, label="5% to 95%")
    ax.axvline(mean, color=ORANGE, label="mean")
    ax.set(xlabel=_literal(result._layout.labels("goal")[g]), ylabel="probability density", title="Distribution")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.legend(fontsize="small")
    return ax


def plot_curve(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """A goal that is a list or an array: its mean by entry, in a band that holds 90% of the samples."""
    layout = result._layout
    number = layout.goal_of_entry[_goal(result, goal)]
    entries = np.flatnonzero(layout.goal_of_entry == number)
    mean, places = result._rows("mean")[entries], np.arange(len(entries))
    if result._has_draws:
        low, high = result._quantiles([0.05, 0.95])[entries].T
    else:
        low, high = mean + np.outer([-2, 2], np.sqrt(result._rows("variance")[entries]))
    ax.fill_between(
        places,
        low,
        high,
        color=BLUE,
        alpha=0.25,
        linewidth=0,
        label="5% to 95%" if result._has_draws else "two deviations",
    )
    ax.plot(places, mean, "o-" if len(entries) <= 2 * MOST_BARS else "-", color=BLUE, markersize=4, label="mean")
    ax.set(xlabel="entry", ylabel=_literal(layout.names[number]) if layout.names else "goal", title="Mean and spread")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(fontsize="small")
    return ax


def plot_sobol(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """First-order and total Sobol indices, of the most influential parameters if there are many."""
    if result._sobol(1) is None:
        raise InputError("this result has no Sobol indices: it has no surrogate, or its parameters are dependent")
    first, total = (result._layout.rows(indices)[_goal(result, goal)] for indices in map(result._sobol, (0, 1)))
    shown = np.argsort(-total, kind="stable")[:MOST_BARS]
    rows = np.arange(len(shown))
    ax.barh(rows - 0.2, total[shown], 0.4, color=BLUE, label="total")
    ax.barh(rows + 0.2, first[shown], 0.4, color=ORANGE, label="first order")
    ax.set_yticks(rows, [_literal(result.parameter_names[n]) for n in shown], fontsize="small")
    title = "Sobol indices" + (f": largest {len(shown)} of {len(total)}" if len(shown) < len(total) else "")
    ax.set(xlim=(0, 1.05 * total.max() or 1), xlabel="share of the variance", ylabel="parameter", title=title)
    ax.invert_yaxis()
    ax.legend(fontsize="small", loc="lower right")
    return ax


def plot_parameter_levels(result: Result, ax: Axes) -> Axes:
    """How deep the sparse grid went along each parameter. Level 0 is one node, and level 1 three."""
    count = len(result.parameter_levels)
    ax.bar(range(count), result.parameter_levels, color=BLUE, width=0.8 if count <= 40 else 1)
    ticks = range(0, count, -(-count // MOST_BARS))
    names = [_literal(result.parameter_names[n], 20) for n in ticks]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 36 else {}
    ax.set_xticks(ticks, names, fontsize="small", **slant)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="parameter", ylabel="deepest level of nodes", title="Sparse grid")
    return ax
