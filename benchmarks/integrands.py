"""Seeded functions of 1 to 20 parameters, whose means are closed forms or products of one-dimensional integrals."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special, stats

LAWS = {
    "uniform": stats.uniform(-1, 2),
    "normal": stats.norm(),
    "lognormal": stats.lognorm(0.3),
    "beta": stats.beta(2, 5),
    "gamma": stats.gamma(4),
    "triangular": stats.triang(0.3),
}
SCORES: dict[str, Callable[[Any], Any]] = {  # of a value under each law
    "uniform": lambda y: special.ndtri((y + 1) / 2),
    "normal": lambda y: y,
    "lognormal": lambda y: np.log(y) / 0.3,
    "beta": lambda y: special.ndtri(special.betainc(2, 5, y)),
    "gamma": lambda y: special.ndtri(special.gammainc(4, y)),
    "triangular": lambda y: special.ndtri(np.where(y < 0.3, y**2 / 0.3, 1 - (1 - y) ** 2 / 0.7)),
}
MOMENTS = {name: (law.mean(), law.std()) for name, law in LAWS.items()}
GAUSS = leggauss(200)


class Integrand(NamedTuple):
    about: str
    f: Callable[[Any], float]
    laws: list[Any]
    mean: float
    tolerance: float


class Draw:
    """The parameters, under one law or several, and weights of length 1 that decay in a random order."""

    def __init__(self, seed: int, count: int | None = None) -> None:
        self.random = random = np.random.default_rng([7, seed])
        self.count = count or int(21 ** random.random())
        self.law = str(random.choice([*LAWS, "uniform", "normal", "mixed"]))
        self.names = random.choice(list(LAWS), self.count) if self.law == "mixed" else np.full(self.count, self.law)
        self.centre, self.unit = np.array([MOMENTS[name] for name in self.names]).T
        self._groups = [(SCORES[name], self.names == name) for name in set(self.names)]
        self.weights = self.direction()

    def direction(self) -> Any:
        weights = self.random.permutation(np.arange(1.0, self.count + 1) ** -self.random.uniform(0, 2))
        return weights / np.linalg.norm(weights) * self.random.choice([-1, 1], self.count)

    def power(self, low: float, high: float) -> float:
        return 10 ** self.random.uniform(low, high)

    def scores(self, y: Any) -> Any:
        z = np.empty(self.count)
        for score, places in self._groups:
            z[places] = score(y[places])
        return np.clip(z, -8, 8)

    def product(self, factors: Callable[[Any], Any], breaks: Any = None) -> tuple[Callable[[Any], Any], Any]:
        """Of one factor for each standardised parameter, and its mean. A factor may be rough at its break."""
        ends = np.array([LAWS[name].ppf([1e-15, 0.3, 0.99, 1 - 1e-15]) for name in self.names]).T
        ends = np.sort(np.vstack([ends, self.centre + self.unit * (0 if breaks is None else breaks)]), axis=0)
        widths = np.diff(ends, axis=0)[:, None]
        y = (ends[:-1, None] + widths * (GAUSS[0][:, None] + 1) / 2).reshape(-1, self.count)
        masses = (widths * GAUSS[1][:, None] / 2).reshape(-1, self.count)
        masses *= np.array([LAWS[name].pdf(own) for name, own in zip(self.names, y.T, strict=True)]).T
        mean = np.prod(np.sum(masses * factors((y - self.centre) / self.unit), axis=0))
        return lambda y: np.prod(factors((y - self.centre) / self.unit)), mean


Drawn = tuple[str, Callable[[Any], float], float, float]  # its name, itself, its mean and its tolerance


def gentle(draw: Draw) -> tuple[str, Callable[[Any], float], float]:
    c, shift = draw.weights * draw.random.uniform(0.1, 0.7), draw.random.uniform(-1, 1, draw.count)
    name, factors = [
        ("exponential", lambda t: np.exp(0.6 * c * t)),
        ("wave", lambda t: np.exp(1j * (2 * c * t + shift / draw.count))),
        ("peak", lambda t: 1 / (1 + (c * (t - shift)) ** 2)),
        ("bell", lambda t: np.exp(-((c * (t - shift)) ** 2))),
    ][draw.random.integers(4)]
    f, mean = draw.product(factors)
    return name, lambda y: f(y).real, mean.real


def smooth(draw: Draw) -> Drawn:
    return *gentle(draw), draw.power(-7 if draw.count <= 2 else -5 if draw.count <= 5 else -3.5, -1.5)


def kinked(draw: Draw) -> Drawn:
    tolerance, c, t = draw.power(-3.3, -1.5), draw.weights, draw.random.uniform(-1, 1, draw.count)
    if draw.random.random() < 0.5:
        return "tents", *draw.product(lambda s: np.exp(-0.5 * np.abs(c * (s - t))), t), tolerance
    return "hinge", lambda y: max(c @ draw.scores(y) - t[0], 0), _excess(t[0], 1), 3 * tolerance


def discontinuous(draw: Draw) -> Drawn:
    tolerance, c, t = draw.power(-2.3, -1.3), draw.weights, draw.random.uniform(-1, 1, draw.count)
    if draw.random.random() < 0.5:
        is_cut = np.argsort(np.argsort(-np.abs(c))) < 2
        return "box", *draw.product(lambda s: np.exp(0.2 * c * s) * (1 - is_cut * (s * c > t * c)), t), tolerance
    return "step", lambda y: float(c @ draw.scores(y) > t[0]), _excess(t[0], 0), tolerance


def _excess(limit: float, power: int) -> float:
    """The mean of a standard normal variable's excess over the limit, to this power."""
    density, tail = stats.norm.pdf(limit), stats.norm.sf(limit)
    return [tail, density - limit * tail, (1 + limit**2) * tail - limit * density][power]


