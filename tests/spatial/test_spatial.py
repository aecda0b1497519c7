"""One sample: rates, effectivity, solvers, and forms written in awkward ways."""

import math
from dataclasses import replace

import numpy as np
import pytest
from firedrake import (
    CellDiameter,
    Constant,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    avg,
    cos,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    jump,
    pi,
    sin,
    split,
)
from helpers import PLATE, STRING, TORSION, Plate, String, execute, limited, python, spatial, variant

import mlsc_firedrake as mlsc
from benchmarks.cases.forms import Elastic
from benchmarks.cases.traps import L_SHAPE, LShape
from mlsc_firedrake.forms import quadrature
from mlsc_firedrake.forms.parameter_vector import ParameterVector
from mlsc_firedrake.problems.fourier_modes import FourierModes
from mlsc_firedrake.problems.one_peak import OnePeak
from mlsc_firedrake.problems.two_hole import TwoHole
from mlsc_firedrake.spatial import estimate, mark, refine, solve

NOMINAL, PEAK = 4.73788513, math.pi / (100 * math.sqrt(1.54))


def position(u):
    return SpatialCoordinate(u.ufl_function_space().mesh())


@pytest.mark.parametrize(("marking", "rate", "slack"), [("dorfler", -1, 0.08), ("uniform", -2 / 3, 0.1)])
def test_rates_of_degree_one_on_two_hole(marking, rate, slack):
    method = replace(spatial("paper", marking=marking), limits=limited(max_dofs=70_000).limits)
    history = mlsc.solve_sample(TwoHole(), np.zeros(16), tolerance=1e-9, method=method).history
    dofs, errors = np.array([(step.dofs, NOMINAL - step.value) for step in history[-3:]]).T
    assert np.polyfit(np.log(dofs), np.log(errors), 1)[0] == pytest.approx(rate, abs=slack)


@pytest.mark.parametrize(("estimator", "slack"), [("hierarchical", 0.06), ("enriched", 0.01)])
def test_the_effectivity_tends_to_one_on_one_peak(estimator, slack):
    method = spatial("paper", estimator=estimator)
    solution, effectivities = solve(OnePeak(), [-0.22, -0.22], method=method), []
    while solution.u.function_space().dim() < 10_000:
        found = estimate(solution)
        effectivities.append(found.correction / (PEAK - solution.value))
        solution = solve(OnePeak(), [-0.22, -0.22], mesh=refine(solution.mesh, mark(found.indicators)), method=method)
    assert effectivities[-2:] == pytest.approx([1, 1], abs=slack)
    assert abs(effectivities[0] - 1) > 0.3


@pytest.mark.parametrize(
    ("y", "value"),
    [(np.zeros(16), NOMINAL), ([0.5, 0.5, -0.5, -0.5, -0.5, -0.5, 1, -1, -1, -1, 1, 1, -1, 1, -1, -1], 5.3022030)],
)
@pytest.mark.fast
def test_published_samples_of_two_hole(y, value):
    sample = mlsc.solve_sample(TwoHole(), y, tolerance=3e-6)
    assert abs(sample.value - value) <= sample.error_estimate <= 3e-6
    assert sample.dofs == sample.solution.function_space().dim()


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_the_calibrated_estimate_covers_a_corner_at_any_degree(degree):
    for tolerance in (1e-3, 3e-5):
        sample = mlsc.solve_sample(LShape(), [1], tolerance=tolerance, method=spatial(degree=degree))
        assert abs(sample.value - L_SHAPE) <= sample.error_estimate <= tolerance


@pytest.mark.parametrize(
    ("problem", "y", "changes"),
    [
        (TwoHole(), np.linspace(-1, 1, 16), {"degree": 1, "estimator": "enriched"}),
        (LShape(), [1], {"degree": 3, "refinement": "firedrake"}),
        (Elastic(), [1, 1], {"degree": 2}),
    ],
)
def test_multigrid_iterations_stay_bounded(problem, y, changes):
    method, mesh, counts = spatial(linear_solver="multigrid", **changes), None, []
    while mesh is None or mesh.num_cells() < 3000:
        solution = solve(problem, y, mesh=mesh, method=method)
        counts.append(solution.iterations)
        mesh = refine(solution.mesh, mark(estimate(solution).indicators, 0.8))
    assert len(counts) >= 4
    assert 1 < counts[-1] <= counts[-3] + 3 < 50
    assert solution.value == pytest.approx(
        solve(problem, y, mesh=solution.mesh, method=spatial(**changes)).value, rel=1e-9
    )


