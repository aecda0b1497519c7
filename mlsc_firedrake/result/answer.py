"""What was learnt, in sentences that hold only the digits that are known; and which inputs drive it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.distributions.joint import independent_inputs

from .digits import deviation_error, deviation_text, known, with_error

if TYPE_CHECKING:
    from .result import Result

FEW = 4  # entries of a goal, of which each gets a sentence
QUANTILE_NOISE = 2.1  # the standard error of a normal law's 5% quantile from one draw, in deviations


class Driver(NamedTuple):
    name: str
    alone: float  # its first-order index
    total: float


def times_of(result: Result, goal: int) -> list[float]:
    """Those along the first axis of this goal; none if it is no curve in time."""
    times, shape = result.provenance.get("times"), result._layout.shapes[goal]
    return times if isinstance(times, list) and shape[:1] == (len(times),) else []


def name_of(result: Result, entry: int) -> str:
    layout = result._layout
    goal = int(layout.goal_of_entry[entry])
    if not (times := times_of(result, goal)):
        return layout.labels("the goal")[entry]
    when, *place = map(int, np.unravel_index(entry - np.searchsorted(layout.goal_of_entry, goal), layout.shapes[goal]))
    return f"{layout.names[goal] if layout.names else 'the goal'}{place or ''} at t = {times[when]:g}"


def told_entries(result: Result, goal: int) -> list[int]:
    """All of a short goal, and of a long one the entry that varies most."""
    entries = np.flatnonzero(result._layout.goal_of_entry == goal)
    if len(entries) <= FEW and not times_of(result, goal):
        return entries.tolist()
    return [int(entries[np.argmax(np.nan_to_num(result._rows("variance")[entries]))])]


def sentences(result: Result, goal: int) -> list[str]:
    entries = told_entries(result, goal)
    is_choice = len(entries) < math.prod(result._layout.shapes[goal])
    return [_sentence(result, n, name_of(result, n) + ", where it varies most," * is_choice) for n in entries]


def _sentence(result: Result, entry: int, name: str) -> str:
    mean, error = (result._rows(figure)[entry] for figure in ("mean", "error_estimate"))
    constants = result.provenance.get("constants", {})
    if not result.levels:
        return "The run stopped before it had an answer."
    if result.provenance.get("field"):
        return f"The mean of the solution has the H1 norm {with_error(mean, error)}."
    if side := next((side for side in ("above", "below") if side in constants), None):
        odds = f", or about 1 in {float(f'{1 / mean:.2g}'):,.0f}" if error < mean < 0.2 else ""
        return f"The probability that {name} lies {side} {constants[side]:.6g} is {with_error(mean, error)}{odds}."
    return f"The mean of {name} is {with_error(mean, error)}{_spread(result, entry)}."


def _spread(result: Result, entry: int) -> str:
    variance, doubt, surrogate = (result._rows(n)[entry] for n in ("variance", "variance_error", "surrogate_error"))
    if not math.isfinite(variance):
        return ""
    deviation = math.sqrt(variance)
    error = deviation_error(variance, doubt)
    figure = deviation_text(result._rows("mean")[entry], variance, doubt)
    if figure == "0":
        return ", and it does not vary"
    if error > deviation:
        return f"; its standard deviation is {figure}, and was not resolved"
    if math.isnan(error):
        return f"; its standard deviation is {figure}"
    error = max(error, deviation / 100)
    text = f", with a standard deviation of {known(deviation, error)}"
    if not result._has_draws:
        return text
    blur = max(error, QUANTILE_NOISE * deviation / math.sqrt(result._draws.shape[1]))
    blur = max(blur, np.nan_to_num(surrogate)) if result._values is None else blur
    low, high = (known(end, blur) for end in np.quantile(result._draws[entry], [0.05, 0.95]))
    return f"{text}; 90% of the outcomes lie between {low} and {high}"


def drivers(result: Result, entry: int) -> list[Driver]:
    """The weightiest first. For a probability these are the importance factors at its likeliest failure."""
    if failure := result.provenance.get("failure"):
        found = [Driver(name, share, share) for name, share in failure["shares"].items()]
    elif expansion := result._expansion:
        inputs = independent_inputs(result.parameter_names, expansion.sources, result.provenance.get("groups", {}))
        first, total = expansion.sobol(result._rows("variance"), list(inputs.values()))
        found = list(map(Driver, inputs, first[entry].tolist(), total[entry].tolist()))
    else:
        return []
    return sorted((driver for driver in found if driver.total > 0), key=lambda driver: -driver.total)


def correlation_ratios(y: Array, values: Array, bins: int = 16) -> Array:
    """For each row of ``y``, the share of the values' variance that it foretells alone (Pearson, 1905)."""
    count, centred = len(values) // bins * bins, values - values.mean()
    means = centred[np.argsort(y, axis=1, kind="stable")[:, :count]].reshape(len(y), bins, -1).mean(axis=2)
    return ratio(np.mean(means**2, axis=1), centred.var())
