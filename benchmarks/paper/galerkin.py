"""Adaptive stochastic Galerkin on one-peak, the paper's first rival.

Only the source is random, so the modes decouple: -Lap u_nu = E[f psi_nu] for each Legendre product psi_nu,
and the mean of the goal is the sum of the integrals of u_nu^2. The solves are cheap; the projections are not.
"""

import json
import time

import numpy as np
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearSolver,
    RectangleMesh,
    TestFunction,
    TrialFunction,
    assemble,
    dx,
    grad,
    inner,
)
from numpy.polynomial import legendre

from mlsc_firedrake.problems.one_peak import OnePeak
from mlsc_firedrake.sparse_grids.indices import ROOT, IndexSet

from ..cases.published import ONE_PEAK

TOLERANCE, GAUSS_POINTS = 1e-5, (40, 16)


def main() -> None:
    V = FunctionSpace(RectangleMesh(32, 32, 1, 1, originX=-1, originY=-1), "Lagrange", 4)
    y, u, v, load = Constant([0, 0]), Function(V), TestFunction(V), Cofunction(V.dual())
    source, square = -OnePeak().residual(Function(V), v, y), u**2 * dx
    matrix = assemble(inner(grad(TrialFunction(V)), grad(v)) * dx, bcs=DirichletBC(V, 0, "on_boundary"))
    solver, rules = LinearSolver(matrix), [legendre.leggauss(count) for count in GAUSS_POINTS]

    def sampled(point: tuple[float, float]) -> np.ndarray:
        y.assign(point)
        return assemble(source, form_compiler_parameters={"quadrature_degree": 10}).dat.data_ro

    def mode(index: tuple[tuple[int, int], ...]) -> float:
        degrees = [dict(index).get(n, 0) for n in range(2)]
        a, b = (
            w / 2 * np.sqrt(2 * d + 1) * legendre.Legendre.basis(d)(t) for d, (t, w) in zip(degrees, rules, strict=True)
        )
        load.dat.data_wo[:] = np.tensordot(np.outer(a, b), loads, 2)
        solver.solve(u, load)
        return assemble(square)

    sampled((0, 0))  # compiles
    start = time.perf_counter()
    loads = np.array([[sampled((s / 4, t / 4)) for t in rules[1][0]] for s in rules[0][0]])
    quadrature = time.perf_counter() - start
    indices, squares = IndexSet([count - 1 for count in GAUSS_POINTS]), {ROOT: mode(ROOT)}
    while sum(squares[index] for index in indices.margin) > TOLERANCE / 2:
        squares |= {new: mode(new) for new in indices.accept(max(indices.margin, key=squares.__getitem__))}
    figures = {"error": abs(sum(squares.values()) - ONE_PEAK), "modes": len(squares), "dofs": V.dim()}
    print(json.dumps(figures | {"sampling_seconds": quadrature, "seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    main()
