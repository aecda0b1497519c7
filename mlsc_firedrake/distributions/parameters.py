"""A problem's random parameters: a rule for each independent coordinate, and seeded random points."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from numpy.random import default_rng
from scipy.special import ndtri

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.errors import InputError, unknown_name

from .joint import Distribution, Joint
from .nodes import Rule
from .rules import CORE_SCORES, choose_rule
from .univariate import MAX_SCORE, Univariate

MANY_COORDINATES = 24  # of more, some are always far out, so that no sample is near the centre
CACHED_ENTRIES = 100_000  # so many scores stay in the processor's cache while they are mapped
MIN_BLOCK = 1000  # points; with fewer at a time, Python's overhead would dominate
TAIL_SCORE = 2.5  # the normal score at which a point probes a tail
TAIL_COORDINATES = 3  # that such a point has in their tails; with more, no sample would get there
CORNERS = 32  # of the input space, at which the parameters are compared to see whether any is random
NOTHING_RANDOM = (
    "nothing in the distribution is random, so every sample is the same. A plain number is a fixed value; "
    "for a range, give a distribution such as chaospy.Uniform(1, 2)"
)


def place_of(name: str, keys: Mapping[str, int | slice]) -> int | slice:
    """Return where ``y[name]`` stands in y."""
    if not keys:
        raise InputError(f"y[{name!r}] needs a distribution that is a dict, with the parameters' names as its keys")
    if name not in keys:
        raise unknown_name("parameter", name, keys)
    return keys[name]


class Named(np.ndarray):
    """A NumPy vector whose entries can also be had by name. Slices and arithmetic give plain arrays."""

    places: Mapping[str, int | slice] = {}

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = place_of(key, self.places)
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        """Keep the names on the way to another process."""
        return Named.of, (np.asarray(self), self.places)

    @classmethod
    def of(cls, values: Array, places: Mapping[str, int | slice]) -> Named:
        named = values.copy().view(cls)
        named.places = places
        return named


class Parameters:
    """The input space. Its length is the number of the user's parameters y.

    A point is made from independent standard normal scores z. Coordinate n is the quantile x_n = Q_n(z_n), and
    ``joint`` maps x to y. Each kind of random point has seeds of its own, which start with 0, 1 or 2.

    Attributes:
        names: The name of each parameter.
        keys: For each key of a dict, where its entry stands in y.
        rules: The nodes of each coordinate.
        dimension: The number of coordinates.
        centre: The first node of every sparse grid.
    """

    def __init__(self, distribution: Distribution, names: Sequence[str] | None = None) -> None:
        self.joint = Joint(distribution)
        self.names = _checked_names(names, self.joint.names())
        self.keys = self.joint.keys
        self.rules = _shared_rules(self.joint.distributions)
        self.dimension = len(self.rules)
        self._coordinates_by_rule: dict[Rule, list[int]] = defaultdict(list)
        for n, rule in enumerate(self.rules):
            self._coordinates_by_rule[rule].append(n)
        first_nodes = [rule.y[0] for rule in self.rules]
        self.centre = self.point("node", np.array(first_nodes))
        scores = np.array([self._typical_scores(0), self._typical_scores(1)])
        self._typical = self.at_scores(["", ""], scores)

    def __len__(self) -> int:
        return len(self.names)

    def notes(self) -> list[str]:
        """Return what a user should be told about the distribution."""
        typical = self.typical(0)
        if not np.array_equal(typical, self.typical(1)):
            return []
        signs = default_rng(0).choice([-1.0, 1.0], (CORNERS, self.dimension))
        x = self.coordinates(MAX_SCORE * signs)
        corners = self.joint.parameters(x.T)
        is_fixed = np.all(typical == corners.T)
        return [NOTHING_RANDOM] if is_fixed else []

    def point(self, label: str, x: Array, leeway: float = 1.0) -> Point:
        """Return the point with these coordinates."""
        y = self.joint.parameters(x[:, None])
        return Point(label, y[:, 0], x, leeway)

    def for_user(self, y: Array) -> Array:
        """Return a copy of y to hand to the user's function."""
        return Named.of(y, self.keys) if self.keys else y.copy()

    def coordinates(self, scores: Array) -> Array:
        """Map normal scores to coordinates. Both have shape (count, dimension)."""
        x = np.empty_like(scores)
        size = max(CACHED_ENTRIES // self.dimension, MIN_BLOCK)
        is_one_rule = len(self._coordinates_by_rule) == 1  # then a slice saves a copy
        for start in range(0, len(scores), size):
            rows = slice(start, start + size)
            for rule, columns in self._coordinates_by_rule.items():
                block = rows if is_one_rule else (rows, columns)
                x[block] = rule.quantile(scores[block])
        return x

    def at_scores(self, labels: Iterable[str], scores: Array, leeway: float = 1.0) -> list[Point]:
        """Return a point for each row of normal scores. A leeway changes the sample, so it joins the label."""
        if not len(scores):
            return []
        if leeway != 1:
            labels = (f"{label} within {leeway:g}" for label in labels)
        x = self.coordinates(scores)
        rows = list(x)
        y = rows if self.joint.is_independent else self.joint.parameters(x.T).T
        return list(map(Point, labels, y, rows, repeat(leeway)))

    def typical(self, number: int = 0) -> Array:
        """Return one of two points near the centre but on none of its axes, where no term vanishes by symmetry."""
        return self._typical[number].y

    def _typical_scores(self, number: int) -> Array:
        """Return scores that lie above and below the median in turn."""
        offsets = default_rng([0, number]).uniform(0.1, 0.25, self.dimension)
        offsets[1 - number :: 2] *= -1
        return ndtri(0.5 + offsets)

    @cached_property
    def representative(self) -> Array:
        """The y at which a shared mesh is adapted. It is near the centre only if samples are."""
        if self.dimension <= MANY_COORDINATES:
            return self.typical()
        (point,) = self.random(seed=0, stream=0, start=0, stop=1)
        return point.y

    def random(self, seed: int, stream: int, start: int, stop: int) -> list[Point]:
        """Return the points ``start`` to ``stop`` of a stream of independent draws. Each depends on its label alone."""
        labels = (f"random {seed} {stream} {i}" for i in range(start, stop))
        scores = self._random_scores(seed, stream, start, stop)
        return self.at_scores(labels, scores)

    def mirrored(self, seed: int, pairs: int, leeway: float) -> list[Point]:
        """Return the first points of stream 0, each followed by the one with the opposite scores."""
        labels = (f"{kind} {seed} 0 {i}" for i in range(pairs) for kind in ("random", "mirror"))
        scores = self._random_scores(seed, stream=0, start=0, stop=pairs)
        in_turn = np.hstack([scores, -scores]).reshape(-1, self.dimension)
        return self.at_scores(labels, in_turn, leeway)

    def _random_scores(self, seed: int, stream: int, start: int, stop: int) -> Array:
        draws = [default_rng([1, seed, stream, i]).random(self.dimension) for i in range(start, stop)]
        return ndtri(draws)

    def tails(self, seed: int) -> list[Point]:
        """Return two opposite points, with a few coordinates in their tails."""
        generator = default_rng([2, seed])
        scores = generator.standard_normal(self.dimension) / 2
        far = generator.permutation(self.dimension)[:TAIL_COORDINATES]
        scores[far] = np.sign(scores[far]) * TAIL_SCORE
        labels = [f"tail {seed} {i}" for i in (0, 1)]
        return self.at_scores(labels, np.array([scores, -scores]))

    def checked(self, y: Any) -> Array:
        """Return a point that the user gave, as a list or as a dict with the distribution's keys."""
        with suppress(TypeError, ValueError):
            values = y
            if isinstance(y, dict) and y.keys() == self.keys.keys():
                values = np.hstack([y[key] for key in self.keys])
            point = np.array(values, dtype=float, ndmin=1)
            if point.shape == (len(self),) and np.isfinite(point).all():
                return point
        raise InputError(f"y must be {len(self)} finite numbers, one for each parameter, not {y!r}")

    def fingerprint(self) -> str:
        """Return a digest that changes with any distribution, and with the map from coordinates to parameters."""
        rows = [rule.quantile(CORE_SCORES[::4]) for rule in self._coordinates_by_rule]
        rows += [point.y for point in self._typical]
        lines = [" ".join(f"{value:.10e}" for value in row) for row in rows]
        table = "\n".join(lines)
        coordinates = list(self._coordinates_by_rule.values())
        text = f"{table} {coordinates} {self.keys}"
        return hashlib.sha256(text.encode()).hexdigest()


def _shared_rules(distributions: list[Univariate]) -> list[Rule]:
    """Return a rule for each distribution. Equal distributions share one."""
    by_values: dict[bytes, Rule] = {}
    by_identity = {}
    for distribution in dict.fromkeys(distributions):
        values = b"".join(array.tobytes() for array in vars(distribution).values())
        if values not in by_values:
            by_values[values] = choose_rule(distribution)
        by_identity[distribution] = by_values[values]
    return [by_identity[distribution] for distribution in distributions]


def _checked_names(given: Sequence[str] | None, default: list[str]) -> list[str]:
    """Return the user's names for the parameters, if there are any."""
    if given is None:
        return default
    names = list(map(str, given))
    count = len(default)
    if isinstance(given, str) or not len(names) == len(set(names)) == count:
        raise InputError(f"parameter_names must list {count} different names, one for each parameter")
    return names
