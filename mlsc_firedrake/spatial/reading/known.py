"""Functions that this package makes for the user's forms, and whose values it knows everywhere."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd

from mlsc_firedrake.numerics import Array


class Places(NamedTuple):
    """The same reference points ``xi`` in every owned cell. A quadrature rule has ``weights`` and a ``degree``."""

    xi: Array
    positions: Callable[[], Array]  # where they lie at present, shape (cells, points, coordinates)
    weights: Array | None = None
    degree: int = 0


class Known(fd.Function):
    """It holds an interpolant, so plain Firedrake can use it. A run takes its values from ``sampler`` instead."""

    identity: Any = None  # what a fingerprint must know of it
    support: Array | None = None  # the cells outside which it vanishes, if they are few
    varies = False  # with y

    def sampler(self, places: Places, moves: bool) -> Callable[[], Array]:
        """A function that gives the present values with shape (cells, points), on the cells of its support."""
        raise NotImplementedError
