"""Reads the distributions of ``scipy.stats``."""

from __future__ import annotations

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.numerics import Array

from .definition import Definition, TooSlow, defined, tabulated
from .integrals import COMPLETE
from .law import EPSILON, FAR, Continuous, Discrete, Function, Law
from .mixtures import of_normal_mixture, relative_weights
from .variables import Variable, constant, formula, of_normal, single

MOST_VALUES = 1_000_000  # of a discrete law
MOST_ENTRIES = 1000  # of an array of parameters
SECONDS = 4.0  # of the processor, that SciPy may spend in one function of a law
OTHERS = (
    "give a list of distributions of one variable, a multivariate_normal, a gaussian_kde or a dirichlet, "
    "and combine them in the forms"
)


def read(law: Any) -> list[Variable]:
    """Read a distribution of either style, a histogram, a mixture, a kernel density, or one of two multivariate ones."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _variables(law)
    except Exception as error:
        raise InputError(f"cannot use SciPy's {_name(law)} as a distribution: {error}") from error


def _name(law: Any) -> str:
    """Return SciPy's name for the distribution, or that of the user's class."""
    family = getattr(law, "dist", law)
    if _is_built_in(family) and type(family).__name__.endswith("_gen"):
        return getattr(family, "name", type(family).__name__)
    return type(family).__name__.removesuffix("_frozen")


def _is_built_in(family: Any) -> bool:
    return type(family).__module__.startswith("scipy.")


def _variables(law: Any) -> list[Variable]:
    kind = type(law).__name__
    if kind == "multivariate_normal_frozen":
        return of_normal(law.mean, law.cov)
    if kind == "dirichlet_frozen":
        return _dirichlet(law.alpha)
    if isinstance(law, stats.gaussian_kde):
        return _kernel_density(law)
    is_family = _is_built_in(law) and kind.endswith("_gen")
    if is_family or getattr(law, "numargs", 0):
        raise ValueError("it is not frozen; give it its parameters, as in stats.lognorm(0.5)")
    if not hasattr(law, "support"):
        raise ValueError(f"it has several variables; {OTHERS}")
    return list(map(single, _entries(law)))


def _dirichlet(weights: Array) -> list[Variable]:
    """Each share is a beta law's part of what the earlier ones leave."""
    shares, left = [], constant(1.0)
    for weight, rest in zip(weights[:-1], np.cumsum(weights[::-1])[-2::-1], strict=True):
        (part,) = read(stats.beta(weight, rest))
        shares.append(formula(np.multiply, left, part))
        left = formula(lambda whole, own: whole * (1 - own), left, part)
    return [*shares, left]


def _kernel_density(law: Any) -> list[Variable]:
    """Read a ``gaussian_kde``. A subclass may have another density, as one that reflects its data at a bound has."""
    is_changed = _overrides(law, stats.gaussian_kde, "evaluate", "pdf", "__call__")
    if law.d > 1:
        if is_changed:
            raise ValueError(f"it has several variables and a density of its own; {OTHERS}")
        return of_normal_mixture(law.dataset.T, law.covariance, law.weights)
    (data,) = law.dataset
    width = np.sqrt(law.covariance.item())

    def cdf(y: Array) -> Array:
        return ndtr((y[:, None] - data) / width) @ law.weights

    density = law if _overrides(law, stats.gaussian_kde, "__call__") else law.pdf
    definition = Definition(-FAR, FAR, density, None if is_changed else cdf)
    return [single(defined(definition))]


def _entries(law: Any) -> list[Law]:
    """One for each entry of its parameters' arrays."""
    ends = np.broadcast_arrays(*law.support())
    if np.isnan(ends).any():
        raise ValueError("its parameters are not valid")
    if ends[0].size > MOST_ENTRIES:
        raise ValueError(f"its parameters have over {MOST_ENTRIES:,} entries; scale one law in the forms instead")
    if not hasattr(law, "ppf"):
        return [_new_style(law, ends, place) for place in np.ndindex(ends[0].shape)]
    family = getattr(law, "dist", law)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, getattr(law, "args", ()), strict=False)) | getattr(law, "kwds", {})
    if not ends[0].shape:  # a shape may be a list even so, as that of poisson_binom
        return [_moved(_old_style(family, [given[name] for name in names[:-2]]), given["loc"], given["scale"])]
    rows = [
        [np.broadcast_to(given[name], ends[0].shape)[place] for name in names] for place in np.ndindex(ends[0].shape)
    ]
    standard = {shapes: _old_style(family, list(shapes)) for shapes in {tuple(row[:-2]) for row in rows}}
    return [_moved(standard[tuple(shapes)], loc, scale) for *shapes, loc, scale in rows]


