"""What the cases share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import chaospy as cp
from firedrake import DirichletBC, SpatialCoordinate, UnitSquareMesh, dx
from scipy.integrate import quad

import mlsc_firedrake as mlsc


@dataclass(frozen=True)
class Case:
    name: str
    about: str
    problem: Callable[[], mlsc.Problem]
    mean: Any  # a dict for named goals
    tolerances: tuple[float, ...]
    relative: bool = False


class Square(mlsc.Problem):
    """Defaults: the unit square, u = 0 on the boundary, the integral of u as the goal."""

    distribution = cp.Uniform(0, 1)

    def mesh(self, comm: Any) -> Any:
        return UnitSquareMesh(2, 2, comm=comm)

    def boundary_conditions(self, V: Any, y: Any) -> Any:
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u: Any, y: Any) -> Any:
        return u * dx


def position(thing: Any) -> Any:
    """The spatial coordinate of a function or a function space."""
    space = thing.ufl_function_space() if hasattr(thing, "ufl_function_space") else thing
    return SpatialCoordinate(space.mesh())


def integral(f: Callable[[float], float], lower: float, upper: float) -> float:
    return float(quad(f, lower, upper, epsabs=1e-14, epsrel=1e-13, limit=400)[0])


def decades(first: int, step: int = 1) -> tuple[float, ...]:
    """Four tolerances, from 10^-first down."""
    return tuple(10.0 ** -(first + step * n) for n in range(4))
