"""The modes of a covariance that is a function of the scaled distance, by Galerkin's method in Legendre polynomials."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from .galerkin import Correlation, matrices, orthonormal
from .modes import Modes
from .tensor import TensorModes

PER_HALF_WAVE = math.pi / 2  # polynomials for each half wave of the last mode
SPARE_POLYNOMIALS = {1: 14, 2: 8, 3: 4}  # further polynomials on each axis, by the number of axes
MAX_FUNCTIONS = 3000  # in one class of symmetry, whose dense eigenproblem takes time like their cube
MAX_ON_AXIS = 700  # polynomials, beyond which the integrals take too long
NEGATIVE_EIGENVALUE = 1e-7  # an eigenvalue below minus this share of the largest is no round-off
ZERO_EIGENVALUE = 1e-13  # an eigenvalue below this share of the largest is only round-off
GAUSSIAN_SMOOTHNESS = 100  # beyond it the Bessel function overflows, and Matérn's correlation is near its limit


class Eigenpair(NamedTuple):
    """The ``vector`` holds the coefficients of the products of polynomials that ``members`` numbers."""

    value: float
    members: Array
    vector: Array


def matern(smoothness: float, r: Array) -> Array:
    """Return Matérn's correlation 2 (s / 2)^nu K_nu(s) / Gamma(nu), where nu is the smoothness and s = sqrt(2 nu) r.

    Near s = 0, where K_nu overflows, its Taylor series stands in. As nu grows, it tends to exp(-r^2 / 2).
    """
    if smoothness > GAUSSIAN_SMOOTHNESS:
        return np.exp(-(r**2) / 2)
    s = math.sqrt(2 * smoothness) * r
    with np.errstate(all="ignore"):
        log_power = smoothness * np.log(s / 2)
        log_bessel = np.log(2 * special.kve(smoothness, s))
        logarithm = log_power + log_bessel - s - special.gammaln(smoothness)
    near: Array | float = 1.0
    if smoothness > 2:
        correction = 1 - s**2 / (8 * smoothness - 16)
        near = 1 - s**2 / (4 * smoothness - 4) * correction
    values = np.exp(np.minimum(logarithm, 0))
    return np.where(np.isfinite(logarithm), values, near)


CORRELATIONS: dict[str, Correlation] = {"exponential": lambda r: np.exp(-r), "gaussian": lambda r: np.exp(-(r**2))}


def stationary_modes(correlation: Correlation, terms: int, box: Array, lengths: Array, deviation: float) -> Modes:
    """Return the modes with the largest eigenvalues, for the covariance deviation^2 correlation(|x - x'| / lengths).

    The basis is orthonormal on the unit box, so the modes' coefficients are eigenvectors of the Galerkin matrices.
    """
    sides = np.diff(box).ravel()
    spans = sides / lengths
    counts = _basis_sizes(terms, spans)
    pairs = _eigenpairs(correlation, spans, counts)
    shares = np.zeros(terms)
    coefficients = np.zeros((terms, math.prod(counts)))
    for n, (value, members, vector) in enumerate(pairs[:terms]):
        if value > ZERO_EIGENVALUE * pairs[0].value:
            shares[n] = value
        probe = np.cos(np.arange(len(members)))  # fixes the sign, which LAPACK leaves open
        sign = np.sign(vector @ probe)
        amplitude = deviation * math.sqrt(shares[n])
        coefficients[n, members] = amplitude * vector * sign
    bases = [partial(_legendre, lower, upper, count) for (lower, upper), count in zip(box, counts, strict=True)]
    eigenvalues = deviation**2 * shares * np.prod(sides)
    return TensorModes(eigenvalues, coefficients, bases)


def _eigenpairs(correlation: Correlation, spans: Array, counts: list[int]) -> list[Eigenpair]:
    """Return all eigenpairs from the largest down. Those that a symmetry makes equal go by class, not by round-off."""
    pairs = []
    for members, matrix in matrices(correlation, spans, counts):
        values, vectors = linalg.eigh(matrix)
        for value, vector in zip(values, vectors.T, strict=True):
            pairs.append(Eigenpair(value, members, vector))
    pairs.sort(key=lambda pair: -float(f"{pair.value:.9e}"))
    largest = pairs[0].value
    least = pairs[-1].value
    if not largest > 0 or least < -NEGATIVE_EIGENVALUE * largest:
        raise InputError(
            f"the covariance is not positive definite in {len(spans)} dimensions: "
            f"it has the eigenvalues {largest:.2g} and {least:.2g}"
        )
    return pairs


def _basis_sizes(terms: int, spans: Array) -> list[int]:
    """Count the polynomials on each axis. The leading modes are close to the cosines of least scaled frequency."""
    max_functions = MAX_FUNCTIONS * 2 ** len(spans)
    spare = SPARE_POLYNOMIALS[len(spans)]
    cutoff = 1 / spans.max()
    while True:
        counts = [math.ceil(PER_HALF_WAVE * cutoff * span) + spare for span in spans]
        is_too_large = math.prod(counts) > max_functions or max(counts) > MAX_ON_AXIS
        if is_too_large:
            raise InputError(f"{terms} terms are too many for this covariance; take fewer, or 'separable-exponential'")
        frequencies = [np.arange(int(cutoff * span) + 1) / span for span in spans]
        grids = np.meshgrid(*frequencies)
        squares = sum(grid**2 for grid in grids)
        cosines = np.count_nonzero(squares <= cutoff**2)
        if cosines >= terms:
            return counts
        cutoff *= 1.05


def _legendre(lower: float, upper: float, count: int, x: Array) -> Array:
    """Tabulate the polynomials on one side of the box. Fingerprints of stored samples hold this function's name."""
    return orthonormal(count, (x - lower) / (upper - lower))
