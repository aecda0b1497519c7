"""The report's pictures of solutions. Those that stand side by side share one scale and one magnification."""

from __future__ import annotations

import html
from collections.abc import Iterable
from functools import partial
from itertools import islice

import numpy as np
from firedrake import COMM_SELF

from mlsc_firedrake.api.exhibits import exhibits
from mlsc_firedrake.api.process import process_settings
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import reason_of
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.problem import Eigenproblem, Problem, Transient
from mlsc_firedrake.result import Result, answer
from mlsc_firedrake.settings import Settings

from .figure import picture
from .plots import weightiest
from .solutions import Scale, Solution, plot_halvings, plot_solution

DRAWN = {"A low outcome, which 5% fall below": 0.05, "A high outcome, which 5% exceed": 0.95}
SOLVED = {"The least outcome that was solved": 0.0, "The greatest outcome that was solved": 1.0}
MOST_NAMED, MOST_MODES = 4, 4


def of_field(result: Result) -> str:
    figures = (
        picture(
            partial(plot_solution, getattr(result, name), label=name, arrows=name == "mean"),
            f"The {name}, on the common refinement of all samples' meshes.",
        )
        for name in ("mean", "variance")
    )
    return _section("The solution", "".join(figures))


def of_samples(result: Result, problem: Problem, settings: Settings) -> str:
    try:
        with process_settings(COMM_SELF, collects=False):
            return _of_samples(result, problem, settings)
    except Exception as error:  # the answer stands, and must not be lost over a picture
        return f"<p>No picture of the solution: {html.escape(reason_of(error))}</p>"


def _of_samples(result: Result, problem: Problem, settings: Settings) -> str:
    centre, has_modes = checked_parameters(problem).centre.y, isinstance(problem, Eigenproblem)
    title, points = "The modes", {"The inputs are at their centre": centre}
    if "failure" in result.provenance:
        title, points = "How it fails", ({} if has_modes else points) | _failure(result)
    elif not has_modes:
        title, points = "Two outcomes", _outcomes(result)
    found, halvings = exhibits(result, problem, settings, list(points.values()))
    when = f" The picture is at t = {np.max(result.provenance['times']):g}." if isinstance(problem, Transient) else ""
    shown = [
        (Solution(function), f"Mode {n}. " * has_modes + f"{caption}.{when}")
        for caption, functions in zip(points, found, strict=True)
        for n, function in enumerate(functions[:MOST_MODES], 1)
    ]
    shared = None if has_modes else Scale.of([solution for solution, _ in shown])
    pictures = [picture(partial(solution.draw, scale=shared), caption) for solution, caption in shown]
    if halvings is not None:
        pictures.append(picture(partial(plot_halvings, halvings), "Where the finest shared mesh was refined."))
    return _section(title, "".join(pictures))


def _failure(result: Result) -> dict[str, Array]:
    """By its caption, which names the most unusual inputs."""
    y, scores = (np.array(result.provenance["failure"][name]) for name in ("y", "scores"))
    return {f"The most likely way to fail: {_inputs(result, y, np.argsort(-np.abs(scores), kind='stable'))}": y}


def _outcomes(result: Result) -> dict[str, Array]:
    """A low and a high one, by their captions."""
    entry, count = answer.told_entries(result, 0)[0], len(result.parameter_names)
    if result._scatter:
        (y, values), ends = result._scatter, DRAWN
    else:
        (y, values), ends = (np.array([row[name] for row in result._samples]).T for name in ("y", "value")), SOLVED
    named, ranking = (count > MOST_NAMED and weightiest(result, entry)) or range(count), np.argsort(values[entry])
    chosen = {what: ranking[round(share * (len(ranking) - 1))] for what, share in ends.items()}
    name = answer.name_of(result, entry)
    return {
        f"{what}: {name} is {_short(values[entry, n])} with {_inputs(result, y[:, n], named)}": y[:, n]
        for what, n in chosen.items()
    }


def _inputs(result: Result, y: Array, weightiest_first: Iterable[int]) -> str:
    named = [f"{result.parameter_names[n]} = {_short(y[n])}" for n in islice(weightiest_first, MOST_NAMED)]
    return ", ".join(named) + f", and {len(y) - len(named)} more" * (len(y) > len(named))


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _section(title: str, figures: str) -> str:
    return f'<h2>{title}</h2><div class="plots wide">{figures}</div>'
