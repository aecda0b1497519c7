"""One adaptive degree-1 solve on the two-hole domain with p1afempy. Its estimator is for the energy norm,
so it solves no dual problem. Prints the seconds since the start at each pass."""

import json
import sys
import time

import numpy as np
from p1afempy import indicators, refinement, solvers

from mlsc_firedrake.estimators.marking import dorfler


def first_mesh() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The 6 by 6 criss-cross mesh less the holes, each triangle with its longest edge first."""
    numbers: dict[tuple[float, float], int] = {}
    cells = []
    for i, j in np.ndindex(6, 6):
        if not ((i == 1 and 1 <= j < 3) or (i == 4 and 1 <= j < 5)):
            ring = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1), (i, j)]
            for a, b in zip(ring, ring[1:], strict=False):
                cells.append([numbers.setdefault(point, len(numbers)) for point in (a, b, (i + 0.5, j + 0.5))])
    edges = {(a, b) for a, b, _ in cells}
    return np.array(list(numbers), float), np.array(cells), np.array(sorted(e for e in edges if e[::-1] not in edges))


def main(most_dofs: int) -> None:
    def one(x: np.ndarray) -> np.ndarray:
        return np.ones(len(x))

    def zero(x: np.ndarray) -> np.ndarray:
        return np.zeros(len(x))

    (vertices, cells, wall), nowhere, passes = first_mesh(), np.zeros((0, 2), int), []
    start = time.perf_counter()
    while True:
        u, _ = solvers.solve_laplace(vertices, cells, wall, nowhere, one, zero, zero)
        squares = indicators.compute_eta_r(u, vertices, cells, wall, nowhere, one, zero)
        passes.append((len(vertices), time.perf_counter() - start))
        if 2.5 * len(vertices) > most_dofs:
            break
        vertices, cells, (wall,), _ = refinement.refineNVB(
            vertices, cells, np.flatnonzero(dorfler(squares, 0.6)), [wall]
        )
    print(json.dumps({"passes": passes}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
