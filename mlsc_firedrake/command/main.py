"""The entry point of the ``mlsc`` command, which turns each outcome into an exit status."""

from __future__ import annotations

import argparse
import os
import sys
import traceback

from mlsc_firedrake.errors import InputError, SampleError, StoreError

from . import actions
from .arguments import parse
from .console import everything_to_stderr, is_first_rank, print_answer, print_remark
from .loader import builtin_problems

# The exit statuses.
SUCCESS = 0
SAMPLE_FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3


def main(words: list[str] | None = None) -> int:
    """Run the command with these arguments, or those of the process, and return its exit status."""
    if words is None:
        words = sys.argv[1:]
    del sys.argv[1:]  # Firedrake would hand them to PETSc
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    try:
        return _execute(parse(words))
    except (InputError, StoreError, SampleError) as error:
        if "--traceback" in words and is_first_rank():
            traceback.print_exc()
        print_remark(f"error: {error}")
        return SAMPLE_FAILED if isinstance(error, SampleError) else BAD_INPUT
    except KeyboardInterrupt:
        print("mlsc: interrupted", file=sys.stderr)
        return NOT_CONVERGED


def _execute(options: argparse.Namespace) -> int:
    """Carry out the subcommand, and print its answer."""
    if options.command == "list":
        for name, description in builtin_problems().items():
            print_answer(f"{name:14} {description}")
        return SUCCESS
    action = actions.run if options.command == "run" else actions.sample
    try:
        with everything_to_stderr():
            text, converged = action(options)
    except StoreError as error:
        if error.result:  # it could not be saved, and must not be lost
            print_answer(actions.result_text(error.result, options))
        raise
    print_answer(text)
    return SUCCESS if converged else NOT_CONVERGED
