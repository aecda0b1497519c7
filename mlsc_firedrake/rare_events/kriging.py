"""A Gaussian process, which predicts a function and says how sure it is.

Its kernel is a quadratic trend, plus a Matérn kernel M on a few learnt directions, plus a faint one on all:

    k(x, x') = a_0 (1 + x.x') + a_1 (1 + x.x')^2 + a_2 M(|(x - x') W|) + a_3 M(|x - x'| / 2).

Few directions decide most failures, so it needs far fewer points than a kernel that treats all alike. The
*hyperparameters* are one vector: the logarithms of the amplitudes a_i, and then the entries of the matrix W.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from mlsc_firedrake.core.numerics import Array, total
from mlsc_firedrake.core.samples import Checkpoint

MAX_DIRECTIONS = 4  # the columns of W
LENGTH_SCALE = 4.0  # the normal score that makes x = 1
JITTER = 1e-10  # is added to the diagonal, relative to the values' size, so that the kernel can be factored
ROUND_OFF_JITTER = 1e-13  # the same, relative to the kernel's size
FIRST_LOG_AMPLITUDES = [0.0, -2.0, -1.0, -4.0]
LOG_AMPLITUDE_RANGE = (-20.0, 6.0)
DIRECTION_RANGE = (-20, 20)  # of each entry of W
MIN_FIRST_LENGTH = 0.05  # of a column of W at the start, since one of zero would stay zero
LOCAL_FITS = 40  # about so many slopes show the first directions
MAX_ITERATIONS = 40  # of the optimiser, which the next round's fit can carry on from
CHUNK = 4096  # points that are predicted together, which limits the memory


class Kriging:
    """A Gaussian process that is fitted by maximum likelihood, both afresh and starting from an ``earlier`` one.

    ``noise`` is the standard deviation of each value. Fitting and predicting take seconds, so both call ``checkpoint``
    as they go.
    """

    def __init__(
        self, scores: Array, values: Array, noise: Array, earlier: Kriging | None, checkpoint: Checkpoint
    ) -> None:
        self._checkpoint = checkpoint
        self.x = scores / LENGTH_SCALE
        self.scale = np.sqrt(np.mean(values**2)) or 1.0
        self.values = values / self.scale
        self.noise_variance = (noise / self.scale) ** 2 + JITTER
        self._fixed_kernels = self._kernels_without_directions(self.x)
        self.hyperparameters: Array = self._maximise_likelihood(earlier)
        factor = self._cholesky(self._covariance(self.x, self._fixed_kernels))
        self._inverse_factor = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        self._weights = self._inverse_factor.T @ (self._inverse_factor @ self.values)

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """Return the mean k' K^-1 v and the deviation sqrt(k(x, x) - k' K^-1 k) at each row.

        Here v holds the known values, K their covariances, and k their covariances with the value at x.
        """
        amplitudes, _ = self._unpack(self.hyperparameters)
        means = []
        variances = []
        for x in np.array_split(scores / LENGTH_SCALE, 1 + len(scores) // CHUNK):
            self._checkpoint()
            covariance = self._covariance(x, self._kernels_without_directions(x))
            linear = 1 + np.sum(x**2, axis=1)
            prior = amplitudes[0] * linear + amplitudes[1] * linear**2 + amplitudes[2:].sum()
            explained = np.sum((covariance @ self._inverse_factor.T) ** 2, axis=1)
            means.append(covariance @ self._weights)
            variances.append(prior - explained)
        variance = np.maximum(np.concatenate(variances), JITTER)
        return self.scale * np.concatenate(means), self.scale * np.sqrt(variance)

    def _maximise_likelihood(self, earlier: Kriging | None) -> Array:
        """Return the best hyperparameters that the optimiser finds."""
        directions = self._steepest_directions()
        starts = [np.append(FIRST_LOG_AMPLITUDES, directions)]
        if earlier:
            starts.append(earlier.hyperparameters)
        ranges = [LOG_AMPLITUDE_RANGE] * 4 + [DIRECTION_RANGE] * directions.size
        options = {"maxiter": MAX_ITERATIONS}
        fits = [optimize.minimize(self._misfit, start, jac=True, bounds=ranges, options=options) for start in starts]
        return min(fits, key=lambda fit: fit.fun).x

    def _steepest_directions(self) -> Array:
        """Return a first W, whose columns are the principal directions of the slopes of local linear fits."""
        x = self.x
        stride = max(1, len(x) // LOCAL_FITS)
        neighbours = 3 * (x.shape[1] + 1)  # three for each unknown of a fit
        slopes = []
        for centre in x[np.argsort(-self.values)[::stride]]:
            near = np.argsort(np.linalg.norm(x - centre, axis=1))[:neighbours]
            offsets = x[near] - x[near].mean(axis=0)
            slopes.append(np.linalg.lstsq(offsets, self.values[near])[0])
        _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
        lengths = np.maximum(sizes / (sizes[0] or 1), MIN_FIRST_LENGTH)
        return (directions.T * lengths)[:, :MAX_DIRECTIONS]

    def _unpack(self, hyperparameters: Array) -> tuple[Array, Array]:
        """Return the amplitudes and W."""
        return np.exp(hyperparameters[:4]), hyperparameters[4:].reshape(self.x.shape[1], -1)

    def _kernels_without_directions(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the three parts of the kernel that W does not enter, between these points and the known ones."""
        linear = 1 + x @ self.x.T
        squares = np.sum(x**2, axis=1)[:, None] + np.sum(self.x**2, axis=1) - 2 * (linear - 1)
        distances = np.sqrt(np.maximum(squares, 0))
        isotropic, _ = _matern(distances / 2)
        return linear, linear**2, isotropic

    def _covariance(self, x: Array, fixed_kernels: tuple[Array, Array, Array]) -> Array:
        """Return the fitted kernel between these points and the known ones."""
        amplitudes, directions = self._unpack(self.hyperparameters)
        linear, quadratic, isotropic = fixed_kernels
        ridge, _ = _matern(cdist(x @ directions, self.x @ directions))
        return total(map(np.multiply, amplitudes, (linear, quadratic, ridge, isotropic)))

    def _cholesky(self, covariance: Array) -> Array:
        """Return the lower triangular factor of K, which is the kernel at the known points plus their noise."""
        diagonal = self.noise_variance + ROUND_OFF_JITTER * covariance.diagonal().max()
        return linalg.cholesky(covariance + np.diag(diagonal), lower=True)

    def _misfit(self, hyperparameters: Array) -> tuple[float, Array]:
        """Return minus the log-likelihood with a normal prior on W, and its gradient.

        The misfit is (v' K^-1 v + log det K + |W|^2) / 2. Its derivative by K is (K^-1 - w w') / 2, with w = K^-1 v.
        """
        self._checkpoint()
        amplitudes, directions = self._unpack(hyperparameters)
        projected = self.x @ directions
        ridge, ridge_slope = _matern(cdist(projected, projected))
        linear, quadratic, isotropic = self._fixed_kernels
        kernels = (linear, quadratic, ridge, isotropic)
        factor = self._cholesky(total(map(np.multiply, amplitudes, kernels)))
        inverse = linalg.cho_solve((factor, True), np.eye(len(factor)))
        weights = inverse @ self.values
        misfit = self.values @ weights / 2 + np.log(factor.diagonal()).sum() + np.vdot(directions, directions) / 2

        by_covariance = (inverse - np.outer(weights, weights)) / 2
        by_log_amplitude = amplitudes * [np.vdot(by_covariance, kernel) for kernel in kernels]
        by_squared_distance = amplitudes[2] * by_covariance * ridge_slope
        by_projected = by_squared_distance.sum(axis=1)[:, None] * projected - by_squared_distance @ projected
        by_direction = 4 * self.x.T @ by_projected + directions
        return misfit, np.append(by_log_amplitude, by_direction)


def _matern(distance: Array) -> tuple[Array, Array]:
    """Return Matérn's kernel of smoothness 5/2 at a distance r, and its derivative by r^2.

    The kernel is (1 + s + s^2 / 3) exp(-s), with s = sqrt(5) r.
    """
    s = np.sqrt(5) * distance
    decay = np.exp(-s)
    kernel = (1 + s + s**2 / 3) * decay
    slope = -5 / 6 * (1 + s) * decay
    return kernel, slope
