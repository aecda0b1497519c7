"""What real sizes bring in, on small problems: the thresholds are lowered."""

import math

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from helpers import Loaded, assert_right, position, spatial, variant

import mlsc_firedrake as mlsc
from benchmarks.cases.large import Block
from mlsc_firedrake.analysis import coarsening, start
from mlsc_firedrake.api.kinds import adaptive_sampler
from mlsc_firedrake.core.samples import Accuracy, Request
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.solvers import structure
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear import basis, choice, cycle, direct, iterative
from mlsc_firedrake.spatial import limits


def sampler_of(problem, **settings):
    return adaptive_sampler(problem, checked_parameters(problem), spatial(**settings), fd.COMM_SELF)


@pytest.fixture
def cycles(monkeypatch):
    monkeypatch.setattr(choice, "CYCLE_FROM", {2: 0, 3: 0})


@pytest.mark.parametrize("coarse_direct", [0, 10**6], ids=["algebraic", "factored"])
def test_iterations_stay_flat_in_elasticity(cycles, monkeypatch, coarse_direct):
    monkeypatch.setattr(cycle, "MAX_FACTORED_DOFS", {3: coarse_direct})
    y, counts, mesh = [0.5, -0.5, 0.3], [], None
    for _ in range(2):
        solution = mlsc.spatial.solve(Block(), y, mesh=mesh, method=spatial(degree=2))
        direct = mlsc.spatial.solve(Block(), y, mesh=mesh, method=spatial(degree=2, linear_solver="direct"))
        assert solution.value == pytest.approx(direct.value, rel=1e-8)
        counts, mesh = [*counts, solution.iterations], mlsc.spatial.refine(solution.mesh)
    assert 1 < counts[1] < 1.5 * counts[0] < 70


def test_a_stalled_iteration_falls_back_on_a_factorisation(cycles, monkeypatch):
    direct = mlsc.spatial.solve(Block(), [0, 0, 0.3], method=spatial(linear_solver="direct")).value
    monkeypatch.setattr(iterative, "MAX_ITERATIONS", {False: 2, True: 2})
    assert mlsc.spatial.solve(Block(), [0, 0, 0.3]).value == pytest.approx(direct, rel=1e-10)


@pytest.mark.parametrize("space", [fd.FunctionSpace, fd.VectorFunctionSpace], ids=["assembled", "matrix-free"])
def test_an_iterated_sample_does_not_depend_on_what_came_before(cycles, space):
    def residual(self, u, v, y):
        stiffness, load = fd.exp(y[0] * position(u)[0] / 3), fd.Constant(np.ones(u.ufl_shape))
        return (stiffness * fd.inner(fd.grad(u), fd.grad(v)) - fd.inner(load, v)) * fd.dx

    problem = variant(
        Loaded,
        mesh=lambda s, comm: fd.UnitSquareMesh(2, 2, comm=comm),
        function_space=lambda s, mesh, degree: space(mesh, "CG", degree),
        residual=residual,
        goal=lambda s, u, y: fd.inner(u, u) * fd.dx,
    )
    parameters, values = checked_parameters(problem), []
    requests = [Request(parameters.centre, Accuracy((tolerance,), 2.0), 0) for tolerance in (1e-10, 1e-12)]
    for order in (requests, requests[::-1]):
        sampler = sampler_of(problem)
        for request in order:
            sampler.shared_meshes.for_accuracy(request.accuracy, lambda: None)
        values.append([sampler(request, lambda: None).value[0] for request in requests])
    assert values[0] == values[1]


@pytest.mark.parametrize(("waves", "is_reduced"), [(1, True), (12, False)])
def test_quadrature_in_3d_is_reduced_unless_the_data_object(waves, is_reduced):
    problem = variant(
        Loaded,
        mesh=lambda s, comm: fd.UnitCubeMesh(2, 2, 2, comm=comm),
        load=lambda s, u, y: y[0] * fd.sin(waves * math.pi * position(u)[0]) ** 2,
    )
    sampler = sampler_of(problem)
    shared = sampler.shared_meshes.for_accuracy(Accuracy((1.0,), 16.0), lambda: None)
    assert sampler.analysis.traits.rules.reduced and shared.traits.rules.reduced == is_reduced


def test_a_given_degree_is_checked_by_another_rule_once_reduced_ones_are_given_up():
    def residual(self, u, v, y):
        return (fd.inner(fd.grad(u), fd.grad(v)) - y[0] * fd.sin(9 * position(u)[0]) * v) * fd.dx(degree=4)

    problem = variant(Loaded, mesh=lambda s, comm: fd.UnitCubeMesh(1, 1, 1, comm=comm), residual=residual)
    analysis = sampler_of(problem).analysis
    residuals = []
    for traits in (analysis.traits, analysis.traits.with_rules(reduced=False)):
        operators = Discretisation(traits, analysis.start.mesh, 2, np.array([2.0])).operators
        residuals.append(operators.checked_residual().dat.data_ro.copy())
    assert residuals[0] != pytest.approx(residuals[1], rel=1e-3)


