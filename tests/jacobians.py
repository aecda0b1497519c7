"""Bilinear forms of every kind, for test_assembly.py. Run under mpiexec, it compares them all."""

import json

import firedrake as fd
from firedrake import avg, div, dot, dS, ds, dx, grad, inner, jump

from mlsc_firedrake.assembly.matrices import matrix_assembler
from mlsc_firedrake.backend.loop_trees import form_inputs
from mlsc_firedrake.kernels.assembly import Assembly


def subdomains(mesh, x, c):
    V = fd.FunctionSpace(mesh, "CG", 3)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    form = inner(grad(u), grad(v)) * dx + c * u.dx(0) * v * dx(7, degree=3) + x[0] * u * v * ds(2) + c * u * v * ds
    return form, [fd.DirichletBC(V, 0, 1)]


def one_component(mesh, x, c):
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return (c * inner(grad(u), grad(v)) + u[0] * v[1]) * dx, [fd.DirichletBC(V.sub(1), 0, 3)]


def saddle_point(mesh, x, c):
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    return (c * inner(grad(u), grad(v)) - p * div(v) + q * div(u)) * dx, [fd.DirichletBC(W.sub(0), 0, (1, 2))]


def fluxes(mesh, x, c):
    W = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
    (s, u), (t, v) = fd.TrialFunctions(W), fd.TestFunctions(W)
    return (c * dot(s, t) + u * div(t) + v * div(s)) * dx + jump(u) * v("+") * dS, [fd.DirichletBC(W.sub(0), 0, 4)]


def interior_facets(mesh, x, c):
    V = fd.VectorFunctionSpace(mesh, "DG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    weight = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + x[0]) / fd.CellDiameter(mesh)
    return c * avg(weight) * dot(jump(u), dot(avg(grad(v)), fd.FacetNormal(mesh)("+"))) * dS + dot(u, v) * dx, []


def interpolation(mesh, x, c):
    V = fd.FunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(V), fd.TestFunction(V)
    data = fd.interpolate(c * fd.sin(x[0]), fd.FunctionSpace(mesh, "CG", 1))
    return fd.derivative(data * inner(grad(u), grad(v)) * dx, u), [fd.DirichletBC(V, 0, 1)]


def constant_on_cells(mesh, x, c):
    V = fd.VectorFunctionSpace(mesh, "CG", 4)
    u, v, k = (
        fd.TrialFunction(V),
        fd.TestFunction(V),
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[0]),
    )
    upwind = fd.CellDiameter(mesh) * dot(div(grad(u)), v.dx(0))
    return (k * inner(fd.sym(grad(u)), grad(v)) / c + fd.conditional(k > 1.5, dot(u, v), upwind)) * dx, []


FORMS = {
    f.__name__: f
    for f in (subdomains, one_component, saddle_point, fluxes, interior_facets, interpolation, constant_on_cells)
}


def relative_difference(name):
    """After a second assembly, with another coefficient."""
    square = fd.UnitSquareMesh(4, 3)
    left = fd.conditional(fd.SpatialCoordinate(square)[0] < 0.25, 1, 0)
    mesh = fd.RelabeledMesh(square, [fd.Function(fd.FunctionSpace(square, "DG", 0)).interpolate(left)], [7])
    c = fd.Constant(2.0)
    form, bcs = FORMS[name](mesh, fd.SpatialCoordinate(mesh), c)
    free = fd.Function(form.arguments()[0].function_space()).assign(1)
    for bc in bcs:
        bc.zero(free)
    assemble = matrix_assembler(Assembly(mesh, form_inputs(form), {}), lambda: form, free)
    assemble()
    c.assign(3.0)
    expected = fd.assemble(form, bcs=bcs, mat_type="aij").petscmat
    return (expected - assemble()).norm() / expected.norm()


if __name__ == "__main__":
    differences = {name: relative_difference(name) for name in FORMS}
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(differences))
