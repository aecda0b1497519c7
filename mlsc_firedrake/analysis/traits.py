"""What a discretisation needs to know of the problem. It holds for every mesh and every y."""

from __future__ import annotations

from dataclasses import dataclass, field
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
    """What the solvers need to know. The last four are found out on the first mesh."""

    linear: bool
    goals_linear: bool
    linear_solver: str
    sign: int = 1  # that makes a definite operator positive
    definite: bool = False
    free_motions: Array | None = None  # combinations of constants and rotations that the equations leave open
    locks: bool = False


@dataclass(frozen=True)
class Shape:
    """How a sample's domain is made. Classical estimators have no part for its error, so they get ``extra`` degrees."""

    builder: FormBuilder
    curved: bool
    extra: int

    def __call__(self, mesh: NestedMesh, degree: int) -> Geometry:
        """At the present y."""
        return Geometry(self.builder, mesh, degree + self.extra if self.curved else 1)


@dataclass(frozen=True)
class EquationTraits:
    builder: FormBuilder
    shape: Shape
    equation: Equation
    rules: Rules
    dependence: Dependence
    data: Data
    sampler: DataSampler
    is_stabilised: bool
    compiled: dict[Any, Any] = field(default_factory=dict)  # kernels, by the signature of their form
