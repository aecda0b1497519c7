"""The stages of the adaptive road: its own kernels, and factors that are kept from step to step."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.solvers.discretisation import Discretisation

from .builder import StageForms, TransientFormBuilder
from .readings import When
from .scheme import Instant, StepTooLong

FACTORS = 3  # that are kept: for whole steps, for halves, and for the size before
MOST_STEPS, MOST_FACTORINGS = 20, 4  # of Newton's method in one stage
FAST = 0.1  # while its steps shrink by this share, the factor is kept
ROUND_OFF, STALLED = 1e-14, 1e-9  # of u: a step that is none, and one that may fail to shrink


class StageSolver:
    """A problem ``is_constant`` if its Jacobian depends on neither u nor t. One solve is then enough for a stage."""

    def __init__(self, discretisation: Discretisation, is_constant: bool) -> None:
        assert isinstance(discretisation.forms, StageForms) and isinstance(
            discretisation.traits.builder, TransientFormBuilder
        )
        self.discretisation, self.forms, self.builder = (
            discretisation,
            discretisation.forms,
            discretisation.traits.builder,
        )
        self.operators, self.is_constant = discretisation.operators, is_constant
        self._terms = {when: np.flatnonzero(own).tolist() for when, own in self.forms.readings.of.items()}
        self._boundary_moves = self.builder.boundary_moves(self.forms)

    def begin(self, accuracy: float, needs_start: bool) -> Array:
        """For the present y. Newton's method stops at this share of a stage's change. Returns a first guess."""
        self.accuracy, self._slots = accuracy, dict[float, int]()
        self.discretisation.follow()
        self._boundary = self.discretisation.boundary_values()
        if needs_start or not self.is_constant:
            self.forms.start()
        return flat(self.discretisation.u)

    def hold(self, instant: Instant, u: Array) -> None:
        self.builder.dial(instant.time, instant.shift, instant.initial)
        assign(self.forms.offset, instant.offset)
        assign(self.discretisation.u, u)

    def residual(self, instant: Instant, u: Array) -> Array:
        self.hold(instant, u)
        return flat(self.operators.residual()) * self.discretisation.free

    def terms(self, when: When) -> Array:
        values = np.zeros(len(self.forms.goals))
        if own := self._terms[when]:
            values[own] = [self.operators.value(n) for n in own]
        return values

    @contextmanager
    def factor_for(self, shift: float) -> Iterator[None]:
        """The problem solves with the factor that was kept for this shift; or makes one, in place of the oldest."""
        discretisation, slots = self.discretisation, self._slots
        discretisation.is_factored = shift in slots
        if not discretisation.is_factored and len(slots) == FACTORS:
            del slots[next(iter(slots))]
        discretisation.slot = (
            slots.pop(shift) if discretisation.is_factored else min({*range(FACTORS)} - {*slots.values()})
        )
        yield
        slots[shift] = discretisation.slot

    def solve(self, instant: Instant, guess: Array, before: Array) -> Array:
        discretisation = self.discretisation
        self.builder.dial(instant.time, instant.shift, instant.initial)
        assign(self.forms.offset, instant.offset)
        u = np.where(
            discretisation.free, guess, discretisation.boundary_values() if self._boundary_moves else self._boundary
        )
        try:
            with self.factor_for(instant.shift):
                step = discretisation.solve_linearised(discretisation.residual_at(u))
                u = u - step if self.is_constant else self._iterate(u, step, before)
        except SampleError as error:
            raise StepTooLong(error.cause) from error
        assign(discretisation.u, u)
        return u

    def _iterate(self, u: Array, step: Array, before: Array) -> Array:
        discretisation, factorings = self.discretisation, 0
        with np.errstate(all="ignore"):
            size, level, change = (
                discretisation.norm(step),
                discretisation.norm(u),
                discretisation.norm(u - step - before),
            )
            for _ in range(MOST_STEPS):
                right = discretisation.residual_at(u := u - step)
                length = discretisation.norm(step := discretisation.solve_linearised(right))
                is_fast = length <= FAST * size
                left = length * (length / size if is_fast and size else 1)
                if left <= max(self.accuracy * change, (ROUND_OFF if is_fast else STALLED) * level):
                    return u - step
                if not is_fast:
                    if not length < np.inf or (factorings := factorings + 1) > MOST_FACTORINGS:
                        break
                    discretisation.linearise_at(u)
                    length = discretisation.norm(step := discretisation.solve_linearised(right))
                    change = discretisation.norm(u - step - before)
                size = length
        raise SampleError("Newton's method did not converge")
