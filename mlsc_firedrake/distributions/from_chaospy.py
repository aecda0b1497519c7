"""The reader of chaospy's distributions, which takes them apart. All use of chaospy's private names is here.

Only its plain distributions are evaluated by chaospy. It cuts one on both sides wrongly, in the distribution function
too; it treats a discrete one as continuous inside a formula; it cannot invert a sum; it misweighs the components of a
multivariate mixture if their widths differ; and it misnumbers the members of a ``J`` that follow a formula of several
parameters.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import cycle, islice
from typing import Any

import chaospy as cp
import numpy as np
from scipy.special import ndtr, ndtri, softmax

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from .check import Mismatch, check
from .definition import Definition, defined, tabulated, truncated
from .integrals import MISSING_MASS
from .mixtures import of_normal_mixture, relative_weights
from .univariate import EPSILON, INFINITE_END, Measure, Univariate, from_quantiles, seeded
from .variables import Variable, constant, formula, of_scores, single

OPERATIONS: dict[type, Callable[..., Array]] = {
    cp.Add: np.add,
    cp.Multiply: np.multiply,
    cp.Power: np.power,
    cp.Logn: lambda x, base: np.log(x) / np.log(base),
}
CLIPPED_MASS = 1e-4  # the probability that chaospy may move from beyond an upper bound to that bound
INVERSE_TOLERANCE = 1e-4  # how closely, in probability, a Rosenblatt transform must be undone by its inverse
COPULA_SCORES = np.linspace(-6, 6, 49)  # the normal scores on each axis of the rule that integrates a copula


class Conditional(Exception):
    """A distribution's shape depends on another parameter, so only chaospy can invert the two together."""


