"""Gauss-Patterson nodes in place of Clenshaw-Curtis's, under our own controller and stopping rule."""

from dataclasses import replace
from unittest.mock import patch

import chaospy as cp
import numpy as np

import mlsc_firedrake as mlsc
from mlsc_firedrake.distributions import nodes, rules

from .common import markdown
from .genz import SMOOTH, genz

LEVELS, TOLERANCE, SEEDS = 5, 1e-5, 3  # interpolation on more than 31 of its nodes is too ill-conditioned


def patterson(lower: float, upper: float, *others: object) -> nodes.Rule:
    levels = [cp.quadrature.patterson(level, (lower, upper))[0][0] for level in range(LEVELS)]
    t = np.concatenate([level[::2] for level in levels])
    rule = clenshaw_curtis(lower, upper, *others)
    return replace(rule, sizes=tuple(map(len, levels)), t=t, y=t, leeway=np.ones(len(t)), _differences={})


def solves(family: str, dimension: int) -> str:
    runs = [genz(family, dimension, seed) for seed in range(SEEDS)]
    results = [mlsc.collocate(f, cp.Iid(cp.Uniform(), dimension), tolerance=TOLERANCE) for f, _ in runs]
    assert all(abs(result.mean - exact) < TOLERANCE for result, (_, exact) in zip(results, runs, strict=True))
    return f"{sum(result.solves for result in results) // SEEDS:,}"


if __name__ == "__main__":
    clenshaw_curtis, rows = nodes.clenshaw_curtis, []
    for case in ((family, dimension) for family in SMOOTH for dimension in (2, 10)):
        with patch.object(rules, "clenshaw_curtis", patterson):
            theirs = solves(*case)
        rows.append([*case, solves(*case), theirs])
    print(markdown(["Genz family", "N", "Clenshaw-Curtis", "Gauss-Patterson"], rows))
