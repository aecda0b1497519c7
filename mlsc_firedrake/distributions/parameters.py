"""A problem's random parameters: a rule for each independent coordinate, and seeded random points."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.errors import InputError, unknown_name

from .joint import Distribution, Joint
from .nodes import Rule
from .rules import CORE, choose_rule
from .univariate import REACH, Univariate

MANY = 24
IN_CACHE, LEAST_BLOCK = 100_000, 1000  # numbers that are mapped together, and points
TAIL = 2.5  # the normal score at which a point probes a law's tail
CORNERS = 32  # of the input space, at which the parameters are compared to see whether any is random
NOTHING_RANDOM = (
    "nothing in the distribution is random, so every sample is the same. A plain number is a fixed value; "
    "for a range, give a distribution such as chaospy.Uniform(1, 2)"
)


def place_of(name: str, keys: Mapping[str, int | slice]) -> int | slice:
    """Where ``y[name]`` stands."""
    if not keys:
        raise InputError(f"y[{name!r}] needs a distribution that is a dict of laws by name")
    if name not in keys:
        raise unknown_name("parameter", name, keys)
    return keys[name]


class Named(np.ndarray):
    """A NumPy vector whose entries can also be had by name."""

    places: Mapping[str, int | slice] = {}

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[place_of(key, self.places) if isinstance(key, str) else key]

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


class Parameters:
    """Its length is the number of the user's parameters; ``dimension`` is that of the coordinates."""

    def __init__(self, distribution: Distribution, names: Sequence[str] | None = None) -> None:
        self.joint = Joint(distribution)
        self.names, self.keys = _checked_names(names, self.joint.names()), self.joint.keys
        by_values: dict[bytes, Rule] = {}
        by_law: dict[Univariate, Rule] = {}
        for law in dict.fromkeys(self.joint.laws):
            key = b"".join(array.tobytes() for array in vars(law).values())
            by_law[law] = by_values[key] = by_values.get(key) or choose_rule(law)
        self.rules = [by_law[law] for law in self.joint.laws]
        self.dimension = len(self.rules)
        self._rows = {rule: [n for n, r in enumerate(self.rules) if r is rule] for rule in by_values.values()}
        self.centre = self.point("node", np.array([rule.y[0] for rule in self.rules]))
        offsets = np.array([np.random.default_rng([0, number]).uniform(0.1, 0.25, self.dimension) for number in (0, 1)])
        signs = (-1.0) ** np.add.outer([0, 1], np.arange(self.dimension))
        self._typical = self.at_scores(["", ""], ndtri(0.5 + signs * offsets))

    def __len__(self) -> int:
        return len(self.names)

    def notes(self) -> list[str]:
        """Return what a user should be told about the distribution."""
        if not np.array_equal(self.typical(0), self.typical(1)):
            return []
        random = np.random.default_rng(0)
        scores = REACH * random.choice([-1.0, 1.0], (CORNERS, self.dimension))
        corners = self.joint.parameters(self.coordinates(scores).T)
        is_fixed = np.all(self.typical() == corners.T)
        return [NOTHING_RANDOM] if is_fixed else []

    def point(self, label: str, x: Array, leeway: float = 1.0) -> Point:
        """The point with these coordinates."""
        return Point(label, self.joint.parameters(x[:, None])[:, 0], x, leeway)

    def for_user(self, y: Array) -> Array:
        """A copy to hand to the user's function."""
        if not self.keys:
            return y.copy()
        named = y.copy().view(Named)
        named.places = self.keys
        return named

    def coordinates(self, scores: Array) -> Array:
        """For normal scores of shape (count, dimension); the same shape."""
        x = np.empty_like(scores)
        for start in range(0, len(scores), count := max(IN_CACHE // self.dimension, LEAST_BLOCK)):
            for rule, rows in self._rows.items():
                block = np.s_[start : start + count, rows if len(rows) < self.dimension else slice(None)]
                x[block] = rule.quantile(scores[block])
        return x

    def at_scores(self, labels: Iterable[str], scores: Array, leeway: float = 1.0) -> list[Point]:
        """A leeway changes the sample, so it joins the label."""
        if not len(scores):
            return []
        x, names = self.coordinates(scores), labels if leeway == 1 else (f"{own} within {leeway:g}" for own in labels)
        rows = list(x)
        y = rows if self.joint.independent else self.joint.parameters(x.T).T
        return list(map(Point, names, y, rows, repeat(leeway)))

    def typical(self, number: int = 0) -> Array:
        """One of two points near the centre but on none of its axes, where no term vanishes by symmetry."""
        return self._typical[number].y

    @cached_property
    def representative(self) -> Array:
        """Where to adapt a shared mesh. Of many parameters some are always far out, so no sample is near the centre."""
        return self.typical() if self.dimension <= MANY else self.random(0, 0, 0, 1)[0].y

    def random(self, seed: int, stream: int, start: int, stop: int) -> list[Point]:
        """Points ``start`` to ``stop`` of a stream of independent draws; each depends on its label alone."""
        labels = (f"random {seed} {stream} {i}" for i in range(start, stop))
        return self.at_scores(labels, self._scores(seed, stream, start, stop))

    def mirrored(self, seed: int, pairs: int, leeway: float) -> list[Point]:
        """The first points of stream 0, each followed by the one with the opposite scores."""
        scores = self._scores(seed, 0, 0, pairs)
        labels = (f"{kind} {seed} 0 {i}" for i in range(pairs) for kind in ("random", "mirror"))
        return self.at_scores(labels, np.stack([scores, -scores], axis=1).reshape(-1, self.dimension), leeway)

    def _scores(self, seed: int, stream: int, start: int, stop: int) -> Array:
        draws = [np.random.default_rng([1, seed, stream, i]).random(self.dimension) for i in range(start, stop)]
        return ndtri(np.array(draws))

    def tails(self, seed: int) -> list[Point]:
        """Two opposite points, with up to three coordinates in their tails. With more, no sample would get there."""
        random = np.random.default_rng([2, seed])
        scores, far = random.standard_normal(self.dimension) / 2, random.permutation(self.dimension)[:3]
        scores[far] = np.sign(scores[far]) * TAIL
        return self.at_scores([f"tail {seed} {i}" for i in (0, 1)], np.array([scores, -scores]))

    def checked(self, y: ArrayLike) -> Array:
        """A point that the user gave, as a list or as a dict by the distribution's keys."""
        try:
            given = np.hstack([y[key] for key in self.keys]) if isinstance(y, dict) and set(y) == set(self.keys) else y
            point = np.atleast_1d(np.asarray(given, dtype=float))
        except (TypeError, ValueError):
            point = np.full(1, np.nan)
        if point.shape != (len(self),) or not np.isfinite(point).all():
            raise InputError(f"y must be {len(self)} finite numbers, one for each parameter, not {y!r}")
        return point

    def fingerprint(self) -> str:
        """Changes when a law does, or the way that the parameters depend on the coordinates."""
        rows = [rule.quantile(CORE[::4]) for rule in self._rows] + [point.y for point in self._typical]
        text = "\n".join(" ".join(f"{value:.10e}" for value in row) for row in rows)
        return hashlib.sha256(f"{text} {list(self._rows.values())} {self.keys}".encode()).hexdigest()


def _checked_names(given: Sequence[str] | None, default: list[str]) -> list[str]:
    if given is None:
        return default
    if isinstance(given, str) or len(given) != len(default) or len(set(map(str, given))) != len(default):
        raise InputError(f"parameter_names must list {len(default)} different names, one for each parameter")
    return [str(name) for name in given]
