"""Is "converged" true for sampling and for small probabilities? Arguments: sections (default: all).

The comparison with subset sampling needs `scripts/setup peers`.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import chaospy as cp
import numpy as np
from scipy import special
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import chi2, norm

import mlsc_firedrake as mlsc

from .common import markdown, sections

FIRST_SEED, RUNS = 11000, 210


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


def ridge_tolerance(seed: int) -> float:
    return 10 ** np.random.default_rng([seed, 1]).uniform(-2.3, -1.5)


def means() -> str:
    found = defaultdict(list)
    for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
        kind, f, count, mean = ridge(seed)
        tolerance, method = ridge_tolerance(seed), ("auto", "mlqmc")[seed // 3 % 2]
        result = mlsc.collocate(f, cp.Iid(cp.Normal(), count), tolerance=tolerance, method=method, seed=seed)
        if result.converged and abs(result.mean - mean) > tolerance:
            print(f"seed {seed} misses, with {count} parameters: {result.levels[0]}", file=sys.stderr)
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


class Shape(NamedTuple):
    """A load of standard normal parameters, written for NumPy and UFL alike, and the chance that it passes a value."""

    count: int
    load: Callable[[Any], Any]
    chance: Callable[[float], float]


def along(count: int, y: Any) -> Any:
    weights = np.arange(1.0, count + 1) ** -0.5
    return sum(float(weight) * y[n] for n, weight in enumerate(weights / np.linalg.norm(weights)))


def bent(bend: float) -> Shape:
    def chance(t: float) -> float:
        return chi2(9).expect(lambda square: norm.sf(t - bend * square), epsabs=1e-13)

    return Shape(10, lambda y: y[0] + bend * sum(y[n] ** 2 for n in range(1, 10)), chance)


def larger(a: Any, b: Any) -> Any:
    return (a + b + abs(a - b)) / 2


SHAPES = {
    "a plane": Shape(10, lambda y: math.e ** (along(10, y) / 3), lambda t: norm.sf(3 * math.log(t))),
    "two opposite planes": Shape(10, lambda y: along(10, y) ** 2, chi2(1).sf),
    "two planes at a right angle": Shape(
        6,
        lambda y: larger(along(5, y), 0.9 * y[5]),
        lambda t: 1 - norm.cdf(t) * norm.cdf(t / 0.9),
    ),
    "two hyperbolas": Shape(2, lambda y: y[0] * y[1], lambda t: quad(special.k0, t, np.inf)[0] / math.pi),
    "a paraboloid, bent inwards": bent(0.1),
    "a paraboloid, bent outwards": bent(-0.1),
}


def plate(shape: Shape) -> Any:
    """-Lap u = load on a square, scaled so that the goal is the load."""
    import firedrake as fd

    class Plate(mlsc.Problem):
        distribution = cp.Iid(cp.Normal(), shape.count)

        def mesh(self, comm: Any) -> Any:
            return fd.UnitSquareMesh(3, 3, comm=comm)

        def residual(self, u: Any, v: Any, y: Any) -> Any:
            return (fd.inner(fd.grad(u), fd.grad(v)) - shape.load(y) / 0.03514425373878843 * v) * fd.dx

        def boundary_conditions(self, V: Any, y: Any) -> list[Any]:
            return [fd.DirichletBC(V, 0, "on_boundary")]

        def goal(self, u: Any, y: Any) -> Any:
            return u * fd.dx

    return Plate()


def subset_sampling(f: Callable[[Any], Any], count: int, threshold: float) -> int:
    """The evaluations of the exact function that bring three of its standard errors down to 5%, scaled from 10,000
    points a step by its own coefficient of variation."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(0)
    model = ot.PythonFunction(count, 1, func_sample=lambda y: f(np.asarray(y).T)[:, None])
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
    for (name, shape), exact in product(SHAPES.items(), (1e-2, 1e-4, 1e-6)):
        threshold = brentq(lambda t, shape=shape, exact=exact: shape.chance(t) - exact, 0.1, 30)
        result = mlsc.solve_probability(plate(shape), above=threshold, relative_tolerance=0.05)
        figures = [result.converged, f"{result.mean / exact - 1:+.1%}", result.solves]
        rows.append([name, shape.count, exact, *figures, f"{subset_sampling(shape.load, shape.count, threshold):,}"])
    return markdown(
        ["fails beyond", "parameters", "probability", "converged", "error", "solves", "subset sampling"], rows
    )


if __name__ == "__main__":
    sections(means, probabilities)
