import runpy
import sys

import chaospy as cp

import mlsc_firedrake as mlsc


def model(y, cells):
    sys.argv[1:] = map(str, [cells, *y])
    return runpy.run_path("fin.py")["average"]


inputs = [cp.Uniform(1, 2), cp.Uniform(3, 5)]
print(mlsc.collocate(model, inputs, levels=[4, 8, 16, 32, 64, 128], tolerance=2e-3, store="fin", ranks_per_sample=2))
