"""The estimator of `auto`: a dual-weighted residual, scaled by how fast the degrees' parts decay."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.elements import Parts, norms, on_cells
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import TINY, Array, over_ranks, ratio, total
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.schur import has_real_part

from .consistency import Consistency
from .estimate import Part
from .estimator import ErrorFunction, Estimator, Weighed

SAFETY = 3.0  # on the decay ratio
CORNER = 0.11  # the ratio at a re-entrant corner of 270 degrees
LEAST = 0.02  # never trust a single degree to gain more than this
NOISE = 1e-11  # a degree's part that is this share of the function is round-off, and shows no decay
FIELD_SAFETY = 1.3  # an error function has no cancellation to spare
MARGINS = {Part.DATA: 2.0, Part.GEOMETRY: 1.0, Part.STABILISATION: 1.0, Part.SUPPORT: 1.0}  # the check rule errs too

Term = tuple[Part, Array, Array]  # with a signed gain and a discount, by part of the space and cell


def discount(decay: Array) -> Array:
    """The error left after the top degree, over that degree's own gain, where gains fall by ``decay``."""
    scaled = SAFETY * decay
    singular = (decay / CORNER) ** 4  # from there on the decay is algebraic, and slows from degree to degree
    return LEAST + decay + scaled / np.sqrt(1 + scaled**2) + 0.5 * singular / (1 + singular)


