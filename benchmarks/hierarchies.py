"""Is "converged" true for a solver with levels? Arguments: the first seed, the count, and perhaps max_points.

Each seed makes a model whose limit has a known mean. Exits with status 1 if over 1% converge outside their tolerance.
"""

import math
import sys
import zlib
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import chaospy as cp
import numpy as np

import mlsc_firedrake as mlsc

from .common import markdown

Error = Callable[[Any, float], float]  # of y and the number of cells


def power(random: np.random.Generator, count: int, sign: float, orders: tuple[float, float]) -> Error:
    """One term of an error expansion, with a size that depends on y."""
    order, size, slopes = random.uniform(*orders), 10 ** random.uniform(-2, 0.5), random.normal(0, 0.5, count)
    return lambda y, cells: sign * size * math.exp(slopes @ y / math.sqrt(count)) * cells**-order


def one_order(random: np.random.Generator, count: int, tolerance: float) -> Error:
    term, bend = power(random, count, random.choice([-1, 1]), (0.5, 4)), random.uniform(-1, 2)
    return lambda y, cells: term(y, cells) * (1 + bend / cells)


def two_rates(random: np.random.Generator, count: int, tolerance: float, sign: float = 1) -> Error:
    fast, slow = power(random, count, 1, (1.5, 4)), power(random, count, sign * 10 ** random.uniform(-2, 0), (0.5, 1.5))
    return lambda y, cells: 3 * fast(y, cells) + slow(y, cells)


def opposite_signs(random: np.random.Generator, count: int, tolerance: float) -> Error:
    return two_rates(random, count, tolerance, -1)


def solver_noise(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """An iteration that stops early: at a share of the mesh's error, and never beyond a fixed accuracy."""
    term, share, floor = power(random, count, 1, (1, 4)), random.uniform(0, 1), tolerance * 10 ** random.uniform(-3, -1)

    def error(y: Any, cells: int) -> float:
        noise = zlib.crc32(y.tobytes() + b"%d" % cells) / 2**31 - 1
        return term(y, cells) + noise * (share * term(y, cells) + floor)

    return error


def moving_interface(random: np.random.Generator, count: int, tolerance: float, moves: bool = True) -> Error:
    """Two materials meet at a place that the grid rounds."""
    place, jump = random.uniform(0.3, 0.7), 10 ** random.uniform(-1.5, 0.5)
    slopes = random.dirichlet(np.ones(count)) * random.uniform(0.03, 0.25) * moves
    term = power(random, count, 0.1, (2, 2))
    return lambda y, cells: term(y, cells) + jump * (round(cells * (s := place + slopes @ y)) / cells - s)


def fixed_interface(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """Several levels in a row may round it alike, for every y, and then no difference shows the error."""
    return moving_interface(random, count, tolerance, moves=False)


def locking(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """A part of the answer is missing until the grid is fine enough, so the differences grow at first."""
    part = power(random, count, random.choice([-1, 1]), (0, 0))
    release = 10 ** random.uniform(1.5, 4)
    order = random.choice([1, 2, 4], p=[0.2, 0.7, 0.1])
    return lambda y, cells: part(y, cells) / (1 + (cells / release) ** order)


def hidden_locking(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """Another part converges from the start, and its differences hide those that grow."""
    locked = locking(random, count, tolerance)
    term = power(random, count, random.choice([-1, 1]), (2, 2))
    return lambda y, cells: locked(y, cells) + term(y, cells)


def logarithmic(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """The error is a power of the level's index, so the differences fall ever more slowly."""
    term = power(random, count, 10 * tolerance * random.choice([-1, 1]), (0.5, 2))
    return lambda y, cells: term(y, math.log2(cells))


def equal_increments(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """Its levels are n, n + m, n + 2m, ..."""
    return power(random, count, 30 * tolerance * random.choice([-1, 1]), (0.5, 2))


def unnamed_increments(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """The same, with levels that are no numbers."""
    return equal_increments(random, count, tolerance)


def uneven_steps(random: np.random.Generator, count: int, tolerance: float) -> Error:
    """Each level has from 1.1 to 3 times the cells of the last."""
    return one_order(random, count, tolerance)


KINDS = [one_order, two_rates, opposite_signs, solver_noise, moving_interface] * 2
KINDS[-1] = fixed_interface
KINDS += [locking, hidden_locking, logarithmic, equal_increments, unnamed_increments, uneven_steps]


def cells_of(kind: Callable[..., Error], random: np.random.Generator, first: int) -> list[int]:
    """Return the number of cells on each level."""
    count = int(random.integers(8, 25))
    if kind in (equal_increments, unnamed_increments):
        increment = int(random.integers(2, 12))
        start = first * int(random.choice([1, 10]))
        return [start + increment * k for k in range(8 * count)]
    if kind is uneven_steps:
        return [round(5 * first * factor) for factor in np.cumprod(random.uniform(1.1, 3, count))]
    return [first * 2**k for k in range(count)]


class Drawn(NamedTuple):
    model: Callable[[Any, Any], float]
    laws: Any
    levels: list[Any]
    costs: list[float]
    tolerance: float
    mean: float


def hierarchy(seed: int) -> Drawn:
    random = np.random.default_rng([19, seed])
    count, tolerance = int(random.integers(1, 6)), 10 ** random.uniform(-4, -1.5)
    kind = KINDS[seed % len(KINDS)]
    rates = random.uniform(0.1, 1, count) / np.arange(1, count + 1)
    error = kind(random, count, tolerance)
    first, dimension = int(random.integers(2, 9)), int(random.integers(1, 4))
    levels = cells_of(kind, random, first)
    return Drawn(
        lambda y, level: math.exp(rates @ y) + error(y, int(level)),
        cp.Iid(cp.Uniform(-1, 1), count),
        list(map(str, levels)) if kind is unnamed_increments else levels,
        [float(cells) ** dimension for cells in levels],
        tolerance,
        float(np.prod(np.sinh(rates) / rates)),
    )


def run(seed: int, max_points: int | None = None) -> tuple[bool, float, float, int]:
    """Whether it converged; its error and its estimate over the tolerance; and the model's calls."""
    model, laws, levels, costs, tolerance, mean = hierarchy(seed)
    result = mlsc.collocate(
        model, laws, levels=levels, costs=costs, tolerance=tolerance, seed=seed, max_points=max_points
    )
    error, estimate = abs(result.mean - mean) / tolerance, result.error_estimate / tolerance
    if error > 1 and (result.converged or error > estimate):
        print(
            f"{seed}: {error:.2f} of the tolerance, estimated at {estimate:.2f}; {result.stop_reason}", file=sys.stderr
        )
    return result.converged, error, estimate, result.solves


def row(runs: list[tuple[bool, float, float, int]]) -> list[Any]:
    errors = [error for converged, error, _, _ in runs if converged]
    calls = int(np.median([calls for *_, calls in runs]))
    return [len(runs), len(errors), sum(error > 1 for error in errors), max(errors, default=0.0), calls]


def main(first: str = "0", count: str = "200", max_points: str = "") -> int:
    found = defaultdict(list)
    for seed in range(int(first), int(first) + int(count)):
        found[KINDS[seed % len(KINDS)].__name__.replace("_", " ")].append(
            run(seed, int(max_points) if max_points else None)
        )
    every = row([run for runs in found.values() for run in runs])
    heading = ["error", "runs", "converged", "wrong", "largest error / tolerance", "median calls"]
    print(markdown(heading, [*([kind, *row(runs)] for kind, runs in found.items()), ["all", *every]]))
    return int(every[2] > every[0] / 100)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
