"""What a discretisation needs to know of the problem. It holds for every mesh and every y."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.quadrature import Rules
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.sampling import DataSampler

from .data import Data
from .dependence import Dependence


@dataclass(frozen=True)
class Equation:
    """What the solvers need to know. The last four are found out from matrices on the first mesh."""

    is_linear: bool
    has_linear_goals: bool
    linear_solver: str
    sign: int = 1  # that makes a definite operator positive
    is_definite: bool = False
    free_motions: Array | None = None  # combinations of constants and rotations that the equations leave open
    locks: bool = False


@dataclass(frozen=True)
class Domains:
    """How a sample's domain is made: straight, or with cells of the solution's degree and so many more."""

    builder: FormBuilder
    is_curved: bool
    extra_degrees: int

    def geometry(self, mesh: NestedMesh, degree: int, y: Array) -> Geometry:
        return Geometry(self.builder, mesh, degree + self.extra_degrees if self.is_curved else 1, y)


@dataclass(frozen=True)
class EquationTraits:
    builder: FormBuilder
    domains: Domains
    equation: Equation
    rules: Rules
    dependence: Dependence
    data: Data
    sampler: DataSampler
    is_stabilised: bool
    has_rough_coefficient: bool = False  # the principal part may jump inside a cell
    compiled: dict[Any, Any] = field(default_factory=dict)  # kernels, by the signature of their form

    def with_equation(self, **changes: Any) -> EquationTraits:
        return replace(self, equation=replace(self.equation, **changes))

    def with_rules(self, *, reduced: bool) -> EquationTraits:
        return replace(self, rules=replace(self.rules, reduced=reduced))
