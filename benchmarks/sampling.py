"""Is "converged" true for sampling and for small probabilities? Arguments: sections (default: all).

The comparison with subset sampling needs `scripts/setup peers`.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import chaospy as cp
import numpy as np
from scipy.stats import norm

import mlsc_firedrake as mlsc

from .common import markdown, sections

FIRST_SEED, RUNS = 7000, 210


def ridge(seed: int) -> tuple[str, Callable[[Any], float], int, float]:
    """A function of one random direction among standard normal parameters, their number, and its mean."""
    random = np.random.default_rng(seed)
    count, decay, t = int(2 ** random.uniform(1, 7)), random.uniform(0.5, 2), random.uniform(-1, 1.5)
    weights = random.permutation(np.arange(1.0, count + 1) ** -decay)
    weights /= np.linalg.norm(weights)
    kind, shape, mean = [
        ("smooth", lambda z: math.exp(t * z / 2), math.exp(t**2 / 8)),
        ("kinked", lambda z: max(z - t, 0), norm.pdf(t) - t * norm.sf(t)),
        ("discontinuous", lambda z: float(z > t), norm.sf(t)),
    ][seed % 3]
    return kind, lambda y: shape(weights @ y), count, mean


def means() -> str:
    found = defaultdict(list)
    for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
        kind, f, count, mean = ridge(seed)
        tolerance, method = 10 ** np.random.default_rng([seed, 1]).uniform(-2.3, -1.5), ("auto", "mlqmc")[seed // 3 % 2]
        result = mlsc.collocate(f, cp.Iid(cp.Normal(), count), tolerance=tolerance, method=method, seed=seed)
        found[kind, method].append((result.converged, abs(result.mean - mean) / tolerance, result.solves))
    rows = []
    for (kind, method), runs in sorted(found.items()):
        converged, errors, solves = np.array(runs).T
        wrong = int(np.sum(errors * converged > 1))
        rows.append(
            [kind, method, len(runs), int(converged.sum()), wrong, max(errors * converged), int(np.median(solves))]
        )
    return markdown(
        ["goal", "method", "runs", "converged", "wrong", "largest error / tolerance", "median solves"], rows
    )


def limit_state(count: int, regions: int) -> tuple[Any, Callable[[Any], float]]:
    """-Lap u = load on a square, whose goal is proportional to exp(z / 3) or cosh(z / 3); and that function of y."""
    import firedrake as fd

    weights = np.arange(1.0, count + 1) ** -0.5
    weights /= 3 * np.linalg.norm(weights)

    class Plate(mlsc.Problem):
        distribution = cp.Iid(cp.Normal(), count)

        def mesh(self, comm: Any) -> Any:
            return fd.UnitSquareMesh(3, 3, comm=comm)

        def residual(self, u: Any, v: Any, y: Any) -> Any:
            load = (fd.exp, fd.cosh)[regions - 1](sum(float(w) * y[n] for n, w in enumerate(weights)))
            return (fd.inner(fd.grad(u), fd.grad(v)) - load / 0.03514425373878843 * v) * fd.dx

        def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
            return [fd.DirichletBC(V, 0, "on_boundary")]

        def goal(self, u: Any, y: Any) -> Any:
            return u * fd.dx

    return Plate(), lambda y: (np.exp, np.cosh)[regions - 1](np.asarray(y) @ weights)


def subset_sampling(f: Callable[[Any], Any], count: int, threshold: float) -> int:
    """The evaluations of the exact function that bring three of its standard errors down to 5%, scaled from 10,000
    points a step by its own coefficient of variation."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(0)
    model = ot.PythonFunction(count, 1, func_sample=lambda y: f(y)[:, None])
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(count))), ot.Greater(), threshold
    )
    algorithm = ot.SubsetSampling(event)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(1000)
    algorithm.run()
    variation = algorithm.getResult().getCoefficientOfVariation()
    return round(model.getEvaluationCallsNumber() * (3 * variation / 0.05) ** 2)


def probabilities() -> str:
    rows = []
    for count, regions, exact in [(n, r, p) for n, r in ((2, 1), (10, 1), (3, 2), (10, 2)) for p in (1e-2, 1e-4, 1e-6)]:
        problem, f = limit_state(count, regions)
        threshold = (math.exp, math.cosh)[regions - 1](norm.isf(exact / regions) / 3)
        result = mlsc.solve_probability(problem, above=threshold, relative_tolerance=0.05)
        figures = [result.converged, f"{result.mean / exact - 1:+.1%}", result.solves]
        rows.append([count, regions, exact, *figures, f"{subset_sampling(f, count, threshold):,}"])
    return markdown(["parameters", "regions", "probability", "converged", "error", "solves", "subset sampling"], rows)


if __name__ == "__main__":
    sections(means, probabilities)
