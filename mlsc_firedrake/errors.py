"""The ways a run can go wrong, each with its own exit status in the command."""

from __future__ import annotations

import difflib
import re
import traceback
from collections.abc import Iterable
from enum import Enum
from typing import Any

# Messages that several modules give.
OUT_OF_MEMORY = "the machine ran out of memory; lower max_dofs, loosen the tolerance, or use fewer MPI ranks on it"
INVERTED = "the deformation inverts or flattens cells; narrow the distribution or smooth the map"
NOT_DEFINITE = (
    "the operator is not positive definite here, though it is at the centre of the distribution: "
    "does a coefficient turn negative? Narrow the distribution, or take the exponential"
)
NEGATIVE_DIFFUSIVITY = (
    "the operator is not positive definite here: a diffusivity, conductivity or stiffness turns negative near {where}. "
    "Check its sign against the other terms, narrow the distribution, or take the exponential"
)
UNSTABLE = (
    "the equilibrium is unstable, as a straight column is past buckling, and no stable one was found. "
    "A small side load, or an initial_guess() near a stable branch, says which way it goes"
)
TIME_LIMIT = "the time limit was reached; raise max_seconds, or run again on the same store"

MAX_REASON_LENGTH = 400  # characters of another library's message that are passed on
# What a mistake in a program raises, as against an equation that has no solution.
BUGS = (NameError, AttributeError, TypeError, LookupError, ImportError, SyntaxError, NotImplementedError, OSError)


class StopReason(Enum):
    """Why a run ended. Each value is the ``stop_reason`` of a run that has no more to say."""

    CONVERGED = "tolerance reached"
    UNFINISHED = "interrupted, or still running; run again on the same store to go on"
    LIMIT = "a limit was reached"
    SIGNAL = "interrupted by a signal"
    MISMATCH = "plain Firedrake disagrees with the samples"


class InputError(ValueError):
    """The problem, a setting or an argument cannot be used. The message names the remedy.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> try:
        ...     mlsc.settings.Limits(max_points=0)
        ... except mlsc.InputError as error:
        ...     print(error)
        max_points must be a whole number of at least 1, not 0
    """


class NotAdaptable(InputError):
    """The adaptive solver cannot take this problem, and the message says what would let it. This is internal."""


class SampleError(RuntimeError):
    """One sample could not be solved. It is never averaged in; the run ends instead.

    Args:
        cause: What went wrong.
        y: The sample's parameters, if they are known.
        level: Its spatial level, if that is known.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> def model(y):
        ...     raise RuntimeError("no convergence")
        >>> try:
        ...     mlsc.collocate(model, stats.uniform(0, 1), tolerance=1e-3)
        ... except mlsc.SampleError as error:
        ...     print(f"{error.y[0]:.1f}", error.cause)
        0.5 RuntimeError: no convergence
    """

    def __init__(self, cause: str, y: tuple[float, ...] | None = None, level: int | None = None) -> None:
        super().__init__(cause, y, level)
        self.cause = cause
        self.y = y
        self.level = level

    def __str__(self) -> str:
        if self.y is None:
            return self.cause
        values = ", ".join(f"{value:.8g}" for value in self.y)
        sample = f"the sample at y = [{values}]"
        if self.level is not None:
            sample += f" on level {self.level}"
        return f"{sample} failed: {self.cause}"


class NotDefinite(SampleError):
    """The state is not a physical one: a coefficient has turned negative, or the equilibrium is unstable."""


