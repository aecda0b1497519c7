"""Quadrature degrees that stay bounded, and a second rule, the check rule, that measures the error of the first."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any, NamedTuple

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
from mlsc_firedrake.formulas.expressions import is_polynomial, nodes_of_type

from .forms import Forms

# UFL sorts integrals by the text of their metadata, and warns for any rule. See CheckRule.__str__.
warnings.filterwarnings("ignore", "Applying str.* of type CheckRule")
DEGREE = "quadrature_degree"  # the key in an integral's metadata
INSET = 1e-4  # the check rule comes this close to a cell's sides, but stays off jumps that follow them
CHECK_FACTORS = {1: 3, 2: 1, 3: 1}  # in 1D a narrow feature lies in one cell, where like rules may agree by chance
JUMP_CHECK_DEGREES = {1: 100, 2: 36, 3: 16}  # at a jump, two rules of like size often err alike
GOLDEN_RATIOS = {1: 1.6180339887498949, 2: 1.324717957244746, 3: 1.2207440846057595}  # the roots of x^(d+1) = x + 1


def degree_cap(degree: int) -> int:
    """Return the highest degree of a rule for elements of this degree."""
    return 2 * degree + 2


class IntegralDegrees(NamedTuple):
    degrees: list[int]  # for each integral of a form
    is_exact: bool


@dataclass(frozen=True)
class Rules:
    """The quadrature of one problem.

    ``reduced`` rules take the data for linear on a cell, and at degree 1 for constant. That keeps the order, with a
    third of the points in 3D.
    """

    is_curved: bool
    has_jumps: bool
    is_same_for_all_y: bool
    reduced: bool = False
    _chosen: dict[int, list[IntegralDegrees]] = field(default_factory=dict, init=False)

    def applied(self, forms: Forms, degree: int) -> tuple[Forms, bool]:
        """Return the forms with a degree for every integral, and whether all those rules are exact."""
        if degree not in self._chosen or not self.is_same_for_all_y:
            self._chosen[degree] = [self.choose(form, degree) for form in forms.all_forms()]
        degrees, is_exact = zip(*self._chosen[degree], strict=True)
        residual, *goals = map(with_degrees, forms.all_forms(), degrees)
        return replace(forms, residual=residual, goals=goals), all(is_exact)

    def choose(self, form: ufl.Form, element_degree: int) -> IntegralDegrees:
        """Cap UFL's guess, which grows with every factor and function call. A degree in the user's measure stands."""
        cap = degree_cap(element_degree)
        for_curves = 2 * self.is_curved
        degrees = []
        is_exact = not self.is_curved
        for integral in form.integrals():
            integrand = expand_derivatives(integral.integrand())
            guess = polynomial_degree(integrand)
            wanted = cap
            if is_polynomial(integrand):
                wanted = guess + for_curves
            else:
                is_exact = False
                if self.reduced:
                    wanted = _degree_without_formulas(integrand) + min(element_degree - 1, 1) + for_curves
            degree = users_rule_degree(integral, min(wanted, cap))
            degrees.append(degree)
            is_exact = is_exact and guess <= degree
        return IntegralDegrees(degrees, is_exact)

    def check_degree(self, degree: int, dimension: int) -> int | None:
        """Return the degree of the check rule. None gives each integral a plain rule a few degrees above its own."""
        if self.reduced:
            return None
        if self.has_jumps:
            return JUMP_CHECK_DEGREES[dimension]
        return degree_cap(degree) * CHECK_FACTORS[dimension]


def polynomial_degree(expression: Expr) -> int:
    """Return UFL's guess at it."""
    return int(np.max(estimate_total_polynomial_degree(expression)))


def _degree_without_formulas(integrand: Expr) -> int:
    positions = nodes_of_type([integrand], ufl.SpatialCoordinate)
    frozen = {x: ufl.Constant(ufl.domain.extract_unique_domain(x), x.ufl_shape) for x in positions}
    return polynomial_degree(ufl.replace(integrand, frozen))


def users_rule_degree(integral: ufl.Integral, default: Any = None) -> Any:
    """Return the degree that the user has fixed, in the measure or through data in a Quadrature space."""
    if DEGREE in integral.metadata():
        return integral.metadata()[DEGREE]
    tied = _tied_degrees(integral)
    return tied[0] if tied else default


def _tied_degrees(integral: ufl.Integral) -> list[int]:
    """List the degrees of data in Quadrature spaces, which have values at the points of one rule alone."""
    elements = (function.ufl_element() for function in extract_coefficients(integral.integrand()))
    return [element.degree() for element in elements if element.family().endswith("Quadrature")]


