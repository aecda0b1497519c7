"""Takes a chaospy distribution apart. Every use of chaospy's private names is here.

Only its plain laws are evaluated by chaospy. It cuts a law on both sides wrongly, in the distribution function too;
it treats a discrete law as continuous inside a formula; it cannot invert a sum; and it misnumbers the members of a
``J`` that follow a formula of several parameters.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import chaospy as cp
import numpy as np
from scipy.special import ndtr, ndtri

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.numerics import Array

from .definition import Definition, defined, tabulated, truncated
from .integrals import COMPLETE
from .law import EPSILON, FAR, Law
from .mixtures import of_normal_mixture, relative_weights
from .variables import Variable, constant, formula, of_scores, single

OPERATIONS: dict[type, Callable[..., Array]] = {
    cp.Add: np.add,
    cp.Multiply: np.multiply,
    cp.Power: np.power,
    cp.Negative: np.subtract,
    cp.Logn: lambda x, base: np.log(x) / np.log(base),
}
CLIPPED = 1e-4  # the probability that chaospy may move from beyond a law's upper bound to that bound
INVERTED = 1e-4  # how closely, in probability, a dependent law's transform must be undone by its inverse


class Conditional(Exception):
    """A law's shape depends on another parameter, so only chaospy can invert the two together."""


class Reader:
    """One reader serves one distribution, in which the same object stands for the same number."""

    def __init__(self, laws: dict[int | str, Law] | None = None) -> None:
        self.seen: dict[int, list[Variable]] = {}
        self.laws = {} if laws is None else laws

    def __call__(self, distribution: cp.Distribution) -> list[Variable]:
        try:
            return self._read(distribution)
        except Conditional:
            return _transformed(distribution)

    def _read(self, part: Any) -> list[Variable]:
        if not isinstance(part, cp.Distribution):
            return [constant(float(value)) for value in np.ravel(part)]
        if id(part) not in self.seen:
            self.seen[id(part)] = self._parts(part)
        return self.seen[id(part)]

    def _parts(self, law: Any) -> list[Variable]:
        given = law._parameters
        if isinstance(law, cp.Iid):
            return [self._copy(law._repr_args[0])[0] for _ in range(len(law))]
        if isinstance(law, cp.J) and len(law) == len(law._owners) == 1:  # as Binomial is, whose copies lose track of it
            return self._read(next(iter(law._owners.values()))[1])
        if isinstance(law, cp.J):
            return list(self._members(law))
        if isinstance(law, cp.ItemDistribution):
            return [self._read(given["parent"])[int(given["index"])]]
        if isinstance(law, cp.Trunc):
            rows = self._columns(law._dist, given["lower"], given["upper"])
            with _naming(law):
                return [_cut(*row) for row in rows]
        for kind, operation in OPERATIONS.items():
            if isinstance(law, kind):
                operands = (0, given["left"]) if kind is cp.Negative else (given["left"], given["right"])
                return [formula(operation, *row) for row in self._columns(*operands)]
        if isinstance(law, cp.ShiftScaleDistribution):
            if _is_random(given["shift"], given["scale"]) or len(law) > 1 or not np.all(given["scale"]):
                standard = [self._copy(law._dist)[n % len(law._dist)] for n in range(len(law))]
                pairs = zip(standard, self._columns(given["shift"], given["scale"], count=len(law)), strict=True)
                return [formula(lambda x, shift, scale: shift + scale * x, x, *row) for x, row in pairs]
        elif isinstance(law, cp.LowerUpperDistribution) and _is_special(given["lower"], given["upper"]):
            (x,), (ends,) = self._copy(law._dist), self._columns(given["lower"], given["upper"])
            low, high = law._dist.lower.item(), law._dist.upper.item()
            return [formula(lambda x, a, b: a + (b - a) * (x - low) / (high - low), x, *ends)]
        if len(law) > 1 and _is_normal_mixture(law):
            with _naming(law):
                return of_normal_mixture(law.samples.T, law.h_mat, law.weights)
        if len(law) > 1:
            return _transformed(law)
        if law.stochastic_dependent:
            raise Conditional
        is_named = type(law).__module__.startswith("chaospy.distributions.collection")  # so its text says it all
        with np.printoptions(precision=17):
            key = repr(law) if is_named else id(law)
        if key not in self.laws:
            with _naming(law):
                self.laws[key] = _plain(_normalised(law))
        return [single(self.laws[key])]

    def _copy(self, law: Any) -> list[Variable]:
        return Reader(self.laws)._read(law)

    def _members(self, joint: Any) -> Iterator[Variable]:
        """Each of its two lists of members has gaps, so a member is found by the sources that it depends on."""
        listed = [part for part in joint._repr_args if isinstance(part, cp.Distribution)]
        places = defaultdict(list)
        for member in {id(part): part for part in (*listed, *(part for _, part in joint._owners.values()))}.values():
            for n, sources in enumerate(member._dependencies):
                places[frozenset(sources)].append((member, n))
        copied = [part for part in listed if part._dependencies[0] not in joint._dependencies]  # by an Iid
        for sources in joint._dependencies:
            if found := places[frozenset(sources)]:
                member, n = found.pop(0)
                yield self._read(member)[n]
            elif len(copied) == 1:
                yield self._copy(copied[0])[0]
            else:
                raise InputError(f"chaospy has lost track of the members of {joint}; give them as a list instead")

    def _columns(self, *parts: Any, count: int = 1) -> list[tuple[Variable, ...]]:
        columns = [self._read(part) for part in parts]
        return [tuple(column[n % len(column)] for column in columns) for n in range(max(count, *map(len, columns)))]


