"""What the user asked for: a tolerance for each goal, and the norm it refers to."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import InputError, unknown_name

Tolerance = float | Mapping[str, float] | None
CONTROLS = ("mean", "l2", "variance")


@dataclass(frozen=True)
class Target:
    """The error may be ``absolute``, or ``relative`` times the answer, whichever is larger. Both are by entry."""

    layout: Layout
    absolute: Array
    relative: Array
    control: str  # one of CONTROLS, of which "l2" is for the whole surrogate; or "probability"
    threshold: tuple[int, float] | None = None  # of a probability: 1 for above or -1 for below, and the value

    @property
    def norm(self) -> str:
        """In which a sparse grid's error is measured."""
        return "mean" if self.control == "mean" else "l2"

    def allowed(self, size: Array) -> Array:
        """The tolerance for an answer of this size. Of an array, the largest entry counts."""
        return np.maximum(self.absolute, self.relative * self.layout.largest(size))

    def at(self, size: Array) -> Array:
        """The same as an error of the goal. For a variance, ``size`` is the deviation, and the error is in L2."""
        if self.control != "variance":
            return self.allowed(size)
        allowed = self.allowed(size**2)
        return ratio(allowed, np.sqrt(size**2 + allowed) + size)


def check_request(tolerance: Tolerance, relative: Tolerance, control: str) -> None:
    """Reject what can be rejected before any mesh is made."""
    if control not in CONTROLS:
        raise unknown_name("control", control, CONTROLS)
    if tolerance is None and relative is None:
        raise InputError("give a tolerance, such as tolerance=1e-4, or a relative_tolerance")
    for name, given in (("tolerance", tolerance), ("relative tolerance", relative)):
        values = [] if given is None else list(given.values()) if isinstance(given, Mapping) else [given]
        for value in values:
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
                raise InputError(f"the {name} must be a positive, finite number such as 1e-4, not {value!r}")


def probability_target(
    above: float | None, below: float | None, tolerance: Tolerance, relative: Tolerance
) -> Callable[[Layout], Target]:
    """Checks the request at once, and the goal when its layout is known."""
    check_request(tolerance, relative, "mean")
    if (above is None) == (below is None):
        raise InputError(
            "give one threshold, above= or below=; for a band, let derived_goals return the distance from it"
        )
    side, value = (1, above) if below is None else (-1, below)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"the threshold must be a finite number, not {value!r}")

    def target(layout: Layout) -> Target:
        if layout.size > 1:
            raise InputError(
                "a probability needs a goal of one number; let derived_goals return one, such as the largest"
            )
        return replace(
            make_target(layout, tolerance, relative, "mean"), control="probability", threshold=(side, float(value))
        )

    return target


def make_target(layout: Layout, tolerance: Tolerance, relative: Tolerance, control: str) -> Target:
    """Spread the tolerances over the goals' entries."""
    check_request(tolerance, relative, control)
    goals = layout.names

    def spread(given: Tolerance) -> Array:
        if not isinstance(given, Mapping):
            return np.full(len(goals or [""]), float(given or 0))
        if goals is None:
            raise InputError("tolerances by name need named goals; return a dict from goal(), or give one number")
        for name in given:
            if name not in goals:
                raise unknown_name("goal", name, goals)
        return np.array([float(given.get(name, 0)) for name in goals])

    absolute, share = spread(tolerance), spread(relative)
    for name, total in zip(goals or (), absolute + share, strict=False):
        if total == 0:
            raise InputError(f"the goal {name!r} has no tolerance; add it to the dict")
    return Target(layout, absolute[layout.goal_of_entry], share[layout.goal_of_entry], control)
