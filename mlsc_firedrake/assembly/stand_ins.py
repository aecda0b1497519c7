"""Data in Functions, given their true values wherever the forms look at them.

In a cell's integral a Function is replaced by one that holds the data at the quadrature points. It is then as good
as a formula: the check rule measures what quadrature misses of it. On facets, under a derivative and as a boundary
value it is replaced by a polynomial on each cell, and the check takes one of a higher degree.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_post_traversal

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.elements import cell_values, reference_points, tabulated
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms import quadrature
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.forms.known import Known, Places
from mlsc_firedrake.meshes.sampling import DataSampler

Rule = tuple[bool, int]  # is it for the check, and the degree of its quadrature rule; 0 for a polynomial
DATA_CHECK_DEGREES = {1: 100, 2: 14, 3: 0}  # at a jump, two rules of like size often err alike; but probes are dear


class StandIns:
    """``forms`` are the written ones with the stand-ins in place. ``probed`` says which Functions need one."""

    def __init__(
        self,
        written: Forms,
        mesh: Mesh,
        degree: int,
        sampler: DataSampler,
        probed: list[bool],
        moves: bool,
        jump_degree: int = 0,
    ) -> None:
        self.mesh, self.degree, self.sampler, self.moves = mesh, degree, sampler, moves
        self.jump_degree = 0 if any(probed) else jump_degree  # which formulas beside the data may need
        pairs = enumerate(zip(written.functions(), probed, strict=False))
        self.numbers = {function: n for n, (function, wanted) in pairs if wanted}
        self.data = {*self.numbers, *written.known()}
        self.made: dict[Rule, dict[fd.Function, fd.Function]] = defaultdict(dict)
        self.for_check: dict[fd.Function, fd.Function] = {}
        self._fillers: dict[bool, list[Callable[[], None]]] = {}
        self.forms = written
        if self.data:
            lifted = written.mapped(lambda form: ufl.Form([self._integral(i) for i in form.integrals()]))
            self.forms = replace(lifted, conditions=list(map(self._condition, written.bcs)))

    def checked(self, form: ufl.Form, degree: int | None) -> ufl.Form:
        """The form with the check rule of this degree, or with the one that its stand-ins have."""
        integrals = []
        for integral in form.integrals():
            held = [f for f in extract_coefficients(integral.integrand()) if f in self.for_check]
            better = integral.reconstruct(ufl.replace(integral.integrand(), {f: self.for_check[f] for f in held}))
            if tied := [self.for_check[f].ufl_element() for f in held if f.ufl_element().family() == "Quadrature"]:
                metadata = {"quadrature_degree": tied[0].degree(), "quadrature_rule": tied[0].quadrature_scheme()}
                integrals.append(better.reconstruct(metadata=metadata))
            else:
                integrals.append(quadrature.with_check_rule(better, degree))
        return ufl.Form(integrals)

    def fill(self, check: bool = False) -> None:
        """Bring the ordinary stand-ins, or those of the check, up to date with y."""
        if check not in self._fillers:
            self._fillers[check] = [f for rule in self.made if rule[0] == check for f in self._first_fill(rule)]
        for filler in self._fillers[check]:
            filler()

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        if self.data.isdisjoint(extract_coefficients(integral.integrand())):
            return integral
        integrand, degree = expand_derivatives(integral.integrand()), 0
        if integral.integral_type() == "cell":
            degree = max(quadrature.degree_cap(self.degree), integral.metadata().get("quadrature_degree", 0))
        return integral.reconstruct(
            self._replaced(integrand, degree), metadata={"quadrature_degree": degree} if degree else {}
        )

    def _condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        value = dirichlet.boundary_value(bc)
        if self.data.isdisjoint(extract_coefficients(value)):
            return bc
        value = fd.Constant(1) * self._replaced(expand_derivatives(value), 0)  # a bare Function must be of that space
        return fd.DirichletBC(bc.function_space(), value, bc.sub_domain)

    def _replaced(self, expression: Expr, degree: int) -> Expr:
        nodes = list(unique_post_traversal(expression))
        slopes = [n for n in nodes if isinstance(n, ufl.classes.Grad) and n.ufl_operands[0] in self.data]
        expression = ufl.replace(expression, {n: ufl.grad(self._stand_in(n.ufl_operands[0], 0)) for n in slopes})
        return ufl.replace(
            expression, {f: self._stand_in(f, degree) for f in extract_coefficients(expression) if f in self.data}
        )

    def _stand_in(self, datum: fd.Function, degree: int) -> fd.Function:
        if datum not in self.made[False, degree]:
            for check in (False, True):
                element = self._element(check, degree)
                shape = datum.ufl_shape
                space = (
                    fd.TensorFunctionSpace(self.mesh, element, shape=shape)
                    if shape
                    else fd.FunctionSpace(self.mesh, element)
                )
                made = self.made[check, degree][datum] = fd.Function(space)
                made.support = getattr(datum, "support", None)
            self.for_check[self.made[False, degree][datum]] = self.made[True, degree][datum]
        return self.made[False, degree][datum]

    def _element(self, check: bool, degree: int) -> fd.FiniteElement:
        cell = self.mesh.ufl_cell()
        if not degree:
            # At the solution's own nodes, so that boundary values are interpolated once only.
            family, variant = ("DG", "gll") if cell.is_simplex else ("DQ", "equispaced")
            return fd.FiniteElement(family, cell, self.degree + 2 * check, variant=variant)
        if check:
            degree = 2 + max(
                degree, self.jump_degree, DATA_CHECK_DEGREES[cell.topological_dimension] if self.numbers else 0
            )
        rule = quadrature.check_rule(cell, degree) if check else None
        return fd.FiniteElement("Quadrature", cell, degree, quad_scheme=rule or "default")

    def _places(self, rule: Rule) -> Places:
        element, coordinates = self._element(*rule), self.mesh.coordinates
        if not rule[1]:
            xi = reference_points(element)
        elif isinstance(scheme := element.quadrature_scheme(), str):
            xi = quadrature.ordinary_rule(element.cell, element.degree())[0]
        else:
            xi = scheme.point_set.points
        table = tabulated(coordinates.ufl_element(), xi)
        return Places(xi, lambda: table @ cell_values(coordinates), element.degree())

    def _first_fill(self, rule: Rule) -> list[Callable[[], None]]:
        """Fill what stays, and return the functions that fill what varies with y."""
        places, made, varying = self._places(rule), self.made[rule], list[Callable[[], None]]()
        probed = self.sampler(self.mesh, places.xi) if not self.numbers.keys().isdisjoint(made) else []
        for datum, stand_in in made.items():
            if not isinstance(datum, Known):
                _write(stand_in, probed[self.numbers[datum]])
            elif datum.varies:
                varying.append(
                    partial(_refill, stand_in, _nodes(stand_in).astype(np.intp), datum.sampler(places, self.moves))
                )
            else:
                _write(stand_in, datum.sampler(places, self.moves)())
        return varying


def _refill(function: fd.Function, nodes: Array, values: Callable[[], Array]) -> None:
    function.dat.data_wo[nodes] = values()


def _write(function: fd.Function, values: Array) -> None:
    function.dat.data_wo[_nodes(function)] = np.asarray(values)


def _nodes(function: fd.Function) -> Array:
    return function.cell_node_map().values[slice(None) if function.support is None else function.support]
