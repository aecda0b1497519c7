"""Functions that this package puts into the user's forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend.arrays import read
from mlsc_firedrake.backend.dial import Dial
from mlsc_firedrake.backend.loop_trees import form_inputs
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array

PEAK_IN_TIME = "mlsc_maximum_over_time"  # in the metadata of an integral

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
    xi: Array  # and then the reference coordinates of its point in each
    depends_on_y = False
    variance_left_out: float | None = None  # the share of a random field's variance beyond its terms

    def evaluator(self, points: CellPoints, *, moves: bool) -> Evaluator:
        """Return the function that gives its values at these points, on the cells of its support."""
        raise NotImplementedError


class Auxiliary(fd.Function):
    """A Function that holds none of the user's data."""


class Lifting(Auxiliary):
    """A test function that is 1 on one support and 0 on the others. Where they touch, it cannot quite be both.

    Then ``wider`` is one that extends further onto the others, and so shows how much that matters.
    """

    wider: fd.Function | None = None


class PeakMass(Auxiliary):
    """Stands in the form (e m₀ + m₁) / |det J| dx of a ``maximum``, which is the value of e wherever m₀ is put.

    The second component stays zero. The derivative by it shows with which factor the form enters a goal. If e is a
    root f^``power``, as a length is, then f m₂ is added, with m₂ zero too. The peak is sought in f, which has no kink
    where it vanishes.
    """

    degree: int
    power: float
    measure: ufl.Measure
    where: Expr | None
    is_exact: bool  # whether e, or f, is a polynomial of that degree on a straight cell
    has_derivatives: bool
    solved_degree: int  # up to which the solution's polynomials determine e
    normal: Dial | None = None  # that of the peak's facet on the reference cell, if e holds a facet's normal

    @property
    def identity(self) -> list[Any]:
        """What a fingerprint must know of it."""
        identity = [self.measure.integral_type(), self.measure.subdomain_id()]
        if self.where is not None:
            form = ufl.conditional(self.where, 1, 0) * fd.dx(domain=self.function_space().mesh())
            data = [datum for datum in form_inputs(form) if not isinstance(datum, Dial)]
            identity += [form.signature(), *(np.array(read(datum)) for datum in data)]
        return identity


def truncations(functions: list[KnownFunction]) -> tuple[list[str], dict[str, Any]]:
    """Return notes on what random fields leave out, and the same for a result's provenance."""
    shares = sorted({f.variance_left_out for f in functions if f.variance_left_out is not None})
    notes = [
        f"a random field's terms leave out {100 * share:.3g}% of its variance, which the tolerance does not cover"
        for share in shares
    ]
    return notes, {"variance_left_out": shares} if shares else {}
