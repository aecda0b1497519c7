"""The reader of the distributions in ``scipy.stats``.

The old style is that of ``stats.norm(0, 1)``, and the new style that of ``stats.Normal(mu=0, sigma=1)``.
"""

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
from .integrals import MISSING_MASS
from .mixtures import of_normal_mixture
from .univariate import EPSILON, INFINITE_END, Continuous, Discrete, Function, TooSlow, Univariate, from_quantiles
from .variables import Variable, constant, formula, of_normal, single

MAX_VALUES = 1_000_000  # of a discrete distribution
MAX_ENTRIES = 1000  # of an array of parameters
MAX_SECONDS = 4.0  # of the processor, that SciPy may spend in one function of a distribution
INVERSE_RESOLUTION = 1e-12  # in probability, of quantiles that SciPy finds from a density
SCAN_POINTS = 601  # points among which the peak of a density is looked for
OTHER_KINDS = (
    "give a list of distributions of one variable, a multivariate_normal, a gaussian_kde or a dirichlet, "
    "and combine them in the forms"
)


def read(distribution: Any) -> list[Variable]:
    """Read a distribution of either style, a histogram, a mixture, a kernel density, or a multivariate one."""
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _variables(distribution)
    except Exception as error:
        raise InputError(f"cannot use SciPy's {_name(distribution)} as a distribution: {error}") from error


def _name(distribution: Any) -> str:
    """Return SciPy's name for the distribution, or that of the user's class."""
    family = getattr(distribution, "dist", distribution)
    if _is_built_in(family) and type(family).__name__.endswith("_gen"):
        return getattr(family, "name", type(family).__name__)
    return type(family).__name__.removesuffix("_frozen")


def _is_built_in(family: Any) -> bool:
    """Say whether the class is SciPy's, and not the user's."""
    return type(family).__module__.startswith("scipy.")


def _variables(distribution: Any) -> list[Variable]:
    """Read a distribution according to its kind."""
    kind = type(distribution).__name__
    if kind == "multivariate_normal_frozen":
        return of_normal(distribution.mean, distribution.cov)
    if kind == "dirichlet_frozen":
        return _dirichlet(distribution.alpha)
    if isinstance(distribution, stats.gaussian_kde):
        return _kernel_density(distribution)
    is_family = _is_built_in(distribution) and kind.endswith("_gen")
    shape_count = getattr(distribution, "numargs", 0)
    if is_family or shape_count:
        raise ValueError("it is not frozen; give it its parameters, as in stats.lognorm(0.5)")
    if not hasattr(distribution, "support"):
        raise ValueError(f"it is not a kind that mlsc reads; {OTHER_KINDS}")
    return list(map(single, _entries(distribution)))


def _dirichlet(weights: Array) -> list[Variable]:
    """Read each share as a part of what the earlier ones leave.

    That is y_n = b_n (1 - b_0) ... (1 - b_(n-1)), with independent b_n ~ Beta(weights[n], sum(weights[n + 1:])).
    """
    shares = []
    left = constant(1.0)
    later_weights = np.cumsum(weights[::-1])[-2::-1]
    for weight, rest in zip(weights[:-1], later_weights, strict=True):
        (part,) = read(stats.beta(weight, rest))
        shares.append(formula(np.multiply, left, part))
        left = formula(lambda whole, taken: whole * (1 - taken), left, part)
    return [*shares, left]


def _kernel_density(distribution: Any) -> list[Variable]:
    """Read a ``gaussian_kde``. A subclass may have another density, as one that reflects its data at a bound has."""
    is_changed = _overrides(distribution, stats.gaussian_kde, "evaluate", "pdf", "__call__")
    if distribution.d > 1:
        if is_changed:
            raise ValueError(f"it has several variables and a density of its own; {OTHER_KINDS}")
        return of_normal_mixture(distribution.dataset.T, distribution.covariance, distribution.weights)
    (data,) = distribution.dataset
    width = np.sqrt(distribution.covariance.item())

    def cdf(y: Array) -> Array:
        return ndtr((y[:, None] - data) / width) @ distribution.weights

    density = distribution if _overrides(distribution, stats.gaussian_kde, "__call__") else distribution.pdf
    definition = Definition((-INFINITE_END, INFINITE_END), density, None if is_changed else cdf)
    return [single(defined(definition))]