def test_quadrature_degrees_stay_bounded():
    mesh = UnitSquareMesh(1, 1)
    x, u = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "Lagrange", 3))
    wild = exp(math.prod(sin(n * x[0]) for n in range(1, 30))) * u * dx + u * ds + exp(u) * ds(1, degree=17)
    rules = quadrature.Rules(is_curved=False, has_jumps=False, is_same_for_all_y=True)
    assert sorted(rules.choose(wild, 3).degrees) == [3, 8, 17]
    assert rules.choose(exp(Constant(2)) * u**2 * dx, 3) == ([6], True)
    assert not rules.choose(u**4 * dx, 3).is_exact
    assert mlsc.solve_sample(FourierModes(12), np.zeros(12), tolerance=1e-7).value == pytest.approx(TORSION, abs=1e-7)


def poisson(u, v, a, f):
    return a * inner(grad(u), grad(v)) * dx - f * v * dx


def filled(u, value):
    return Function(FunctionSpace(u.ufl_function_space().mesh(), "DG", 0)).interpolate(value)


def first_mesh_data(self, comm):
    mesh = String.mesh(self, comm)
    self.one = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    return mesh


@pytest.mark.parametrize(
    "members",
    [
        {"residual": lambda self, u, v, y: poisson(u, v, filled(u, y[0]), y[1])},
        {"residual": lambda self, u, v, y: poisson(u, v, Constant(float(y[0])), y[-1])},
        {"residual": lambda self, u, v, y: -poisson(u, v, y[0], y[1])},
        {"residual": lambda self, u, v, y: poisson(u, v, y[0] * filled(u, self.one), y[1]), "mesh": first_mesh_data},
        {"boundary_conditions": lambda self, V, y: DirichletBC(V, Function(V).interpolate(y[1] - 2), (1, 2))},
    ],
    ids=["y copied to a Function", "y copied to a Constant", "negated", "data on the first mesh", "y in boundary data"],
)
def test_awkward_forms_give_the_same_answer(members):
    result = mlsc.solve(variant(String, **members), tolerance=1e-8)
    assert result.converged
    assert result.mean == pytest.approx(STRING, abs=1e-8)
    assert result.sobol_total.min() > 1e-3


def test_parts_of_a_mixed_solution_may_be_named_by_sub():
    """Nonlinear, and the goal's first term has a derivative only if w.sub(0).sub(0) counts as part of w."""

    def residual(self, w, z, y):
        (u, p), (v, q) = split(w), split(z)
        return poisson(u[0], v[0], 1, 900 * sin(30 * position(w)[0])) + (p + p**3 - 2) * q * dx

    problem = variant(
        String,
        function_space=lambda self, mesh, k: VectorFunctionSpace(mesh, "CG", k) * FunctionSpace(mesh, "CG", k),
        residual=residual,
        boundary_conditions=lambda self, W, y: [DirichletBC(W.sub(0).sub(0), 0, 1), DirichletBC(W.sub(0), [2], 2)],
        goal=lambda self, w, y: (w.sub(0).sub(0).dx(0) ** 2 + w.subfunctions[1]) * dx,
    )
    exact = 450 + 7.5 * math.sin(60) + 4 - math.sin(30) ** 2 + 1  # u = sin(30 x) + (2 - sin(30)) x, and p = 1
    assert mlsc.solve_sample(problem, [1, 1], tolerance=1e-7).value == pytest.approx(exact, abs=1e-7)


def test_interior_penalty_elements():
    def residual(self, u, v, y):
        mesh = u.ufl_function_space().mesh()
        n, penalty = FacetNormal(mesh), 200 / CellDiameter(mesh)
        inside = avg(penalty) * jump(u) * jump(v) - inner(avg(grad(u)), jump(v, n)) - inner(jump(u, n), avg(grad(v)))
        outside = penalty * u * v - inner(grad(u), n) * v - u * inner(grad(v), n)
        return poisson(u, v, 1, y[1] / y[0]) + inside * dS + outside * ds

    problem = variant(
        Plate,
        residual=residual,
        function_space=lambda self, mesh, degree: FunctionSpace(mesh, "DG", degree),
        boundary_conditions=lambda self, V, y: [],
    )
    assert mlsc.solve(problem, tolerance=1e-6).mean == pytest.approx(PLATE, abs=1e-6)


