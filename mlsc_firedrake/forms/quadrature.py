"""Quadrature degrees that stay bounded, and a second rule that measures the error of the first."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any

import FIAT
import finat
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from finat.point_set import PointSet
from finat.quadrature import AbstractQuadratureRule, QuadratureRule
from numpy.polynomial import legendre
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_coefficients

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forest.simplices import collapse

from .builder import Forms
from .expressions import is_polynomial, terminals

# UFL sorts integrals by the text of their metadata, and warns for any rule. See CheckRule.__str__.
warnings.filterwarnings("ignore", "Applying str.* of type CheckRule")
INSET = 1e-4  # the check rule comes this close to a cell's sides, but stays off jumps that follow them
CHECK_FACTORS = {1: 3, 2: 1, 3: 1}  # in 1D a narrow feature lies in one cell, where like rules may agree by chance
JUMP_CHECK_DEGREES = {1: 100, 2: 36, 3: 16}  # at a jump, two rules of like size often err alike


def degree_cap(degree: int) -> int:
    """Of the rules for elements of this degree."""
    return 2 * degree + 2


@dataclass(frozen=True)
class Rules:
    """The quadrature of one problem. If its forms are ``alike`` for every y, it is planned once.

    ``reduced`` rules take the data for linear on a cell, and at degree 1 for constant. That keeps the order, with a
    third of the points in 3D.
    """

    curved: bool
    jumps: bool
    alike: bool
    reduced: bool = False
    _plans: dict[int, list[tuple[list[int], bool]]] = field(default_factory=dict, init=False)

    def bounded(self, forms: Forms, degree: int, sign: int) -> tuple[Forms, bool]:
        """The forms to solve with, with the residual times the ``sign``; and whether their rules are exact."""
        every = [forms.residual, *forms.goals]
        if degree not in self._plans or not self.alike:
            of_data = min(degree - 1, 1) if self.reduced else None
            self._plans[degree] = [plan(form, degree_cap(degree), 2 * self.curved, of_data) for form in every]
        residual, *goals = (with_degrees(form, own) for form, (own, _) in zip(every, self._plans[degree], strict=True))
        exact = all(exact for _, exact in self._plans[degree])
        return replace(forms, residual=residual if sign > 0 else -residual, goals=goals), exact

    def check_degree(self, degree: int, dimension: int) -> int | None:
        """None leaves each integral a plain rule a few degrees above its own."""
        if self.reduced:
            return None
        return JUMP_CHECK_DEGREES[dimension] if self.jumps else degree_cap(degree) * CHECK_FACTORS[dimension]


def plan(form: ufl.Form, cap: int, extra: int, of_data: int | None = None) -> tuple[list[int], bool]:
    """A degree for each integral, and whether all of them are then exact.

    UFL's guess grows with every factor and every function call, so it is capped; the check rule
    measures what that costs. A degree in the user's measure stands. ``extra`` is for curved cells, and
    ``of_data`` the degree that formulas are taken to have.
    """
    degrees, exact = [], not extra
    for integral in form.integrals():
        integrand = expand_derivatives(integral.integrand())
        guess = int(np.max(estimate_total_polynomial_degree(integrand)))
        polynomial = is_polynomial(integrand)
        own = min(guess + extra, cap) if polynomial else cap
        if of_data is not None and not polynomial:
            own = min(own, _degree_without_formulas(integrand) + of_data + extra)
        degrees.append(own_degree(integral, own))
        exact = exact and polynomial and guess <= degrees[-1]
    return degrees, exact


def _degree_without_formulas(integrand: Expr) -> int:
    positions = [t for t in terminals([integrand]) if isinstance(t, ufl.SpatialCoordinate)]
    frozen = ufl.replace(
        integrand, {x: ufl.Constant(ufl.domain.extract_unique_domain(x), x.ufl_shape) for x in positions}
    )
    return int(np.max(estimate_total_polynomial_degree(frozen)))


def own_degree(integral: ufl.Integral, default: Any = None) -> Any:
    """That the user has fixed."""
    return integral.metadata().get("quadrature_degree", next(_tied_degrees(integral), default))


def _tied_degrees(integral: ufl.Integral) -> Iterator[int]:
    """Data in a Quadrature space have values at the points of one rule alone."""
    elements = (function.ufl_element() for function in extract_coefficients(integral.integrand()))
    return (element.degree() for element in elements if element.family().endswith("Quadrature"))


def with_degrees(form: ufl.Form, degrees: list[int]) -> ufl.Form:
    pairs = zip(form.integrals(), degrees, strict=True)
    return ufl.Form([i.reconstruct(metadata={**i.metadata(), "quadrature_degree": degree}) for i, degree in pairs])


def with_default_degree(form: ufl.Form, degree: int) -> ufl.Form:
    """For the integrals that have none of their own."""
    return with_degrees(form, [own_degree(integral, degree) for integral in form.integrals()])


def with_check_rule(integral: ufl.Integral, degree: int | None) -> ufl.Integral:
    """With a rule of a degree above this and its own, whose outer points see a jump that merely clips a cell."""
    if next(_tied_degrees(integral), None) is not None:
        return integral
    if degree is None:
        return integral.reconstruct(metadata={"quadrature_degree": integral.metadata()["quadrature_degree"] + 2})
    cell = integral.ufl_domain().ufl_cell()
    wanted = max(degree, integral.metadata()["quadrature_degree"]) + 2
    rule = check_rule(cell, wanted, integral.integral_type() != "cell")
    return integral.reconstruct(metadata={"quadrature_degree": wanted} | ({"quadrature_rule": rule} if rule else {}))


def check_rule(cell: ufl.Cell, degree: int, on_facets: bool = False) -> CheckRule | None:
    """None where the form compiler's own rule of that degree must do."""
    dimension = cell.topological_dimension - on_facets
    return _check_rule(dimension, degree) if dimension and cell.is_simplex else None


