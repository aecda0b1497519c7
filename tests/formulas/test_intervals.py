"""A formula's range holds all its values, and shrinks to them with the box."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import And, Constant, Not, Or, conditional, div, dot, dx, exp, grad, inner, sym
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.formulas.intervals import Interval, Ranges
from mlsc_firedrake.formulas.pointwise import Pointwise
from mlsc_firedrake.formulas.principal_part import principal_part

pytestmark = pytest.mark.fast

FORMULAS = {
    "powers": lambda a, b: (a - 0.3) ** 2 - a * b**3 + abs(b) ** 0.3 + (a + 3) ** b + (a * a + 0.1) ** -2,
    "quotient": lambda a, b: a / (b * b + 0.01) + 1 / (b - 3),
    "waves": lambda a, b: fd.sin(9 * a) * fd.cos(7 * b) + fd.tan(a / 2) + fd.cosh(a) - fd.sinh(b),
    "inverses": lambda a, b: fd.asin(a / 3) + fd.acos(b / 3) + fd.atan(a * b) + fd.ln(a + 3) + fd.sqrt(b + 3),
    "angle": lambda a, b: fd.atan2(b, a),
    "bump": lambda a, b: exp(-dot(fd.as_vector([a, b]), fd.as_vector([a, b])) / Constant(0.1)) + fd.erf(a) * fd.tanh(b),
    "kinks": lambda a, b: fd.max_value(a, b) - fd.min_value(a, 0.2) + fd.sign(a - b),
    "logic": lambda a, b: conditional(Or(And(a > 0.1, b <= 0.5), Not(a + b >= -0.4)), a, 5 + b),
    "bessel": lambda a, b: (
        ufl.bessel_J(1, 5 * a) + ufl.bessel_Y(0, b + 3) + ufl.bessel_I(1, a) + ufl.bessel_K(0, b + 3)
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_range_holds_every_value_and_is_tight_on_small_boxes(name):
    formula = expand_derivatives(FORMULAS[name](*fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))))
    random = np.random.default_rng(0)
    low = random.uniform(-1, 1, (2, 300, 1))
    for size in (1, 1e-2, 1e-9):
        values = Pointwise(low + size * random.random((2, 300, 200)))(formula)
        bounds = Ranges(Interval(low, low + size)).of(formula)
        assert np.all(bounds.low - 1e-12 <= values) and np.all(values <= bounds.high + 1e-12)
    assert bounds.width.max() < 1e-5


def test_the_principal_part_leaves_out_convection_reaction_and_pressure():
    mesh = fd.UnitSquareMesh(2, 2)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1))
    u, p = fd.split(w)
    v, q = fd.TestFunctions(w.function_space())
    x = fd.SpatialCoordinate(mesh)[0]
    residual = (6 * x * inner(sym(grad(u)), grad(v)) + dot(u.dx(0) + u, v) - p * div(v) + q * div(u)) * dx
    shear = fd.as_matrix([[0, 1], [0, 0], [1, 1]])
    assert fd.assemble(principal_part(residual, w, shear)) == pytest.approx(1.5)
