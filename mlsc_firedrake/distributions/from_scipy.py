"""Reads the distributions of ``scipy.stats``."""

from __future__ import annotations

import time
import warnings
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr
from scipy.stats.sampling import NumericalInversePolynomial

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from .definition import Definition, checked, defined, tabulated
from .integrals import COMPLETE
from .mixtures import of_normal_mixture
from .univariate import EPSILON, FAR, Continuous, Discrete, Function, TooSlow, Univariate, from_quantiles
from .variables import Variable, constant, formula, of_normal, single

MOST_VALUES = 1_000_000  # of a discrete distribution
MOST_ENTRIES = 1000  # of an array of parameters
SECONDS = 4.0  # of the processor, that SciPy may spend in one function of a distribution
RESOLUTION = 1e-12  # in probability, of quantiles that SciPy finds from a density
SCAN = 601  # points among which the peak of a density is looked for
OTHERS = (
    "give a list of distributions of one variable, a multivariate_normal, a gaussian_kde or a dirichlet, "
    "and combine them in the forms"
)


def read(law: Any) -> list[Variable]:
    """Read a distribution of either style, a histogram, a mixture, a kernel density, or a multivariate one."""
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
    shape_count = getattr(law, "numargs", 0)
    if is_family or shape_count:
        raise ValueError("it is not frozen; give it its parameters, as in stats.lognorm(0.5)")
    if not hasattr(law, "support"):
        raise ValueError(f"it is not a kind that mlsc reads; {OTHERS}")
    return list(map(single, _entries(law)))


def _dirichlet(weights: Array) -> list[Variable]:
    """Read each share as a beta distribution's part of what the earlier ones leave."""
    shares = []
    left = constant(1.0)
    later_weights = np.cumsum(weights[::-1])[-2::-1]
    for weight, rest in zip(weights[:-1], later_weights, strict=True):
        (part,) = read(stats.beta(weight, rest))
        shares.append(formula(np.multiply, left, part))
        left = formula(lambda whole, taken: whole * (1 - taken), left, part)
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


def _entries(law: Any) -> list[Univariate]:
    """Read one distribution for each entry of the parameters' arrays."""
    ends = np.broadcast_arrays(*law.support())
    if np.isnan(ends).any():
        raise ValueError("its parameters are not valid")
    if ends[0].size > MOST_ENTRIES:
        raise ValueError(f"its parameters have over {MOST_ENTRIES:,} entries; scale one distribution in the forms")
    shape = ends[0].shape
    if not hasattr(law, "ppf"):
        return [_new_style(law, ends, place) for place in np.ndindex(shape)]
    family = getattr(law, "dist", law)
    arguments = _arguments(law, family)
    if not shape:  # a parameter may be a list even so, as that of poisson_binom
        *shapes, shift, scale = arguments
        return [_moved(_old_style(family, shapes), shift, scale)]
    columns = [np.broadcast_to(argument, shape).ravel() for argument in arguments]
    standard: dict[tuple[float, ...], Univariate] = {}
    entries = []
    for *shapes, shift, scale in zip(*columns, strict=True):
        key = tuple(shapes)
        if key not in standard:
            standard[key] = _old_style(family, shapes)
        entries.append(_moved(standard[key], shift, scale))
    return entries


def _arguments(law: Any, family: Any) -> list[Any]:
    """Return the shapes, the location and the scale of a distribution of the old style."""
    shapes = family.shapes or ""
    names = shapes.replace(",", " ").split()
    names += ["loc", "scale"]
    given = {"loc": 0, "scale": 1}
    given.update(zip(names, getattr(law, "args", ()), strict=False))
    given.update(getattr(law, "kwds", {}))
    return [given[name] for name in names]


def _moved(law: Univariate, shift: Any, scale: Any) -> Univariate:
    """Shift and scale the values. SciPy would lose the atoms that a shift does not leave exactly whole."""
    if isinstance(law, Discrete):
        return Discrete.of(shift + scale * law.values, law.masses)
    return Continuous(law.edges, shift + scale * law.nodal)


