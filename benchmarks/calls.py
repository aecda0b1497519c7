"""What an expensive function pays: its calls beside those of a sparse grid with no check, and the gain from workers.

Arguments: sections (default: all).
"""

import math
import time
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import chaospy
import numpy as np
from scipy import stats

import mlsc_firedrake as mlsc

from .common import markdown, sections

Index = tuple[int, ...]
Ranges = dict[str, tuple[float, float]]


def borehole(y: Any) -> Any:
    """The flow between two aquifers (Harper and Gupta, 1983)."""
    logarithm = np.log(y["reach"] / y["radius"])
    pipe = 2 * y["length"] / (y["radius"] ** 2 * y["conductivity"])
    return 2 * np.pi * (y["upper head"] - y["lower head"]) / (logarithm / y["upper"] + logarithm / y["lower"] + pipe)


def piston(y: Any) -> Any:
    """The time of a cycle (Kenett and Zacks, 1998)."""
    gas = y["pressure"] * y["volume"] * y["ambient"] / y["filling"]
    force = y["pressure"] * y["area"] + 19.62 * y["mass"] - y["spring"] * y["volume"] / y["area"]
    volume = y["area"] / (2 * y["spring"]) * (np.sqrt(force**2 + 4 * y["spring"] * gas) - force)
    return 2 * np.pi * np.sqrt(y["mass"] / (y["spring"] + y["area"] ** 2 * gas / volume**2))


MODELS: dict[str, tuple[Callable[[Any], Any], Ranges]] = {
    "a frequency": (lambda y: np.sqrt(y["modulus"] / y["density"]), {"modulus": (0.7, 1.3), "density": (0.9, 1.1)}),
    "a cantilever": (
        lambda y: y["load"] / (y["modulus"] * y["width"] * y["height"] ** 3),
        {"load": (0.7, 1.3), "modulus": (0.85, 1.15), "width": (0.95, 1.05), "height": (0.95, 1.05)},
    ),
    "a piston": (
        piston,
        {"mass": (30, 60), "area": (0.005, 0.02), "volume": (0.002, 0.01), "spring": (1000, 5000)}
        | {"pressure": (9e4, 11e4), "ambient": (290, 296), "filling": (340, 360)},
    ),
    "a borehole": (
        borehole,
        {"radius": (0.05, 0.15), "reach": (100, 5e4), "upper": (63070, 115600), "upper head": (990, 1110)}
        | {"lower": (63.1, 116), "lower head": (700, 820), "length": (1120, 1680), "conductivity": (9855, 12045)},
    ),
}


@cache
def patterson(level: int) -> dict[float, float]:
    """The weights by node on (0, 1)."""
    if level < 0:
        return {}
    (nodes,), weights = chaospy.quadrature.patterson(level, (0, 1))
    return dict(zip(nodes.round(13).tolist(), (weights / weights.sum()).tolist(), strict=True))


def unchecked_grid(model: Callable[[Any], Any], ranges: Ranges, share: float) -> int:
    """Count the calls of Gerstner and Griebel's grid (2003), until its front's surpluses sum to the tolerance."""
    values: dict[tuple[float, ...], float] = {}

    def surplus(index: Index) -> float:
        total = 0.0
        for nodes in product(*map(patterson, index)):
            if nodes not in values:
                y = {name: low + (high - low) * x for (name, (low, high)), x in zip(ranges.items(), nodes, strict=True)}
                values[nodes] = model(y)
            gains = (patterson(k)[x] - patterson(k - 1).get(x, 0) for k, x in zip(index, nodes, strict=True))
            total += math.prod(gains) * values[nodes]
        return total

    units = np.eye(len(ranges), dtype=int)
    root = (0,) * len(ranges)
    front = {root: surplus(root)}
    inside: dict[Index, float] = {}
    while sum(map(abs, front.values())) > share * abs(sum((inside | front).values())):
        best = max(front, key=lambda index: abs(front[index]) / 2 ** sum(index))
        inside[best] = front.pop(best)
        for child in best + units:
            if all(tuple(parent) in inside for parent in child - units[child > 0]):
                front[tuple(child)] = surplus(tuple(child))
    return len(values)


def distribution(ranges: Ranges) -> dict[str, Any]:
    return {name: stats.uniform(low, high - low) for name, (low, high) in ranges.items()}


def counts() -> str:
    rows: list[list[Any]] = []
    for (name, (model, ranges)), share in product(MODELS.items(), (1e-2, 1e-3)):
        inputs = distribution(ranges)
        cube = stats.qmc.Sobol(len(ranges), seed=0).random(2**18).T
        exact = model({key: inputs[key].ppf(x) for key, x in zip(inputs, cube, strict=True)}).mean()
        runs = [mlsc.collocate(model, inputs, relative_tolerance=share, unchecked=own) for own in (None, 0.5)]
        assert all(run.converged and abs(run.mean / exact - 1) < share for run in runs)
        rows.append([f"{name} at {share:.1%}", unchecked_grid(model, ranges, share), *(run.solves for run in runs)])
    rows.append(["all", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    return markdown(["", "a grid with no check", "collocate", "with unchecked=0.5"], rows)


def workers() -> str:
    def sleeping(y: Any) -> Any:
        time.sleep(0.1)
        return borehole(y)

    inputs = distribution(MODELS["a borehole"][1])
    one, eight = (
        mlsc.collocate(sleeping, inputs, relative_tolerance=1e-2, unchecked=0.5, workers=count) for count in (1, 8)
    )
    assert (one.mean, one.error_estimate, one.solves) == (eight.mean, eight.error_estimate, eight.solves)
    row = [one.solves, one.seconds, eight.seconds, one.seconds / eight.seconds]
    return markdown(["calls of 0.1 s", "1 worker, s", "8 workers, s", "speed-up"], [row])


if __name__ == "__main__":
    sections(counts, workers)
