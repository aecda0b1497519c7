"""What the user asked for: a tolerance for each goal, and the statistic that it refers to."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import InputError, unknown_name

Tolerance = float | Mapping[str, float] | None
CONTROLS = ("mean", "l2", "variance")
TAILS = ("quantile", "superquantile")
MIN_TAIL = 1e-9


@dataclass(frozen=True)
class Target:
    """The error may be ``absolute``, or ``relative`` times the answer, whichever is larger. Both are by entry."""

    layout: Layout
    absolute: Array
    relative: Array
    control: str  # one of CONTROLS, of which "l2" is for the whole surrogate; or "probability", or one of TAILS
    threshold: tuple[int, float] | None = None  # of a probability: 1 for above or -1 for below, and the value
    probabilities: Array | None = None  # of quantiles, whose axes come last in the answer

    @property
    def entries(self) -> int:
        """How many numbers are held to a tolerance. A field counts as one."""
        return len(self.absolute)

    @property
    def norm(self) -> str:
        """The norm in which a sparse grid's error e(y) is measured: |E[e]| for "mean", and sqrt(E[e^2]) for "l2"."""
        return "mean" if self.control == "mean" else "l2"

    def allowed(self, size: Array) -> Array:
        """Return the tolerance for an answer of this size. Of a goal that is an array, the largest entry counts."""
        return np.maximum(self.absolute, self.relative * self.layout.largest(size))

    def at(self, size: Array) -> Array:
        """Return the tolerance for an answer of this size, in the goal's units.

        For a variance with the tolerance t, ``size`` is the standard deviation s. The result is the error e in L2 for
        which (s + e)^2 = s^2 + t. It is written as t / (sqrt(s^2 + t) + s), so that no digits cancel.
        """
        if self.control != "variance":
            return self.allowed(size)
        variance = size**2
        allowed = self.allowed(variance)
        return ratio(allowed, np.sqrt(variance + allowed) + size)

    def refuse_variance(self) -> None:
        """Raise ``InputError`` if the tolerance is for a variance. This is for methods that cannot control one."""
        if self.control == "variance":
            raise InputError("this method cannot hold a variance to a tolerance; use method 'auto'")


def check_request(tolerance: Tolerance, relative: Tolerance, control: str) -> None:
    """Reject what can be rejected before any mesh is made."""
    if control not in CONTROLS:
        raise unknown_name("control", control, CONTROLS)
    if tolerance is None and relative is None:
        raise InputError("give a tolerance, such as tolerance=1e-4, or a relative_tolerance")
    _check_tolerance("tolerance", tolerance)
    _check_tolerance("relative tolerance", relative)


def _check_tolerance(name: str, tolerance: Tolerance) -> None:
    if tolerance is None:
        return
    values = tolerance.values() if isinstance(tolerance, Mapping) else [tolerance]
    for value in values:
        if not _is_finite_number(value) or value <= 0:
            raise InputError(f"the {name} must be a positive, finite number such as 1e-4, not {value!r}")


def _is_finite_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def probability_target(
    above: float | None, below: float | None, tolerance: Tolerance, relative: Tolerance
) -> Callable[[Layout], Target]:
    """Check the request for a probability, and return a function that makes its target once the goal is known."""
    check_request(tolerance, relative, "mean")
    if (above is None) == (below is None):
        raise InputError(
            "give one threshold, above= or below=; for a band, let derived_goals return the distance from it"
        )
    side, value = (1, above) if below is None else (-1, below)
    if not _is_finite_number(value):
        raise InputError(f"the threshold must be a finite number, not {value!r}")
    threshold = (side, float(value))

    def target_for(layout: Layout) -> Target:
        if layout.size > 1:
            raise InputError(
                "a probability needs a goal of one number; let derived_goals return one, such as the largest"
            )
        target = make_target(layout, tolerance, relative, "mean")
        return replace(target, control="probability", threshold=threshold)

    return target_for


def quantile_target(
    control: str, probability: ArrayLike, tolerance: Tolerance, relative: Tolerance
) -> Callable[[Layout], Target]:
    """Check the request for one of ``TAILS``, and return a function that makes its target once the goal is known."""
    check_request(tolerance, relative, "mean")
    given = np.asarray(probability, dtype=object)
    if not (given.size and all(_is_finite_number(p) and 0 < p < 1 for p in given.flat)):
        raise InputError(
            f"the probability of a {control} must lie between 0 and 1, as 0.95 does for 95%, or be an array of such "
            f"numbers; it is {probability!r}"
        )
    probabilities = given.astype(float)
    if np.minimum(probabilities, 1 - probabilities).min() < MIN_TAIL * (1 - 1e-6):
        raise InputError(f"the probability of a {control} must lie at least {MIN_TAIL:g} from 0 and from 1")
    return lambda layout: replace(
        make_target(layout, tolerance, relative, "mean"), control=control, probabilities=probabilities
    )


def make_target(layout: Layout, tolerance: Tolerance, relative: Tolerance, control: str) -> Target:
    """Return the target in which each entry has its goal's tolerances."""
    check_request(tolerance, relative, control)
    absolutes = _by_goal(tolerance, layout)
    relatives = _by_goal(relative, layout)
    for goal, name in enumerate(layout.names or ()):
        if absolutes[goal] == relatives[goal] == 0:
            raise InputError(f"the goal {name!r} has no tolerance; add it to the dict")
    goals = layout.goal_of_entry
    return Target(layout, absolutes[goals], relatives[goals], control)


def _by_goal(tolerance: Tolerance, layout: Layout) -> Array:
    """Return a tolerance for each goal, which is zero where none was given."""
    if not isinstance(tolerance, Mapping):
        return np.full(len(layout.shapes), float(tolerance or 0))
    names = layout.names
    if names is None:
        raise InputError("tolerances by name need named goals; return a dict from goal(), or give one number")
    for name in tolerance:
        if name not in names:
            raise unknown_name("goal", name, names)
    return np.array([tolerance.get(name, 0) for name in names], dtype=float)