def with_degrees(form: ufl.Form, degrees: list[int]) -> ufl.Form:
    pairs = zip(form.integrals(), degrees, strict=True)
    return ufl.Form([i.reconstruct(metadata=i.metadata() | {DEGREE: degree}) for i, degree in pairs])


def with_default_degree(form: ufl.Form, degree: int) -> ufl.Form:
    """Give this degree to the integrals that have none."""
    return with_degrees(form, [users_rule_degree(integral, degree) for integral in form.integrals()])


def with_check_rule(integral: ufl.Integral, degree: int | None) -> ufl.Integral:
    """Give an integral a rule above this degree and its own, whose outer points see a jump that only clips a cell."""
    if _tied_degrees(integral):
        return integral
    ordinary = integral.metadata()[DEGREE]
    if degree is None:
        return integral.reconstruct(metadata={DEGREE: ordinary + 2})
    degree = max(degree, ordinary) + 2
    metadata: dict[str, Any] = {DEGREE: degree}
    rule = check_rule(integral.ufl_domain().ufl_cell(), degree, on_facets=integral.integral_type() != "cell")
    if rule:
        metadata["quadrature_rule"] = rule
    return integral.reconstruct(metadata=metadata)


def check_rule(cell: ufl.Cell, degree: int, *, on_facets: bool = False) -> CheckRule | None:
    """Return the check rule, or None where the form compiler's own rule of that degree must do."""
    dimension = cell.topological_dimension - on_facets
    if dimension and cell.is_simplex:
        return _check_rule(dimension, degree)
    return None


def by_cell(form: ufl.Form, indicator: Expr) -> ufl.Form:
    """Split a 0-form over the cells by the piecewise constant test function ``indicator``."""
    shares = {"interior_facet": ufl.avg(indicator)}
    return ufl.Form([i.reconstruct(i.integrand() * shares.get(i.integral_type(), indicator)) for i in form.integrals()])


@cache
def ordinary_rule(cell: ufl.Cell, degree: int) -> tuple[Array, Array]:
    """Return the points and weights of the form compiler's own rule on the reference cell."""
    rule = finat.quadrature.make_quadrature(as_fiat_cell(cell), degree)
    return rule.point_set.points, _weights(rule).ravel()


def _weights(rule: AbstractQuadratureRule) -> Array:
    if hasattr(rule, "factors"):
        return reduce(np.multiply.outer, map(_weights, rule.factors))
    return np.asarray(rule.weights)


class CheckRule(QuadratureRule):
    def __str__(self) -> str:
        """Name the rule for a form's signature, where printing all points would be slow."""
        return f"inset Lobatto {self.point_set.points.shape} {INSET}"


@cache
def _check_rule(dimension: int, degree: int) -> CheckRule:
    points, weights = check_points(dimension, degree)
    return CheckRule(PointSet(points), weights, ref_el=FIAT.ufc_simplex(dimension))


@cache
def check_points(dimension: int, degree: int) -> tuple[Array, Array]:
    """Return a collapsed product of Gauss-Lobatto-Jacobi rules whose end points are moved in by ``INSET``."""
    count = (degree + 4) // 2
    return collapse(_inset_lobatto(count, power) for power in range(dimension))


def _inset_lobatto(count: int, power: int) -> tuple[Array, Array]:
    """Return a rule on [0, 1] for the weight (1 - t)^power, exact to degree 2 count - 3.

    With the end points at ±e, the inner nodes are the roots of the polynomial orthogonal for the weight times e² - x².
    """
    x, w = legendre.leggauss(2 * count + 2)
    w = w * ((1 - x) / 2) ** power / 2
    end = 1 - 2 * INSET
    basis = legendre.legvander(x, count - 2)
    gram = basis[:, :-1].T @ ((w * (end**2 - x**2))[:, None] * basis)
    coefficients = np.linalg.solve(gram[:, :-1], -gram[:, -1])
    inner = legendre.legroots(np.append(coefficients, 1))
    nodes = np.concatenate([[-end], inner, [end]])
    moments = w @ legendre.legvander(x, count - 1)
    weights = np.linalg.solve(legendre.legvander(nodes, count - 1).T, moments)
    return (nodes + 1) / 2, weights


def even_points(cell: ufl.Cell, count: int) -> Array:
    """Return a Kronecker sequence in the reference cell. For a simplex, take the gaps between sorted coordinates."""
    dimension = cell.topological_dimension
    step = GOLDEN_RATIOS[dimension] ** -np.arange(1.0, dimension + 1)
    cube = (0.5 + np.arange(1, count + 1)[:, None] * step) % 1
    if cell.is_simplex:
        return np.diff(np.sort(cube), prepend=0)
    return cube
