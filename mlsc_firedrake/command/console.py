"""What the command prints, and where: the answer on standard output, and all else on standard error."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mlsc_firedrake.core.log import log

RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")  # as launchers set them, before MPI has started


def is_first_rank() -> bool:
    """Tell whether this is the rank that prints, without starting MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi:
        return mpi.COMM_WORLD.rank == 0
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def print_answer(text: str) -> None:
    if is_first_rank():
        print(text, flush=True)


def print_remark(text: str) -> None:
    if is_first_rank():
        print(f"mlsc: {text}", file=sys.stderr)


@contextmanager
def everything_to_stderr() -> Iterator[None]:
    """Keep standard output for the answer, whatever the user's code or PETSc prints."""
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(stdout, 1)
        os.close(stdout)


class _ElapsedTimeFormatter(logging.Formatter):
    """It begins each line with the seconds since the command started."""

    start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        elapsed = record.created - self.start
        return f"[{elapsed:7.1f} s] {record.getMessage()}"


def start_logging(*, quiet: bool) -> None:
    """Send warnings to standard error, and from the first rank also the progress unless ``quiet``."""
    handler = logging.StreamHandler()
    handler.setFormatter(_ElapsedTimeFormatter())
    log.handlers = [handler]
    log.propagate = False
    if quiet or not is_first_rank():
        log.setLevel(logging.WARNING)
    elif sys.stderr.isatty():  # there progress takes one line, and not one for each round
        log.setLevel(logging.NOTSET)
        handler.addFilter(_is_for_a_terminal)
    else:
        log.setLevel(logging.INFO)


def _is_for_a_terminal(record: logging.LogRecord) -> bool:
    is_from_command = Path(record.pathname).parent == Path(__file__).parent
    return is_from_command or record.levelno > logging.INFO
