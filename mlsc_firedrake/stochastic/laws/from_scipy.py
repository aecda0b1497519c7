"""Reads the laws of ``scipy.stats``."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.numerics import Array

from .law import EPSILON, Discrete, Law, from_distribution_function
from .variables import Variable, of_scores, single

MOST_VALUES = 1_000_000
FAR = 1e100  # stands for an infinite end of a law's support


def read(law: Any) -> list[Variable]:
    """Frozen laws, histograms, mixtures, kernel densities of one variable, and the multivariate normal law."""
    kind = type(law).__name__
    try:
        if kind == "multivariate_normal_frozen":
            root, mean = np.linalg.cholesky(law.cov), law.mean[:, None]
            return of_scores(len(mean), lambda z: mean + root @ z, lambda y: np.linalg.solve(root, y - mean))
        return [single(_kernel_density(law) if kind == "gaussian_kde" else _plain(law))]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot use SciPy's {kind} as a law ({error}); give it valid parameters, as in stats.lognorm(0.5)"
        ) from error


def _kernel_density(law: Any) -> Law:
    (data,), width = law.dataset, np.sqrt(law.covariance.item())
    return from_distribution_function(lambda y: ndtr((y[:, None] - data) / width) @ law.weights, None, -FAR, FAR)


def _plain(law: Any) -> Law:
    if type(law).__name__.endswith("_gen"):
        raise ValueError("it is not frozen")
    lower, upper = np.clip(law.support(), -FAR, FAR)
    if np.isnan(lower + upper):
        raise ValueError("its support is NaN")
    below, above = (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):  # rv_discrete(values=...), perhaps shifted
        return Discrete.of(family.xk + (lower - family.xk.min()), family.pk)
    if hasattr(law, "ppf") and hasattr(law, "pmf") and hasattr(family, "pmf"):
        first, last = max(lower, below(EPSILON)), min(upper, below(1 - 4 * EPSILON))
        if not last - first < MOST_VALUES:
            raise ValueError(f"it takes over {MOST_VALUES:,} values")
        values = first + np.arange(last - first + 1)
        return Discrete.of(values, law.pmf(values))

    def quantile(scores: Array) -> Array:
        return np.where(scores < 0, below(ndtr(scores)), above(ndtr(-scores)))

    return from_distribution_function(law.cdf, quantile, lower, upper)
