"""The ``Result`` that a run returns, and ``load``, which reads a saved one."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.sparse_grids.monomials import in_monomials

from . import files, markup, tables
from .digits import LEAST_RELATIVE_DEVIATION
from .doubts import Doubt, Outcomes
from .entries import goals_of
from .figures import DRAWS, Figures


class Result(Figures):
    """The mean of a goal with its error estimate, and the surrogate from which all other statistics follow.

    Each figure has the shape of the goal: a number, an array, or a dict of those by name. The tolerance covers the
    mean alone unless ``control`` says otherwise; ``surrogate_error`` says how far to trust the rest.

    Attributes:
        mean: The expected value of the goal, or the probability if one was asked for. ``value`` is whichever figure
            the tolerance refers to, and ``std`` the standard deviation.
        error_estimate: The sum of ``spatial_error`` and ``stochastic_error``. It is an estimate, and no guarantee.
        tolerance: The absolute error that was allowed. A relative tolerance is converted.
        converged: Whether the tolerance was met. If not, the figures are the best that the run had.
        stop_reason: Why the run ended, and what to do if it did not converge.
        levels: A ``Level`` for each term of the multilevel sum, the coarsest first.
        solves: The number of samples that this call computed. Those from a store do not count.
        seconds: The time that this call took.
        variance: The variance of the goal.
        variance_error: Its error estimate, or NaN if the method gives none.
        spatial_error: The part of the error estimate that comes from the discretisation.
        stochastic_error: The part that comes from the quadrature over the random inputs.
        surrogate_error: The estimated root-mean-square error of ``surrogate``, or NaN if the method gives none.
        control: What the tolerance refers to: "mean", "variance", "l2" for the surrogate, "probability",
            "quantile" or "superquantile".
        goals: The names of the goals if they form a dict, and else None.
        parameter_names: A name for each entry of y.
        parameter_levels: The deepest level of sparse-grid nodes that each parameter reached.
        history: A dict of "points", "mean" and "error_estimate" for each round of the run.
        provenance: The problem's name, the settings, the versions of the libraries, and what the method states.
        notes: Remarks on the input, such as errors that the tolerance does not cover.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> result = mlsc.collocate(lambda y: y[0] + 2 * y[1], [stats.uniform(0, 1)] * 2, tolerance=1e-6)
        >>> result.converged, round(result.mean, 6), round(result.variance, 6)
        (True, 1.5, 0.416667)
        >>> result.sobol_first.round(3)
        array([0.2, 0.8])
        >>> round(result.surrogate([0.5, 1.0]), 6)
        2.5
        >>> round(result.quantile(0.5), 1), round(result.exceedance(2.0), 2)
        (1.5, 0.25)
    """

    def surrogate(self, y: ArrayLike) -> Any:
        """Evaluate the polynomial that stands in for the goal. Warn of points outside the distribution.

        Args:
            y: One value for each of the N parameters, or an array of shape (N, count). The count becomes the last
                axis of the answer.
        """
        points, is_single = self._interpolant.points(y)
        values = self._interpolant(points)
        if is_single:
            values = values[:, 0]
        return self._layout.figure(values)

    def sample(self, count: int = DRAWS, *, seed: int = 0) -> Any:
        """Draw outcomes of the goal: from the surrogate, or after a sampling run from among its values.

        Args:
            count: The number of outcomes, which lie along the last axis.
            seed: The same seed gives the same outcomes.
        """
        if self._values is None:
            values = self._interpolant.sample(count, seed)
        else:
            generator = np.random.default_rng(seed)
            values = generator.choice(self._values, count, axis=1)
        return self._layout.figure(values)

    def quantile(self, probability: ArrayLike) -> Any:
        """Return the value that the goal stays under with this probability.

        It is that of the surrogate, or of the values of a sampling run. The tolerance does not cover it, as it does
        after ``solve_quantile``. If it may be far off, a warning says why.

        Args:
            probability: A number from 0 to 1, or an array of them, whose axes come last in the answer.
        """
        levels = _checked_probabilities(probability)
        entries = self._outcomes_by_entry()
        self._warn_of_doubts("quantile", (entry.doubt_of_quantile(levels) for entry in entries))
        return self._layout.figure([entry.quantile(levels) for entry in entries])

    def superquantile(self, probability: ArrayLike) -> Any:
        """Return the mean of the outcomes beyond that ``quantile``, which is also called the CVaR.

        Args:
            probability: As for ``quantile``.
        """
        levels = _checked_probabilities(probability)
        entries = self._outcomes_by_entry()
        self._warn_of_doubts("superquantile", (entry.doubt_of_quantile(levels) for entry in entries))
        return self._layout.figure([entry.superquantile(levels) for entry in entries])

    def exceedance(self, threshold: ArrayLike) -> Any:
        """Return the probability that the goal lies above a threshold, from the same draws as ``quantile``.

        Args:
            threshold: A number in the goal's units, or an array of them, whose axes come last in the answer.
        """
        thresholds = np.asarray(threshold, dtype=float)
        entries = self._outcomes_by_entry()
        self._warn_of_doubts("exceedance", (entry.doubt_of_exceedance(thresholds) for entry in entries))
        return self._layout.figure([entry.exceedance(thresholds) for entry in entries])

    def _outcomes_by_entry(self) -> list[Outcomes]:
        if self._values is None:
            error = self.surrogate_error
            cause = Doubt.SURROGATE_ERROR
        else:
            error = self.spatial_error
            cause = Doubt.SPATIAL_ERROR
        errors = np.nan_to_num(self._rows(error)).reshape(self._layout.size, -1).max(axis=1)
        return [Outcomes(values, error, cause) for values, error in zip(self._draws, errors, strict=True)]

    def _warn_of_doubts(self, figure_name: str, doubts: Iterable[Doubt | None]) -> None:
        """Warn of the first doubt. If the run lacks accuracy because it was stopped, name that as the cause."""
        doubt = next(filter(None, doubts), None) if self._has_error_estimate else Doubt.NO_ERROR_ESTIMATE
        if doubt is None:
            return
        cause = doubt.value
        if doubt.is_lack_of_accuracy and not self.converged:
            cause = f"the run did not converge: {self.stop_reason}"
        warnings.warn(f"this {figure_name} may be far off, because {cause}", stacklevel=3)

    def to_chaospy(self, *, normal_scores: bool = False) -> Any:
        """Return the surrogate as a chaospy polynomial in q0, q1, ...

        Args:
            normal_scores: For a skewed unbounded distribution, the surrogate is a polynomial in the parameter's normal
                score and not in the parameter. True accepts that; otherwise such a surrogate is refused.
        """
        expansion = self._interpolant
        if expansion.coordinates_of:
            raise InputError(
                "the surrogate is no polynomial in parameters that are dependent, or sums of distributions"
            )
        pairs = zip(self.parameter_names, expansion.marginals, strict=True)
        scored = [name for name, marginal in pairs if marginal.scale == "score"]
        if scored and not normal_scores:
            raise InputError(
                f"the surrogate is a polynomial in the normal scores of {', '.join(scored)}; pass "
                "normal_scores=True and treat those variables as standard normal"
            )
        polynomials, distance = in_monomials(expansion)
        noise = LEAST_RELATIVE_DEVIATION * np.linalg.norm(expansion.coefficients, axis=0)
        allowed = np.fmax(self._rows(self.surrogate_error), noise)
        if not np.all(distance <= allowed):
            warnings.warn(
                f"powers of the parameters cannot hold this surrogate: the polynomial is off by {distance.max():.1e}; "
                "use surrogate(y), or parameters that are centred on 0",
                stacklevel=2,
            )
        by_goal = {goal.label: polynomials[goal.indices.reshape(goal.shape)[()]] for goal in goals_of(self)}
        return by_goal if self.goals else by_goal[""]

    def save(self, directory: str | PathLike[str]) -> None:
        """Write result.json, which ``load`` reads, and samples.csv.

        Args:
            directory: It is made if need be. An earlier result in it goes to previous/, unless this one improves on it.
        """
        files.save(self._numbers(), directory)

    def _numbers(self) -> Result:
        """Return the result whose figures go into tables and files. For a field, that is a summary in numbers."""
        return self

    def __repr__(self) -> str:
        return tables.as_text(self._numbers()._answer)

    def _repr_html_(self) -> str:
        return markup.as_html(self._numbers())


def _checked_probabilities(probability: ArrayLike) -> Array:
    levels = np.asarray(probability, dtype=float)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(f"a probability must lie between 0 and 1, not {probability!r}")
    return levels


def load(directory: str | PathLike[str]) -> Result:
    """Read a saved result, with its surrogate. This needs no Firedrake.

    Args:
        directory: The ``store`` of a run, the directory given to ``Result.save``, or the result.json in either.

    Example:
        >>> import tempfile
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     mlsc.collocate(lambda y: y[0] ** 2, stats.norm(), tolerance=1e-6).save(directory)
        ...     result = mlsc.load(directory)
        >>> round(result.mean, 6), round(result.surrogate(1.5), 6)
        (1.0, 2.25)
    """
    figures = files.read(directory)
    return Result(**vars(figures))
