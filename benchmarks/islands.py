"""Is an island on 2% to 5% of the input space found, and sized? Arguments: the first seed, the count, and a method.

The functions have 1 to 4 parameters. An island is drawn in the unit cube of their probabilities, where its mean is a
closed form. The method "probability" asks for the probability of a flat island together with a strip. Exits with status
1 if more than 1% of the runs claim convergence outside their tolerance.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

import mlsc_firedrake as mlsc

from .common import markdown
from .functions import Run, row
from .integrands import LAWS, Draw, Integrand, gentle

Island = tuple[Callable[[Any], float], float]  # its profile in the unit cube, and the mean of that


def _ball(draw: Draw, share: float, profile: Callable[[float], float]) -> Callable[[Any], float]:
    """Return a function of the squared distance from a ball's centre, in radii."""
    count = draw.count
    radius = (share * math.gamma(count / 2 + 1) / math.pi ** (count / 2)) ** (1 / count)
    centre = draw.random.uniform(radius, 1 - radius, count)

    def island(u: Any) -> float:
        square = np.sum((u - centre) ** 2) / radius**2
        return profile(square) if square < 1 else 0.0

    return island


def disc(draw: Draw, share: float) -> Island:
    return _ball(draw, share, lambda _: 1.0), share


def box(draw: Draw, share: float) -> Island:
    widths = share ** draw.random.dirichlet(np.full(draw.count, 2))
    low = draw.random.uniform(0, 1 - widths)
    return lambda u: float(np.all((low < u) & (u < low + widths))), share


def band(draw: Draw, share: float) -> Island:
    normal = draw.direction()
    start = draw.random.uniform(0.05, 0.9)
    return lambda u: float(start < special.ndtr(normal @ special.ndtri(u)) < start + share), share


def bump(draw: Draw, share: float) -> Island:
    half = draw.count / 2
    return _ball(draw, share, lambda square: (1 - square) ** 2), share * half * special.beta(half, 3)


def bell(draw: Draw, share: float) -> Island:
    """Return a Gaussian that has fallen to 2% of its peak at the island's edge."""
    half = draw.count / 2
    mean = share * math.gamma(half + 1) * special.gammainc(half, 4) / 4**half
    return _ball(draw, share, lambda square: math.exp(-4 * square)), mean


SHAPES = (disc, box, band, bump, bell)


def _draw(seed: int, shapes: tuple[Any, ...]) -> tuple[Draw, str, Callable[[Any], float], float]:
    draw = Draw(seed, count=1 + seed // len(shapes) % 4)
    shape = shapes[seed % len(shapes)]
    share = draw.random.uniform(0.02, 0.05)
    profile, mean = shape(draw, share)
    about = f"{shape.__name__} on {share:.1%}, of {draw.count} {draw.law} parameters"
    return draw, about, lambda y: profile(special.ndtr(draw.scores(y))), mean


def with_island(seed: int) -> Integrand:
    """Draw a function whose island adds 1.5 to 20 tolerances to its mean, or takes them away."""
    draw, about, island, mean = _draw(seed, SHAPES)
    tolerance = draw.power(-3.5, -1.5)
    size = tolerance * draw.power(math.log10(1.5), math.log10(20)) * draw.random.choice([-1, 1])
    name, background, base = gentle(draw) if draw.random.random() < 0.6 else ("constant", lambda _: 1.0, 1.0)
    laws = [LAWS[name] for name in draw.names]
    return Integrand(
        f"{about}, on a {name}", lambda y: background(y) + size / mean * island(y), laws, base + size, tolerance
    )


def with_failing_island(seed: int) -> Integrand:
    """Draw a function that is positive on a flat island, and where a further parameter is large."""
    draw, about, island, share = _draw(seed, SHAPES[:3])
    strip = draw.power(-3, -0.7)
    laws = [*(LAWS[name] for name in draw.names), LAWS["normal"]]
    probability = strip + share - strip * share
    limit = -special.ndtri(strip)
    return Integrand(about, lambda y: y[-1] - limit + 20 * island(y[:-1]), laws, probability, share / 3)


def run(seed: int, method: str) -> Run:
    is_probability = method == "probability"
    drawn = with_failing_island(seed) if is_probability else with_island(seed)
    options: dict[str, Any] = {"above": 0} if is_probability else {"method": method}
    result = mlsc.collocate(drawn.f, drawn.laws, tolerance=drawn.tolerance, seed=seed, **options)
    error = abs(result.mean - drawn.mean) / drawn.tolerance
    if error > 1 or not result.converged:
        print(f"{seed}, {drawn.about}: {error:.2f} of the tolerance; {result.stop_reason}", file=sys.stderr)
    return Run(result.converged, error, result.error_estimate / drawn.tolerance, result.solves)


def main(first: str = "0", count: str = "300", method: str = "auto") -> int:
    shapes = SHAPES[:3] if method == "probability" else SHAPES
    found = defaultdict(list)
    for seed in range(int(first), int(first) + int(count)):
        found[shapes[seed % len(shapes)].__name__].append(run(seed, method))
    every = row([run for runs in found.values() for run in runs])
    heading = ["island", "runs", "converged", "wrong", "largest error / tolerance", "median calls"]
    print(markdown(heading, [*([shape, *row(runs)] for shape, runs in found.items()), ["all", *every]]))
    return int(every[2] > 0.01 * int(count))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
