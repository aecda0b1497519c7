"""What Firedrake, Irksome, Slurm and Python take on their own terms works here too."""

import chaospy as cp
import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    UnitIntervalMesh,
    diff,
    dx,
    exp,
    grad,
    inner,
    sin,
    split,
    variable,
)
from helpers import MPIEXEC, Loaded, assert_right, execute, position, python, variant
from irksome import Dt
from scipy import special

import mlsc_firedrake as mlsc


class Cooling(mlsc.Transient):
    """A half sine decays at the rate y pi^2."""

    distribution = cp.Uniform(0.5, 1.5)
    times = 0.2

    def mesh(self, comm):
        return UnitIntervalMesh(4, comm=comm)

    def initial_value(self, V, y):
        return sin(np.pi * SpatialCoordinate(V.mesh())[0])

    def storage(self, u):
        return Dt(u)

    def residual(self, u, v, y, t):
        return (self.storage(u) * v + y[0] * inner(grad(u), grad(v))) * dx

    def boundary_conditions(self, V, y, t):
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y, t):
        return u * dx


RATE = 0.2 * np.pi**2


def test_the_rate_of_an_energys_derivative():
    def storage(self, u):
        temperature = variable(u)
        return Dt(diff(temperature**2 / 2, temperature))

    exact = 2 / np.pi * (np.exp(-RATE / 2) - np.exp(-1.5 * RATE)) / RATE
    assert_right(mlsc.solve(variant(Cooling, storage=storage), relative_tolerance=1e-3), exact)


def test_a_rate_in_a_boundary_value():
    problem = variant(
        Cooling,
        initial_value=lambda self, V, y: 0,
        storage=lambda self, u: Dt(u) - 2,
        boundary_conditions=lambda self, V, y, t: [DirichletBC(V, Dt(t**2), "on_boundary")],
    )
    assert_right(mlsc.solve(problem, tolerance=1e-4), 0.4)


def test_a_real_space_in_time():
    class Tank(Cooling):
        def function_space(self, mesh, degree):
            return FunctionSpace(mesh, "CG", degree) * FunctionSpace(mesh, "R", 0)

        def initial_value(self, V, y):
            return [super().initial_value(V[0], y), 0]

        def residual(self, w, z, y, t):
            (u, content), (v, test) = split(w), split(z)
            return super().residual(u, v, y, t) + (Dt(content) - u) * test * dx

        def boundary_conditions(self, V, y, t):
            return [DirichletBC(V.sub(0), 0, "on_boundary")]

        def goal(self, w, y, t):
            return w[1] * dx

    exact = 2 / np.pi**3 * (np.log(3) - special.exp1(RATE / 2) + special.exp1(1.5 * RATE))
    assert_right(mlsc.solve(Tank(), relative_tolerance=3e-2), exact)


def test_an_iterative_solver_goes_as_far_as_in_a_linear_solve():
    problem = variant(
        Loaded,
        solver_parameters={"ksp_type": "gmres", "pc_type": "gamg"},
        mesh=lambda self, comm: UnitIntervalMesh(16, comm=comm),
        load=lambda self, u, y: y[0] * exp(position(u)[0]),
    )
    assert_right(mlsc.solve(problem, relative_tolerance=3e-7, method="plain", max_dofs=5000), 3 - np.e)


def test_a_residual_of_round_off_in_other_units_is_no_singular_system():
    def residual(self, w, z, y):
        (flux, pressure), (r, q) = split(w), split(z)
        permeability = Constant(1e-18)
        return (flux * r / permeability - pressure * r.dx(0) + (permeability * y[0] - flux.dx(0)) * q) * dx

    shale = variant(
        Loaded,
        function_space=lambda self, mesh, degree: FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1),
        residual=residual,
        boundary_conditions=lambda self, V, y: [],
        goal=lambda self, w, y: w[1] * dx,
    )
    assert_right(mlsc.solve(shale, tolerance=1e-4), 1 / 6)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_fields_that_only_the_mass_couples(method):
    class SidewaysBuckling(mlsc.Eigenproblem):
        distribution = cp.Uniform(1, 2)

        def mesh(self, comm):
            return UnitIntervalMesh(4, comm=comm)

        def function_space(self, mesh, degree):
            return FunctionSpace(mesh, "CG", degree) * FunctionSpace(mesh, "CG", degree)

        def stiffness(self, u, v, y):
            return y[0] * (9 * u[0] * v[0] + 4 * u[1].dx(0) * v[1].dx(0)) * dx

        def mass(self, u, v, y):
            return -(u[0] * v[1] + u[1] * v[0]) * dx

        def boundary_conditions(self, V, y):
            return [DirichletBC(V.sub(1), 0, "on_boundary")]

    assert_right(mlsc.solve(SidewaysBuckling(), relative_tolerance=1e-3, method=method), 1.5 * 6 * np.pi)


def test_collocate_sees_the_ranks_that_srun_starts(tmp_path):
    program = """
import chaospy, mlsc_firedrake as mlsc
print(mlsc.collocate(lambda y: y[0], chaospy.Uniform(), tolerance=1e-3, store="out").provenance["ranks"], end="")
"""
    like_srun = ["env", "-u", "OMPI_COMM_WORLD_SIZE", "-u", "OMPI_COMM_WORLD_RANK", "SLURM_STEP_NUM_TASKS=2"]
    done = execute([*MPIEXEC, "2", *like_srun, *python("-c", program)], cwd=tmp_path)
    assert done.stdout == "22", done.stderr


def test_a_second_interrupt_leaves_python_alive(tmp_path):
    program = """
import signal, chaospy, mlsc_firedrake as mlsc

def impatient(y):
    signal.raise_signal(signal.SIGINT)
    signal.raise_signal(signal.SIGINT)
    print("not stopped")

try:
    mlsc.collocate(impatient, chaospy.Uniform(), tolerance=1e-3, store="out")
except KeyboardInterrupt:
    print("alive")
"""
    assert execute(python("-c", program), cwd=tmp_path).stdout == "alive\n"
