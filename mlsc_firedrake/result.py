"""What a run returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .sample import Array
from .stochastic.surrogate import Expansion

Figure = Any  # a float, or with named goals a dict of floats by name
DRAWS = 200_000


def by_goal(goals: Sequence[str] | None, rows: Any) -> Any:
    """An array with a row per goal as users get it: the only row, or a dict by name."""
    entries = [float(row) if np.ndim(row) == 0 else row for row in rows]
    return entries[0] if goals is None else dict(zip(goals, entries, strict=True))


def per_goal(figure: Figure) -> list[Any]:
    """The inverse of ``by_goal``."""
    return list(figure.values()) if isinstance(figure, dict) else [figure]


@dataclass(frozen=True)
class Level:
    """One spatial level. The contributions sum to the mean."""

    spatial_tolerance: Figure
    stochastic_tolerance: Figure
    points: int
    contribution: Figure
    dofs: int  # of its largest sample


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The mean with its error estimate, and the surrogate from which all other statistics follow.

    With named goals, each figure is a dict by name. The tolerance covers the mean alone unless
    ``control`` is "l2"; ``surrogate_error`` says how far to trust the rest.
    """

    mean: Figure
    error_estimate: Figure
    tolerance: Figure
    converged: bool
    stop_reason: str
    levels: list[Level]
    solves: int
    seconds: float
    variance: Figure
    spatial_error: Figure
    stochastic_error: Figure
    surrogate_error: Figure
    control: str
    goals: list[str] | None
    parameter_names: list[str]
    parameter_levels: list[int]  # the deepest level of nodes that each parameter reached
    history: list[dict[str, Any]]  # points, mean and error_estimate as the run went
    provenance: dict[str, Any]  # the problem, settings and versions
    _expansion: Expansion | None = None
    _samples: list[dict[str, Any]] = field(default_factory=list)
    _batches: list[list[tuple[float, float]]] = field(default_factory=list)

    @property
    def sobol_first(self) -> Any:
        """The share of the variance that each parameter causes alone; None after Monte Carlo."""
        return self._expansion and by_goal(self.goals, self._expansion.sobol()[0])

    @property
    def sobol_total(self) -> Any:
        """The share that each parameter has any part in; None after Monte Carlo."""
        return self._expansion and by_goal(self.goals, self._expansion.sobol()[1])

    def surrogate(self, y: ArrayLike) -> Any:
        """The multilevel interpolant at one point, or at an array of shape (N, count)."""
        points, single = self._interpolant.points(y)
        values = self._interpolant(points)
        return by_goal(self.goals, values[:, 0] if single else values)

    def sample(self, count: int = DRAWS, *, seed: int = 0) -> Any:
        """The surrogate's values at seeded random points."""
        return by_goal(self.goals, self._interpolant.sample(count, seed))

    def quantile(self, probability: ArrayLike) -> Any:
        """From 200,000 seeded draws of the surrogate."""
        levels = np.asarray(probability, dtype=float)
        if not np.all((levels >= 0) & (levels <= 1)):
            raise InputError(f"a probability must lie between 0 and 1, not {probability!r}")
        return by_goal(self.goals, [np.quantile(row, levels) for row in self._draws])

    def exceedance(self, threshold: ArrayLike) -> Any:
        """The probability that the goal exceeds ``threshold``, from the same draws."""
        below = [np.searchsorted(row, np.asarray(threshold, dtype=float), side="right") for row in self._draws]
        return by_goal(self.goals, [1 - count / DRAWS for count in below])

    def to_chaospy(self, *, normal_scores: bool = False) -> Any:
        """The surrogate as a chaospy polynomial in q0, q1, ...

        For a skewed unbounded law, the surrogate is a polynomial in the parameter's normal score
        and not in the parameter; ``normal_scores=True`` accepts that.
        """
        scored = [
            name for name, m in zip(self.parameter_names, self._interpolant.marginals, strict=True) if m.in_scores
        ]
        if scored and not normal_scores:
            raise InputError(
                f"the surrogate is a polynomial in the normal scores of {', '.join(scored)}; pass "
                "normal_scores=True and treat those variables as standard normal"
            )
        polynomials = self._interpolant.to_chaospy()
        return polynomials[0] if self.goals is None else {name: polynomials[i] for i, name in enumerate(self.goals)}

    def save(self, directory: str | PathLike[str]) -> None:
        """Write result.json and samples.csv, for ``load``."""
        from .output.files import save

        save(self, directory)

    @property
    def _interpolant(self) -> Expansion:
        if self._expansion is None:
            raise InputError("this result has no surrogate: it comes from Monte Carlo, or is a field's summary")
        return self._expansion

    @cached_property
    def _draws(self) -> Array:
        return np.sort(self._interpolant.sample(DRAWS, 0), axis=1)

    def _numbers(self) -> Result:
        """The result whose figures go into tables and files."""
        return self

    def __repr__(self) -> str:
        from .output.tables import as_text

        return as_text(self._numbers())

    def _repr_html_(self) -> str:
        from .output.tables import as_html

        return as_html(self._numbers())


@dataclass(frozen=True)
class Step:
    """One pass of the adaptive loop."""

    dofs: int
    value: Figure
    error_estimate: Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleResult:
    """One adaptive solve. ``solution`` is a Firedrake Function on the sample's own domain and mesh."""

    value: Figure
    error_estimate: Figure
    dofs: int
    solution: Any = field(repr=False)
    history: list[Step] = field(repr=False)
    converged: bool
    stop_reason: str
