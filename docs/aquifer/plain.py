"""The aquifer's mean in plain Firedrake: a fine mesh, and a Gauss rule. The flow is linear in the lake's level."""

import firedrake as fd
import numpy as np
from aquifer import HERE, Aquifer

problem, mean = Aquifer(), 0.0
space = fd.FunctionSpace(fd.MeshHierarchy(fd.Mesh(str(HERE / "aquifer.msh")), 5)[-1], "Lagrange", 1)
for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
    u, y = fd.Function(space), {"clay": fd.Constant(1 + node / 2), "lake level": fd.Constant(3)}
    fd.solve(problem.residual(u, fd.TestFunction(space), y) == 0, u, problem.boundary_conditions(space, y))
    mean += weight / 2 * fd.assemble(problem.goal(u, y))
print(mean)
