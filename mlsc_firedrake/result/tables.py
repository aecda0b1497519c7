"""A result as tables, and as text for a terminal."""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array, ratio

from .digits import deviation_text, rounded
from .figures import Figures, SampleResult

Table = list[list[str]]  # the first row is the heading
MOST_ROWS = 11


def _small(value: float) -> str:
    return f"{value:.2e}" if abs(value) < 1e80 else "-"


def headline_entries(result: Figures) -> list[tuple[int, str]]:
    """The entry that stands for each goal, and its title. Of an array, it is the one nearest to its tolerance."""
    layout, strain = result._layout, ratio(result._rows("error_estimate"), result._rows("tolerance"))
    labels, found = layout.labels(""), []
    for goal, shape in enumerate(layout.shapes):
        entries = np.flatnonzero(layout.goal_of_entry == goal)
        entry = int(entries[np.argmax(strain[entries])])
        found.append((entry, labels[entry] + f", the least accurate of {len(entries)} entries" * bool(shape)))
    return found


def array_table(result: Figures, entry: int) -> Table:
    """The goal of this entry in full, or evenly thinned; nothing unless it is an array."""
    layout = result._layout
    if not layout.shapes[layout.goal_of_entry[entry]]:
        return []
    entries = np.flatnonzero(layout.goal_of_entry == layout.goal_of_entry[entry])
    shown = entries[np.unique(np.linspace(0, len(entries) - 1, MOST_ROWS).round().astype(int))]
    labels = _in_time(result, entries, layout.labels(""))
    mean, error, variance, doubt = map(result._rows, ("mean", "error_estimate", "variance", "variance_error"))
    rows = [
        [labels[n], rounded(mean[n], error[n]), _small(error[n]), deviation_text(mean[n], variance[n], doubt[n])]
        for n in shown
    ]
    return [["entry", "mean", "error estimate", "standard deviation"], *rows]


def _in_time(result: Figures, entries: Array, labels: list[str]) -> list[str]:
    """The labels, with times for those entries if they make a curve in time."""
    times = result.provenance.get("times")
    if not isinstance(times, list) or result._layout.shapes[result._layout.goal_of_entry[entries[0]]] != (len(times),):
        return labels
    return [*labels[: entries[0]], *(f"t = {time:g}" for time in times)]


def level_table(result: Figures, entry: int) -> Table:
    rows = [["level", "spatial tol.", "stochastic tol.", "points", "max dofs", "contribution", "rule"]]
    for k, level in enumerate(result.levels):
        figures = level.spatial_tolerance, level.stochastic_tolerance, level.contribution
        spatial, stochastic, part = (result._layout.rows(figure)[entry] for figure in figures)
        rows.append(
            [
                str(k),
                _small(spatial),
                _small(stochastic),
                f"{level.points:,}",
                f"{level.dofs:,}",
                rounded(part, result._rows("error_estimate")[entry]),
                level.rule,
            ]
        )
    return rows


def _meaning(result: Figures) -> str:
    constants = result.provenance.get("constants", {})
    return next(
        (f"probability {side} {constants[side]:.6g}" for side in ("above", "below") if side in constants), "mean"
    )


def answer_rows(result: Figures, entry: int) -> Table:
    names = "mean", "error_estimate", "tolerance", "spatial_error", "stochastic_error", "variance", "surrogate_error"
    mean, error, tolerance, spatial, stochastic, variance, surrogate = (result._rows(name)[entry] for name in names)
    is_field = result.provenance.get("field")
    norm = " in L2(H1)" if is_field else " in L2" if result.control == "l2" else ""
    rows = [
        ["H1 norm of the mean" if is_field else _meaning(result), rounded(mean, error)],
        [f"error estimate{norm}", f"{error:.2e} (space {spatial:.1e}, parameters {stochastic:.1e})"],
    ]
    spread_error = result._rows("variance_error")[entry]
    if result.control == "variance":
        rows += [["variance", rounded(variance, spread_error)], ["its error estimate", f"{spread_error:.2e}"]]
    rows.append(["tolerance", f"{tolerance:.3g}"])
    if confidence := result.provenance.get("constants", {}).get("confidence"):
        rows.append(["confidence", f"{confidence:.1%}"])
    if "unchecked" in (constants := result.provenance.get("constants", {})):
        shares = (f"{100 * constants[name]:.2g}%" for name in ("unchecked_tail", "unchecked"))
        rows.append(["a loss could hide on", "{} of the space in a tail, or {} elsewhere".format(*shares)])
    if math.isfinite(variance):
        title = "largest standard deviation" if is_field else "standard deviation"
        rows.append([title, deviation_text(mean, variance, spread_error)])
    if math.isfinite(surrogate) and result.control == "mean":
        rows.append(["surrogate's L2 error", f"{surrogate:.1e}"])
    return rows


def verdict(result: Figures) -> str:
    state = "converged" if result.converged else f"NOT converged: {result.stop_reason}"
    return f"{state} ({result.solves:,} solves, {result.seconds:.1f} s)"


def aligned(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table]


def as_text(result: Figures) -> str:
    lines = []
    for entry, title in headline_entries(result):
        if table := array_table(result, entry):
            lines += [*aligned(table), ""]
        lines += [f"goal {title}"] * bool(title) + aligned(level_table(result, entry)) + [""]
        rows = answer_rows(result, entry)
        width = max(len(label) for label, _ in rows)
        lines += [f"{label.ljust(width)}  {text}" for label, text in rows] + [""]
    return "\n".join([*lines, verdict(result)])


def sample_as_text(sample: SampleResult) -> str:
    layout = Layout.of(sample.value)
    names = layout.labels()[:MOST_ROWS]
    table = [["step", "dofs", *(heading for name in names for heading in (name, "error estimate"))]]
    for number, step in enumerate(sample.history):
        pairs = zip(layout.rows(step.value)[:MOST_ROWS], layout.rows(step.error_estimate), strict=False)
        table.append([str(number), f"{step.dofs:,}", *(text for v, e in pairs for text in (f"{v:.12g}", _small(e)))])
    return "\n".join([*aligned(table), "", "converged" if sample.converged else f"NOT converged: {sample.stop_reason}"])
