"""The error on cells that a jump of the coefficient cuts, which no higher degree would show.

Across a layer the flux σ is smooth, so the gradient σ / k jumps with k, and no polynomial can follow it. Let φ be a
basis of the polynomials of degree p - 1, M = ∫ k φ φᵀ by the forms' own rule, and b = ∫ φ. The discrete cell yields to
that flux by C = bᵀ M⁻¹ b, and the true one by ∫ 1 / k. So the goal errs by

    (∫ 1 / k / C - 1) ∫ k ∂ₙu ∂ₙz,

with n the direction in which k varies. In one dimension that is exact, with the error of quadrature.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import firedrake as fd
import numpy as np

from mlsc_firedrake.assembly.coefficient import Coefficient, Rule, basis_gradients, nodal_parts
from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.backend.elements import Parts, tabulated
from mlsc_firedrake.backend.types import Element
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.formulas.pointwise import NotAFormula

MIN_CONTRAST = 1.5  # in a cell; at less, the decay of the degrees shows the error
BATCH_POINTS = 200_000  # bounds the memory


class Cut(NamedTuple):
    """The cut cells of one part of the space."""

    cells: Array
    excess: Array  # ∫ 1 / k / C - 1
    stiffness: Array  # the matrices of ∫ k ∂ₙv ∂ₙw
    checked_stiffness: Array  # the same by the check rule


class CutCells:
    """For the parts of the space that have values at nodes, on simplices."""

    def __init__(self, operators: Operators) -> None:
        self.operators = operators
        coefficients = {i: Coefficient(operators, i) for i in nodal_parts(operators.space)}
        self.coefficients = {i: coefficient for i, coefficient in coefficients.items() if coefficient.integrals}
        self.cuts: dict[int, Cut] = {}

    def prepare(self) -> None:
        """Find the cut cells for the present y and u."""
        self.operators.update_check_data()
        self.cuts = {}
        for i, coefficient in self.coefficients.items():
            with suppress(NotAFormula), np.errstate(all="ignore"):
                bounds = coefficient.ranges()
                smallest = np.minimum(abs(bounds.low), abs(bounds.high))
                cells = np.flatnonzero(bounds.width > (MIN_CONTRAST - 1) * smallest)
                if not len(cells):
                    continue
                batches = np.array_split(cells, 1 + len(cells) * len(coefficient.check_rule.xi) // BATCH_POINTS)
                cuts = [_cut(coefficient, batch) for batch in batches]
                self.cuts[i] = Cut(*map(np.concatenate, zip(*cuts, strict=True)))

    def errors(self, u: Parts, z: Parts) -> Array:
        """Return each cell's error. Its size takes the two fluxes' norms, so that nothing cancels inside a cell."""
        errors = np.zeros(self.operators.cells.owned)
        for i, cut in self.cuts.items():
            (of_u, mixed), (_, of_z) = _energies(cut.stiffness, u[i][cut.cells], z[i][cut.cells])
            errors[cut.cells] += cut.excess * np.copysign(np.sqrt(np.abs(of_u * of_z)), mixed)
        return errors

    def quadrature_changes(self, u: Parts, z: Parts) -> Array:
        """Return the part of what the check rule changes in the Lagrangian that those errors already hold.

        It is of first order in k, and so too large by the contrast.
        """
        changes = np.zeros(self.operators.cells.owned)
        for i, cut in self.cuts.items():
            energies = _energies(cut.stiffness - cut.checked_stiffness, u[i][cut.cells], z[i][cut.cells])
            changes[cut.cells] += energies[0, 1]
        return changes


def _energies(stiffness: Array, u: Array, z: Array) -> Array:
    """Return the products of u and z with each other, with shape (2, 2, cells)."""
    pair = np.array([u, z])
    pair -= pair[:, :, :1]  # against round-off beside an offset
    return np.einsum("acnk,bcnk->abc", pair, stiffness @ pair)


def _cut(coefficient: Coefficient, cells: Array) -> Cut:
    rule = coefficient.rule
    check_rule = coefficient.check_rule
    k = coefficient.values(cells, rule)
    checked = coefficient.values(cells, check_rule)
    both = np.hstack([k, checked]) * np.sign(k[:, :1])
    smallest = both.min(axis=1)
    is_cut = (smallest > 0) & (both.max(axis=1) > MIN_CONTRAST * smallest) & np.isfinite(both).all(axis=1)
    cells = cells[is_cut]
    k = k[is_cut]
    checked = checked[is_cut]

    element = coefficient.element
    lower = tabulated(fd.FiniteElement("DG", element.cell, element.degree() - 1), rule.xi)
    moments = rule.weights @ lower
    masses = (np.abs(k) * rule.weights)[:, None] * lower.T @ lower
    compliance = np.linalg.pinv(masses, hermitian=True) @ moments @ moments
    excess = 1 / np.abs(checked) @ check_rule.weights / compliance - 1

    inverses, volumes = coefficient.shapes(cells)
    across = _across(element, check_rule, np.log(np.abs(checked)), inverses)
    metric = volumes[:, None, None] * inverses.mT @ across @ inverses
    return Cut(cells, excess, _stiffness(element, rule, k, metric), _stiffness(element, check_rule, checked, metric))


def _across(element: Element, rule: Rule, values: Array, inverses: Array) -> Array:
    """Return n nᵀ for the direction in which a polynomial fit of the values varies most; at a corner, for both."""
    roots = np.sqrt(np.abs(rule.weights))
    fit = values * roots @ np.linalg.pinv(roots[:, None] * tabulated(element, rule.xi)).T
    slopes = np.tensordot(fit, roots[:, None, None] * basis_gradients(element, rule.xi), (1, 1)) @ inverses.mT
    spread = np.linalg.matrix_power(slopes.mT @ slopes, 2)
    return ratio(spread, np.linalg.eigvalsh(spread)[:, -1, None, None])


def _stiffness(element: Element, rule: Rule, k: Array, metric: Array) -> Array:
    gradients = basis_gradients(element, rule.xi)
    products = np.einsum("qnd,qme->qnmde", gradients, gradients)
    return np.einsum("cnmde,cde->cnm", np.tensordot(k * rule.weights, products, 1), metric)