def test_a_sample_on_a_kept_factor_does_not_depend_on_what_came_before():
    levels = Accuracy((1.0,), 16.0), Accuracy((4e-3,), 2.0)
    requests = [Request(point, accuracy, 0) for point in checked_parameters(Block()).tails(0) for accuracy in levels]
    values = []
    for way in (1, -1):
        sampler = sampler_of(Block())
        values.append([sampler(request, lambda: None).value[0] for request in requests[::way]][::way])
    assert values[0] == values[1]


def test_samples_share_factors(monkeypatch):
    updates, update = [], direct.Direct.update
    monkeypatch.setattr(direct.Direct, "update", lambda self: updates.append(len(self.system.free)) or update(self))
    result = mlsc.solve(Block(), relative_tolerance=1e-3)
    assert_right(result, Block.mean)
    assert len(updates) < result.solves / 4
    assert [updates.count(level.dofs) for level in result.levels[1:]] == [1, 1]


def test_an_iteration_adds_little_to_the_error_of_its_mesh():
    request = Request(checked_parameters(Block()).tails(0)[0], Accuracy((4e-3,), 2.0), 0)
    sampler = sampler_of(Block())
    iterated = sampler(request, lambda: None)
    exact = sampler_of(Block(), linear_solver="direct")(request, lambda: None)
    assert iterated.dofs == exact.dofs and iterated.signed_error == pytest.approx(exact.signed_error, rel=0.01)
    assert iterated.error_estimate == pytest.approx(exact.error_estimate, rel=0.01)
    step = sampler.run(request.point, request.accuracy, lambda: None).steps[-1]
    assert abs(iterated.value - exact.value) < step.estimate.of(Part.ALGEBRA)  # it counts its own error
    assert 1e-8 < abs(iterated.value - exact.value) / exact.error_estimate < 1e-3


def definite_cube(residual):
    problem = variant(Loaded, mesh=lambda s, comm: fd.UnitCubeMesh(14, 14, 14, comm=comm), residual=residual)
    analysis = sampler_of(problem, degree=2).analysis
    return Discretisation(analysis.traits.with_equation(is_definite=True), analysis.start.mesh, 1, np.zeros(1))


@pytest.mark.parametrize(("steepness", "share"), [(1, 0.6), (1000, 1)], ids=["smooth", "jump"])
def test_a_kept_factor_is_scaled_to_the_sample_only_where_that_helps(monkeypatch, steepness, share):
    steep = fd.Constant(steepness)

    def residual(self, u, v, y):
        stiffness = fd.exp(y[0] * fd.tanh(steep * (position(u)[0] - 0.5)))
        return (stiffness * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx(degree=2)

    def iterations():
        cube = definite_cube(residual)
        solver = cube.jacobian.linear_solver
        for y in (0.0, 1.0):
            cube.at(np.array([y])).solve()
            solver.keep()
        assert not solver.was_direct
        return solver.iterations, cube.operators.goal(0)

    count, value = iterations()
    monkeypatch.setattr(iterative.Iterative, "_scaling", lambda *_: 1.0)
    plain_count, plain_value = iterations()
    assert count <= share * plain_count and value == pytest.approx(plain_value, rel=1e-7)


@pytest.mark.parametrize("room", [2, 8, 50])
def test_a_loose_iteration_gives_a_compliance_to_second_order_and_its_dual_for_nothing(monkeypatch, room):
    def residual(self, u, v, y):
        return (fd.exp(y[0] * fd.sign(position(u)[0] - 0.3)) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx(degree=2)

    monkeypatch.setattr(basis, "MAX_VECTORS", room)
    cube = definite_cube(residual)
    solver = cube.jacobian.linear_solver
    values = []
    for y, accuracy in ((0.0, 1e-10), (1.0, 1e-10), (1.0, 1e-3)):
        solver.aim(accuracy)
        cube.at(np.array([y])).solve()
        solver.keep()
        values.append(cube.operators.goal(0))
    assert solver.iterations > 2 and not solver.was_direct
    cube.solve_dual(np.ones(1))
    corrected = values[2] - cube.residual @ cube.z.dat.data_ro
    assert solver.iterations == 0 and corrected == pytest.approx(values[1], rel=1e-5)
    assert room < 50 or values[2] == pytest.approx(values[1], rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "mlqmc"])
def test_a_large_system_that_was_taken_for_definite_may_turn_out_not_to_be(cycles, monkeypatch, method):
    def residual(self, u, v, y):
        x = position(u)
        mode = fd.sin(math.pi * x[0]) * fd.sin(math.pi * x[1])
        return (fd.inner(fd.grad(u), fd.grad(v)) - 30 * u * v - y[0] * mode * v) * fd.dx

    monkeypatch.setattr(structure, "DEFINITE_DOFS", 0)
    problem = variant(
        Loaded,
        distribution=cp.Uniform(1, 3),
        mesh=lambda s, comm: fd.UnitSquareMesh(4, 4, comm=comm),
        residual=residual,
        goal=lambda s, u, y: u * fd.dx,
    )
    assert_right(mlsc.solve(problem, tolerance=1e-3, method=method), 8 / math.pi**2 / (2 * math.pi**2 - 30))


def test_a_negative_coefficient_is_caught_in_a_large_system_too(monkeypatch):
    monkeypatch.setattr(structure, "DEFINITE_DOFS", 0)
    problem = variant(
        Loaded,
        distribution=cp.Uniform(-1, 3),
        residual=lambda s, u, v, y: (y[0] * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx,
    )
    with pytest.raises(mlsc.SampleError, match="definite"):
        mlsc.solve(problem, tolerance=1e-3)


class Slab(Block):
    """Clamped at both ends. Two steps take away the error of its bending, and leave that of its edges unseen."""

    distribution = cp.Uniform(0.29, 0.31)
    mean = 0.32473  # ± 3e-5, by NGSolve at degrees 4 and 5 on geometrically graded meshes

    def mesh(self, comm):
        return fd.BoxMesh(6, 6, 1, 3, 3, 0.5, comm=comm)

    def residual(self, u, v, y):
        strains = fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + y[0] / (1 - 2 * y[0]) * fd.div(u) * fd.div(v)
        return 200 / (1 + y[0]) * strains * fd.dx + v[2] * fd.ds(6)

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V, 0, (1, 2))]

    def goal(self, u, y):
        return -u[2] * fd.dx


