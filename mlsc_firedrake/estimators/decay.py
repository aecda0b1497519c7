"""The default estimator: a dual-weighted residual, scaled by how fast the solution decays from degree to degree."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.elements import Parts, elements, norms, on_cells, wider_details
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import TINY, Array, on_any_rank, ratio, total
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.schur import has_real_part

from .consistency import Consistency
from .cut_cells import CutCells
from .estimate import Part
from .estimator import ErrorFunction, Estimator, FunctionalError
from .rivals import Rivalry, Rivals

DECAY_MARGIN = 3.0
CORNER_DECAY = 0.11  # at a re-entrant corner of 270 degrees
MIN_DISCOUNT = 0.02  # never trust a single degree to gain more than this
RULE_MARGIN = 2.0  # on the decay, where it is carried on for several degrees
DETAIL_NOISE = 1e-11  # a degree's part that is this share of the function is round-off, and shows no decay
FIELD_MARGIN = 1.3  # an error function has no cancellation to spare
MARGINS = {Part.DATA: 2.0}  # the check rule errs too


class Term(NamedTuple):
    """A term of the error is ``gain * discount``. Both have the shape (parts of the space, cells)."""

    part: Part
    gain: Array  # what the top degree has added to the goal
    discount: Array


def discount(decay: Array) -> Array:
    """Return the error that is left after the top degree, over that degree's gain, if gains fall by ``decay``."""
    scaled = DECAY_MARGIN * decay
    singular = (decay / CORNER_DECAY) ** 4  # from there on the decay is algebraic, and slows from degree to degree
    return MIN_DISCOUNT + decay + scaled / np.sqrt(1 + scaled**2) + 0.5 * singular / (1 + singular)


def difference(first: Parts, second: Parts) -> Parts:
    return {i: first[i] - second[i] for i in first}


