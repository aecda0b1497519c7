import sys

import chaospy as cp
import umbridge

import mlsc_firedrake as mlsc

server = umbridge.HTTPModel(sys.argv[1], "forward")
inputs = [cp.Uniform(1, 2), cp.Uniform(3, 5)]
levels = [{"cells": 4 * 2**k} for k in range(6)]
print(mlsc.collocate(lambda y, level: server([list(y)], level)[0], inputs, levels=levels, tolerance=2e-3, store="fin"))
