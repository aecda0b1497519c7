"""A result as HTML, for a notebook and for the report. Every text of the user's is escaped by ``element``."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from . import answer, tables
from .entries import Entry, goals_of
from .figures import Figures

MAX_DRIVERS = 8  # that get a row each
MIN_DRIVER_SHARE = 0.005  # a smaller one would read 0%
BAR_CELL = '<td style="width:8em"><div style="width:{:.1%};height:0.8em;background:#1f6fb2"></div></td>'


def element(tag: str, text: str, css_class: str = "") -> str:
    """Escape a text, and put it between tags."""
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _elements(tag: str, texts: Iterable[str], css_class: str = "") -> str:
    return "".join(element(tag, text, css_class) for text in texts)


def _scrolling_table(rows: Iterable[str], css_class: str = "") -> str:
    """Make a table of rows of cells, which scrolls sideways on a narrow screen."""
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div style="overflow-x:auto"><table class="{css_class}">{body}</table></div>'


def table(texts: tables.Table) -> str:
    """Make a table whose first row is its heading."""
    if not texts:
        return ""
    heading, *body = texts
    rows = [_elements("th", heading)]
    rows += [_elements("td", row) for row in body]
    return _scrolling_table(rows)


def folded(summary: str, content: str) -> str:
    """Hide HTML behind a line that opens it."""
    return f"<details>{element('summary', summary)}{content}</details>"


def answers(result: Figures) -> str:
    """State the answer, the verdict and the notes. The verdict comes first if the run did not converge."""
    sentences = ""
    for goal in goals_of(result._answer):
        sentences += _elements("p", answer.sentences(goal), "answer")
    remarks = [*result.notes, result._sobol_warning]
    notes = _elements("p", [f"Note: {remark}." for remark in remarks if remark], "note")
    verdict = tables.verdict(result)
    if result.converged:
        return sentences + element("p", verdict, "verdict") + notes
    return element("p", verdict, "verdict short") + sentences + notes


def driver_table(entry: Entry) -> str:
    """Show the inputs that drive this entry, each with a bar. The minor ones share the last row."""
    drivers = answer.drivers(entry)
    if not drivers:
        return ""
    count = sum(driver.total >= MIN_DRIVER_SHARE for driver in drivers[:MAX_DRIVERS])
    if len(drivers) == count + 1:  # the last one takes no more room than a row for the rest
        count += 1
    is_failure = "failure" in entry.result.provenance
    columns = ["share in the failure"] if is_failure else ["share of the variance", "with interactions"]
    rows = [_elements("th", ["input", "", *columns])]
    for name, alone, total in drivers[:count]:
        row = element("th", name) + BAR_CELL.format(alone)
        row += f"<td>{alone:.0%}</td>"
        if not is_failure:
            row += f"<td>{total:.0%}</td>"
        rows.append(row)
    minor_shares = [driver.alone for driver in drivers[count:]]
    if minor_shares:
        rows.append(f"<th>{len(minor_shares)} more</th><td></td><td>{sum(minor_shares):.0%}</td>")
    return _scrolling_table(rows, "drivers")


def errors_and_levels(entry: Entry) -> str:
    """Show this entry's answer with its errors, and then the levels."""
    title = tables.title_of(entry)
    heading = element("h3", title) if title else ""
    rows = [element("th", label) + element("td", text) for label, text in tables.answer_rows(entry).items()]
    return heading + _scrolling_table(rows) + table(tables.level_table(entry))


def details(result: Figures, sections: Iterable[str]) -> str:
    """Fold away the goals' sections on errors and levels, with what the check could have missed."""
    content = "".join(sections)
    limits = tables.limits_of_the_check(result)
    if limits:
        content += element("p", limits)
    return folded("Errors and levels", content)


def as_html(result: Figures) -> str:
    """Return what a notebook shows."""
    page = answers(result)
    sections = []
    for spread, goal in zip(goals_of(result), goals_of(result._answer), strict=True):
        entry = spread.told_entries()[0]
        drivers = driver_table(entry)
        if drivers:
            page += element("p", f"What drives {entry.name}:") + drivers
        page += table(tables.array_table(goal))
        sections.append(errors_and_levels(goal.least_accurate_entry()))
    page += details(result, sections)
    return f"<div>{page}</div>"