class Reader:
    """A reader of one distribution, within which the same object stands for the same random number.

    ``seen`` has the variables of each object by its identity. ``plain`` has the distributions of one variable that
    were checked already, which a reader shares with those of its independent copies.
    """

    def __init__(self, plain: dict[int | str, Univariate] | None = None) -> None:
        self.seen: dict[int, list[Variable]] = {}
        self.plain = {} if plain is None else plain

    def read(self, distribution: cp.Distribution) -> list[Variable]:
        """Return a variable for each of the distribution's components."""
        try:
            return self._read(distribution)
        except Conditional:
            return _transformed(distribution)

    def _read(self, part: Any) -> list[Variable]:
        """Read a distribution, or the numbers that stand in its place."""
        if not isinstance(part, cp.Distribution):
            return [constant(float(value)) for value in np.ravel(part)]
        if id(part) not in self.seen:
            self.seen[id(part)] = self._parts(part)
        return self.seen[id(part)]

    def _parts(self, distribution: Any) -> list[Variable]:
        """Read each variable of a distribution that has not been seen before."""
        given = distribution._parameters
        if isinstance(distribution, cp.Iid):
            original = distribution._repr_args[0]
            return [self._copy(original)[0] for _ in range(len(distribution))]
        if isinstance(distribution, cp.J):
            return self._members(distribution)
        if isinstance(distribution, cp.ItemDistribution):
            variables = self._read(given["parent"])
            return [variables[int(given["index"])]]
        if isinstance(distribution, cp.Trunc):
            rows = self._columns(distribution._dist, given["lower"], given["upper"])
            with _naming(distribution):
                return [_cut(*row) for row in rows]
        if isinstance(distribution, cp.Negative):
            return [formula(np.subtract, *row) for row in self._columns(0, given["left"])]
        for kind, operation in OPERATIONS.items():
            if isinstance(distribution, kind):
                rows = self._columns(given["left"], given["right"])
                return [formula(operation, *row) for row in rows]
        if isinstance(distribution, cp.ShiftScaleDistribution):
            is_random = _is_random(given["shift"], given["scale"])
            if is_random or len(distribution) > 1 or not np.all(given["scale"]):
                return self._shifted(distribution)
        if isinstance(distribution, cp.LowerUpperDistribution):
            lower = given["lower"]
            upper = given["upper"]
            if _is_random(lower, upper) or np.all(lower == upper):
                return [self._stretched(distribution._dist, lower, upper)]
        if len(distribution) > 1:
            return _dependent(distribution)
        if distribution.stochastic_dependent:
            raise Conditional
        return [single(self._remembered(distribution))]

    def _shifted(self, distribution: Any) -> list[Variable]:
        """Read shift + scale x, where x has a standard distribution. Shift and scale may be random, or arrays."""
        given = distribution._parameters
        rows = self._columns(given["shift"], given["scale"], count=len(distribution))
        variables = []
        for n, row in enumerate(rows):
            standard = self._copy(distribution._dist)[n % len(distribution._dist)]
            variables.append(formula(lambda x, shift, scale: shift + scale * x, standard, *row))
        return variables

    def _stretched(self, standard: Any, lower: Any, upper: Any) -> Variable:
        """Read a standard distribution that is stretched between two bounds, which may be random or equal."""
        (variable,) = self._copy(standard)
        (ends,) = self._columns(lower, upper)
        low = standard.lower.item()
        width = standard.upper.item() - low
        return formula(lambda x, a, b: a + (b - a) * (x - low) / width, variable, *ends)

    def _remembered(self, distribution: Any) -> Univariate:
        """Read a plain distribution, unless an equal one has been read."""
        with np.printoptions(precision=17):
            key = repr(distribution) if _is_named(distribution) else id(distribution)
        if key not in self.plain:
            with _naming(distribution):
                self.plain[key] = _plain(_normalised(distribution))
        return self.plain[key]

    def _copy(self, distribution: Any) -> list[Variable]:
        """Read an independent copy of a distribution."""
        return Reader(self.plain)._read(distribution)

    def _members(self, joint: Any) -> list[Variable]:
        """Find each member by the sources that it depends on, because both of a ``J``'s lists of them have gaps."""
        if len(joint) == 1:  # as Binomial is, whose copies lose track of it
            return self._read(joint[0])
        places = defaultdict(list)
        for member in _members_of(joint):
            for n, sources in enumerate(member._dependencies):
                places[frozenset(sources)].append((member, n))
        copied = [part for part in _listed(joint) if part._dependencies[0] not in joint._dependencies]  # by an Iid
        variables = []
        for sources in joint._dependencies:
            candidates = places[frozenset(sources)]
            if candidates:
                member, n = candidates.pop(0)
                variables.append(self._read(member)[n])
            elif len(copied) == 1:
                variables.append(self._copy(copied[0])[0])
            else:
                raise InputError(f"chaospy has lost track of the members of {joint}; give them as a list instead")
        return variables

    def _columns(self, *parts: Any, count: int = 1) -> list[tuple[Variable, ...]]:
        """Broadcast the variables of the parts against each other, to at least so many rows."""
        columns = [self._read(part) for part in parts]
        length = max(count, *map(len, columns))
        rows = zip(*map(cycle, columns), strict=False)
        return list(islice(rows, length))


def refuse_dependent_entries(entries: Mapping[str, Any]) -> None:
    """Raise ``InputError`` if two entries of a list or dict, given by name, are built from the same random variable.

    An object that is given twice, alone or as a member of a ``J``, stands for two independent copies.
    """
    distinct = {id(entry): name for name, entry in entries.items() if _is_random(entry)}
    uses = defaultdict(list)
    for name in distinct.values():
        for member, source in _sources(entries[name]):
            uses[source].append((name, id(member)))
    for pairs in uses.values():
        names, members = zip(*pairs, strict=True)
        is_same_object = len(set(members)) == 1
        if names[0] != names[-1] and not is_same_object:
            raise InputError(
                f"{names[0]} and {names[-1]} depend on each other, but separate entries are taken to be independent. "
                "Give them as one entry, chaospy.J(a, b). If one is a function of the other, as 2 * a is, leave it "
                "out and compute it from y. If they should be independent, build each from distributions of its own"
            )