def _old_style(family: Any, shapes: list[Any]) -> Univariate:
    """Read a family with these shapes. Freezing it would build another instance, without the user's attributes."""
    if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):  # a table, whose sum SciPy has checked
        return Discrete.of(family.xk, family.pk)

    def timed(method: Any) -> Function:
        return _Timed(lambda x: method(x, *shapes))

    lower, upper = np.clip(family.support(*shapes), -FAR, FAR)
    if isinstance(family, stats.rv_discrete):
        # SciPy sums without end for the median of probabilities that are not normalised.
        has_median = _is_built_in(family) or _overrides(family, stats.rv_discrete, "_ppf")
        middle = family.median(*shapes) if has_median else np.clip(0, lower, upper)
        return _counted(timed(family.pmf), middle, lower, upper)
    # SciPy derives what a family leaves out, slowly and at times wrongly.
    defines = partial(_overrides, family, stats.rv_continuous)
    density = timed(family.pdf) if defines("_pdf", "pdf") else None
    cdf = timed(family.cdf) if defines("_cdf", "cdf") else None
    if family.name == "vonmises":  # it repeats itself on the whole line
        cdf = timed(lambda y, kappa: np.clip(family.cdf(y, kappa), 0, 1))
    if not (density or cdf):
        raise ValueError("it defines neither _pdf nor _cdf")
    quantile = _of_scores(timed(family.ppf), timed(family.isf)) if defines("_ppf") else None
    definition = Definition(lower, upper, density, cdf, quantile)
    if not cdf:
        with suppress(Exception):  # it fails on a gap in the support, or loses what lies beyond
            return checked(_around_peak(timed(family.pdf), lower, upper), definition)
    return defined(definition)


def _around_peak(density: Function, lower: float, upper: float) -> Univariate:
    """Let SciPy invert a density, from its highest point outwards."""
    grid = np.linspace(lower, upper, SCAN)
    if upper - lower >= FAR:
        scales = np.sinh(np.linspace(-15, 15, SCAN))
        grid = np.clip(scales, lower, upper)
    inner = grid[1:-1]
    heights = np.nan_to_num(density(inner), posinf=0)
    peak = inner[np.argmax(heights)]
    domain = [end if abs(end) < FAR else end * np.inf for end in (lower, upper)]
    scalar = SimpleNamespace(pdf=lambda y: density(np.array([y])).item())
    inverse = NumericalInversePolynomial(scalar, center=peak, domain=domain, u_resolution=RESOLUTION)

    def quantile(scores: Array) -> Array:
        return inverse.ppf(np.clip(ndtr(scores), EPSILON, 1 - EPSILON))

    return from_quantiles(quantile)


def _overrides(instance: Any, base: type, *methods: str) -> bool:
    """Say whether the instance or its class has another version of any of these methods."""
    kind = type(instance)
    if not vars(instance).keys().isdisjoint(methods):
        return True
    return any(getattr(kind, method) is not getattr(base, method) for method in methods)


def _new_style(law: Any, ends: tuple[Array, ...], place: tuple[int, ...]) -> Univariate:
    """Read the entry at one place of a distribution's arrays of parameters."""
    column = (-1, *[1] * len(place))
    entry = (slice(None), *place)

    def timed(method: Any) -> Function:
        return _Timed(lambda x: method(x.reshape(column))[entry])

    def from_above(share: Array) -> Array:
        try:
            return law.iccdf(share)
        except TypeError:  # SciPy 1.17 fails so far out in a tail, if there are parameters and only an icdf
            return law.iccdf(share, method="inversion")

    lower, upper = np.clip([end[place] for end in ends], -FAR, FAR)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__):
        median = np.asarray(law.median())[place]
        return _counted(timed(law.pmf), median, lower, upper)
    quantile = _of_scores(timed(law.icdf), timed(from_above))
    return defined(Definition(lower, upper, timed(law.pdf), timed(law.cdf), quantile))


def _of_scores(below: Function, above: Function) -> Function:
    """Join the quantile functions of the two tails into one of the normal score."""

    def quantile(scores: Array) -> Array:
        tails = ndtr(-np.abs(scores))
        return np.piecewise(tails, [scores < 0], [below, above])

    return quantile


def _counted(pmf: Function, middle: float, lower: float, upper: float) -> Discrete:
    """Take the whole numbers around the middle, as far as they have any probability."""
    centre = round(float(middle))
    reach = 32
    while True:
        first = max(lower, centre - reach)
        last = min(upper, centre + reach)
        values = np.arange(first, last + 1)
        masses = pmf(values)
        is_whole_support = first == lower and last == upper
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
            piece = x[: self.size]
            x = x[self.size :]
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
