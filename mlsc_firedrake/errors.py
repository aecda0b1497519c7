"""The ways a run can go wrong, each with its own exit status in the command."""

from __future__ import annotations

import difflib
import re
import traceback
from collections.abc import Iterable
from enum import Enum
from typing import Any

OUT_OF_MEMORY = "the machine ran out of memory; lower max_dofs, loosen the tolerance, or use fewer ranks a node"
INVERTED = "the deformation inverts or flattens cells; narrow the distribution or smooth the map"
NOT_DEFINITE = (
    "the operator is not positive definite here, though it is at the centre of the distribution: "
    "does a coefficient turn negative? Narrow the distribution, or take the exponential"
)
TIME_LIMIT = "the time limit was reached; raise max_seconds, or run again on the same store"
LONGEST_REASON = 400
# What a slip in a program raises, as against an equation that has no solution.
BUGS = (NameError, AttributeError, TypeError, LookupError, ImportError, SyntaxError, NotImplementedError, OSError)


class StopReason(Enum):
    """Why a run ended. The values are the texts of those that have no more to say."""

    CONVERGED = "tolerance reached"
    UNFINISHED = "interrupted, or still running; run again on the same store to go on"
    LIMIT = "a limit was reached"
    SIGNAL = "interrupted by a signal"
    MISMATCH = "plain Firedrake disagrees with the samples"


class InputError(ValueError):
    """The problem, a setting or an argument cannot be used. The message names the remedy."""


class NotAdaptable(InputError):
    """Internal: the adaptive road cannot take this problem. The message says what would let it."""


class SampleError(RuntimeError):
    """One sample could not be solved. It is never averaged in; the run ends instead.

    ``y`` is its parameter vector and ``level`` its spatial level, where these are known.
    """

    def __init__(self, cause: str, y: tuple[float, ...] | None = None, level: int | None = None) -> None:
        super().__init__(cause, y, level)
        self.cause, self.y, self.level = cause, y, level

    def __str__(self) -> str:
        if self.y is None:
            return self.cause
        level = "" if self.level is None else f" on level {self.level}"
        return f"the sample at y = [{', '.join(f'{v:.8g}' for v in self.y)}]{level} failed: {self.cause}"


class NotDefinite(SampleError):
    """An operator that is positive definite at the centre of the distribution is not so at this sample."""


class StoreError(OSError):
    """The store cannot be used: it is locked, full, unwritable, or of a newer format.

    ``result`` is the run's ``Result``, if there is one.
    """

    result: Any = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. ``result`` is the best ``Result`` so far, if there is one."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message, result)
        self.message, self.result = message, result

    def __str__(self) -> str:
        return self.message


class StopRun(Exception):
    """Internal: a limit or a signal ends the run, which then reports what it has."""

    reason = StopReason.LIMIT


class Signalled(StopRun):
    """Internal: Ctrl-C or SIGTERM has asked the run to stop."""

    reason = StopReason.SIGNAL


class Mismatch(StopRun):
    """Internal: the audit has found that the samples do not solve the user's problem."""

    reason = StopReason.MISMATCH


def is_own_bug(error: Exception) -> bool:
    """Tell whether this package's code raised an error that it did not mean to, by itself or through NumPy or SciPy.

    Arithmetic that breaks down is no bug, and neither is what Firedrake, PETSc or the user's code raises.
    """
    if isinstance(error, (InputError, SampleError, StoreError, StopRun, ArithmeticError, MemoryError)):
        return False
    if type(error).__name__ == "LinAlgError" or hasattr(error, "ierr"):  # NumPy's and PETSc's are slow to import
        return False
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    callers = [module for module in modules if not module.startswith(("numpy", "scipy"))]
    return bool(callers) and callers[-1].startswith(__package__)


def means_no_solution(error: object) -> bool:
    """Tell whether a sample failed for its parameters, and not through a bug or a malformed problem."""
    if not isinstance(error, (SampleError, InputError)):
        return False
    cause = error.__cause__
    if cause is None:
        return isinstance(error, SampleError)
    while cause.__cause__ and not isinstance(cause, BUGS):
        cause = cause.__cause__
    return not isinstance(cause, BUGS)


def reason_of(error: BaseException) -> str:
    """An exception in one line. PETSc's list their callers before the reason, and wrap those of Python's callbacks."""
    if not hasattr(error, "ierr"):
        return f"{type(error).__name__}: {' '.join(str(error).split())[:LONGEST_REASON]}"
    if error.__cause__:
        return reason_of(error.__cause__)
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
    reasons = [line.strip(" .") for line in lines if not re.match(r"\w+\(\) at |error code", line)]
    return f"PETSc error {error.ierr}: {'. '.join(filter(None, reasons))[-LONGEST_REASON:]}"


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """An error for a misspelt name that suggests the nearest one."""
    known = list(choices)
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {name!r}; {hint}{'C' if hint else 'c'}hoose from: {', '.join(known)}")
