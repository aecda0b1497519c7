"""Quadrature degrees that stay bounded, and a second rule that measures the error of the first."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import FIAT
import finat
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from numpy.polynomial import legendre
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..sample import Array
from .expressions import is_polynomial
from .simplices import collapse

# UFL sorts integrals by the text of their metadata, and warns for any rule. See CheckRule.__str__.
warnings.filterwarnings("ignore", "Applying str.* of type CheckRule")
INSET = 1e-4  # the check rule comes this close to a cell's sides, but stays off jumps that follow them


def plan(form: Any, cap: int, extra: int) -> tuple[list[int], bool]:
    """A degree for each integral, and whether all of them are then exact.

    UFL's guess grows with every factor and every function call, so it is capped; the check rule
    measures what that costs. A degree in the user's measure stands. ``extra`` is for curved cells.
    """
    degrees, exact = [], not extra
    for integral in form.integrals():
        integrand = expand_derivatives(integral.integrand())
        guess = int(np.max(estimate_total_polynomial_degree(integrand)))
        polynomial = is_polynomial(integrand)
        degrees.append(integral.metadata().get("quadrature_degree", min(guess + extra, cap) if polynomial else cap))
        exact = exact and polynomial and guess <= degrees[-1]
    return degrees, exact


def with_degrees(form: Any, degrees: list[int]) -> Any:
    pairs = zip(form.integrals(), degrees, strict=True)
    return ufl.Form([i.reconstruct(metadata={**i.metadata(), "quadrature_degree": degree}) for i, degree in pairs])


def with_check_rule(form: Any, degree: int) -> Any:
    """The same form with a rule of higher degree, whose outer points see a jump that merely clips a cell."""
    integrals = []
    for integral in form.integrals():
        cell = integral.ufl_domain().ufl_cell()
        dimension = cell.topological_dimension - (integral.integral_type() != "cell")
        wanted = max(degree, integral.metadata()["quadrature_degree"]) + 2
        metadata = {"quadrature_rule": _check_rule(dimension, wanted)} if dimension and cell.is_simplex else {}
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": wanted, **metadata}))
    return ufl.Form(integrals)


def by_cell(form: Any, indicator: Any) -> Any:
    """A 0-form split over the cells by the piecewise constant test function ``indicator``."""
    shares = {"interior_facet": ufl.avg(indicator)}
    return ufl.Form([i.reconstruct(i.integrand() * shares.get(i.integral_type(), indicator)) for i in form.integrals()])


def ordinary_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Points and weights of the form compiler's own rule on the reference simplex."""
    rule = finat.quadrature.make_quadrature(FIAT.ufc_simplex(dimension), degree)
    return rule.point_set.points, rule.weights


class CheckRule(QuadratureRule):
    def __str__(self) -> str:
        """UFL puts this in a form's signature, where printing all points would be slow."""
        return f"inset Lobatto {self.point_set.points.shape} {INSET}"


@cache
def _check_rule(dimension: int, degree: int) -> Any:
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
