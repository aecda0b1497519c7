"""From the integrals of a goal to the user's figures, and the dual problems that estimate their errors."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.opened_files import user_code
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError, SampleError
from mlsc_firedrake.problem import Problem

from .members import defines
from .user_methods import described

SEPARATE = 4  # up to so many entries of a list have a dual each
MIXTURES = 2  # longer lists share this many; two random sums are unlikely both to cancel an entry's error
REACHES = (1.0, 3.0)  # a derived goal is tried so many error estimates away, to see past a step or a kink
FAR_REACHES = 4.0 ** np.arange(-2, 5)  # and for a shared mesh so many times an integral's size, until that has a say
LEAST_STEP = 1e-9  # relative, for a difference quotient


class Goals:
    """The entries fall into *groups*, each with one error estimate.

    ``duals[group]`` has a row of weights on the entries for each dual problem of the group. The entries of a long
    list are summed with random signs and weights of at least 1, so the error of the sum covers that of each.
    """

    def __init__(self, problem: Problem, parameters: Parameters, written: Layout, field: bool) -> None:
        self.problem, self.parameters, self.written = problem, parameters, written
        self.is_derived = not field and defines(problem, "derived_goals")
        self.layout, self.has_layout = written, not self.is_derived  # that of derived goals shows at the first solve
        self.duals: list[Array] = []
        random = np.random.default_rng(0)
        for goal in range(len(written.shapes)):
            entries = np.flatnonzero(written.goal_of_entry == goal)
            if len(entries) <= SEPARATE:
                self.duals += [np.eye(1, written.size, entry) for entry in entries.tolist()]
            else:
                self.duals.append(weights := np.zeros((MIXTURES, written.size)))
                size = (MIXTURES, len(entries))
                weights[:, entries] = random.choice([-1, 1], size) * random.uniform(1, 2, size)

    @cached_property
    def membership(self) -> Array:
        """Shape (entries, groups): 1 where the entry is in the group."""
        return np.array([weights[0] != 0 for weights in self.duals], dtype=float).T

    def derived(self, integrals: Array, y: Array) -> Array:
        if not self.is_derived:
            return integrals
        try:
            with user_code():
                answer = self.problem.derived_goals(self.written.figure(integrals), self.parameters.for_user(y))
        except InputError:
            raise
        except Exception as error:
            text = described(error, f"{type(self.problem).__name__}.derived_goals")
            raise (SampleError if isinstance(error, (ArithmeticError, ValueError)) else InputError)(text) from error
        try:
            self.layout, self.has_layout = self.layout if self.has_layout else Layout.of(answer), True
            values = self.layout.entries(answer)
        except (TypeError, ValueError, IndexError):
            raise InputError(
                "derived_goals() must return a real number, an array or a dict of them, of the same shape every time"
            ) from None
        if not np.isfinite(values).all():
            raise SampleError("a derived goal is NaN or infinite; look for a root, logarithm or division in it")
        return values

    def slopes(self, integrals: Array, errors: Array, y: Array, for_any_y: bool = False) -> Array:
        """Shape (figures, entries): how far each figure can move, for each unit of an entry's error.

        They are secants across the error, since a root at zero or a threshold has no useful derivative.
        """
        centre, columns = self.derived(integrals, y), []

        def steepest(entry: int, lengths: Iterable[float]) -> Array:
            secants = [0 * centre]
            for length in (sign * length for length in lengths for sign in (1, -1) if length):
                moved = integrals + length * (np.arange(len(integrals)) == entry)
                with np.errstate(all="ignore"), suppress(SampleError, InputError):  # outside the function's domain
                    secants.append((self.derived(moved, y) - centre) / (moved - integrals)[entry])
            return np.take_along_axis(np.array(secants), np.abs(secants).argmax(axis=0)[None], 0)[0]

        for entry, (size, error) in enumerate(zip(np.abs(integrals), errors, strict=True)):
            column = steepest(entry, {max(reach * error, LEAST_STEP * size) for reach in REACHES})
            for near, far in itertools.pairwise(FAR_REACHES * max(size, error)) if for_any_y else ():
                if not column.all():  # the nearer secant may only just pass the kink
                    column = np.where(
                        (column == 0) & (steepest(entry, [near]) != 0), steepest(entry, [near, far]), column
                    )
            columns.append(column)
        return np.array(columns).T
