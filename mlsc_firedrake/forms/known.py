"""Functions that this package makes for the user's forms, and whose values it knows everywhere."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd

from mlsc_firedrake.core.numerics import Array


class Places(NamedTuple):
    """The same reference points ``xi`` in every owned cell: a rule of this ``degree``, or an element's nodes."""

    xi: Array
    positions: Callable[[], Array]  # where they lie at present, shape (cells, points, coordinates)
    degree: int


class Known(fd.Function):
    """It holds an interpolant, so plain Firedrake can use it. A run takes its values from ``sampler`` instead."""

    identity: Any = None  # what a fingerprint must know of it
    support: Array | None = None  # the cells outside which it vanishes, if they are few
    varies = False  # with y
    left_out: float | None = None  # the share of a random field's variance beyond its terms

    def sampler(self, places: Places, moves: bool) -> Callable[[], Array]:
        """A function that gives the present values with shape (cells, points), on the cells of its support."""
        raise NotImplementedError


class Auxiliary(fd.Function):
    """It lives in the space of u, and holds none of the user's data."""


class Lifting(Auxiliary):
    """A test function that is 1 on one support and 0 on the others. Where they touch, it cannot quite be both.

    Then ``wider`` is one that reaches further onto the others, and so shows how much that matters.
    """

    wider: fd.Function | None = None


def truncations(found: list[Known]) -> tuple[list[str], dict[str, Any]]:
    """Notes on what random fields leave out, and the same for a result's provenance."""
    shares = sorted({known.left_out for known in found if known.left_out is not None})
    notes = [
        f"a random field's terms leave out {100 * share:.3g}% of its variance, which the tolerance does not cover"
        for share in shares
    ]
    return notes, {"variance_left_out": shares} if shares else {}
