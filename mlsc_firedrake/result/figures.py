"""The numbers of a result: what its tables show and its files hold."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlsc_firedrake.core.layout import Figure, Layout
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.distributions.joint import grouped
from mlsc_firedrake.errors import StopReason
from mlsc_firedrake.sparse_grids.expansion import Expansion

from .digits import NOISE
from .samples import SampleTable

SOBOL_DOUBT = 0.05  # the error that a Sobol index may have without a word


@dataclass(frozen=True)
class Level:
    """One spatial level. The contributions sum to the mean."""

    spatial_tolerance: Figure
    stochastic_tolerance: Figure
    points: int
    contribution: Figure
    dofs: int  # of its largest sample
    rule: str = "sparse grid"  # how its points were chosen


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Figures:
    """A figure has the shape of the goal: a number, an array, or a dict of those by name."""

    mean: Figure
    error_estimate: Figure
    tolerance: Figure
    converged: bool
    stop_reason: str
    levels: list[Level]
    solves: int
    seconds: float
    variance: Figure
    variance_error: Figure
    spatial_error: Figure
    stochastic_error: Figure
    surrogate_error: Figure
    control: str
    goals: list[str] | None
    parameter_names: list[str]
    parameter_levels: list[int]  # the deepest level of nodes that each parameter reached
    history: list[dict[str, Any]]  # points, mean and error_estimate as the run went
    provenance: dict[str, Any]  # the problem, settings and versions
    notes: list[str]  # what the run had to say about its input
    _stop: StopReason = StopReason.LIMIT
    _store_failure: str = ""
    _expansion: Expansion | None = None
    _values: Array | None = None  # of each entry at random points, sorted, after sampling
    _samples: SampleTable = field(default_factory=SampleTable)

    @property
    def sobol_first(self) -> Any:
        """The share of the variance that each parameter causes alone.

        None without a surrogate, and for dependent parameters, among which the variance does not split.
        """
        return self._warned(self._sobol(0))

    @property
    def sobol_total(self) -> Any:
        """The share that each parameter has any part in; None where ``sobol_first`` is."""
        return self._warned(self._sobol(1))

    @property
    def sobol_groups(self) -> dict[str, tuple[Figure, Figure]] | None:
        """The first-order and the total index of each entry of a distribution that is a dict.

        The entries are independent of each other, even where a law is dependent inside. None without a surrogate,
        and for other distributions.
        """
        return self._warned(self._sobol_groups())

    def _sobol_groups(self) -> dict[str, tuple[Figure, Figure]] | None:
        if not (self._expansion and (groups := self.provenance.get("groups"))):
            return None
        inputs = list(grouped(self._expansion.sources, groups).values())
        (first, total), figure = self._expansion.sobol(self._rows("variance"), inputs), self._layout.figure
        return {name: (figure(first[:, n]), figure(total[:, n])) for n, name in enumerate(groups)}

    def _warned(self, indices: Any) -> Any:
        if indices is not None and (doubt := self._sobol_doubt()):
            warnings.warn(doubt, stacklevel=3)
        return indices

    def _sobol_doubt(self) -> str:
        """Say how far an index may be off: by at most the surrogate's L2 error over the standard deviation."""
        if self._expansion is None:
            return ""
        if not self._has_error_estimate:
            return "the run stopped before it could tell how good its surrogate is, so a Sobol index may be far off"
        deviation = np.sqrt(self._rows("variance"))
        error = np.nan_to_num(self._rows("surrogate_error"))
        varies = deviation + error > NOISE * np.abs(self._rows("mean"))
        doubt = np.max(ratio(error, deviation).clip(max=1), where=varies, initial=0)
        if doubt <= SOBOL_DOUBT:
            return ""
        return (
            f"the surrogate's error is {doubt:.0%} of the standard deviation, so a Sobol index may be off by "
            f'{doubt:.2f}; control="l2" holds the surrogate to a tolerance'
        )

    @property
    def _has_error_estimate(self) -> bool:
        return bool(np.isfinite(self._rows("error_estimate")).all())

    def _sobol(self, which: int) -> Any:
        owners = self._expansion.sources if self._expansion else []
        if not self._expansion or len(set().union(*owners)) < sum(map(len, owners)):
            return None
        return self._layout.figure(self._expansion.sobol(self._rows("variance"), owners)[which])

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.tolerance)

    def _rows(self, name: str) -> Array:
        """A figure as a flat array."""
        return self._layout.rows(getattr(self, name))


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
