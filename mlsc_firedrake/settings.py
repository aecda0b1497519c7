"""Frozen settings, and the presets that are made of them. The fields' names enter stores and their fingerprints."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, field, replace
from typing import get_args

from .errors import InputError, unknown_name

__all__ = [
    "APriori",
    "Balanced",
    "FixedGrid",
    "Limits",
    "MonteCarlo",
    "QuasiMonteCarlo",
    "Settings",
    "Spatial",
    "preset",
]


class _Part:
    """A part of the settings, with checks of its fields. They store Python's numbers, since JSON takes no others."""

    def _check_choice(self, name: str, *choices: str) -> None:
        value = getattr(self, name)
        if value not in choices:
            raise unknown_name(name, value, choices)

    def _check_whole(self, name: str, *, least: int = 0, optional: bool = False) -> None:
        value = getattr(self, name)
        if optional and value is None:
            return
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
        object.__setattr__(self, name, int(value))

    def _check_positive(self, name: str, *, most: float = math.inf, optional: bool = False) -> None:
        value = getattr(self, name)
        if optional and value is None:
            return
        if not isinstance(value, numbers.Real) or not 0 < float(value) <= most:
            ceiling = f" and at most {most}" if most < math.inf else ""
            raise InputError(f"{name} must be positive{ceiling}, not {value!r}")
        object.__setattr__(self, name, float(value))

    def _check_share(self, name: str) -> None:
        value = getattr(self, name)
        if value is None:
            return
        if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
            raise InputError(f"{name} must be a share between 0 and 1, such as 0.02 for 2%, not {value!r}")
        object.__setattr__(self, name, float(value))


@dataclass(frozen=True, kw_only=True)
class Spatial(_Part):
    """How one sample is solved.

    Args:
        road: "adaptive" for the solver that estimates its error and refines locally. "plain" for Firedrake's solver on
            uniform refinements, which heeds only ``degree`` and ``first_refinements``. "auto" takes the adaptive
            solver if it can.
        degree: The polynomial degree on all levels. None lets the solver choose: the adaptive one starts from 5 in 1D,
            4 in 2D and 3 in 3D, and the plain one from 2.
        estimator: How the goal's error is estimated: "decay" from how the solution's parts fall off with their degree,
            "enriched" with a dual solution of a higher degree, or "hierarchical", as published for degree 1.
        marking: Which cells are refined: "predictive" aims at the tolerance in a few steps, "dorfler" takes the fewest
            that hold the share ``theta`` of the estimate, and "uniform" takes all.
        theta: Dörfler's share.
        refinement: "bisection" is this package's, and "firedrake" is ``refine_marked_elements``.
        linear_solver: "direct", or geometric "multigrid" for one Lagrange space. "auto" goes by size and structure.
        keep_meshes: Whether a sample starts from the mesh that its level shares, and not from the first mesh.
        first_refinements: How often the first mesh is refined uniformly before anything is solved.

    Example:
        >>> Settings(spatial=Spatial(degree=2, marking="dorfler")).spatial.theta
        0.6
    """

    road: str = "auto"
    degree: int | None = None
    estimator: str = "decay"
    marking: str = "predictive"
    theta: float = 0.6
    refinement: str = "bisection"
    linear_solver: str = "auto"
    keep_meshes: bool = True
    first_refinements: int = 0

    def __post_init__(self) -> None:
        self._check_choice("road", "auto", "adaptive", "plain")
        self._check_whole("degree", least=1, optional=True)
        self._check_choice("estimator", "decay", "enriched", "hierarchical")
        self._check_choice("marking", "predictive", "dorfler", "uniform")
        self._check_positive("theta", most=1)
        self._check_choice("refinement", "bisection", "firedrake")
        self._check_choice("linear_solver", "auto", "direct", "multigrid")
        self._check_whole("first_refinements")
        if self.road == "plain":
            return
        if self.estimator == "decay" and self.degree == 1:
            raise InputError("the decay estimator needs degree 2 or more; for degree 1 take estimator='enriched'")
        if self.estimator == "hierarchical" and self.degree != 1:
            raise InputError("the hierarchical estimator needs degree=1; otherwise take 'enriched' or 'decay'")


