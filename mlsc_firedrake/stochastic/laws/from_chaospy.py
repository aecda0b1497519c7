"""Takes a chaospy distribution apart. Every use of chaospy's private names is here.

Only its plain laws are evaluated by chaospy. It cuts a law on both sides wrongly, in the distribution function too;
it treats a discrete law as continuous inside a formula; it cannot invert a sum; and it misnumbers the members of a
``J`` that follow a formula of several parameters.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import chaospy as cp
import numpy as np
from scipy.special import ndtr, ndtri

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.log import log
from mlsc_firedrake.numerics import Array

from .law import EPSILON, Discrete, Law, from_distribution_function, refuse_moments, truncated
from .variables import Variable, constant, formula, of_scores, single

OPERATIONS: dict[type, Callable[..., Array]] = {
    cp.Add: np.add,
    cp.Multiply: np.multiply,
    cp.Power: np.power,
    cp.Negative: np.subtract,
    cp.Logn: lambda x, base: np.log(x) / np.log(base),
}
CLIPPED = 1e-4  # the probability that chaospy may leave out beyond a law's bounds
CANCELLED = 1e-6  # a variance that is this share of the squared mean is lost in a difference of moments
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
            return [_cut(*row) for row in self._columns(law._dist, given["lower"], given["upper"])]
        for kind, operation in OPERATIONS.items():
            if isinstance(law, kind):
                operands = (0, given["left"]) if kind is cp.Negative else (given["left"], given["right"])
                return [formula(operation, *row) for row in self._columns(*operands)]
        if isinstance(law, cp.ShiftScaleDistribution):
            if _is_random(given["shift"], given["scale"]) or len(law) > 1 or not np.all(given["scale"]):
                standard = [self._copy(law._dist)[n % len(law._dist)] for n in range(len(law))]
                rows = zip(standard, self._columns(given["shift"], given["scale"], count=len(law)), strict=True)
                return [formula(lambda x, shift, scale: shift + scale * x, x, *row) for x, row in rows]
        elif isinstance(law, cp.LowerUpperDistribution) and _is_special(given["lower"], given["upper"]):
            (x,), (ends,) = self._copy(law._dist), self._columns(given["lower"], given["upper"])
            low, high = law._dist.lower.item(), law._dist.upper.item()
            return [formula(lambda x, a, b: a + (b - a) * (x - low) / (high - low), x, *ends)]
        if len(law) > 1:
            return _transformed(law)
        if law.stochastic_dependent:
            raise Conditional
        is_named = type(law).__module__.startswith("chaospy.distributions.collection")  # so its text says it all
        with np.printoptions(precision=17):
            key = repr(law) if is_named else id(law)
        if key not in self.laws:
            self.laws[key] = _plain(law)
            if is_named and "_mom" in vars(type(getattr(law, "_dist", law))):  # else chaospy integrates
                _compare_moments(law, self.laws[key])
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
        raise InputError("Trunc takes one plain law and fixed bounds here; build the rest from y in the forms")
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


def _plain(law: Any) -> Law:
    try:
        lower, upper = law.lower.item(), law.upper.item()
        if law.interpret_as_integer:  # its distribution function is linear between the half numbers
            values = np.arange(np.ceil(lower), np.floor(upper) + 1)
            return Discrete.of(values, law.fwd(values + 0.5) - law.fwd(values - 0.5))
        _refuse_hidden_parts(law)
        if abs((total := float(law.fwd(np.array([upper]))[0])) - 1) > CLIPPED:
            raise InputError(f"the distribution function of {law} ends at {total:.5g}, not at 1; check its definition")
        return from_distribution_function(law.fwd, lambda scores: law.inv(ndtr(scores)), lower, upper)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"chaospy cannot evaluate {law} ({error}); check its parameters") from error


def _standardised(law: Any) -> tuple[Any, float, float]:
    """The law that this one shifts and scales, and by how much. Its moments take a twentieth of the time."""
    if isinstance(law, cp.ShiftScaleDistribution):
        return law._dist, law._parameters["shift"].item(), law._parameters["scale"].item()
    if isinstance(law, cp.LowerUpperDistribution):
        low, high = law._dist.lower.item(), law._dist.upper.item()
        scale = (law.upper.item() - law.lower.item()) / (high - low)
        return law._dist, law.lower.item() - scale * low, scale
    return law, 0.0, 1.0


def _compare_moments(law: Any, found: Law) -> None:
    """No refusal: chaospy's formulas for the moments of Burr, Frechet and GeneralizedGamma are the ones at fault."""
    with suppress(Exception), np.errstate(all="ignore"):  # some have none
        standard, shift, scale = _standardised(law)
        variance = scale**2 * (float(standard.mom(2)) - float(standard.mom(1)) ** 2)
        mean = shift + scale * float(standard.mom(1))
        try:
            refuse_moments(found, mean, variance if variance > CANCELLED * mean**2 else np.nan)
        except ValueError as error:
            log.warning(f"chaospy contradicts itself on {law}: {error}, which are used")


def _transformed(law: Any) -> list[Variable]:
    """By the Rosenblatt transform."""
    _refuse_hidden_parts(law)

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
