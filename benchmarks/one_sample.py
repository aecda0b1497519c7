"""Solves and estimates one sample of the fine cube at degree 3, on all ranks. Argument: the cells along a side."""

import json
import sys
import time

if __name__ == "__main__":
    cells = int(sys.argv.pop())  # Firedrake would hand it to PETSc

    import mlsc_firedrake as mlsc

    from .cases.large import FineCube

    start, method = time.perf_counter(), mlsc.Settings(spatial=mlsc.settings.Spatial(degree=3))
    solution = mlsc.spatial.solve(FineCube(cells), [0.5, -0.5, 0.2], method=method)
    figures = {"error": mlsc.spatial.estimate(solution).error, "seconds": time.perf_counter() - start}
    figures |= {"value": solution.value, "dofs": solution.u.function_space().dim(), "iterations": solution.iterations}
    if solution.mesh.comm.rank == 0:
        print(json.dumps(figures))
