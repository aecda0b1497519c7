"""The ``mlsc`` command."""

from __future__ import annotations

import argparse
import json
import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from mlsc_firedrake.core.log import log
from mlsc_firedrake.errors import InputError, Interrupted, SampleError, StoreError
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Settings, adjusted

from .arguments import parse
from .loader import builtin_problems, load_problem

if TYPE_CHECKING:
    from mlsc_firedrake.result import Result

CONVERGED, FAILED, BAD_INPUT, STOPPED = range(4)
PROBABILITY_TOLERANCE = 0.05  # relative, if none is given


def main(words: list[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    del sys.argv[1:]  # Firedrake would hand them to PETSc
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        options = parse(words)
        if options.command == "list":
            text, status = "\n".join(f"{name:14} {about}" for name, about in builtin_problems().items()), CONVERGED
        else:
            with _everything_to_stderr():
                text, status = {"run": _run, "sample": _sample}[options.command](options)
    except (InputError, StoreError, SampleError) as error:
        if _is_first_rank():
            if result := getattr(error, "result", None):
                print(_as_text(result, options), flush=True)
            if "--traceback" in words:
                traceback.print_exc()
            print(f"mlsc: error: {error}", file=sys.stderr)
        return FAILED if isinstance(error, SampleError) else BAD_INPUT
    except KeyboardInterrupt:
        print("mlsc: interrupted", file=sys.stderr)
        return STOPPED
    if _is_first_rank():
        print(text, flush=True)
    return status


def _is_first_rank() -> bool:
    if "mpi4py.MPI" in sys.modules:
        return sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))


@contextmanager
def _everything_to_stderr() -> Iterator[None]:
    """Keeps standard output for the answer, whatever the user's code or PETSc prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


class _Elapsed(logging.Formatter):
    start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return f"[{record.created - self.start:7.1f} s] {record.getMessage()}"


def _prepare(options: argparse.Namespace) -> tuple[Problem, Settings]:
    """Load the problem on every rank, and apply the options to its method."""
    from mlsc_firedrake.multilevel.target import check_request

    relative = getattr(options, "relative_tolerance", None)
    if options.tolerance is not None or relative is not None:
        check_request(options.tolerance, relative, "mean")
    handler = logging.StreamHandler()
    handler.setFormatter(_Elapsed())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO if _is_first_rank() and not options.quiet else logging.WARNING)
    if log.level == logging.INFO and sys.stderr.isatty():  # there progress takes one line, not one for each round
        log.setLevel(logging.NOTSET)
        handler.addFilter(lambda record: record.levelno > logging.INFO or record.pathname == __file__)
    try:
        from firedrake import COMM_WORLD
    except ImportError as error:
        raise InputError(
            f"Firedrake cannot be imported ({error}); activate it, or use a checkout's scripts/mlsc"
        ) from error
    from mlsc_firedrake.execution.pool import Pool

    problem = Pool(COMM_WORLD).everywhere(lambda: load_problem(options.problem, dict(options.set)))
    if options.tolerance is None and relative is None:
        if problem.default_tolerance is None or getattr(options, "control", "") == "variance":
            raise InputError("give the error that you can accept, as in --tolerance 1e-4")
        options.tolerance = problem.default_tolerance
    keywords = {
        name: getattr(options, name, None) for name in ("degree", "seed", "max_dofs", "max_points", "max_seconds")
    }
    settings = adjusted(options.method, problem, **keywords)
    log.info(f"solving {options.problem}; a problem's first run also compiles its kernels")
    return problem, settings


def _run(options: argparse.Namespace) -> tuple[str, int]:
    if options.field and options.ranks_per_sample != 1:
        raise InputError("--field needs one rank per sample; leave out --ranks-per-sample")
    if is_probability := options.above is not None or options.below is not None:
        if options.field or options.control != "mean":
            raise InputError("--above and --below ask for a probability; leave out --field and --control")
        if options.tolerance is None and options.relative_tolerance is None:  # the problem's default is for its mean
            options.relative_tolerance = PROBABILITY_TOLERANCE
    from mlsc_firedrake.result.folder import REPORT, check_names_are_free, writing_outputs

    if options.output:
        check_names_are_free(Path(options.output), [REPORT])
    problem, settings = _prepare(options)
    from mlsc_firedrake.api.field import solve_field
    from mlsc_firedrake.api.solve import solve, solve_probability

    shared = {"tolerance": options.tolerance, "relative_tolerance": options.relative_tolerance, "store": options.output}
    try:
        if options.field:
            result = solve_field(problem, method=settings, **shared)
        elif is_probability:
            side = {"above": options.above, "below": options.below}
            result = solve_probability(
                problem, method=settings, ranks_per_sample=options.ranks_per_sample, **side, **shared
            )
        else:
            result = solve(
                problem, method=settings, control=options.control, ranks_per_sample=options.ranks_per_sample, **shared
            )
    except Interrupted as stop:
        assert stop.result is not None
        result = stop.result
        if _is_first_rank():
            print(f"mlsc: {stop}", file=sys.stderr)
    else:
        if options.output and _is_first_rank():
            from mlsc_firedrake.output.report import write_report

            try:
                with writing_outputs(Path(options.output)) as stage:
                    write_report(result, stage / REPORT, problem=problem, method=settings)
            except StoreError as error:
                error.result = result
                raise
            log.info(f"wrote {Path(options.output) / REPORT}")
        if not result.converged and _is_first_rank():
            print(f"mlsc: not converged: {result.stop_reason}", file=sys.stderr)
    return _as_text(result, options), CONVERGED if result.converged else STOPPED


def _as_text(result: Result, options: argparse.Namespace) -> str:
    from mlsc_firedrake.result.files import summary

    return json.dumps(summary(result._numbers())) if options.json else str(result)


def _sample(options: argparse.Namespace) -> tuple[str, int]:
    problem, settings = _prepare(options)
    from mlsc_firedrake.api.sample import solve_sample
    from mlsc_firedrake.forms.user_methods import checked_parameters
    from mlsc_firedrake.result.files import plain
    from mlsc_firedrake.result.tables import sample_as_text

    y = checked_parameters(problem).centre.y.tolist() if options.y is None else options.y
    start = time.monotonic()
    sample = solve_sample(problem, y, tolerance=options.tolerance, method=settings)
    figures = {name: getattr(sample, name) for name in ("value", "error_estimate", "dofs", "converged", "stop_reason")}
    extras = {"y": y, "tolerance": options.tolerance, "seconds": time.monotonic() - start}
    data = figures | extras | {"history": [asdict(step) for step in sample.history]}
    return json.dumps(plain(data)) if options.json else sample_as_text(
        sample
    ), CONVERGED if sample.converged else STOPPED