def _entries(distribution: Any) -> list[Univariate]:
    """Read one distribution for each entry of the parameters' arrays."""
    ends = np.broadcast_arrays(*distribution.support())
    if np.isnan(ends).any():
        raise ValueError("its parameters are not valid")
    if ends[0].size > MAX_ENTRIES:
        raise ValueError(f"its parameters have over {MAX_ENTRIES:,} entries; scale one distribution in the forms")
    shape = ends[0].shape
    if not hasattr(distribution, "ppf"):
        return [_new_style(distribution, ends, place) for place in np.ndindex(shape)]
    family = getattr(distribution, "dist", distribution)
    arguments = _arguments(distribution, family)
    if not shape:  # a parameter may be a list even so, as that of poisson_binom
        *shapes, shift, scale = arguments
        return [_shifted(_old_style(family, shapes), shift, scale)]
    columns = [np.broadcast_to(argument, shape).ravel() for argument in arguments]
    standard: dict[tuple[float, ...], Univariate] = {}
    entries = []
    for *shapes, shift, scale in zip(*columns, strict=True):
        key = tuple(shapes)
        if key not in standard:
            standard[key] = _old_style(family, shapes)
        entries.append(_shifted(standard[key], shift, scale))
    return entries


def _arguments(distribution: Any, family: Any) -> list[Any]:
    """Return the shapes, the location and the scale of a distribution of the old style."""
    shapes = family.shapes or ""
    names = shapes.replace(",", " ").split()
    names += ["loc", "scale"]
    given = {"loc": 0, "scale": 1}
    given.update(zip(names, getattr(distribution, "args", ()), strict=False))
    given.update(getattr(distribution, "kwds", {}))
    return [given[name] for name in names]


def _shifted(distribution: Univariate, shift: Any, scale: Any) -> Univariate:
    """Shift and scale the values. SciPy would lose the atoms that a shift does not leave exactly whole."""
    if isinstance(distribution, Discrete):
        return Discrete.of(shift + scale * distribution.values, distribution.masses)
    return Continuous(distribution.edges, shift + scale * distribution.nodal)


def _old_style(family: Any, shapes: list[Any]) -> Univariate:
    """Read a family with these shapes. Freezing it would build another instance, without the user's attributes."""
    if isinstance(family, stats.rv_discrete) and hasattr(family, "xk"):  # a table, whose sum SciPy has checked
        return Discrete.of(family.xk, family.pk)

    def timed(method: Any) -> Function:
        return _Timed(lambda x: method(x, *shapes))

    lower, upper = np.clip(family.support(*shapes), -INFINITE_END, INFINITE_END)
    if isinstance(family, stats.rv_discrete):
        # SciPy sums without end for the median of probabilities that are not normalised.
        has_median = _is_built_in(family) or _overrides(family, stats.rv_discrete, "_ppf")
        middle = family.median(*shapes) if has_median else np.clip(0, lower, upper)
        return _on_integers(timed(family.pmf), middle, lower, upper)
    # SciPy derives what a family leaves out, slowly and at times wrongly.
    defines = partial(_overrides, family, stats.rv_continuous)
    density = timed(family.pdf) if defines("_pdf", "pdf") else None
    cdf = timed(family.cdf) if defines("_cdf", "cdf") else None
    if family.name == "vonmises":  # it repeats itself on the whole line
        cdf = timed(lambda y, kappa: np.clip(family.cdf(y, kappa), 0, 1))
    if not (density or cdf):
        raise ValueError("it defines neither _pdf nor _cdf")
    quantile = None
    if defines("_ppf"):
        quantile = _of_scores(timed(family.ppf), timed(family.isf))
    definition = Definition((lower, upper), density, cdf, quantile)
    if not cdf:
        with suppress(Exception):  # it fails on a gap in the support, or loses what lies beyond
            return checked(_around_peak(timed(family.pdf), lower, upper), definition)
    return defined(definition)


