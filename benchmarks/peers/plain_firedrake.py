"""Two-hole as a Firedrake user would write it today: uniform meshes, degree 2, a chaospy sparse grid.

A true error of 2.5e-4 takes millions of dofs a sample, so this times samples on smaller meshes and scales.
The scaling favours the script: all of the error budget goes to the mesh, the cost is linear in the dofs, and
making the mesh is free. The grid of order 1 has an error of its own above the target, so order 2 is needed.
"""

import json
import time

import chaospy as cp
import numpy as np
from firedrake import (
    COMM_SELF,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    MeshHierarchy,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    assemble,
    dx,
    grad,
    inner,
)

from mlsc_firedrake.problems.two_hole import TwoHole

TARGET, AT_CENTRE = 2.5e-4, 4.73788513
CHOLMOD = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}


def main() -> None:
    problem, y, rows = TwoHole(), Constant(np.zeros(16)), []
    options = {"rule": "clenshaw_curtis", "sparse": True, "growth": True}
    nodes, more_nodes = (cp.generate_quadrature(order, problem.distribution, **options)[0] for order in (1, 2))
    for nominal in MeshHierarchy(problem.mesh(COMM_SELF), 5)[3:]:
        moved = problem.deformation(SpatialCoordinate(nominal), y)
        position = Function(nominal.coordinates)
        V = FunctionSpace(Mesh(position), "Lagrange", 2)
        u, v = Function(V), TestFunction(V)
        equation = NonlinearVariationalProblem(
            inner(grad(u), grad(v)) * dx - v * dx, u, DirichletBC(V, 0, "on_boundary")
        )
        solver = NonlinearVariationalSolver(equation, solver_parameters=CHOLMOD)
        for point in (nodes[:, 0], np.zeros(16)):  # the second one has a kept symbolic factorisation
            start = time.perf_counter()
            y.assign(point)
            position.interpolate(moved)
            solver.solve()
            value = assemble(u**2 * dx)
        rows.append((V.dim(), AT_CENTRE - value, time.perf_counter() - start))
    dofs, errors, seconds = np.array(rows).T
    needed = dofs[-1] * (TARGET / errors[-1]) ** (1 / np.polyfit(np.log(dofs), np.log(errors), 1)[0])
    points = [nodes.shape[1], more_nodes.shape[1]]
    print(json.dumps({"seconds": seconds[-1] * needed / dofs[-1], "dofs": needed, "points": points, "measured": rows}))


if __name__ == "__main__":
    main()