def test_an_edge_that_looks_smooth_is_not_believed():
    result = mlsc.solve(Slab(), tolerance=2.6e-3)
    assert result.converged and abs(result.mean - Slab.mean) < result.error_estimate


def test_a_negative_coefficient_is_found_by_an_iteration_too(cycles):
    def residual(self, u, v, y):
        return ((y[0] - 1.5 * position(u)[0]) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx

    problem = variant(Loaded, mesh=lambda s, comm: fd.UnitSquareMesh(4, 4, comm=comm), residual=residual)
    with pytest.raises(mlsc.SampleError, match="positive definite"):
        mlsc.solve(problem, tolerance=1e-4)


class Fine(Loaded):
    def mesh(self, comm):
        return fd.UnitSquareMesh(16, 16, comm=comm)

    def load(self, u, y):
        return y[0] ** 2 * math.pi**4 / 2 * math.prod(fd.sin(math.pi * x) for x in position(u))


@pytest.mark.parametrize(("tolerance", "degree"), [(1e-2, 3), (2e-5, 4)])
def test_a_fine_first_mesh_has_its_degree_raised_and_is_not_refined(monkeypatch, tolerance, degree):
    monkeypatch.setattr(start, "LARGE_NODES", 500)
    monkeypatch.setattr(coarsening, "TARGET_CELLS", 512)
    result = mlsc.solve(Fine(), relative_tolerance=tolerance)
    assert_right(result, 13 / 3)
    assert result.levels[0].dofs == 17**2 < result.levels[-1].dofs <= (16 * degree + 1) ** 2


def test_a_singularity_on_a_fine_first_mesh_is_still_refined(monkeypatch):
    from benchmarks.cases import CASES

    monkeypatch.setattr(start, "LARGE_NODES", 0)
    case = CASES["checkerboard"]
    for tolerance, method in ((0.1, spatial(first_refinements=4)), (0.01, spatial(first_refinements=3))):
        assert_right(mlsc.solve(case.problem(), tolerance=tolerance, method=method), case.mean)


def test_a_run_stops_with_its_best_answer_before_the_memory_is_full(monkeypatch):
    monkeypatch.setattr(limits, "memory_of_rank", lambda: 1e7)
    problem = variant(Loaded, mesh=lambda s, comm: fd.UnitSquareMesh(2, 2, comm=comm))
    result = mlsc.solve(problem, tolerance=1e-12, max_points=np.int64(1000))
    assert not result.converged and "memory" in result.stop_reason
    assert result.mean == pytest.approx(2 * 0.0351442537, abs=1e-6)


def test_running_out_of_memory_is_called_that(monkeypatch):
    update = direct.Direct.update

    def scarce(self):
        if len(self.system.free) > 3000:
            raise MemoryError
        update(self)

    monkeypatch.setattr(direct.Direct, "update", scarce)
    result = mlsc.solve(variant(Loaded, mesh=lambda s, comm: fd.UnitSquareMesh(2, 2, comm=comm)), tolerance=1e-12)
    assert not result.converged and "memory" in result.stop_reason
