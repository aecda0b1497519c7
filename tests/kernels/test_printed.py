"""The printed kernels against Firedrake's own assembly, on random forms; and what their cache spares."""

import shutil
import subprocess

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, dS, ds, dx, grad, inner
from helpers import ENVIRONMENT, Loaded, assert_right, execute, position, python, variant
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsc_firedrake as mlsc
from mlsc_firedrake.assembly.matrices import matrix_assembler
from mlsc_firedrake.backend.loop_trees import form_inputs
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.kernels.assembly import Assembly

MESHES = {  # no number of cells is a multiple of the kernels' width
    "intervals": lambda: fd.UnitIntervalMesh(5),
    "triangles": lambda: fd.UnitSquareMesh(3, 1),
    "quadrilaterals": lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(1, 1, 1),
}
FUNCTIONS = [
    fd.sin,
    fd.tanh,
    fd.erf,
    abs,
    lambda a: fd.exp(-a * a),
    lambda a: fd.ln(2 + a * a),
    lambda a: (1.5 + a * a) ** -0.7,
    lambda a: fd.sqrt(1 + a**2),
]
OPERATORS = [
    lambda a, b: a * b,
    lambda a, b: a - 0.3 * b,
    lambda a, b: a / (2 + b * b),
    lambda a, b: fd.atan2(a, 2 + b * b),
    lambda a, b: fd.max_value(a, b + 0.123),
    lambda a, b: conditional(fd.Or(a > 0.4321, b < -0.789), a, 2 * b),
]


def random_space(mesh, random):
    cell = mesh.ufl_cell()
    degree = int(random.integers(1, 3))
    broken = "DG" if cell.is_simplex else "DQ"
    lagrange = fd.FunctionSpace(mesh, "CG", degree)
    spaces = [lagrange, fd.VectorFunctionSpace(mesh, "CG", degree), fd.FunctionSpace(mesh, broken, degree)]
    if cell.is_simplex and mesh.topological_dimension > 1:
        spaces += [fd.FunctionSpace(mesh, family, degree) for family in ("RT", "N1curl")]
    space = spaces[random.integers(len(spaces))]
    return space * lagrange if random.random() < 0.3 else space


def random_energy(mesh, random):
    """Return a nonlinear functional and its unknown."""
    u = fd.Function(random_space(mesh, random))
    assign(u, random.uniform(-1, 1, len(flat(u))))
    data = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    assign(data, random.random(len(flat(data))))
    entries = [symbol[index] for symbol in (u, grad(u)) for index in np.ndindex(symbol.ufl_shape)]
    leaves = [*entries, data, fd.SpatialCoordinate(mesh)[0], fd.Constant([0.7, 1.1])[1], fd.CellDiameter(mesh)]

    def pick(choices):
        return choices[random.integers(len(choices))]

    def formula(depth):
        if not depth:
            return pick(leaves)
        return pick(OPERATORS)(pick(FUNCTIONS)(formula(depth - 1)), formula(depth - 1))

    energy = (inner(u, u) + pick(entries) * formula(2)) * dx(degree=int(random.integers(2, 5)))
    if random.random() < 0.5:
        energy += pick(entries) * formula(1) * fd.FacetNormal(mesh)[0] * ds(pick([1, (1, 2)]), degree=3)
    if random.random() < 0.4:
        energy += fd.jump(pick(entries)) * formula(1)("+") * dS(degree=3)
    return energy, u


@pytest.mark.parametrize("cells", MESHES)
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_a_random_form_and_its_derivatives_are_firedrakes(cells, seed):
    random = np.random.default_rng([seed, len(cells)])
    mesh = MESHES[cells]()
    mesh.coordinates.dat.data[:] += random.uniform(-0.05, 0.05, mesh.coordinates.dat.data.shape)
    energy, u = random_energy(mesh, random)
    space = u.function_space()
    residual = fd.derivative(energy, u)
    jacobian = fd.derivative(residual, u)
    assembly = Assembly(mesh, form_inputs(energy), {})
    assert assembly.scalar("energy", lambda: energy) == pytest.approx(fd.assemble(energy), rel=1e-12, abs=1e-12)
    expected = flat(fd.assemble(residual))
    error = flat(assembly.vector("residual", lambda: residual, space)) - expected
    assert np.linalg.norm(error) <= 1e-12 * np.linalg.norm(expected)
    expected = fd.assemble(jacobian, mat_type="aij").petscmat
    matrix = matrix_assembler(assembly, lambda: jacobian, fd.Function(space).assign(1))()
    assert (expected - matrix).norm() <= 1e-12 * expected.norm()
    assert None not in assembly.compiled.values()  # none was handed to Firedrake


@pytest.mark.skipif(not shutil.which("clang"), reason="needs clang")
def test_clang_builds_the_kernels_too():
    program = "import jacobians as j; assert max(map(j.relative_difference, j.FORMS)) < 1e-13"
    done = execute(python("-c", program), env=ENVIRONMENT | {"MLSC_CC": "clang"})
    assert done.returncode == 0, done.stderr


def test_a_library_that_was_cut_short_is_built_again(tmp_path):
    program = "import helpers as h; h.assert_right(h.mlsc.solve(h.Loaded(), tolerance=1e-4), 1 / 6)"
    environment = ENVIRONMENT | {"PYOP2_CACHE_DIR": str(tmp_path)}
    assert execute(python("-c", program), env=environment).returncode == 0
    library = next(tmp_path.glob("mlsc/*.so"))
    whole = library.read_bytes()
    library.write_bytes(whole[: len(whole) // 2])
    assert execute(python("-c", program), env=environment).returncode == 0
    assert library.stat().st_size == len(whole)


def test_a_compiler_that_does_not_exist_is_named():
    program = "import helpers as h; h.mlsc.solve(h.Loaded(), tolerance=1e-4)"
    done = execute(python("-c", program), env=ENVIRONMENT | {"MLSC_CC": "clangg"})
    assert "InputError: the C compiler 'clangg' was not found; name one in MLSC_CC" in done.stderr


def test_an_edit_of_numbers_compiles_nothing(monkeypatch):
    def solved(modulus, slope, end):
        def residual(self, u, v, y):
            return (modulus * inner(grad(u), grad(v)) - y[0] * (1 + slope * position(u)[0]) * v) * dx

        def boundary_conditions(self, V, y):
            rising = end * y[0] * fd.SpatialCoordinate(V.mesh())[0]
            return [fd.DirichletBC(V, slope, 1), fd.DirichletBC(V, rising, 2)]

        result = mlsc.solve(variant(Loaded, residual=residual, boundary_conditions=boundary_conditions), tolerance=1e-5)
        assert_right(result, (2 + slope) / (12 * modulus) + end + slope / 2)

    solved(3.0, 0.4, 0.7)
    commands = []
    start = subprocess.Popen.__init__
    monkeypatch.setattr(
        subprocess.Popen, "__init__", lambda *args, **kw: commands.append(args[1]) or start(*args, **kw)
    )
    solved(*np.random.default_rng().uniform(2, 3, 3).tolist())  # numbers that no cache has seen
    assert not [command for command in commands if "-shared" in command]
