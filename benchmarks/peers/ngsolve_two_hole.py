"""The speed baseline: the two-hole problem as an expert would tune it by hand in NGSolve.

It knows the corners in advance (geometric hp mesh), its degrees and point count were picked
against the known answer, and it has no error control. Needs `scripts/setup peers`.
Prints one JSON line; `seconds` leaves out the imports. Run it with OMP_NUM_THREADS=1.
"""

import itertools
import json
import time
from functools import cache

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry

CORNERS = np.array([(1, 1), (2, 1), (2, 3), (1, 3), (4, 1), (5, 1), (5, 5), (4, 5)], float)
SCALES = np.array([5] * 8 + [10] * 4 + [20] * 4, float)
DEGREE, LAYERS, POINTS = 4, 5, 51
REFERENCE = 4.758112


def nominal_mesh():
    geometry = SplineGeometry()
    loops = [([(0, 0), (6, 0), (6, 6), (0, 6)], 1, 0), (CORNERS[:4], 0, 1), (CORNERS[4:], 0, 1)]
    for vertices, left, right in loops:
        ids = [geometry.AppendPoint(*vertex, hpref=1) for vertex in vertices]
        for i in range(4):
            geometry.Append(["line", ids[i], ids[(i + 1) % 4]], leftdomain=left, rightdomain=right, bc="wall")
    return ng.Mesh(geometry.GenerateMesh(maxh=0.8))


def corner_modes(mesh, vertices):
    """Column c: how far each vertex follows hole corner c (harmonic extension)."""
    space = ng.H1(mesh, order=1, dirichlet="wall")
    u, v = space.TnT()
    stiffness = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx).Assemble().mat
    inverse = stiffness.Inverse(space.FreeDofs())
    modes = np.zeros((len(vertices), 8))
    for c in range(8):
        low, high = CORNERS[c // 4 * 4], CORNERS[c // 4 * 4 + 2]
        s, t = ((vertices - low) / (high - low)).T
        on_hole = (abs(s - 0.5) < 0.5 + 1e-9) & (abs(t - 0.5) < 0.5 + 1e-9)
        mode = ng.GridFunction(space)
        mode.vec.FV().NumPy()[:] = [(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t][c % 4] * on_hole
        mode.vec.data -= inverse * (stiffness * mode.vec)
        modes[:, c] = mode.vec.FV().NumPy()
    return modes


def make_goal(degree, layers):
    nominal = nominal_mesh()
    vertices = np.array([vertex.point for vertex in nominal.vertices])
    modes = corner_modes(nominal, vertices)

    @cache
    def goal(y):
        moved = nominal.ngmesh.Copy()
        moved.Coordinates()[:] = vertices + modes @ (np.array(y) / SCALES).reshape(8, 2)
        mesh = ng.Mesh(moved)
        mesh.RefineHP(layers, 0.2)
        space = ng.H1(mesh, order=degree, dirichlet="wall")
        u, v = space.TnT()
        matrix = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx(bonus_intorder=2), symmetric=True).Assemble().mat
        load = ng.LinearForm(v * ng.dx).Assemble().vec
        solution = ng.GridFunction(space)
        solution.vec.data = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load
        return ng.Integrate(solution * solution, mesh, order=2 * degree + 2)

    return goal


@cache
def gauss(level):
    nodes, weights = np.polynomial.legendre.leggauss(level + 1)
    return [(round(float(node), 15), weight / 2) for node, weight in zip(nodes, weights, strict=True)]


def surplus(goal, index):
    total = 0.0
    for lower in itertools.product(*[(i, i - 1) if i else (0,) for i in index]):
        for point in itertools.product(*map(gauss, lower)):
            nodes, weights = zip(*point, strict=True)
            total += (-1) ** (sum(index) - sum(lower)) * np.prod(weights) * goal(nodes)
    return total


def sparse_mean(goal, points):
    def step(index, n, by):
        return (*index[:n], index[n] + by, *index[n + 1 :])

    root = (0,) * 16
    accepted, margin = {}, {root: surplus(goal, root)}
    while goal.cache_info().currsize < points:
        best = max(margin, key=lambda index: abs(margin[index]))
        accepted[best] = margin.pop(best)
        for candidate in (step(best, n, 1) for n in range(16)):
            if all(step(candidate, n, -1) in accepted for n in range(16) if candidate[n]):
                margin[candidate] = surplus(goal, candidate)
    return sum(accepted.values()) + sum(margin.values())


if __name__ == "__main__":
    start = time.perf_counter()
    mean = sparse_mean(goal := make_goal(DEGREE, LAYERS), POINTS)
    seconds, solves = time.perf_counter() - start, goal.cache_info().currsize
    print(json.dumps({"mean": mean, "error": abs(mean - REFERENCE), "seconds": seconds, "solves": solves}))
