"""What the user asked for: a tolerance for each goal, and the norm it refers to."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, unknown_name
from ..sample import Array

Tolerance = float | Mapping[str, float] | None


@dataclass(frozen=True)
class Target:
    """The error may be ``absolute``, or ``relative`` times the answer, whichever is larger."""

    absolute: Array
    relative: Array
    control: str  # "mean", or "l2" for the whole surrogate

    def at(self, size: Array) -> Array:
        """The tolerance for an answer of this size."""
        return np.maximum(self.absolute, self.relative * size)


def check_request(tolerance: Tolerance, relative: Tolerance, control: str) -> None:
    """Reject what can be rejected before any mesh is made."""
    if control not in ("mean", "l2"):
        raise unknown_name("control", control, ("mean", "l2"))
    if tolerance is None and relative is None:
        raise InputError("give a tolerance, such as tolerance=1e-4, or a relative_tolerance")
    for name, given in (("tolerance", tolerance), ("relative tolerance", relative)):
        values = [] if given is None else list(given.values()) if isinstance(given, Mapping) else [given]
        for value in values:
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
                raise InputError(f"the {name} must be a positive, finite number such as 1e-4, not {value!r}")


def make_target(goals: Sequence[str] | None, tolerance: Tolerance, relative: Tolerance, control: str) -> Target:
    """Spread the tolerances over the goals; ``goals`` is None for a single unnamed one."""
    check_request(tolerance, relative, control)

    def spread(given: Tolerance) -> Array:
        if not isinstance(given, Mapping):
            return np.full(len(goals or [""]), float(given or 0))
        if goals is None:
            raise InputError("tolerances by name need named goals; return a dict from goal(), or give one number")
        for name in given:
            if name not in goals:
                raise unknown_name("goal", name, goals)
        return np.array([float(given.get(name, 0)) for name in goals])

    target = Target(spread(tolerance), spread(relative), control)
    for name, total in zip(goals or (), target.absolute + target.relative, strict=False):
        if total == 0:
            raise InputError(f"the goal {name!r} has no tolerance; add it to the dict")
    return target