class StoreError(OSError):
    """The store cannot be used: it is locked, full, unwritable or too new, or a file of the user's is in the way.

    Attributes:
        result: The run's ``Result``, if it has one. A run goes on when the disk fills up, so that its answer is here.

    Example:
        >>> import pathlib, tempfile
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     pathlib.Path(directory, "samples.csv").touch()
        ...     try:
        ...         mlsc.collocate(sum, stats.norm(), tolerance=1e-3, store=directory)
        ...     except mlsc.StoreError as error:
        ...         print(error)  # doctest: +ELLIPSIS
        /... holds samples.csv, which mlsc did not write and would have to replace; choose another directory, ...
    """

    result: Any = None


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. A serial ``collocate`` without a store ends at once instead, as any code does.

    Args:
        message: What happened, and how to resume.
        result: The best ``Result`` so far, if there is one.

    Example:
        >>> import signal, tempfile
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> def model(y):
        ...     signal.raise_signal(signal.SIGINT)  # as Ctrl-C does
        ...     return y[0]
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     try:
        ...         result = mlsc.collocate(model, stats.norm(), tolerance=1e-3, store=directory)
        ...     except mlsc.Interrupted as interruption:
        ...         result = interruption.result
        >>> result.converged
        False
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message, result)
        self.message = message
        self.result = result

    def __str__(self) -> str:
        return self.message


class StopRun(Exception):
    """A limit or a signal ends the run, which then reports what it has. Users never see this or its subclasses."""

    reason = StopReason.LIMIT


class Signalled(StopRun):
    """Ctrl-C or SIGTERM has asked the run to stop."""

    reason = StopReason.SIGNAL


class Mismatch(StopRun):
    """The audit has found that the samples do not solve the user's problem."""

    reason = StopReason.MISMATCH


def is_own_bug(error: Exception) -> bool:
    """Tell whether this package's code raised an error that it did not mean to, by itself or through NumPy or SciPy.

    Arithmetic that breaks down is no bug, and neither is what Firedrake, PETSc or the user's code raises.
    What UFL refuses of an estimator is one, since the user's own forms have passed by then.
    """
    if isinstance(error, (InputError, SampleError, StoreError, StopRun, ArithmeticError, MemoryError)):
        return False
    if type(error).__name__ == "LinAlgError" or _is_from_petsc(error):  # by name, since NumPy is slow to import
        return False
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = ["", *(module for module in modules if not module.startswith(("numpy", "scipy")))]
    if modules[-1].startswith("ufl"):
        return any(module.startswith(f"{__package__}.estimators") for module in modules)
    return modules[-1].startswith(__package__)


def _is_from_petsc(error: BaseException) -> bool:
    """Recognise PETSc's error by its code, since petsc4py is slow to import."""
    return hasattr(error, "ierr")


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
    """Describe an exception in one line."""
    if not _is_from_petsc(error):
        message = " ".join(str(error).split())
        return f"{type(error).__name__}: {message[:MAX_REASON_LENGTH]}"
    if error.__cause__:  # PETSc wraps what a Python callback raises
        return reason_of(error.__cause__)
    return _petsc_reason(error)


def _petsc_reason(error: Any) -> str:
    """Take the reason from PETSc's message, which lists the callers first and starts each line with the rank."""
    reasons = []
    for line in str(error).splitlines():
        line = re.sub(r"^\[\d+\] ", "", line).strip(" .")
        if line and not re.match(r"\w+\(\) at |error code", line):
            reasons.append(line)
    message = ". ".join(reasons)
    return f"PETSc error {error.ierr}: {message[-MAX_REASON_LENGTH:]}"


def infinite_value(position: Iterable[float], exponent: float, extent: float) -> str:
    """Say that a value grows like r^exponent towards a point of a domain with this extent, and what to do."""
    noise = 1e-5 * extent
    place = ", ".join(f"{x * (abs(x) > noise) + 0:.4g}" for x in map(float, position))
    growth = f"r^{exponent:.2f}" if exponent < -0.015 else "log r"
    return (
        f"the goal is infinite at ({place}), where it grows like {growth}, as at a sharp corner, a clamp or a point "
        "load. Round the corner, leave it out with maximum(..., where=), or average over a small region"
    )


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return an error for a misspelt name, which lists the choices and suggests the nearest one."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    advice = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r}; {advice} from: {', '.join(names)}")
