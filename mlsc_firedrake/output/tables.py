"""A result as tables, for a terminal and as HTML."""

from __future__ import annotations

import html
import math

from ..result import Result, SampleResult, per_goal

Table = list[list[str]]  # the first row is the heading


def rounded(value: float, error: float) -> str:
    """The digits that the error leaves meaningful, and two more."""
    if not (math.isfinite(value) and math.isfinite(error) and value and error):
        return f"{value:.10g}"
    return f"{value:.{min(16, max(2, math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3))}g}"


def _small(value: float) -> str:
    return f"{value:.2e}" if abs(value) < 1e80 else "-"


def level_table(result: Result, goal: int) -> Table:
    rows = [["level", "spatial tol.", "stochastic tol.", "points", "max dofs", "contribution"]]
    for k, level in enumerate(result.levels):
        spatial, stochastic = (per_goal(t)[goal] for t in (level.spatial_tolerance, level.stochastic_tolerance))
        contribution = f"{per_goal(level.contribution)[goal]:.8g}"
        rows.append([str(k), _small(spatial), _small(stochastic), f"{level.points:,}", f"{level.dofs:,}", contribution])
    return rows


def answer_rows(result: Result, goal: int) -> Table:
    mean, error, tolerance, spatial, stochastic, variance, surrogate = (
        per_goal(getattr(result, name))[goal]
        for name in (
            "mean",
            "error_estimate",
            "tolerance",
            "spatial_error",
            "stochastic_error",
            "variance",
            "surrogate_error",
        )
    )
    is_field = result.provenance.get("field")
    norm = " in L2(H1)" if is_field else " in L2" if result.control == "l2" else ""
    rows = [
        ["H1 norm of the mean" if is_field else "mean", rounded(mean, error)],
        [f"error estimate{norm}", f"{error:.2e} (space {spatial:.1e}, parameters {stochastic:.1e})"],
        ["tolerance", f"{tolerance:.3g}"],
    ]
    if math.isfinite(variance):
        rows.append([("largest " if is_field else "") + "standard deviation", f"{math.sqrt(variance):.4g}"])
    if math.isfinite(surrogate) and result.control == "mean":
        rows.append(["surrogate's L2 error", f"{surrogate:.1e}"])
    return rows


def verdict(result: Result) -> str:
    state = "converged" if result.converged else f"NOT converged: {result.stop_reason}"
    return f"{state} ({result.solves:,} solves, {result.seconds:.1f} s)"


def aligned(table: Table) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table]


def as_text(result: Result) -> str:
    lines = []
    for goal, name in enumerate(result.goals or [None]):
        lines += [f"goal {name}"] * (name is not None) + aligned(level_table(result, goal)) + [""]
        rows = answer_rows(result, goal)
        width = max(len(label) for label, _ in rows)
        lines += [f"{label.ljust(width)}  {text}" for label, text in rows] + [""]
    return "\n".join([*lines, verdict(result)])


def sample_as_text(sample: SampleResult) -> str:
    names = list(sample.value) if isinstance(sample.value, dict) else ["value"]
    table = [["step", "dofs", *(heading for name in names for heading in (name, "error estimate"))]]
    for number, step in enumerate(sample.history):
        pairs = zip(per_goal(step.value), per_goal(step.error_estimate), strict=True)
        table.append([str(number), f"{step.dofs:,}", *(text for v, e in pairs for text in (f"{v:.12g}", _small(e)))])
    return "\n".join([*aligned(table), "", "converged" if sample.converged else f"NOT converged: {sample.stop_reason}"])


def html_table(table: Table, heading: bool = True) -> str:
    """The heading is the first row, or else the first column."""

    def cell(text: str, is_heading: bool) -> str:
        tag = "th" if is_heading else "td"
        return f"<{tag}>{html.escape(text)}</{tag}>"

    rows = (
        "".join(cell(text, (i if heading else j) == 0) for j, text in enumerate(row)) for i, row in enumerate(table)
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def goal_html(result: Result, goal: int) -> str:
    title = f"<h3>Goal: {html.escape(result.goals[goal])}</h3>" if result.goals else ""
    return title + html_table(answer_rows(result, goal), heading=False) + html_table(level_table(result, goal))


def as_html(result: Result) -> str:
    goals = "".join(goal_html(result, goal) for goal in range(len(result.goals or [None])))
    return f"<div>{goals}<p>{html.escape(verdict(result))}</p></div>"