class DecayEstimator(Estimator):
    """Estimates the error of the Galerkin solution itself, from one factorisation.

    Let I interpolate one degree lower, du = u - I u, and dz = z - I z. On each cell the top degree has gained
    -F(I u; dz). The error is that gain times ``discount(r_u r_z)``, where r is the decay from degree to degree.
    """

    uses_decay = True

    def __init__(self, quantity: Quantity, discretisation: Discretisation) -> None:
        super().__init__(quantity, discretisation)
        self.cells = self.operators.cells
        self.details = quantity.details(discretisation.degree)
        locks = discretisation.traits.equation.locks
        self.consistency = Consistency(self.operators, quantity.shaping_markers, locks=locks)
        may_be_cut = discretisation.traits.has_rough_coefficient and self.operators.mesh.ufl_cell().is_simplex
        self.cut_cells = CutCells(self.operators) if may_be_cut else None
        self.rivals = Rivals(self.operators) if self.operators.peaks.exist else None
        self.top_gain = 0.0  # the most that a functional of the last sample has gained over the interpolant
        self._stacked = list(map(np.vstack, self.details))

    def decay(self, parts: Parts) -> tuple[Parts, Array]:
        """Return the top-degree part, and for each part and owned cell the size of the next degree's relative to it.

        That is read off the last step, from the top two degrees to the top one. But a function that is
        nearly odd or even on a cell skips every other degree, so the step before has its say too.
        """
        detail = {}
        decays = []
        for i, values in parts.items():
            cells, *shape = values.shape
            tails = on_cells(self._stacked[i], values).reshape(cells, len(self.details[i]), *shape)
            detail[i] = tails[:, 0]
            sizes = np.sqrt(np.einsum("ctnk,ctnk->tc", tails, tails))
            steps = ratio(sizes[:-1], np.hypot(sizes[1:], DETAIL_NOISE * norms(values)))
            decay = steps[0] if len(steps) else np.ones(cells)
            if len(steps) > 1:
                skipped = 0.25 * steps[1] ** 2
                decay = np.hypot(decay, ratio(skipped, np.hypot(decay, skipped / 3)))
            decays.append(decay[: self.cells.owned])
        return detail, np.array(decays)

    def prepare(self) -> None:
        self.u = self.cells.gather(self.operators.u)
        self.du, self.u_decay = self.decay(self.u)
        self.lowered = difference(self.u, self.du)
        self.on_boundary = self._on_boundary()
        self.lowered_residual: Parts | None = None
        self.top_gain = 0.0
        if self.cut_cells:
            self.cut_cells.prepare()

    def functional_error(self, weights: Array) -> FunctionalError:
        # The dual of a derivative at a point swings so widely that its terms cancel to a tenth of their sizes. For a
        # maximum, the dual of the cell's mean will do, since the cell's reach covers how far a point is from that.
        with self.operators.peaks.averaged():
            source = self.discretisation.solve_dual(weights)
            terms = self.terms(weights, source)
            changes = self.changes(weights)
        unsolved = -self.total(self.discretisation.residual * flat(self.operators.z))
        error = self.summed(terms, changes, partial(self.gross_value, weights), self.rivalry(weights))
        return error._replace(unsolved=unsolved)

    def gross_value(self, weights: Array) -> Any:
        """Return what the functional would be without cancellation among its entries."""
        return np.abs(weights) @ np.abs(self.operators.goals())

    def changes(self, weights: Array) -> dict[Part, Array]:
        changes = self.consistency.changes(partial(self.operators.lagrangians, weights))
        if self.cut_cells and Part.DATA in changes:
            changes[Part.DATA] -= self.cut_cells.quadrature_changes(self.u, self.cells.gather(self.operators.z))
        return changes

    def rivalry(self, weights: Array) -> Rivalry:
        if not self.rivals:
            return Rivalry()
        decay = np.max([*self.u_decay, *self._single_steps()], axis=0)
        return self.rivals(weights, decay, self._without_top_degree)

    def _single_steps(self) -> Iterator[Array]:
        """On an interval, yield each part's decay over the last degree alone.

        ``decay`` goes two degrees at a time there, so a parabola would hide a faint layer, however steep that is.
        """
        for i, (top, top_two) in self._last_degrees.items():
            values = self.u[i][: self.cells.owned]
            noise = DETAIL_NOISE * norms(values)
            yield ratio(norms(on_cells(top, values)), np.hypot(norms(on_cells(top_two, values)), noise))

    @cached_property
    def _last_degrees(self) -> dict[int, list[Array]]:
        if self.operators.mesh.topological_dimension > 1:
            return {}
        by_part = {i: wider_details(elements(self.operators.space)[i], [1, 2]) for i in self.u}
        return {i: matrices for i, matrices in by_part.items() if len(matrices) == 2}

    @contextmanager
    def _without_top_degree(self) -> Iterator[None]:
        self.cells.scatter(self.lowered, self.operators.u)
        try:
            yield
        finally:
            self.cells.scatter(self.u, self.operators.u)

    def terms(self, weights: Array, source: fd.Cofunction | None = None) -> list[Term]:
        """List the terms of the error for the present z. ``source`` is J'(u), if that is at hand."""
        operators = self.operators
        cells = self.cells
        equation = self.discretisation.traits.equation
        z = cells.gather(operators.z)
        dz, z_decay = self.decay(z)
        u_discount = discount(self.u_decay**2)
        # The Lagrangian's second derivative adds a term in du squared. A linear PDE leaves only the goal's.
        is_curved = not (equation.is_linear and equation.has_linear_goals)
        derivative = operators.goal_derivative if equation.is_linear else operators.dual_residual
        if is_curved:
            at_u = cells.gather(source if equation.is_linear and source is not None else derivative(weights))
        terms = []
        if self.on_boundary:
            terms.append(self._boundary_term(cells.gather(operators.dual_residual(weights)), u_discount))
        cells.scatter(self.lowered, operators.u)
        self.lowered_residual = self.lowered_residual or cells.gather(operators.residual())
        gain = -cells.products(self.lowered_residual, dz)
        self.top_gain = max(self.top_gain, self.total(np.abs(gain)))
        terms.append(Term(Part.APPROXIMATION, gain, discount(self.u_decay * z_decay)))
        if is_curved:
            change = difference(cells.gather(derivative(weights)), at_u)
            terms.append(Term(Part.APPROXIMATION, cells.products(change, self.du) / 2, u_discount))
        if self.cut_cells:
            at_jumps = self.cut_cells.errors(self.u, z)[None]
            terms.append(Term(Part.APPROXIMATION, at_jumps, np.ones_like(at_jumps)))
        cells.scatter(self.u, operators.u)
        return terms

    def _boundary_term(self, flux: Parts, u_discount: Array) -> Term:
        """Weigh what the space misses of the Dirichlet values with the dual's flux.

        The nodes on an edge are those of a Lobatto rule, so under an even flux the top degree gains exactly nothing.
        The error is then that of the rule, which lies as many degrees higher again.
        """
        gain = self.cells.products(flux, self.on_boundary)
        if self.operators.mesh.ufl_cell() == fd.tetrahedron:  # the nodes on a triangle make no such rule
            return Term(Part.BOUNDARY, gain, u_discount)
        sizes = ({i: np.abs(values) for i, values in parts.items()} for parts in (flux, self.on_boundary))
        of_rule = self.cells.products(*sizes) * np.minimum(RULE_MARGIN * self.u_decay, 1) ** self.discretisation.degree
        return Term(Part.BOUNDARY, np.copysign(np.maximum(np.abs(gain), of_rule / u_discount), gain), u_discount)

    def summed(
        self, terms: list[Term], changes: dict[Part, Array], size: Callable[[], Any], rivalry: Rivalry
    ) -> FunctionalError:
        """Add up the terms and the changes. ``size`` gives the functional's, which is its error if nothing is known."""
        sizes: dict[Part, Any] = {}
        signed: Any = 0
        rough: Any = 0
        for part, gain, share in terms:
            gross = np.abs(gain) * share
            sizes[part] = sizes.get(part, 0) + gross.sum(axis=0)
            signed += np.sum(gain * share, axis=0)
            rough += np.sum(gross * np.minimum(share - MIN_DISCOUNT, 1), axis=0)
        is_undefined = ~np.isfinite(total(sizes.values()))
        if on_any_rank(self.comm, is_undefined.any()):
            # I u left the range where the forms are defined: nothing is known until those cells are refined.
            parts = {Part.APPROXIMATION: float(size()) + TINY}
            return FunctionalError(0.0, parts, 1.0 * is_undefined, np.zeros(self.cells.owned))
        for part, change in changes.items():
            signed += change
            sizes[part] = MARGINS.get(part, 1) * self._without_chance(change)
        rough += sizes.get(Part.SUPPORT, 0)  # it falls at first order, so the mesh must be graded there
        indicators = total(sizes.values())
        parts = {part: self.total(by_cell) for part, by_cell in sizes.items()}
        error = FunctionalError(self.total(signed) + rivalry.signed_error, parts, indicators, ratio(rough, indicators))
        if not self.rivals:
            return error
        return error._replace(parts=parts | rivalry.parts(), outlook=np.asarray(rivalry.outlook))

    def _on_boundary(self) -> Parts:
        """Return the part of du at Dirichlet nodes, or nothing if the space holds the data exactly."""
        boundary = self.operators.boundary
        if not boundary.has_data:
            return {}
        free = self.cells.gather(boundary.free)
        part = {i: np.where(free[i], 0, self.du[i]) for i in free}
        is_inexact = any(np.abs(part[i]).max(initial=0) > 1e-14 * np.abs(self.u[i]).max(initial=0) for i in part)
        return part if on_any_rank(self.comm, is_inexact) else {}

    def _without_chance(self, change: Array) -> Array:
        """Scale |change| so that it sums to what the change would, if its cancellation were not just luck."""
        typical = max(abs(self.total(change)), 2 * np.sqrt(self.total(change**2)))
        sizes = np.abs(change)
        return sizes * min(1.0, ratio(typical, self.total(sizes)))

    def error_function(self) -> ErrorFunction:
        operators = self.operators
        discounts = discount(self.u_decay**2)
        factors = FIELD_MARGIN * np.sqrt(discounts)[..., None, None]
        parts = {Part.APPROXIMATION: {i: factor * self.du[i] for i, factor in zip(self.du, factors, strict=True)}}

        def residual(check: bool) -> Array:
            return flat(operators.checked_residual() if check else operators.residual())

        loads = self.consistency.changes(residual)
        if has_real_part(operators.space):
            loads[Part.ALGEBRA] = self.discretisation.residual
        for part, load in loads.items():
            assign(operators.z, 2 * self.discretisation.jacobian.solve(load))
            parts[part] = self.cells.gather(operators.z)
        return ErrorFunction(self.u, parts, discounts[0])