def _moved(law: Law, shift: Any, scale: Any) -> Law:
    """Not by SciPy, which loses the atoms that a shift does not leave exactly whole."""
    if isinstance(law, Discrete):
        return Discrete.of(shift + scale * law.values, law.masses)
    return Continuous(law.edges, shift + scale * law.nodal)


def _old_style(family: Any, shapes: list[Any]) -> Law:
    """Read a family with these shapes. Freezing it would build another instance, without the user's attributes."""
    if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):  # rv_discrete(values=...)
        return tabulated(family.xk, relative_weights(family.pk, len(family.pk)))
    if family.name == "vonmises":  # it repeats itself on the whole line
        family = stats.vonmises_line

    def timed(method: Any) -> Function:
        return _Timed(lambda x: method(x, *shapes))

    lower, upper = np.clip(family.support(*shapes), -FAR, FAR)
    if isinstance(family, stats.rv_discrete):
        return _counted(timed(family.pmf), family.median(*shapes), lower, upper)
    # SciPy derives what a family leaves out, slowly and at times wrongly.
    defines = partial(_overrides, family, stats.rv_continuous)
    density = timed(family.pdf) if defines("_pdf", "pdf") else None
    cdf = timed(family.cdf) if defines("_cdf", "cdf") else None
    if not (density or cdf):
        raise ValueError("it defines neither _pdf nor _cdf")
    quantile = _of_scores(timed(family.ppf), timed(family.isf)) if defines("_ppf") else None
    return defined(Definition(lower, upper, density, cdf, quantile))


def _overrides(instance: Any, base: type, *methods: str) -> bool:
    """Say whether the instance's class has its own version of any of these methods."""
    kind = type(instance)
    return any(getattr(kind, method) is not getattr(base, method) for method in methods)


def _new_style(law: Any, ends: tuple[Array, ...], place: tuple[int, ...]) -> Law:
    """Read the entry at one place of a distribution's arrays of parameters."""
    column = (-1, *[1] * len(place))
    entry = (slice(None), *place)

    def timed(method: Any) -> Function:
        return _Timed(lambda x: method(x.reshape(column))[entry])

    def from_above(share: Array) -> Array:
        try:
            return law.iccdf(share)
        except TypeError:  # SciPy 1.17 fails so far out in a tail, if the law has parameters and only an icdf
            return law.iccdf(share, method="inversion")

    lower, upper = np.clip([end[place] for end in ends], -FAR, FAR)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__):
        median = np.asarray(law.median())[place]
        return _counted(timed(law.pmf), median, lower, upper)
    quantile = _of_scores(timed(law.icdf), timed(from_above))
    return defined(Definition(lower, upper, timed(law.pdf), timed(law.cdf), quantile))


def _of_scores(below: Function, above: Function) -> Function:
    return lambda scores: np.piecewise(scores, [scores < 0], [lambda s: below(ndtr(s)), lambda s: above(ndtr(-s))])


def _counted(pmf: Function, middle: float, lower: float, upper: float) -> Discrete:
    """Take the whole numbers around the middle, as far as they have any mass. SciPy's quantiles would sum without end."""
    centre = round(float(middle))
    reach = 32
    while True:
        first = max(lower, centre - reach)
        last = min(upper, centre + reach)
        values = np.arange(first, last + 1)
        masses = pmf(values)
        is_whole_support = first == lower and last == upper
        if is_whole_support and np.array_equal(masses, masses.round()):  # they are counts
            masses = relative_weights(masses, len(masses))
        is_new = np.abs(values - middle) > reach / 2
        has_ended = masses[is_new].sum() <= EPSILON
        is_complete = abs(masses.sum() - 1) < COMPLETE
        is_last = reach > 2 * MOST_VALUES
        if is_whole_support or (has_ended and (is_complete or is_last)):
            return tabulated(values, masses)
        if is_last or np.count_nonzero(masses > EPSILON) > MOST_VALUES:
            raise ValueError(f"it takes over {MOST_VALUES:,} values; cut its tail, or take a continuous distribution")
        reach *= 2


class _Timed:
    """A function that is refused once it has taken too long. Arrays go to it in growing pieces."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self.seconds = 0.0
        self.size = 4

    def __call__(self, x: Array) -> Array:
        parts = [np.zeros(0)]
        while len(x):
            if self.seconds > SECONDS:
                raise TooSlow(
                    f"SciPy takes over {SECONDS:g} seconds to evaluate it; tabulate it, as with stats.rv_histogram"
                )
            piece, x = np.split(x, [self.size])
            started = time.process_time()
            parts.append(self._evaluate(piece))
            seconds = time.process_time() - started
            self.seconds += seconds
            if len(piece) == self.size and seconds < SECONDS / 40:
                self.size *= 4
        return np.concatenate(parts)

    def _evaluate(self, x: Array) -> Array:
        try:
            return self.function(x)
        except (TypeError, ValueError):  # it takes one number at a time
            return np.hstack([self.function(number) for number in x[:, None]])
