"""One sample of the bracket in plain Firedrake, on its mesh as given."""

from collections.abc import Sequence

import firedrake as fd

from mlsc_firedrake.problems.bracket import HOLE_AREA, MODULUS, POISSON, SENSOR, Bracket


def deflection(y: Sequence[float], degree: int = 3) -> float:
    bracket = Bracket()
    mesh = bracket.part.mesh()
    space = fd.VectorFunctionSpace(mesh, "Lagrange", degree)
    u, v = fd.Function(space), fd.TestFunction(space)
    modulus = MODULUS * fd.exp(bracket.casting.field(fd.SpatialCoordinate(mesh), [fd.Constant(w) for w in y[2:]]))
    strain = fd.sym(fd.grad(u))
    stress = modulus / (1 + POISSON) * (strain + POISSON / (1 - 2 * POISSON) * fd.tr(strain) * fd.Identity(3))
    load = (y[1] * v[0] - y[0] * v[2]) / HOLE_AREA * fd.ds(bracket.part["hole"], degree=2 * degree)
    wall = fd.DirichletBC(space, 0, bracket.part["wall"])
    fd.solve(fd.inner(stress, fd.grad(v)) * fd.dx(degree=2 * degree) - load == 0, u, wall)
    return -float(fd.PointEvaluator(mesh, [SENSOR]).evaluate(u)[0, 2])
