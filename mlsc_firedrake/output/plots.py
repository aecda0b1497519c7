"""Plots of a result. Each takes a matplotlib axis and returns it; ``goal`` names one of several goals."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mlsc_firedrake.core.numerics import ratio
from mlsc_firedrake.errors import InputError, unknown_name
from mlsc_firedrake.result import Result, answer
from mlsc_firedrake.result.tables import headline_entries

NEGLIGIBLE = 1e-2  # of the tolerance: a smaller change would only stretch the axis
BLUE, ORANGE, GREY = "#1f6fb2", "#e08a1e", "#555555"
MOST_BARS, MOST_CURVES = 16, 6
MOST_INPUTS, WEIGHTY = 3, 0.04  # that a goal is drawn against; and the least share of its variance that they foretell
DOTS, BINS = 600, 20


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
        distance[distance <= NEGLIGIBLE * min(result._rows("tolerance")[g], errors[-1])] = np.nan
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
    ax.set(xlabel=_literal(answer.name_of(result, g), 40), ylabel="probability density", title="Distribution")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.legend(fontsize="small")
    return ax


def plot_curve(result: Result, ax: Axes, *, goal: str | None = None) -> Axes:
    """A goal that is a list or an array: its mean by entry or in time, in a band that holds 90% of the samples."""
    layout = result._layout
    number = layout.goal_of_entry[_goal(result, goal)]
    entries, times = np.flatnonzero(layout.goal_of_entry == number), answer.times_of(result, number)
    mean = result._rows("mean")
    if result._has_draws:
        low, high = result._quantiles([0.05, 0.95]).T
    else:
        low, high = mean + np.outer([-2, 2], np.sqrt(result._rows("variance")))
    places = np.array(times or range(len(entries)))
    curves = entries.reshape(len(places), -1)[np.argsort(places, kind="stable")].T
    shown = np.unique(np.linspace(0, len(curves) - 1, MOST_CURVES).round().astype(int))
    for n, (place, own) in enumerate(zip(shown, curves[shown], strict=True)):
        colour, band = f"C{n}" if n else BLUE, "5% to 95%" if result._has_draws else "two deviations"
        ax.fill_between(np.sort(places), low[own], high[own], color=colour, alpha=0.25, lw=0, label=band * (not n))
        style, label = (
            "o-" if len(own) <= 2 * MOST_BARS else "-",
            f"mean of entry {place}" if curves[1:].size else "mean",
        )
        ax.plot(np.sort(places), mean[own], style, color=colour, markersize=3, label=label)
    name = _literal(layout.names[number]) if layout.names else "goal"
    ax.set(xlabel="t" if times else "entry", ylabel=name, title="Mean and spread")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=not times))
    ax.legend(fontsize="small")
    return ax


def weightiest(result: Result, entry: int) -> list[int]:
    """The parameters that foretell most of this entry; at least one, if it varies and has a surrogate."""
    if result._scatter is None or not answer.drivers(result, entry):
        return []
    shares = answer.correlation_ratios(result._scatter[0], result._scatter[1][entry])
    first, *others = np.argsort(-shares, kind="stable")[:MOST_INPUTS].tolist()
    return [first, *(n for n in others if shares[n] > WEIGHTY)]


def plot_against(result: Result, entry: int, parameter: int, ax: Axes) -> Axes:
    """Random outcomes over one parameter, and their mean given that."""
    assert result._scatter is not None
    y, values, name = result._scatter[0][parameter], result._scatter[1][entry], result.parameter_names[parameter]
    ax.plot(y[:DOTS], values[:DOTS], ".", color=BLUE, alpha=0.35, markersize=4, label="outcomes")
    bins = np.array_split(np.argsort(y, kind="stable"), BINS)
    ax.plot(*([own[part].mean() for part in bins] for own in (y, values)), color=ORANGE, lw=2, label="their mean")
    ax.set(xlabel=_literal(name, 40), ylabel=_literal(answer.name_of(result, entry)), title=f"Against {_literal(name)}")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.legend(fontsize="small", loc="upper left" if np.cov(y, values)[0, 1] > 0 else "upper right")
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