def _around_peak(density: Function, lower: float, upper: float) -> Univariate:
    """Let SciPy invert a density, from its highest point outwards."""
    grid = np.linspace(lower, upper, SCAN_POINTS)
    if upper - lower >= INFINITE_END:
        scales = np.sinh(np.linspace(-15, 15, SCAN_POINTS))
        grid = np.clip(scales, lower, upper)
    inner = grid[1:-1]
    heights = np.nan_to_num(density(inner), posinf=0)
    peak = inner[np.argmax(heights)]
    domain = [end if abs(end) < INFINITE_END else end * np.inf for end in (lower, upper)]
    scalar = SimpleNamespace(pdf=lambda y: density(np.array([y])).item())
    inverse = NumericalInversePolynomial(scalar, center=peak, domain=domain, u_resolution=INVERSE_RESOLUTION)

    def quantile(scores: Array) -> Array:
        return inverse.ppf(np.clip(ndtr(scores), EPSILON, 1 - EPSILON))

    return from_quantiles(quantile)


def _overrides(instance: Any, base: type, *methods: str) -> bool:
    """Say whether the instance or its class has another version of any of these methods."""
    kind = type(instance)
    if not vars(instance).keys().isdisjoint(methods):
        return True
    return any(getattr(kind, method) is not getattr(base, method) for method in methods)


def _new_style(distribution: Any, ends: tuple[Array, ...], place: tuple[int, ...]) -> Univariate:
    """Read the entry at one place of a distribution's arrays of parameters."""
    column = (-1,) + (1,) * len(place)  # this shape broadcasts against the parameters
    entry = (slice(None), *place)

    def timed(method: Any) -> Function:
        return _Timed(lambda x: method(x.reshape(column))[entry])

    def from_above(share: Array) -> Array:
        try:
            return distribution.iccdf(share)
        except TypeError:  # SciPy 1.17 fails so far out in a tail, if there are parameters and only an icdf
            return distribution.iccdf(share, method="inversion")

    lower, upper = np.clip([end[place] for end in ends], -INFINITE_END, INFINITE_END)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__):
        median = np.asarray(distribution.median())[place]
        return _on_integers(timed(distribution.pmf), median, lower, upper)
    quantile = _of_scores(timed(distribution.icdf), timed(from_above))
    return defined(Definition((lower, upper), timed(distribution.pdf), timed(distribution.cdf), quantile))


def _of_scores(below: Function, above: Function) -> Function:
    """Join the quantile functions of the two tails into one of the normal score."""

    def quantile(scores: Array) -> Array:
        tails = ndtr(-np.abs(scores))
        return np.piecewise(tails, [scores < 0], [below, above])

    return quantile


def _on_integers(pmf: Function, middle: float, lower: float, upper: float) -> Discrete:
    """Take the whole numbers around the middle, as far as they have any probability."""
    centre = round(float(middle))
    radius = 32
    while True:
        first = max(lower, centre - radius)
        last = min(upper, centre + radius)
        values = np.arange(first, last + 1)
        masses = pmf(values)
        is_whole_support = first == lower and last == upper
        is_new = np.abs(values - middle) > radius / 2
        has_ended = masses[is_new].sum() <= EPSILON
        is_complete = abs(masses.sum() - 1) < MISSING_MASS
        is_last = radius > 2 * MAX_VALUES
        if is_whole_support or (has_ended and (is_complete or is_last)):
            return tabulated(values, masses)
        if is_last or np.count_nonzero(masses > EPSILON) > MAX_VALUES:
            raise ValueError(f"it takes over {MAX_VALUES:,} values; cut its tail, or take a continuous distribution")
        radius *= 2


class _Timed:
    """A function that is refused once it has taken too long. Arrays go to it in growing pieces."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self.seconds = 0.0
        self.size = 4

    def __call__(self, x: Array) -> Array:
        parts = [np.zeros(0)]
        while len(x):
            if self.seconds > MAX_SECONDS:
                raise TooSlow(
                    f"SciPy takes over {MAX_SECONDS:g} seconds to evaluate it; tabulate it, as with stats.rv_histogram"
                )
            piece = x[: self.size]
            x = x[self.size :]
            started = time.process_time()
            parts.append(self._evaluate(piece))
            seconds = time.process_time() - started
            self.seconds += seconds
            if len(piece) == self.size and seconds < MAX_SECONDS / 40:
                self.size *= 4
        return np.concatenate(parts)

    def _evaluate(self, x: Array) -> Array:
        """Call the function on the whole array if it can take one."""
        try:
            return self.function(x)
        except (TypeError, ValueError):  # it takes one number at a time
            return np.hstack([self.function(number) for number in x[:, None]])