def _sources(entry: Any) -> Iterator[tuple[Any, tuple[int, int]]]:
    """Yield each member of an entry with each random variable that it depends on.

    chaospy numbers the random variables, but a deep copy keeps its numbers. So an object's identity goes with each.
    """
    numbers = _numbers(entry)
    for member in _members_of(entry):
        used = numbers & _numbers(member)
        for part in _inside(member):
            for number in used & _numbers(part):
                yield member, (id(part), number)


def _numbers(distribution: Any) -> set[int]:
    """Return chaospy's numbers for the random variables that a distribution depends on."""
    return set().union(*distribution._dependencies)


def _members_of(distribution: Any) -> list[Any]:
    """Return the members of a ``J``, from both of its lists of them. Any other distribution is its only member."""
    if not isinstance(distribution, cp.J):
        return [distribution]
    members = _listed(distribution) + [part for _, part in distribution._owners.values()]
    return list({id(part): part for part in members}.values())


def _listed(joint: Any) -> list[Any]:
    """Return the distributions in the text of a ``J``. For an ``Iid`` that is the original, and not the copies."""
    return list(filter(_is_random, joint._repr_args))


def _is_named(distribution: Any) -> bool:
    """Say whether it is one of chaospy's named distributions, whose text says all about it."""
    return type(distribution).__module__.startswith("chaospy.distributions.collection")


def _is_random(*parts: Any) -> bool:
    """Say whether any of these is a distribution, and not a number."""
    return any(isinstance(part, cp.Distribution) for part in parts)


def _cut(variable: Variable, lower: Variable, upper: Variable) -> Variable:
    """Return a new variable, whose distribution is this one's between two fixed bounds."""
    distribution = variable.distribution()
    if lower.sources or upper.sources or distribution is None:
        raise ValueError("Trunc takes one plain distribution and fixed bounds here; build the rest from y in the forms")
    return single(truncated(distribution, float(lower.value({})), float(upper.value({}))))


def _inside(distribution: Any) -> Iterator[Any]:
    """Yield the distribution and all those that it is built from."""
    yield distribution
    for part in (*distribution._parameters.values(), getattr(distribution, "_dist", None)):
        if isinstance(part, cp.Distribution):
            yield from _inside(part)


def _refuse_hidden_parts(distribution: Any) -> None:
    """Raise ``InputError`` if chaospy would have to evaluate a part that is discrete, or is cut on both sides."""
    for part in _inside(distribution):
        is_two_sided = isinstance(part, cp.Trunc) and len(part._repr_args) > 2
        if is_two_sided or part.interpret_as_integer:
            raise InputError(
                f"chaospy evaluates {part} wrongly inside {type(distribution).__name__}; "
                "make it a parameter of its own, or take a distribution with bounds built in, such as TruncNormal"
            )


@contextmanager
def _naming(distribution: Any) -> Iterator[None]:
    """Turn any failure into a refusal that names the distribution."""
    try:
        yield
    except Exception as error:
        name = (
            distribution if _is_named(distribution) else type(distribution).__name__
        )  # the text of the others may hold all their data
        reason = str(error) or "chaospy fails to evaluate it"
        raise InputError(f"cannot use chaospy's {name} as a distribution: {reason}") from error


def _dependent(distribution: Any) -> list[Variable]:
    """Read a distribution of several variables that cannot be taken apart."""
    with _naming(distribution):
        is_normal_mixture = type(distribution) in (cp.GaussianKDE, cp.GaussianMixture)
        if is_normal_mixture and _is_misweighed(distribution):
            return of_normal_mixture(distribution.samples.T, distribution.h_mat, distribution.weights)
    return _transformed(distribution)


def _is_misweighed(distribution: Any) -> bool:
    """Say whether it is a mixture with weights that are not normalised, or with widths that chaospy would ignore."""
    if not isinstance(distribution, cp.GaussianKDE):
        return False
    covariances = distribution._pcovariance[:, :-1, :-1]  # of the variables on which a later one is conditioned
    return np.ptp(covariances, axis=0).any() or _normalised(distribution) is not distribution