@dataclass(frozen=True, kw_only=True)
class Balanced(_Part):
    """Split the tolerance by measured error per unit of cost, on sparse grids, or by sampling where those stall.

    Args:
        K: The number of the finest level to start with, counted from 0. None takes it from a few pilot samples.
            Finer levels are added as they are needed.
        seed: That of the random points at which the answer is checked, and of any sampling.
        unchecked: The share of the input space that the check may leave unvisited. None stands for 0.02, or for
            more if samples are expensive.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> method = Settings(budget=Balanced(seed=1))
        >>> result = mlsc.collocate(lambda y: y[0] ** 2, stats.uniform(0, 3), tolerance=1e-2, method=method)
        >>> round(result.mean, 1)
        3.0
    """

    K: int | None = None
    seed: int = 0
    unchecked: float | None = None

    def __post_init__(self) -> None:
        self._check_whole("K", optional=True)
        self._check_whole("seed")
        self._check_share("unchecked")


@dataclass(frozen=True, kw_only=True)
class APriori(_Part):
    """Split the tolerance by the formula of Lang, Scheichl and Silvester (2019). What is None comes from a pilot run.

    Args:
        q: The ratio of each level's spatial tolerance to that of the level before.
        K: The number of the finest level, counted from 0.
        C_X: The ratio of the true spatial error to its tolerance.
        C_Y: The same for the stochastic error.
        s: The rate of the spatial solver, whose work grows like tolerance^-s.
        mu: The rate of the sparse grids, whose error falls like points^-mu.
        profit: How a term of the grid is valued: by its "integral", or "pointwise" by its largest surplus. Only the
            first gives the published numbers of points.
        previous_value: Whether a grid's value is the one before its last step, as published, or has all its points.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> method = Settings(budget=APriori(K=0, previous_value=False))
        >>> result = mlsc.collocate(lambda y: y[0] ** 2, stats.uniform(0, 3), tolerance=1e-2, method=method)
        >>> round(result.mean, 1)
        3.0
    """

    q: float = 0.2
    K: int | None = None
    C_X: float | None = None
    C_Y: float | None = None
    s: float | None = None
    mu: float | None = None
    profit: str = "integral"
    previous_value: bool = True

    def __post_init__(self) -> None:
        self._check_positive("q", most=0.9)
        self._check_whole("K", optional=True)
        for name in ("C_X", "C_Y", "s", "mu"):
            self._check_positive(name, optional=True)
        self._check_choice("profit", "pointwise", "integral")


@dataclass(frozen=True, kw_only=True)
class FixedGrid(_Part):
    """Take one spatial level, on a grid that is given in advance.

    Args:
        level: The grid's level. Level 0 is a single point.
        kind: "isotropic" for Smolyak's sparse grid, or "tensor" for the full one.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> method = Settings(budget=FixedGrid(level=3))
        >>> result = mlsc.collocate(lambda y: y[0] ** 2, stats.uniform(0, 3), tolerance=1e-2, method=method)
        >>> round(result.mean, 1)
        3.0
    """

    level: int
    kind: str = "isotropic"

    def __post_init__(self) -> None:
        self._check_whole("level")
        self._check_choice("kind", "isotropic", "tensor")


@dataclass(frozen=True, kw_only=True)
class _Sampling(_Part):
    """What both sampling methods take."""

    seed: int = 0
    unchecked: float | None = None
    deviations: float = 3.0
    K: int | None = None

    def __post_init__(self) -> None:
        self._check_whole("seed")
        self._check_share("unchecked")
        self._check_positive("deviations")
        self._check_whole("K", optional=True)


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(_Sampling):
    """Use multilevel Monte Carlo.

    Args:
        seed: That of the random points.
        unchecked: The share of the input space that the check may leave unvisited. None stands for 0.02, or for
            more if samples are expensive.
        deviations: The sampling error is counted as so many standard errors.
        K: The number of the finest level to start with, counted from 0. None takes it from a few pilot samples.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> method = Settings(budget=MonteCarlo(seed=1))
        >>> result = mlsc.collocate(lambda y: y[0] ** 2, stats.uniform(0, 3), tolerance=0.3, method=method)
        >>> round(result.mean, 0)
        3.0
    """


