"""A Gaussian process, which says how sure it is.

Its kernel is a quadratic trend, plus a Matérn kernel on a few learnt directions, plus a faint one on all. Few
directions decide most failures, so it needs far fewer points than a kernel that treats all alike.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from mlsc_firedrake.core.numerics import Array, total
from mlsc_firedrake.core.samples import Checkpoint

DIRECTIONS = 4
REACH = 4.0  # in scores: the unit of length
JITTER = 1e-10  # on the diagonal, relative to the values' size
AMPLITUDES = ([0.0, -2.0, -1.0, -4.0], (-20.0, 6.0))  # the logarithms of the four variances: at first, and their range
STEPS = 40
CHUNK = 4096


def _matern(distance: Array) -> tuple[Array, Array]:
    """Of smoothness 5/2, and its derivative by the squared distance."""
    s = np.sqrt(5) * distance
    fall = np.exp(-s)
    return (1 + s + s**2 / 3) * fall, -5 / 6 * (1 + s) * fall


class Kriging:
    """Fitted by maximum likelihood, starting from an ``earlier`` one. ``noise`` is each value's deviation.

    Fitting and predicting take seconds, so both call ``checkpoint`` as they go.
    """

    def __init__(
        self, scores: Array, values: Array, noise: Array, earlier: Kriging | None, checkpoint: Checkpoint
    ) -> None:
        self._checkpoint = checkpoint
        self.x, self.size = scores / REACH, float(np.sqrt(np.mean(values**2))) or 1.0
        self.values, self.noise = values / self.size, (noise / self.size) ** 2 + JITTER
        self._fixed = self._fixed_parts(self.x)
        starts = [self._start()] + ([earlier.settings] if earlier else [])
        bounds = [AMPLITUDES[1]] * 4 + [(-20, 20)] * (len(starts[0]) - 4)
        fits = [
            optimize.minimize(self._misfit, start, jac=True, bounds=bounds, options={"maxiter": STEPS})
            for start in starts
        ]
        self.settings: Array = min(fits, key=lambda fit: fit.fun).x
        root = self._factor(self._kernel(self.settings, self.x, self._fixed))
        self._inverse_root = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        self._weights = self._inverse_root.T @ (self._inverse_root @ self.values)

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """The mean and the deviation at each row."""
        means, variances, amplitudes = [], [], np.exp(self.settings[:4])
        for x in np.array_split(scores / REACH, 1 + len(scores) // CHUNK):
            self._checkpoint()
            across, own = self._kernel(self.settings, x, self._fixed_parts(x)), 1 + np.sum(x**2, axis=1)
            means.append(across @ self._weights)
            prior = amplitudes[0] * own + amplitudes[1] * own**2 + amplitudes[2:].sum()
            variances.append(prior - np.sum((across @ self._inverse_root.T) ** 2, axis=1))
        return self.size * np.concatenate(means), self.size * np.sqrt(np.maximum(np.concatenate(variances), JITTER))

    def _start(self) -> Array:
        """The directions in which a local linear fit's slope is largest, over all points."""
        x, slopes = self.x, []
        for centre in x[np.argsort(-self.values)[:: max(1, len(x) // 40)]]:
            near = np.argsort(np.linalg.norm(x - centre, axis=1))[: 3 * x.shape[1] + 3]
            slopes.append(np.linalg.lstsq(x[near] - x[near].mean(axis=0), self.values[near])[0])
        _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
        scales = np.maximum(sizes / (sizes[0] or 1), 0.05)[:DIRECTIONS]
        return np.concatenate([AMPLITUDES[0], (directions[:DIRECTIONS].T * scales).ravel()])

    def _fixed_parts(self, x: Array) -> tuple[Array, Array, Array]:
        linear = 1 + x @ self.x.T
        squares = np.sum(x**2, axis=1)[:, None] + np.sum(self.x**2, axis=1) - 2 * (linear - 1)
        return linear, linear**2, _matern(np.sqrt(np.maximum(squares, 0)) / 2)[0]

    def _projected(self, settings: Array, x: Array) -> Array:
        return x @ settings[4:].reshape(x.shape[1], -1)

    def _kernel(self, settings: Array, x: Array, fixed: tuple[Array, Array, Array]) -> Array:
        ridge = _matern(cdist(self._projected(settings, x), self._projected(settings, self.x)))[0]
        return total(
            np.exp(logarithm) * part
            for logarithm, part in zip(settings[:4], (*fixed[:2], ridge, fixed[2]), strict=True)
        )

    def _factor(self, kernel: Array) -> Array:
        return linalg.cholesky(kernel + np.diag(self.noise + 1e-13 * kernel.diagonal().max()), lower=True)

    def _misfit(self, settings: Array) -> tuple[float, Array]:
        """Minus the log-likelihood with a normal prior on the directions, and its gradient."""
        self._checkpoint()
        projected, amplitudes = self._projected(settings, self.x), np.exp(settings[:4])
        ridge, slope = _matern(cdist(projected, projected))
        parts = (*self._fixed[:2], ridge, self._fixed[2])
        root = self._factor(total(amplitude * part for amplitude, part in zip(amplitudes, parts, strict=True)))
        inverse = linalg.cho_solve((root, True), np.eye(len(root)))
        weights = inverse @ self.values
        pull = (inverse - np.outer(weights, weights)) / 2
        links = amplitudes[2] * pull * slope
        by_direction = 4 * self.x.T @ (links.sum(axis=1)[:, None] * projected - links @ projected)
        misfit = self.values @ weights / 2 + np.log(root.diagonal()).sum() + settings[4:] @ settings[4:] / 2
        return misfit, np.concatenate(
            [amplitudes * [np.vdot(pull, part) for part in parts], by_direction.ravel() + settings[4:]]
        )
