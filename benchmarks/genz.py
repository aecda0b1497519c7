"""Genz's test families on the unit cube, with seeded random parameters and their exact integrals."""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad
from scipy.special import erf

DIFFICULTY = {"oscillatory": 4, "product peak": 4, "corner peak": 1.5, "Gaussian": 3, "kinked": 3, "discontinuous": 2}
SMOOTH, ROUGH = list(DIFFICULTY)[:4], list(DIFFICULTY)[4:]


def genz(family: str, dimension: int, seed: int) -> tuple[Callable[[np.ndarray], float], float]:
    """The weights c sum to the family's difficulty, and beyond three dimensions they decay."""
    random = np.random.default_rng([seed, dimension])
    w, c = random.uniform(0.1, 0.9, dimension), random.uniform(0.1, 1, dimension)
    c *= 0.6 ** np.arange(dimension) if dimension > 3 else 1
    c *= DIFFICULTY[family] / c.sum()
    cut = np.where(np.arange(dimension) < 2, w, 1)

    def corner(t: float) -> float:
        return t**dimension * math.exp(-t) * np.prod(-np.expm1(-t * c) / (t * c)) / math.factorial(dimension)

    f, exact = {
        "oscillatory": (
            lambda x: np.cos(2 * np.pi * w[0] + c @ x),
            (np.exp(2j * np.pi * w[0]) * np.prod((np.exp(1j * c) - 1) / (1j * c))).real,
        ),
        "product peak": (
            lambda x: np.prod(1 / (1 + (c * (x - w)) ** 2)),
            np.prod((np.arctan(c * (1 - w)) + np.arctan(c * w)) / c),
        ),
        "corner peak": (lambda x: (1 + c @ x) ** (-dimension - 1), quad(corner, 0, 200, epsabs=1e-14, limit=200)[0]),
        "Gaussian": (
            lambda x: np.exp(-np.sum((c * (x - w)) ** 2)),
            np.prod(np.sqrt(np.pi) / (2 * c) * (erf(c * (1 - w)) + erf(c * w))),
        ),
        "kinked": (lambda x: np.exp(-c @ np.abs(x - w)), np.prod((2 - np.exp(-c * w) - np.exp(-c * (1 - w))) / c)),
        "discontinuous": (lambda x: np.exp(c @ x) * np.all(x <= cut), np.prod(np.expm1(c * cut) / c)),
    }[family]
    return f, float(exact)
