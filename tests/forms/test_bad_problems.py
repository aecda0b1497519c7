"""Problems that cannot be used, and samples that fail."""

import chaospy as cp
import pytest
from firedrake import (
    DirichletBC,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    as_vector,
    assemble,
    dx,
    exp,
    grad,
    inner,
    sqrt,
)
from helpers import Plate, String, variant

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast


def poisson(u, v, a, f):
    return a * inner(grad(u), grad(v)) * dx - f * v * dx


BAD = [
    ({"goal": mlsc.Problem.goal}, r"no method goal\(self, u, y\)"),
    ({"distribution": None}, "no distribution"),
    ({"goal": lambda self, u, y: u * TestFunction(u.function_space()) * dx}, "0-form"),
    ({"goal": lambda self, u, y: assemble(u * dx)}, "not assembled"),
    ({"goal": lambda self, u, y: {"bare": u}}, "'bare' must be a 0-form"),
    ({"goal": lambda self, u, y: y[2] * u * dx}, r"y\[2\] is out of range.* 2 parameters"),
    ({"goal": lambda self, u, y: u * dx(3)}, "no cell marker 3"),
    ({"goal": lambda self, u, y: float(y[0]) * u * dx}, r"not float\(y\[i\]\)"),
    ({"goal": lambda self, u, y: SpatialCoordinate(UnitSquareMesh(1, 1))[0] * u * dx}, "mesh of its own"),
    ({"goal": lambda self, u, y: (u - assemble(u * dx)) ** 2 * dx}, "keep u symbolic"),
    ({"goal": lambda self, u, y: u.copy(deepcopy=True) * dx}, "keep u symbolic"),
    ({"goal": lambda self, u, y: u.nothing}, r"Plate.goal \(test_bad_problems.py, line \d+\) raised AttributeError"),
    ({"residual": lambda self, u, v, y: TrialFunction(u.function_space()) * v * dx}, "no TrialFunction"),
    ({"residual": lambda self, u, v, y: u * v * dx == v * dx}, "return a - L"),
    ({"mesh": lambda self: None}, r"Plate.mesh must be a method mesh\(self, comm\)"),
    ({"boundary_conditions": lambda self, V, y: [DirichletBC(V, 0, 9)]}, r"no facet marker 9.*\[1, 2, 3, 4\]"),
    ({"deformation": lambda self, x, y: y[0]}, "vector of length 2"),
    ({"parameter_names": ["one"]}, "2 different names"),
]


@pytest.mark.parametrize(("members", "message"), BAD)
def test_the_message_names_the_cause(members, message):
    with pytest.raises(mlsc.InputError, match=message):
        mlsc.solve(variant(Plate, **members), tolerance=1e-3)


def test_bad_calls():
    with pytest.raises(mlsc.InputError, match=r"instance.*Plate\(\)"):
        mlsc.solve(Plate, tolerance=1e-3)
    with pytest.raises(mlsc.InputError, match="2 finite numbers"):
        mlsc.solve_sample(Plate(), [1.0], tolerance=1e-3)
    with pytest.raises(mlsc.InputError, match="must divide"):
        mlsc.solve(Plate(), tolerance=1e-3, ranks_per_sample=2)


def patchy(u, y):
    return 1 - 1.2 * (y[0] - 1) * SpatialCoordinate(u.ufl_function_space().mesh())[0]


@pytest.mark.parametrize(
    ("base", "members", "message", "is_bad"),
    [
        (
            String,
            {"residual": lambda self, u, v, y: poisson(u, v, 1.95 - y[0], 1)},
            "stiffness turns negative near x =",
            lambda y: y[0] > 1.95,
        ),
        (
            Plate,
            {"residual": lambda self, u, v, y: poisson(u, v, patchy(u, y), 1)},
            "stiffness turns negative near x =",
            lambda y: y[0] > 1.83,
        ),
        (String, {"residual": lambda self, u, v, y: poisson(u, v, 1, sqrt(1.95 - y[0]))}, "NaN", lambda y: y[0] > 1.95),
        (String, {"goal": lambda self, u, y: sqrt(1.95 - y[0]) * u * dx}, "NaN", lambda y: y[0] > 1.95),
        # Bratu's problem has no solution beyond 3.51.
        (
            String,
            {"residual": lambda self, u, v, y: poisson(u, v, 1, 2 * y[0] * exp(u))},
            "Newton",
            lambda y: y[0] > 1.75,
        ),
        (
            Plate,
            {"deformation": lambda self, x, y: as_vector([(1.9 - y[0]) * x[0], x[1]])},
            "inverts",
            lambda y: y[0] >= 1.9,
        ),
    ],
)
def test_a_failed_sample_ends_the_run_with_its_point(base, members, message, is_bad):
    with pytest.raises(mlsc.SampleError, match=message) as caught:
        mlsc.solve(variant(base, **members), tolerance=1e-5)
    assert is_bad(caught.value.y)
    assert f"on level {caught.value.level}" in str(caught.value)


def test_a_problem_without_a_solution_does_not_converge():
    floating = variant(String, boundary_conditions=lambda self, V, y: [], distribution=cp.Iid(cp.Uniform(1, 2), 2))
    with pytest.raises(mlsc.InputError, match="do not balance.*singular"):
        mlsc.solve(floating, tolerance=1e-3)
