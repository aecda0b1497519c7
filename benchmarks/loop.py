"""One adaptive solve at the centre of the distribution. Prints the seconds since the start at each pass.

Arguments: a case of the sweep, the method, the linear solver, and the most dofs.
"""

import json
import sys
import time
from dataclasses import replace


def main(case: str, method: str, linear_solver: str, most_dofs: str) -> None:
    import mlsc_firedrake as mlsc
    from mlsc_firedrake.distributions.parameters import Parameters
    from mlsc_firedrake.settings import Limits, preset
    from mlsc_firedrake.spatial.mesh_solver import AdaptiveSolver

    from .cases import CASES

    problem = CASES[case].problem()
    centre = Parameters(problem.distribution).centre.y
    passes, solve = [], AdaptiveSolver.solve

    def timed(mesh_solver: AdaptiveSolver, *words: bool, **options: bool):
        stage = solve(mesh_solver, *words, **options)
        passes.append((stage.dofs, time.perf_counter() - start))
        return stage

    AdaptiveSolver.solve = timed
    settings = preset(method, problem)
    settings = replace(settings, spatial=replace(settings.spatial, linear_solver=linear_solver))
    for limit in (5000, int(most_dofs)):  # the first loads the kernels
        passes.clear()
        start = time.perf_counter()
        mlsc.solve_sample(problem, centre, tolerance=1e-10, method=replace(settings, limits=Limits(max_dofs=limit)))
    print(json.dumps({"passes": passes}))


if __name__ == "__main__":
    arguments = sys.argv[1:]
    del sys.argv[1:]  # Firedrake would hand them to PETSc
    main(*arguments)