def test_a_first_mesh_with_curved_coordinates_keeps_its_shape():
    def mesh(self, comm):
        square = UnitSquareMesh(2, 2, comm=comm)
        s, t = SpatialCoordinate(square)
        return Mesh(Function(VectorFunctionSpace(square, "Lagrange", 2)).interpolate(as_vector([s, t + s * (1 - s)])))

    problem = variant(Plate, mesh=mesh, goal=lambda self, u, y: position(u)[1] * dx + (u - u) * dx + 1e-9 * u * dx)
    sample = mlsc.solve_sample(problem, [1, 1], tolerance=1e-15, method=limited(max_dofs=2000))
    assert sample.dofs > 200
    assert sample.value == pytest.approx(2 / 3, abs=1e-9)


def test_quadrilaterals_can_be_refined_uniformly():
    problem = variant(Plate, mesh=lambda self, comm: UnitSquareMesh(2, 2, quadrilateral=True, comm=comm))
    assert mlsc.solve(problem, tolerance=1e-6, method=spatial(marking="uniform")).mean == pytest.approx(PLATE, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", spatial(linear_solver="multigrid")])
@pytest.mark.parametrize("parameters", [None, {"snes_linesearch_type": "bt"}])
@pytest.mark.fast
def test_newton_lifts_random_boundary_values(method, parameters):
    """(1 + u^2) grad u is the gradient of u + u^3 / 3, which is therefore linear: from 0 to 12 along x."""
    problem = variant(
        Plate,
        residual=lambda self, u, v, y: (1 + u**2) * inner(grad(u), grad(v)) * dx,
        boundary_conditions=lambda self, V, y: [DirichletBC(V, 0, 1), DirichletBC(V, y[1], 2)],
        solver_parameters=parameters,
    )
    sample = mlsc.solve_sample(problem, [1, 3], tolerance=1e-5, method=method)
    assert sample.value == pytest.approx((3**2 / 2 + 3**4 / 4) / 12, abs=1e-5)


def test_newton_starts_from_the_initial_guess():
    """u^2 = (2 + cos)^2 y has two solutions, and a singular Jacobian at zero."""
    problem = variant(
        String,
        residual=lambda self, u, v, y: (u**2 - y[0] * (2 + cos(pi * position(u)[0])) ** 2) * v * dx,
        boundary_conditions=lambda self, V, y: [],
        initial_guess=lambda self, V, y: Constant(-2),
    )
    assert mlsc.solve(problem, tolerance=1e-7).mean == pytest.approx(-4 / 3 * (2**1.5 - 1), abs=1e-7)


def test_a_factorisation_starts_no_threads():
    """CHOLMOD would start three of its own, whatever OMP_NUM_THREADS says."""
    program = (
        "import os, helpers, mlsc_firedrake as mlsc; solve = mlsc.solve_sample; before = os.listdir('/proc/self/task');"
        "solve(helpers.Plate(), [1, 1], tolerance=1, method=helpers.spatial(first_refinements=5));"
        "print(len(os.listdir('/proc/self/task')) - len(before))"
    )
    assert execute(python("-c", program)).stdout == "0\n"


@pytest.mark.parametrize("sign", [1, -1])
def test_waves_that_the_first_mesh_cannot_carry(sign):
    """On the first mesh the mass term outweighs all else, so the operator looks definite there."""

    def residual(self, u, v, y):
        return sign * (inner(grad(u), grad(v)) - (24 * pi + y[0]) ** 2 * u * v - y[1] * v) * dx

    k = 24 * math.pi + 1.5
    sample = mlsc.solve_sample(variant(String, residual=residual), [1.5, 1], tolerance=1e-10)
    assert sample.value == pytest.approx((2 * math.tan(k / 2) / k - 1) / k**2, abs=1e-10)


def test_the_values_of_y_do_not_reorder_a_form():
    """UFL sorts factors by their text, and a Constant's text holds its values."""
    scales, y, signatures = Constant([2.0, 2.0]), ParameterVector([1.0, 1.0]), set()
    measure = dx(domain=UnitSquareMesh(1, 1))
    for value in (1.0, 3.0):
        y.assign([value, value])
        signatures.add((scales[0] * y[0] * measure).signature())
    assert len(signatures) == 1


def test_constants_that_change_their_order_are_no_change_of_the_forms():
    def residual(self, u, v, y):
        one, copy = Constant([1.6, 1.0]), Constant(y.values())
        return one[1] * copy[0] * inner(grad(u), grad(v)) * dx - y[1] * v * dx

    problem = variant(String, residual=residual)
    assert mlsc.solve(problem, tolerance=1e-6).mean == pytest.approx(STRING, abs=1e-6)
