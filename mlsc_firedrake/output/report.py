"""One HTML file: the answer, what drives it, pictures, and folded away how the run went. It needs no network."""

from __future__ import annotations

import html
import json
from functools import partial
from os import PathLike
from pathlib import Path

from mlsc_firedrake.core.disk import replace_file
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result, answer, markup
from mlsc_firedrake.result.tables import array_table, headline_entries
from mlsc_firedrake.settings import Settings, preset

from . import plots
from .figure import chart

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1, h2, h3, p, figcaption { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 0.5rem 0 1rem }
th, td { padding: 0.15rem 0.6rem; border-bottom: 1px solid #ddd; text-align: right }
td { white-space: nowrap } th:first-child { text-align: left }
.drivers th { max-width: 14em; overflow-wrap: break-word }
@media (max-width: 30rem) { th, td { padding: 0.15rem 0.3rem } .drivers th { max-width: 8.5em } }
.answer { font-size: 130%; margin: 0.6rem 0 }
.verdict { padding: 0.5rem 0.8rem; border-left: 5px solid #2a8a43; background: #eef7f0 }
.verdict.short { border-color: #b3372b; background: #fbeeec }
.note { padding: 0.5rem 0.8rem; border-left: 5px solid #e08a1e; background: #fdf5e9 }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 20rem), 1fr)); gap: 0.8rem }
.plots.wide { grid-template-columns: repeat(auto-fill, minmax(min(100%, 28rem), 1fr)) }
figure { margin: 0 } img { width: 100% } figcaption { font-size: 90%; color: #444 }
details { margin: 1rem 0 } summary { cursor: pointer; font-weight: 600 }
pre { white-space: pre-wrap; overflow-wrap: anywhere }
"""


def write_report(
    result: Result, path: str | PathLike[str], *, problem: Problem | None = None, method: str | Settings = "auto"
) -> None:
    """Write the report. Given the ``problem``, it also shows solutions, on the run's own meshes if it just ended."""
    numbers = result._numbers()
    title = html.escape(str(numbers.provenance["problem"]))
    body = [f"<h1>{title}</h1>", markup.answers(numbers), markup.notes(numbers)]
    body += [_findings(numbers, goal) for goal in range(len(numbers._layout.shapes)) if numbers.levels]
    if result is not numbers or (problem is not None and numbers.levels):
        from . import gallery  # it needs Firedrake

        if result is not numbers:
            body.append(gallery.of_field(result))
        elif problem is not None:
            body.append(gallery.of_samples(result, problem, preset(method, problem)))
    provenance = html.escape(json.dumps(numbers.provenance, indent=2))
    body.append(
        markup.folded("Errors and levels", "".join(_accounts(numbers, *own) for own in headline_entries(numbers)))
    )
    body.append(markup.folded("Settings and versions", f"<pre>{provenance}</pre>"))
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    replace_file(
        Path(path), f'<!doctype html><html lang="en">{head}<style>{STYLE}</style><body>{"".join(body)}</body></html>'
    )


def _findings(result: Result, goal: int) -> str:
    """What drives one goal, and how it spreads."""
    entry = answer.told_entries(result, goal)[0]
    label, rows, charts = result._layout.labels("")[entry], array_table(result, entry), []
    if len(rows) > 1 + answer.FEW or answer.times_of(result, goal):
        charts.append(chart(partial(plots.plot_curve, result, goal=label)))
    if result._has_draws:
        charts.append(chart(partial(plots.plot_density, result, goal=label)))
    charts += [chart(partial(plots.plot_against, result, entry, n)) for n in plots.weightiest(result, entry)]
    shares, name = markup.drivers(result, entry), html.escape(answer.name_of(result, entry))
    if not (shares or charts or rows):
        return ""
    heading = "What makes it fail" if "failure" in result.provenance else f"What drives {name}" if shares else name
    return f'<h2>{heading}</h2>{shares}<div class="plots">{"".join(charts)}</div>{markup.table(rows)}'


def _accounts(result: Result, entry: int, title: str) -> str:
    goal = result._layout.labels("")[entry]
    charts = chart(partial(plots.plot_budget, result, goal=goal), left=0.28)
    charts += chart(partial(plots.plot_convergence, result, goal=goal)) if result.history else ""
    return f'{markup.accounts(result, entry, title)}<div class="plots">{charts}</div>'
