"""What a run returns."""

from __future__ import annotations

import warnings
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.monomials import in_monomials

from . import files, markup, tables
from .digits import NOISE
from .figures import Figures

DRAWS, MOST_NUMBERS = 200_000, 20_000_000  # of a surrogate; a long goal gets fewer
SCATTERED = 4000  # draws that keep their parameters
# A tail is resolved from this probability on, with so many draws, and up to this relative error.
RAREST, LEAST_DRAWS, BLUR = 1e-3, 10, 0.25


class Result(Figures):
    """The mean with its error estimate, and the surrogate from which all other statistics follow.

    Each figure has the shape of the goal: a number, an array, or a dict of those by name. The tolerance covers the
    mean alone unless ``control`` says otherwise; ``surrogate_error`` says how far to trust the rest.
    """

    def surrogate(self, y: ArrayLike) -> Any:
        """The interpolant at one point, or at an array of shape (N, count). It warns outside the distribution."""
        points, single = self._interpolant.points(y)
        values = self._interpolant(points)
        return self._layout.figure(values[:, 0] if single else values)

    def sample(self, count: int = DRAWS, *, seed: int = 0) -> Any:
        """The surrogate's values at seeded random points; after sampling, a choice among the run's own."""
        if self._values is None:
            return self._layout.figure(self._interpolant.sample(count, seed))
        return self._layout.figure(
            self._values[:, np.random.default_rng(seed).integers(self._values.shape[1], size=count)]
        )

    def quantile(self, probability: ArrayLike) -> Any:
        """From 200,000 seeded draws of the surrogate, or from a sampling run's values. Warns if they do not tell."""
        levels = np.asarray(probability, dtype=float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise InputError(f"a probability must lie between 0 and 1, not {probability!r}")
        values = self._quantiles(levels)
        self._warn_if_unresolved("quantile", values)
        return self._layout.figure(values)

    def exceedance(self, threshold: ArrayLike) -> Any:
        """The probability that the goal exceeds ``threshold``, from the same draws, and with the same warning."""
        thresholds = np.array([np.asarray(threshold, dtype=float)] * len(self._draws))
        self._warn_if_unresolved("exceedance", thresholds)
        return self._layout.figure(self._share_above(thresholds))

    def _quantiles(self, levels: ArrayLike) -> Array:
        return np.array([np.quantile(row, np.asarray(levels, dtype=float)) for row in self._draws])

    def _share_above(self, thresholds: Array) -> Array:
        pairs = zip(self._draws, thresholds, strict=True)
        return 1 - np.array([np.searchsorted(row, own, side="right") for row, own in pairs]) / self._draws.shape[1]

    def _warn_if_unresolved(self, what: str, thresholds: Array) -> None:
        """If few draws lie beyond, or the values' error could change their number much. That error grows in a tail."""
        above = self._share_above(thresholds)
        tail, error = (
            np.minimum(above, 1 - above),
            self._rows("surrogate_error" if self._values is None else "spatial_error"),
        )
        with np.errstate(all="ignore"):
            shift = (np.nan_to_num(error) * np.clip(-np.log(tail) / 2, 1, 10).T).T
            blur = (self._share_above(thresholds - shift) - self._share_above(thresholds + shift)) / 2
        varies = (np.ptp(self._draws, axis=1) > 1e-11 * np.abs(self._draws).max(axis=1)).reshape(
            -1, *[1] * (tail.ndim - 1)
        )
        is_rare = tail < max(RAREST, LEAST_DRAWS / self._draws.shape[1])
        if np.any(varies & (is_rare | (blur > BLUR * tail))) or not self._has_error_estimate:
            warnings.warn(
                f"this {what} lies beyond what the run resolved, and may be far off; "
                "mlsc.solve_probability finds a small probability to a tolerance",
                stacklevel=3,
            )

    def to_chaospy(self, *, normal_scores: bool = False) -> Any:
        """The surrogate as a chaospy polynomial in q0, q1, ...

        For a skewed unbounded law, the surrogate is a polynomial in the parameter's normal score
        and not in the parameter; ``normal_scores=True`` accepts that.
        """
        if self._interpolant.owners:
            raise InputError("the surrogate is no polynomial in parameters that are dependent, or sums of laws")
        pairs = zip(self.parameter_names, self._interpolant.marginals, strict=True)
        scored = [name for name, marginal in pairs if marginal.scale == "score"]
        if scored and not normal_scores:
            raise InputError(
                f"the surrogate is a polynomial in the normal scores of {', '.join(scored)}; pass "
                "normal_scores=True and treat those variables as standard normal"
            )
        polynomials, distance = in_monomials(self._interpolant)
        size = np.linalg.norm(self._interpolant.coefficients, axis=0)
        if not np.all(distance <= np.fmax(self._rows("surrogate_error"), NOISE * size)):
            warnings.warn(
                f"powers of the parameters cannot hold this surrogate: the polynomial is off by {distance.max():.1e}; "
                "use surrogate(y), or parameters that are centred on 0",
                stacklevel=2,
            )
        places = self._layout.figure(np.arange(self._layout.size))
        if self.goals is None:
            return polynomials[np.asarray(places, dtype=int)[()]]
        return {name: polynomials[np.asarray(place, dtype=int)[()]] for name, place in places.items()}

    def save(self, directory: str | PathLike[str]) -> None:
        """Write result.json and samples.csv, for ``load``."""
        files.save(self._numbers(), directory)

    @property
    def _interpolant(self) -> Expansion:
        if self._expansion is None:
            raise InputError(
                "this result has no surrogate: it comes from Monte Carlo, or is a probability or a field's summary"
            )
        return self._expansion

    @property
    def _has_draws(self) -> bool:
        return self._expansion is not None or self._values is not None

    @cached_property
    def _draws(self) -> Array:
        count = int(np.clip(MOST_NUMBERS // self._layout.size, 200, DRAWS))
        return np.sort(self._interpolant.sample(count, 0), axis=1) if self._values is None else self._values

    @cached_property
    def _scatter(self) -> tuple[Array, Array] | None:
        """Random parameters and the surrogate's values there, with a column for each point; None if they are lost."""
        if (expansion := self._expansion) is None or (expansion.owners and not expansion.parameters):
            return None
        x = expansion.draw(int(np.clip(MOST_NUMBERS // self._layout.size, 200, SCATTERED)), np.random.default_rng(0))
        return expansion.parameters(x) if expansion.parameters else x, expansion(x)

    def _numbers(self) -> Result:
        """The result whose figures go into tables and files."""
        return self

    def __repr__(self) -> str:
        return tables.as_text(self._numbers())

    def _repr_html_(self) -> str:
        return markup.as_html(self._numbers())


def load(directory: str | PathLike[str]) -> Result:
    """The result that a run saved in ``directory``, with its surrogate. Needs no Firedrake."""
    return Result(**vars(files.read(directory)))