class DecayEstimator(Estimator):
    """Estimates the error of the Galerkin solution itself, from one factorisation.

    With du = u - I u and dz = z - I z, where I interpolates one degree lower, the cell indicator is the
    dual-weighted residual -F(I u; dz), discounted by how fast u and z decay from degree to degree there.
    """

    def __init__(self, quantity: Quantity, discretisation: Discretisation) -> None:
        super().__init__(quantity, discretisation)
        self.operators, self.cells = discretisation.operators, discretisation.operators.cells
        self.details, self.consistency = (
            quantity.details(discretisation.degree),
            Consistency(discretisation, quantity.shaping_markers),
        )
        self._stacked = [np.vstack(matrices) for matrices in self.details]

    def decay(self, parts: Parts) -> tuple[Parts, Array]:
        """The top-degree part, and for each part and owned cell the size of the next degree's relative to it.

        That is read off the last step, from the top two degrees to the top one. But a function that is
        nearly odd or even on a cell skips every other degree, so the step before has its say too.
        """
        detail, decays = {}, []
        for i, values in parts.items():
            tails = on_cells(self._stacked[i], values).reshape(len(values), len(self.details[i]), *values.shape[1:])
            detail[i], sizes = tails[:, 0], np.sqrt(np.einsum("ctnk,ctnk->tc", tails, tails))
            steps = ratio(sizes[:-1], np.hypot(sizes[1:], NOISE * norms(values)))
            last = steps[0] if len(steps) else np.ones(len(values))
            if len(steps) > 1:
                skipped = 0.25 * steps[1] ** 2
                last = np.hypot(last, ratio(skipped, np.hypot(last, skipped / 3)))
            decays.append(last[: self.cells.owned])
        return detail, np.array(decays)

    def prepare(self) -> None:
        self.u = self.cells.gather(self.discretisation.u)
        self.du, self.u_decay = self.decay(self.u)
        self.lowered, self.on_boundary = {i: self.u[i] - self.du[i] for i in self.u}, self._on_boundary()
        self.lowered_residual: Parts | None = None

    def weigh(self, weights: Array) -> Weighed:
        terms = self.terms(weights, self.discretisation.solve_dual(weights))
        unsolved = -self.total(self.discretisation.remainder * flat(self.discretisation.z))
        found = self.summed(terms, self.changes(weights), lambda: np.abs(weights) @ np.abs(self.operators.values()))
        return found._replace(unsolved=unsolved)

    def changes(self, weights: Array) -> dict[Part, Array]:
        return self.consistency.changes(partial(self.operators.lagrangians, weights))

    def terms(self, weights: Array, source: fd.Cofunction | None = None) -> list[Term]:
        """For the present z. ``source`` is the goal's derivative, if that is at hand."""
        discretisation, cells, equation = self.discretisation, self.cells, self.discretisation.equation
        dz, z_decay = self.decay(cells.gather(discretisation.z))
        of_u = discount(self.u_decay**2)
        # The second derivative of the Lagrangian, of which a linear PDE leaves only the goal's.
        slope = partial(self.operators.goal_derivative if equation.linear else self.operators.dual_residual, weights)
        bends = not (equation.linear and equation.goals_linear)
        before = cells.gather(source if equation.linear and source is not None else slope()) if bends else {}
        terms = []
        if self.on_boundary:
            flux = cells.gather(self.operators.dual_residual(weights))
            terms.append((Part.BOUNDARY, cells.products(flux, self.on_boundary), of_u))
        cells.scatter(self.lowered, discretisation.u)
        self.lowered_residual = self.lowered_residual or cells.gather(self.operators.residual())
        terms.append((Part.APPROXIMATION, -cells.products(self.lowered_residual, dz), discount(self.u_decay * z_decay)))
        if bends:
            after = cells.gather(slope())
            terms.append(
                (Part.APPROXIMATION, cells.products({i: after[i] - before[i] for i in after}, self.du) / 2, of_u)
            )
        cells.scatter(self.u, discretisation.u)
        return terms

    def summed(self, terms: list[Term], changes: dict[Part, Array], size: Callable[[], Any]) -> Weighed:
        """``size`` gives that of the functional, which is its error where nothing is known."""
        sizes = dict[Part, Array]()
        for name, gain, share in terms:
            sizes[name] = sizes.get(name, 0) + np.sum(np.abs(gain) * share, axis=0)
        if over_ranks(self.comm, int(not np.isfinite(undefined := sum(sizes.values())).all())):
            # I u left the range where the forms are defined: nothing is known until those cells are refined.
            unknown = float(size()) + TINY
            return Weighed(
                0.0, {Part.APPROXIMATION: unknown}, 1.0 * ~np.isfinite(undefined), np.zeros(self.cells.owned)
            )
        signed = total(np.sum(gain * share, axis=0) for _, gain, share in terms)
        rough = sum(np.sum(np.abs(gain) * share * np.minimum(share - LEAST, 1), axis=0) for _, gain, share in terms)
        for name, change in changes.items():
            signed, sizes[name] = signed + change, MARGINS[name] * self._without_chance(change)
        rough += sizes.get(Part.SUPPORT, 0)  # it falls at first order, so the mesh must be graded there
        indicators, parts = total(sizes.values()), {name: self.total(size) for name, size in sizes.items()}
        return Weighed(self.total(signed), parts, indicators, ratio(rough, indicators))

    def _on_boundary(self) -> Parts:
        """The part of du at Dirichlet nodes; nothing if the data are represented exactly."""
        if not self.discretisation.boundary.has_data:
            return {}
        free = self.cells.gather(self.discretisation.boundary.free)
        part = {i: np.where(free[i], 0, self.du[i]) for i in self.du}
        inexact = any(np.abs(part[i]).max(initial=0) > 1e-14 * np.abs(self.u[i]).max(initial=0) for i in part)
        return part if self.comm.allreduce(int(inexact)) else {}

    def _without_chance(self, change: Array) -> Array:
        """|change|, scaled to what its sum would be if its cancellation were not just luck."""
        typical = max(abs(self.total(change)), 2 * np.sqrt(self.total(change**2)))
        return np.abs(change) * min(1.0, ratio(typical, self.total(np.abs(change))))

    def error_function(self) -> ErrorFunction:
        discretisation, shares = self.discretisation, discount(self.u_decay**2)
        pairs = zip(self.du.items(), shares, strict=True)
        parts = {Part.APPROXIMATION: {i: FIELD_SAFETY * np.sqrt(share)[:, None, None] * du for (i, du), share in pairs}}
        loads = self.consistency.changes(
            lambda check: flat(self.operators.checked_residual() if check else self.operators.residual())
        )
        for name, load in (
            loads | ({Part.ALGEBRA: discretisation.remainder} if has_real_part(discretisation.space) else {})
        ).items():
            assign(discretisation.z, 2 * discretisation.solve_linearised(load))
            parts[name] = self.cells.gather(discretisation.z)
        return ErrorFunction(self.u, parts, shares[0])
