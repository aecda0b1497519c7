"""What ``mlsc run`` and ``mlsc sample`` do. Each checks its options before it spends seconds on importing Firedrake."""

from __future__ import annotations

import json
import time
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path

import mlsc_firedrake as mlsc
from mlsc_firedrake.core.log import log
from mlsc_firedrake.errors import InputError, Interrupted, StoreError
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Settings, adjusted

from .console import is_first_rank, print_remark, start_logging
from .loader import load_problem

PROBABILITY_TOLERANCE = 0.05  # relative, if none is given
SETTING_OPTIONS = ("degree", "seed", "unchecked", "max_dofs", "max_points", "max_seconds")
SAMPLE_FIGURES = ("value", "error_estimate", "dofs", "converged", "stop_reason")  # that --json prints


def run(options: Namespace) -> tuple[str, bool]:
    """Compute a mean, a probability, a quantile or a field. Return the text to print, and whether the run converged."""
    if options.field and options.ranks_per_sample != 1:
        raise InputError("--field needs one rank per sample; leave out --ranks-per-sample")
    tails = [options.quantile, options.superquantile]
    questions = _asks_for_probability(options) + sum(given is not None for given in tails)
    if questions and (questions > 1 or options.field or options.control != "mean"):
        raise InputError(
            "--above and --below ask for a probability, --quantile and --superquantile for those; "
            "give one of them, and leave out --field and --control"
        )
    if _asks_for_probability(options) and not _has_tolerance(options):  # the problem's default is in the goal's units
        options.relative_tolerance = PROBABILITY_TOLERANCE
    from mlsc_firedrake.result.folder import REPORT, check_names_are_free

    if options.output:
        check_names_are_free(Path(options.output), [REPORT])
    problem, settings = _prepare(options)
    try:
        result = _solve(problem, settings, options)
    except Interrupted as interruption:
        print_remark(interruption.message)
        result = interruption.result
    else:
        if options.output and is_first_rank():
            _write_report(result, Path(options.output), problem, settings)
        if not result.converged:
            print_remark(f"not converged: {result.stop_reason}")
    return result_text(result, options), result.converged


def sample(options: Namespace) -> tuple[str, bool]:
    """Solve at one point. Return the text to print, and whether the refinement converged."""
    problem, settings = _prepare(options)
    from mlsc_firedrake.forms.user_methods import checked_parameters
    from mlsc_firedrake.result.files import plain
    from mlsc_firedrake.result.tables import sample_as_text

    y = options.y
    if y is None:
        y = checked_parameters(problem).centre.y
    start = time.monotonic()
    result = mlsc.solve_sample(problem, y, tolerance=options.tolerance, method=settings)
    if not options.json:
        return sample_as_text(result), result.converged
    data = {name: getattr(result, name) for name in SAMPLE_FIGURES}
    data.update(y=y, tolerance=options.tolerance, seconds=time.monotonic() - start)
    data["history"] = [asdict(step) for step in result.history]
    return json.dumps(plain(data)), result.converged


def result_text(result: mlsc.Result, options: Namespace) -> str:
    """Return the result as JSON or as tables."""
    from mlsc_firedrake.result.files import summary

    if options.json:
        return json.dumps(summary(result._numbers()))
    return str(result)


def _asks_for_probability(options: Namespace) -> bool:
    return options.above is not None or options.below is not None


def _has_tolerance(options: Namespace) -> bool:
    return options.tolerance is not None or options.relative_tolerance is not None


def _prepare(options: Namespace) -> tuple[Problem, Settings]:
    """Load the problem on every rank, fill in its default tolerance, and apply the options to its method."""
    from mlsc_firedrake.multilevel.target import check_request

    if _has_tolerance(options):
        check_request(options.tolerance, options.relative_tolerance, "mean")
    start_logging(quiet=options.quiet)
    try:
        from firedrake import COMM_WORLD
    except ImportError as error:
        raise InputError(
            f"Firedrake cannot be imported ({error}); activate it, or use a checkout's scripts/mlsc"
        ) from error
    from mlsc_firedrake.execution.pool import Pool

    load = partial(load_problem, options.problem, dict(options.set))
    problem = Pool(COMM_WORLD).everywhere(load)
    if not _has_tolerance(options):
        if problem.default_tolerance is None or options.control == "variance":
            raise InputError("give the error that you can accept, as in --tolerance 1e-4")
        options.tolerance = problem.default_tolerance
    changes = {name: getattr(options, name) for name in SETTING_OPTIONS}
    settings = adjusted(options.method, problem, **changes)
    log.info(f"solving {options.problem}; a problem's first run also compiles its kernels")
    return problem, settings


def _solve(problem: Problem, settings: Settings, options: Namespace) -> mlsc.Result:
    """Call the entry point that the options ask for."""
    keywords = {
        "tolerance": options.tolerance,
        "relative_tolerance": options.relative_tolerance,
        "method": settings,
        "store": options.output,
    }
    if options.field:
        return mlsc.solve_field(problem, **keywords)
    keywords["ranks_per_sample"] = options.ranks_per_sample
    if _asks_for_probability(options):
        return mlsc.solve_probability(problem, above=options.above, below=options.below, **keywords)
    for solve, given in ((mlsc.solve_quantile, options.quantile), (mlsc.solve_superquantile, options.superquantile)):
        if given is not None:
            return solve(problem, given[0] if len(given) == 1 else given, **keywords)
    return mlsc.solve(problem, control=options.control, **keywords)


def _write_report(result: mlsc.Result, folder: Path, problem: Problem, settings: Settings) -> None:
    """Write the report beside the result. If that fails, the error carries the result."""
    from mlsc_firedrake.output.report import write_report
    from mlsc_firedrake.result.folder import REPORT, writing_outputs

    try:
        with writing_outputs(folder) as scratch:
            write_report(result, scratch / REPORT, problem=problem, method=settings)
    except StoreError as error:
        error.result = result
        raise
    log.info(f"wrote {folder / REPORT}")