def _normalised(distribution: Any) -> Any:
    """Return the distribution with weights that sum to 1. chaospy takes them as they are, even if they are counts."""
    if not isinstance(distribution, cp.GaussianKDE):
        return distribution
    shares = relative_weights(distribution.weights, distribution.samples.shape[1])
    if np.allclose(shares, distribution.weights, rtol=MISSING_MASS, atol=0):
        return distribution
    normalised = copy.copy(distribution)
    normalised.weights = shares
    return normalised


def _plain(distribution: Any) -> Univariate:
    """Read a distribution of one variable that depends on no other."""
    with seeded():
        bounds = [distribution.lower.item(), distribution.upper.item()]
    lower, upper = np.clip(bounds, -INFINITE_END, INFINITE_END)

    def cdf(y: Array) -> Array:
        below = distribution._get_fwd(y, 0, {})  # fwd would clip it to 1, and hide that it is not normalised
        has_ended = (y >= upper) & (np.abs(below - 1) < CLIPPED_MASS)
        return np.where(has_ended, 1.0, below)

    if distribution.interpret_as_integer:  # its distribution function is linear between the half numbers
        values = np.arange(np.ceil(lower), np.floor(upper) + 1)
        return tabulated(values, cdf(values + 0.5) - cdf(values - 0.5))
    _refuse_hidden_parts(distribution)
    density = partial(distribution.pdf, allow_approx=False)
    definition = Definition((lower, upper), density, cdf, lambda scores: distribution.inv(ndtr(scores)))
    return defined(definition)


def _transformed(distribution: Any) -> list[Variable]:
    """Read a dependent distribution by the Rosenblatt transform, once its parts have passed the check."""
    _refuse_hidden_parts(distribution)
    for part in _inside(distribution):
        with _naming(part):
            _check_part(part)
    trial = np.random.default_rng(0).standard_normal((len(distribution), 16))
    try:
        probabilities = distribution.fwd(_transform(distribution, trial))
    except Exception as error:
        raise InputError(
            f"chaospy cannot invert {distribution} ({error}); "
            "make each part of it a parameter, and combine them in the forms"
        ) from error
    miss = np.abs(probabilities - ndtr(trial)).max()
    if not miss < INVERSE_TOLERANCE:
        raise InputError(
            f"the quantiles of {distribution} contradict its distribution function; take another distribution"
        )
    return of_scores(len(distribution), partial(_transform, distribution), lambda y: ndtri(distribution.fwd(y)))


def _transform(distribution: Any, scores: Array) -> Array:
    """Map independent normal scores of shape (variables, count) to the values of a dependent distribution.

    By Rosenblatt's transform (1952), y_n = F_n^-1(Phi(z_n) | y_0, ..., y_(n-1)).
    """
    probabilities = np.clip(ndtr(scores), 4 * EPSILON, 1 - 4 * EPSILON)
    with seeded():
        return distribution.inv(probabilities)


def _check_part(part: Any) -> None:
    """Raise ``ValueError`` if chaospy would evaluate this part of a dependent distribution wrongly."""
    if isinstance(part, cp.CopulaDistribution):
        _check_copula(part._parameters["trans"])
    elif _is_misweighed(part):
        raise ValueError("chaospy misweighs its components inside another distribution; give it as an entry of a list")
    elif len(part) == 1 and not part.stochastic_dependent and not _is_random(*part._parameters.values()):
        _plain(part)


def _check_copula(copula: Any) -> None:
    """Check that the second variable is uniform. The later ones follow from the same formula."""
    if len(copula) < 2:
        return
    first, second = copula._rotation[:2]
    given = np.repeat(COPULA_SCORES, len(COPULA_SCORES))
    scores = np.tile(COPULA_SCORES, len(COPULA_SCORES))
    masses = softmax(-(given**2 + scores**2) / 2)
    cache: dict[Any, Any] = {}
    with seeded():
        copula._get_inv(ndtr(given), first, cache)
        values = copula._get_inv(ndtr(scores), second, cache)
    order = np.argsort(values)
    try:
        check(from_quantiles(ndtr), Measure(values[order], masses[order]))
    except Mismatch as error:
        raise ValueError("it changes the distributions that it should only join; take Nataf or Clayton") from error