def _is_random(*parts: Any) -> bool:
    return any(isinstance(part, cp.Distribution) for part in parts)


def _is_special(lower: Any, upper: Any) -> bool:
    return _is_random(lower, upper) or bool(np.all(lower == upper))


def _cut(variable: Variable, lower: Variable, upper: Variable) -> Variable:
    if lower.sources or upper.sources or (law := variable.law()) is None:
        raise ValueError("Trunc takes one plain distribution and fixed bounds here; build the rest from y in the forms")
    return single(truncated(law, float(lower.value({})), float(upper.value({}))))


def _inside(law: Any) -> Iterator[Any]:
    yield law
    for part in (*law._parameters.values(), getattr(law, "_dist", None)):
        if isinstance(part, cp.Distribution):
            yield from _inside(part)


def _refuse_hidden_parts(law: Any) -> None:
    for part in _inside(law):
        two_sided = isinstance(part, cp.Trunc) and len(part._repr_args) > 2
        if two_sided or part.interpret_as_integer:
            raise InputError(
                f"chaospy evaluates {part} wrongly inside {type(law).__name__}; "
                "make it a parameter of its own, or take a law with bounds built in, such as TruncNormal"
            )


@contextmanager
def _naming(law: Any) -> Iterator[None]:
    """Turn any failure into a refusal that names the distribution."""
    try:
        yield
    except Exception as error:
        is_named = type(law).__module__.startswith("chaospy.distributions.collection")
        name = law if is_named else type(law).__name__  # the text of the others may hold all their data
        raise InputError(f"cannot use chaospy's {name} as a distribution: {error}") from error


def _is_normal_mixture(law: Any) -> bool:
    """Say whether it is a ``GaussianKDE`` or a ``GaussianMixture`` that no subclass has given another shape."""
    methods = ("_cdf", "_kernel", "_ikernel", "_lower", "_upper")
    return all(getattr(type(law), method, None) is getattr(cp.GaussianKDE, method) for method in methods)


def _normalised(law: Any) -> Any:
    """Return the distribution with weights that sum to 1. chaospy takes them as they are, even if they are counts."""
    if not isinstance(law, cp.GaussianKDE):
        return law
    shares = relative_weights(law.weights, law.samples.shape[1])
    if np.allclose(shares, law.weights, rtol=COMPLETE, atol=0):
        return law
    normalised = copy.copy(law)
    normalised.weights = shares
    return normalised


def _plain(law: Any) -> Law:
    """Read a distribution of one variable that depends on no other."""
    lower, upper = np.clip([law.lower.item(), law.upper.item()], -FAR, FAR)

    def cdf(y: Array) -> Array:
        below = law._get_fwd(y, 0, {})  # fwd would clip it to 1, and hide that it is not normalised
        has_ended = (y >= upper) & (np.abs(below - 1) < CLIPPED)
        return np.where(has_ended, 1.0, below)

    if law.interpret_as_integer:  # its distribution function is linear between the half numbers
        values = np.arange(np.ceil(lower), np.floor(upper) + 1)
        return tabulated(values, cdf(values + 0.5) - cdf(values - 0.5))
    _refuse_hidden_parts(law)
    density = partial(law.pdf, allow_approx=False)
    return defined(Definition(lower, upper, density, cdf, lambda scores: law.inv(ndtr(scores))))


def _transformed(law: Any) -> list[Variable]:
    """Read a dependent distribution by the Rosenblatt transform. Each plain one inside it must pass the check."""
    _refuse_hidden_parts(law)
    for part in _inside(law):
        if not part.stochastic_dependent and len(part) == 1 and not _is_random(*part._parameters.values()):
            with _naming(part):
                _plain(part)

    def transform(scores: Array) -> Array:
        state = np.random.get_state()
        try:
            np.random.seed(0)  # some laws are inverted from a random start
            return law.inv(np.clip(ndtr(scores), 4 * EPSILON, 1 - 4 * EPSILON))
        finally:
            np.random.set_state(state)

    trial = np.random.default_rng(0).standard_normal((len(law), 16))
    try:
        miss = np.abs(law.fwd(transform(trial)) - ndtr(trial)).max()
    except Exception as error:
        raise InputError(
            f"chaospy cannot invert {law} ({error}); make each law in it a parameter, and combine them in the forms"
        ) from error
    if not miss < INVERTED:
        raise InputError(f"the quantiles of {law} contradict its distribution function; take another law")
    return of_scores(len(law), transform, lambda y: ndtri(law.fwd(y)))