@dataclass(frozen=True, kw_only=True)
class QuasiMonteCarlo(_Sampling):
    """Use multilevel quasi-Monte Carlo, on scrambled Sobol points.

    Args:
        seed: That of the random points.
        unchecked: The share of the input space that the check may leave unvisited. None stands for 0.02, or for
            more if samples are expensive.
        deviations: The error has the confidence that so many standard deviations give a normal distribution.
        K: The number of the finest level to start with, counted from 0. None takes it from a few pilot samples.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> method = Settings(budget=QuasiMonteCarlo(seed=1))
        >>> result = mlsc.collocate(lambda y: y[0] ** 2, stats.uniform(0, 3), tolerance=1e-2, method=method)
        >>> round(result.mean, 1)
        3.0
    """


Budget = Balanced | APriori | FixedGrid | MonteCarlo | QuasiMonteCarlo


@dataclass(frozen=True, kw_only=True)
class Limits(_Part):
    """When to give up. On reaching a limit, a run returns its best value with ``converged`` false.

    Args:
        max_dofs: The degrees of freedom of one sample. None allows as many as half of the memory holds.
        max_points: The points on all levels together.
        max_seconds: The time of the whole run.

    Example:
        >>> import mlsc_firedrake as mlsc
        >>> from scipy import stats
        >>> method = Settings(limits=Limits(max_points=5))
        >>> mlsc.collocate(lambda y: abs(y[0]), stats.norm(), tolerance=1e-6, method=method).converged
        False
    """

    max_dofs: int | None = None
    max_points: int = 200_000
    max_seconds: float = 86_400.0

    def __post_init__(self) -> None:
        self._check_whole("max_dofs", least=1, optional=True)
        self._check_whole("max_points", least=1)
        self._check_positive("max_seconds")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A method, which every entry point takes as ``method``. The defaults are the method "auto".

    Args:
        spatial: How one sample is solved.
        budget: How points are chosen, and how the tolerance is split among the levels.
        limits: When to give up.

    Example:
        >>> method = Settings(budget=QuasiMonteCarlo(), limits=Limits(max_seconds=600))
        >>> method.spatial == Spatial()
        True
    """

    spatial: Spatial = field(default_factory=Spatial)
    budget: Budget = field(default_factory=Balanced)
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        kinds = {"spatial": (Spatial,), "budget": get_args(Budget), "limits": (Limits,)}
        for name, allowed in kinds.items():
            if not isinstance(getattr(self, name), allowed):
                choices = " or ".join(f"{kind.__name__}(...)" for kind in allowed)
                raise InputError(f"{name} must be {choices}")


PRESETS = {
    "auto": Settings(),
    "plain": Settings(spatial=Spatial(road="plain")),
    "paper": Settings(
        spatial=Spatial(degree=1, estimator="hierarchical", marking="dorfler", keep_meshes=False),
        budget=APriori(K=2),
        limits=Limits(max_dofs=8_000_000),
    ),
    "mlmc": Settings(budget=MonteCarlo(), limits=Limits(max_points=1_000_000)),
    "mlqmc": Settings(budget=QuasiMonteCarlo(), limits=Limits(max_points=1_000_000)),
}


def preset(method: str | Settings, problem: object = None) -> Settings:
    """Return the settings that a name stands for.

    Args:
        method: "auto", "plain", "paper", "mlmc", "mlqmc", or a key of the problem's ``presets``. Settings are returned
            as they are.
        problem: The problem, whose ``presets`` come before the built-in ones.

    Example:
        >>> from dataclasses import replace
        >>> single_level = replace(preset("paper"), budget=APriori(K=0))
        >>> single_level.spatial.degree
        1
    """
    if isinstance(method, Settings):
        return method
    presets = {**PRESETS, **getattr(problem, "presets", {})}
    if not isinstance(method, str) or method not in presets:
        raise unknown_name("method", method, presets)
    return presets[method]


def adjusted(method: str | Settings, problem: object = None, **keywords: float | None) -> Settings:
    """Return a preset with an entry point's keywords applied, each to the part that has it. None changes nothing."""
    settings = preset(method, problem)
    for name, value in keywords.items():
        if value is not None:
            settings = _with_field(settings, name, value)
    return settings


def _with_field(settings: Settings, name: str, value: float) -> Settings:
    """Return the settings with one field changed, in whichever part has it. Those of the check may be in none."""
    for part_name, part in vars(settings).items():
        if hasattr(part, name):
            changed_part = replace(part, **{name: value})
            return replace(settings, **{part_name: changed_part})
    raise InputError(f"this method draws no random points; leave out {name}=")
