"""Functions that this package puts into the user's forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd

from mlsc_firedrake.core.numerics import Array

# Takes y, and whether a random field may be truncated. Returns values of shape (cells, points).
Evaluator = Callable[[Array, bool], Array]


class CellPoints(NamedTuple):
    """The same reference points ``xi`` in every owned cell: a rule of this ``degree``, or an element's nodes."""

    xi: Array
    positions: Callable[[], Array]  # where they lie at present, with shape (cells, points, coordinates)
    degree: int


class KnownFunction(fd.Function):
    """Data whose true values are known everywhere, such as a random field or a point load.

    It holds an interpolant, so that plain Firedrake can use it. The adaptive solver asks its ``evaluator`` instead.
    """

    identity: Any = None  # what a fingerprint must know of it
    support: Array | None = None  # the cells outside which it vanishes, if they are few
    depends_on_y = False
    variance_left_out: float | None = None  # the share of a random field's variance beyond its terms

    def evaluator(self, points: CellPoints, *, moves: bool) -> Evaluator:
        """Return the function that gives its values at these points, on the cells of its support."""
        raise NotImplementedError


class Auxiliary(fd.Function):
    """A Function in the space of u that holds none of the user's data."""


class Lifting(Auxiliary):
    """A test function that is 1 on one support and 0 on the others. Where they touch, it cannot quite be both.

    Then ``wider`` is one that extends further onto the others, and so shows how much that matters.
    """

    wider: fd.Function | None = None


def truncations(functions: list[KnownFunction]) -> tuple[list[str], dict[str, Any]]:
    """Return notes on what random fields leave out, and the same for a result's provenance."""
    shares = sorted({f.variance_left_out for f in functions if f.variance_left_out is not None})
    notes = [
        f"a random field's terms leave out {100 * share:.3g}% of its variance, which the tolerance does not cover"
        for share in shares
    ]
    return notes, {"variance_left_out": shares} if shares else {}