def loss(draw: Draw) -> Drawn:
    """On 0.1% to 10% of the space, alone or beside a smooth term. Its mean is 1.5 to 30 times the tolerance."""
    share, c, power = draw.power(-3, -1), draw.direction(), int(draw.random.integers(3))
    name, limit = ("a jump", "a hinge", "a parabola")[power], stats.norm.isf(share)
    places = np.argsort(-np.abs(c))[: draw.random.integers(2, 4)]
    if (shape := draw.random.random()) < 0.2 and draw.count > 1:
        name, limit = f"{name} where {len(places)} parameters are extreme", stats.norm.isf(share ** (1 / len(places)))
        mean = _excess(limit, power) ** len(places)
    elif shape < 0.35:
        name, limit = f"{name} beyond two planes", stats.norm.isf(share / 2)
        mean = 2 * _excess(limit, power)
    else:
        name, mean = f"{name} beyond a plane", _excess(limit, power)

    def lost(y: Any) -> float:
        z = draw.scores(y)
        over = (np.sign(c) * z)[places] if "extreme" in name else abs(c @ z) if "two" in name else c @ z
        return float(np.prod((over > limit) * (over - limit) ** power))

    # The rarer the loss, the less accurately can any method have it from 200,000 points.
    size, most = draw.power(-2.5, -0.5), np.clip(75 * math.sqrt(share) / (1 + power), 3, 30)
    tolerance, name = size / draw.power(math.log10(1.5), math.log10(most)), f"{name}, on {share:.2%}"
    if draw.random.random() < 0.25:
        return name, lambda y: size / mean * lost(y), size, tolerance
    other, f, base = gentle(draw)
    return f"{name}, beside a {other}", lambda y: f(y) + size / mean * lost(y), base + size, tolerance


KINDS = (smooth, kinked, discontinuous, loss, loss)


def integrand(seed: int) -> Integrand:
    draw = Draw(seed)
    name, f, mean, tolerance = KINDS[seed % len(KINDS)](draw)
    about = f"{name}, of {draw.count} {draw.law} parameters"
    return Integrand(about, f, [LAWS[name] for name in draw.names], float(mean), tolerance)
