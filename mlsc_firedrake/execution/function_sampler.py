"""Samples that are calls of the user's own function."""

from __future__ import annotations

import inspect
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mlsc_firedrake.core.fingerprints import Fingerprint, Place, by_place, digest
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.opened_files import files_read, ports_called, watching_start
from mlsc_firedrake.core.samples import Accuracy, Checkpoint, Request, Sample
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError, SampleError, reason_of

from .calls import Arguments, Call, Reply

MAX_ENTRIES = 1_000_000  # of a value, which is kept for every call
DIGITS = 6  # of the first value, that go into the fingerprint: few enough to outlast a solver's round-off


class FunctionSampler:
    """Calls a function of y, or of y and a level. Its first call shows the layout of the goals.

    For a store, that call is at a random point, and tells models apart whose code is out of sight, as on a server.
    """

    fingerprint: Fingerprint

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Parameters,
        levels: list[Any] | None,
        is_stored: bool,
        make_first: Callable[[Call, Arguments], Reply] = operator.call,
    ) -> None:
        self.function = function
        self.call = Call(function, watching_start())
        self.parameters = parameters
        self.levels = levels
        self.point = parameters.random(0, 0, 0, 1)[0] if is_stored else parameters.centre
        _check_arguments(function, levels)
        # Finer levels may be added to the list later, so each is known to a store by its own name.
        self.names = []
        for number, level in enumerate(levels or ()):
            contents = digest(by_place(level).items()) if is_stored else ""
            self.names.append(f"{number} {contents}")
        before = by_place(function) if is_stored else {}
        self.first = make_first(self.call, self._arguments(self.point.y, 0))
        try:
            answer = _answer(self.first, self.point.y, 0)
        except SampleError as error:
            if isinstance(error.__cause__, IndexError):
                raise InputError(
                    f"the function indexes past the {len(parameters)} parameters of the distribution"
                ) from error.__cause__
            raise
        self.layout = _layout(answer)
        if is_stored:
            self.fingerprint = self._fingerprint(before)

    def _fingerprint(self, before: dict[Place, str]) -> Fingerprint:
        """Leave out the variables that the first call has changed, which are counters or caches."""
        variables = by_place(self.function)
        constant = sorted(place for place, _ in before.items() & variables.items())
        if ports_called():
            variables = by_place(self.function, ports_called())
        value = self._entries(self.first.answer)
        size = np.abs(value).max()
        sections: dict[str, list[Any]] = {
            "the distribution": [self.parameters.fingerprint()],
            "the shape of the model's value": [self.layout],
            "the model's code or variables": [[(place, variables[place]) for place in constant]],
            "its value at one point": [f"{size:.{DIGITS}g}", np.round(ratio(value, size), DIGITS)],
        }
        return Fingerprint.of(sections.items())

    def prepare(self, accuracy: Accuracy, checkpoint: Checkpoint) -> None:
        """Do nothing, since its samples share nothing."""

    def __call__(self, request: Request, checkpoint: Checkpoint) -> Sample:
        return self.sample(request, self.first if self.is_first(request) else self.call(self.arguments(request)))

    def is_first(self, request: Request) -> bool:
        """Tell whether the first call has answered this request already."""
        return request.point.label == self.point.label and not self._resolution(request)

    def arguments(self, request: Request) -> Arguments:
        return self._arguments(request.point.y, self._resolution(request))

    def sample(self, request: Request, reply: Reply) -> Sample:
        """Make the sample of a call that was made here or elsewhere, or raise its error."""
        value = self._entries(_answer(reply, request.point.y, self._resolution(request)))
        if not np.isfinite(value).all():
            raise SampleError("the function's value is NaN or infinite")
        return Sample(value, 0 * value, np.zeros_like(value), seconds=reply.seconds)

    def _resolution(self, request: Request) -> int:
        return request.level if self.levels else 0

    def _arguments(self, y: Array, resolution: int) -> Arguments:
        level = [self.levels[resolution]] if self.levels else []
        return Arguments((self.parameters.for_user(y), *level))

    def _entries(self, answer: Any) -> Array:
        try:
            return self.layout.entries(answer)
        except (TypeError, ValueError):
            raise InputError(
                "the function must return a real number, an array or a dict of them, of the same shape every time"
            ) from None


def _answer(reply: Reply, y: Array, resolution: int) -> Any:
    """Return what the function returned, and count the files that it read as this run's."""
    if reply.files is not files_read():
        files_read().update(reply.files)
    if isinstance(reply.error, (InputError, SampleError, MemoryError)):
        raise reply.error
    if reply.error:
        raise SampleError(reason_of(reply.error), tuple(y.tolist()), resolution) from reply.error
    return reply.answer


def _check_arguments(function: Callable[..., Any], levels: list[Any] | None) -> None:
    try:
        inspect.signature(function, follow_wrapped=False).bind(*[None] * (2 if levels else 1))
    except ValueError:  # it has no signature
        return
    except TypeError as error:
        call = "model(y, level)" if levels else "f(y), or with levels=[...] as f(y, level)"
        raise InputError(f"the function is called as {call}: {error}") from error


def _layout(answer: Any) -> Layout:
    try:  # an array of one entry is a number, as 2 * y is for a single parameter
        parts = answer if isinstance(answer, Mapping) else {None: answer}
        plain = {name: 0.0 if np.size(part) == 1 else part for name, part in parts.items()}
        layout = Layout.of(plain.get(None, plain))
    except ValueError as error:
        raise InputError(f"the function must return real numbers ({error})") from error
    size = sum(map(math.prod, layout.shapes))
    if not 0 < size <= MAX_ENTRIES:
        raise InputError(f"the function must return at least one number and at most {MAX_ENTRIES:,}, not {size:,}")
    return layout
