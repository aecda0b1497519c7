"""Data in Functions, given their true values wherever the forms look at them.

In a cell's integral a Function is replaced by one that holds the data at the quadrature points. It is then as good
as a formula: the check rule measures what quadrature misses of it. On facets, under a derivative and as a boundary
value it is replaced by a polynomial on each cell, and the check takes one of a higher degree.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.arrays import cell_nodes, overwrite
from mlsc_firedrake.backend.elements import cell_values, reference_points, tabulated
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms import quadrature
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.known import CellPoints, Evaluator, KnownFunction
from mlsc_firedrake.forms.quadrature import DEGREE
from mlsc_firedrake.formulas.expressions import nodes_of_type
from mlsc_firedrake.meshes.probe import space_of_shape
from mlsc_firedrake.meshes.sampling import DataSampler

# At a jump two rules of like size often err alike, but probes are expensive.
PROBED_CHECK_DEGREES = {1: 100, 2: 14, 3: 0}
POLYNOMIAL = 0  # in place of a rule's degree


class Rule(NamedTuple):
    """Where a stand-in holds its values."""

    is_check: bool
    degree: int


class StandIns:
    """Its ``forms`` are the user's, with the stand-ins in place. ``probed`` says which Functions need one."""

    def __init__(
        self,
        forms: Forms,
        mesh: Mesh,
        degree: int,
        sampler: DataSampler,
        probed: list[bool],
        moves: bool = False,
        jump_degree: int = 0,
    ) -> None:
        self.mesh = mesh
        self.degree = degree
        self.sampler = sampler
        self.moves = moves
        functions = forms.functions()
        self._probed = {functions[n]: n for n in np.flatnonzero(probed)}
        # Formulas beside the data may need a finer check rule.
        self._min_check_degree = PROBED_CHECK_DEGREES[mesh.topological_dimension] if self._probed else jump_degree
        self.data = {*self._probed, *forms.known_functions()}
        self.for_check: dict[fd.Function, fd.Function] = {}
        self._stand_ins: dict[Rule, dict[fd.Function, fd.Function]] = defaultdict(dict)
        self._varying: dict[bool, list[tuple[fd.Function, Array, Evaluator]]] = {}
        self.forms = forms
        if self.data:
            forms = forms.mapped(lambda form: ufl.Form(list(map(self._integral, form.integrals()))))
            self.forms = replace(forms, conditions=list(map(self._condition, forms.bcs)))

    def checked(self, form: ufl.Form, degree: int | None) -> ufl.Form:
        """Give a form the check rule of this degree, or the one that its stand-ins have."""
        integrals = []
        for integral in form.integrals():
            integrand = integral.integrand()
            finer = {f: self.for_check[f] for f in extract_coefficients(integrand) if f in self.for_check}
            integral = integral.reconstruct(ufl.replace(integrand, finer))
            elements = (function.ufl_element() for function in finer.values())
            tied = next((element for element in elements if element.family() == "Quadrature"), None)
            if tied is None:
                integrals.append(quadrature.with_check_rule(integral, degree))
            else:
                metadata = {DEGREE: tied.degree(), "quadrature_rule": tied.quadrature_scheme()}
                integrals.append(integral.reconstruct(metadata=metadata))
        return ufl.Form(integrals)

    def check_degree(self) -> int | None:
        """Return the degree of the rule at which the stand-ins of the check hold their values in cells, if any does."""
        rules = [rule for rule in self._stand_ins if rule.is_check and rule.degree != POLYNOMIAL]
        return self._element(rules[0]).degree() if rules else None

    def fill(self, y: Array, *, check: bool = False, truncated: bool = False) -> None:
        """Bring the ordinary stand-ins, or those of the check, to y."""
        if check not in self._varying:
            rules = [rule for rule in self._stand_ins if rule.is_check == check]
            self._varying[check] = [varying for rule in rules for varying in self._fill_constant(rule, y)]
        for stand_in, nodes, evaluate in self._varying[check]:
            overwrite(stand_in)[nodes] = evaluate(y, truncated)

    def _holds_data(self, expression: Expr) -> bool:
        return not self.data.isdisjoint(extract_coefficients(expression))

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        integrand = integral.integrand()
        if not self._holds_data(integrand):
            return integral
        if integral.integral_type() != "cell":
            return integral.reconstruct(self._replaced(integrand, POLYNOMIAL), metadata={})
        degree = max(quadrature.degree_cap(self.degree), integral.metadata().get(DEGREE, 0))
        return integral.reconstruct(self._replaced(integrand, degree), metadata={DEGREE: degree})

    def _condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        value = dirichlet.boundary_value(bc)
        if not self._holds_data(value):
            return bc
        value = fd.Constant(1) * self._replaced(value, POLYNOMIAL)  # a bare Function would have to be of that space
        return fd.DirichletBC(bc.function_space(), value, bc.sub_domain)

    def _replaced(self, expression: Expr, degree: int) -> Expr:
        expression = expand_derivatives(expression)
        gradients = {}
        for gradient in nodes_of_type([expression], ufl.classes.Grad):
            (datum,) = gradient.ufl_operands
            if datum in self.data:
                gradients[gradient] = ufl.grad(self._stand_in(datum, POLYNOMIAL))
        expression = ufl.replace(expression, gradients)
        values = {f: self._stand_in(f, degree) for f in extract_coefficients(expression) if f in self.data}
        return ufl.replace(expression, values)

    def _stand_in(self, datum: fd.Function, degree: int) -> fd.Function:
        ordinary = self._stand_ins[Rule(False, degree)]
        if datum not in ordinary:
            stand_in = self._new(datum, Rule(False, degree))
            self.for_check[stand_in] = self._new(datum, Rule(True, degree))
        return ordinary[datum]

    def _new(self, datum: fd.Function, rule: Rule) -> fd.Function:
        stand_in = fd.Function(space_of_shape(self.mesh, self._element(rule), datum.ufl_shape))
        stand_in.support = getattr(datum, "support", None)
        self._stand_ins[rule][datum] = stand_in
        return stand_in

    def _element(self, rule: Rule) -> fd.FiniteElement:
        cell = self.mesh.ufl_cell()
        if rule.degree == POLYNOMIAL:
            # It has the solution's own nodes, so that boundary values are interpolated once only.
            degree = self.degree + 2 * rule.is_check
            if cell.is_simplex:
                return fd.FiniteElement("DG", cell, degree, variant="gll")
            return fd.FiniteElement("DQ", cell, degree, variant="equispaced")
        degree = rule.degree
        scheme = None
        if rule.is_check:
            degree = 2 + max(degree, self._min_check_degree)
            scheme = quadrature.check_rule(cell, degree)
        return fd.FiniteElement("Quadrature", cell, degree, quad_scheme=scheme or "default")

    def _points(self, rule: Rule) -> CellPoints:
        element = self._element(rule)
        if rule.degree == POLYNOMIAL:
            xi = reference_points(element)
        elif isinstance(element.quadrature_scheme(), str):
            xi, _ = quadrature.ordinary_rule(element.cell, element.degree())
        else:
            xi = element.quadrature_scheme().point_set.points
        coordinates = self.mesh.coordinates
        table = tabulated(coordinates.ufl_element(), xi)
        return CellPoints(xi, lambda: table @ cell_values(coordinates), element.degree())

    def _fill_constant(self, rule: Rule, y: Array) -> list[tuple[fd.Function, Array, Evaluator]]:
        """Fill the stand-ins that are the same for every y. Return the others, with their nodes and evaluators."""
        points = self._points(rule)
        stand_ins = self._stand_ins[rule]
        if not self._probed.keys().isdisjoint(stand_ins):
            probed = self.sampler(self.mesh, points.xi, y)
        varying = []
        for datum, stand_in in stand_ins.items():
            nodes = cell_nodes(stand_in.function_space()).astype(np.intp)
            if stand_in.support is not None:
                nodes = nodes[stand_in.support]
            if not isinstance(datum, KnownFunction):
                overwrite(stand_in)[nodes] = probed[self._probed[datum]]
                continue
            evaluate = datum.evaluator(points, moves=self.moves)
            if datum.depends_on_y:
                varying.append((stand_in, nodes, evaluate))
            else:
                overwrite(stand_in)[nodes] = evaluate(y, False)
        return varying