def by_cell(form: ufl.Form, indicator: Expr) -> ufl.Form:
    """A 0-form split over the cells by the piecewise constant test function ``indicator``."""
    shares = {"interior_facet": ufl.avg(indicator)}
    return ufl.Form([i.reconstruct(i.integrand() * shares.get(i.integral_type(), indicator)) for i in form.integrals()])


@cache
def ordinary_rule(cell: ufl.Cell, degree: int) -> tuple[Array, Array]:
    """Points and weights of the form compiler's own rule on the reference cell."""
    rule = finat.quadrature.make_quadrature(as_fiat_cell(cell), degree)
    factors = [np.asarray(factor.weights) for factor in _factors(rule)]
    return rule.point_set.points, reduce(np.multiply.outer, factors).ravel()


def _factors(rule: AbstractQuadratureRule) -> list[QuadratureRule]:
    return [leaf for factor in rule.factors for leaf in _factors(factor)] if hasattr(rule, "factors") else [rule]


class CheckRule(QuadratureRule):
    def __str__(self) -> str:
        """UFL puts this in a form's signature, where printing all points would be slow."""
        return f"inset Lobatto {self.point_set.points.shape} {INSET}"


@cache
def _check_rule(dimension: int, degree: int) -> CheckRule:
    points, weights = check_points(dimension, degree)
    return CheckRule(PointSet(points), weights, ref_el=FIAT.ufc_simplex(dimension))


def check_points(dimension: int, degree: int) -> tuple[Array, Array]:
    """A collapsed product of Gauss-Lobatto-Jacobi rules whose end points are moved in by ``INSET``."""
    return collapse(_inset_lobatto((degree + 4) // 2, power) for power in range(dimension))


def _inset_lobatto(count: int, power: int) -> tuple[Array, Array]:
    """A rule on [0, 1] for the weight (1 - t)^power, exact to degree 2 count - 3."""
    x, w = legendre.leggauss(2 * count + 2)
    w = w * ((1 - x) / 2) ** power / 2
    end = 1 - 2 * INSET
    basis = legendre.legvander(x, count - 2)
    gram = basis[:, :-1].T @ ((w * (end**2 - x**2))[:, None] * basis)
    inner = legendre.legroots(np.append(np.linalg.solve(gram[:, :-1], -gram[:, -1]), 1))
    nodes = np.concatenate([[-end], inner, [end]])
    weights = np.linalg.solve(legendre.legvander(nodes, count - 1).T, w @ legendre.legvander(x, count - 1))
    return (nodes + 1) / 2, weights


def even_points(cell: ufl.Cell, count: int) -> Array:
    """A Kronecker sequence in the reference cell. For a simplex, the gaps between its sorted coordinates."""
    dimension = cell.topological_dimension
    golden = {1: 1.6180339887498949, 2: 1.324717957244746, 3: 1.2207440846057595}[dimension]
    cube = (0.5 + np.arange(1, count + 1)[:, None] * golden ** -np.arange(1.0, dimension + 1)) % 1
    return np.diff(np.sort(cube, axis=1), axis=1, prepend=0) if cell.is_simplex else cube
