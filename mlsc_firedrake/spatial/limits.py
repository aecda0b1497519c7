"""When a mesh is too fine: for the user's limit, for the memory, or for floating point."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.core.machine import memory_of_rank
from mlsc_firedrake.core.numerics import on_any_rank
from mlsc_firedrake.meshes.nested import BisectedMesh, NestedMesh

from .mesh_solver import AdaptiveStep

SHARE_OF_MEMORY = 0.5  # for the largest sample; the coarser levels and the meshes take theirs
BYTES_A_CELL = 2500  # of Firedrake's mesh and its maps
BYTES_A_DOF = {1: 600, 2: 1500, 3: 3000}  # of vectors and a matrix
FILL = {1: (0, 0), 2: (400, 1 / 8), 3: (600, 1 / 3)}  # a factor takes a * dofs^b bytes a dof
MIN_CELL_SIZE = 1e-13  # relative to its coordinates


class CannotRefine(Exception):
    """The adaptive loop cannot go on, for this reason."""


class MeshLimits:
    def __init__(self, comm: Comm, max_dofs: int | None) -> None:
        self.max_dofs = max_dofs
        self.memory = SHARE_OF_MEMORY * comm.allreduce(memory_of_rank())
        self.is_cramped = False  # this machine's memory has refused a mesh

    def check(self, step: AdaptiveStep, mesh: NestedMesh, degree: int) -> None:
        """Refuse the mesh and degree that are to follow this step, if they pass a limit."""
        cells = mesh.cell_count()
        dofs = step.dofs * cells / step.mesh.cell_count() * (degree / step.degree) ** mesh.dimension
        if self.max_dofs and dofs > self.max_dofs:
            raise CannotRefine(f"a sample needs more than {self.max_dofs} dofs; raise max_dofs or loosen the tolerance")
        if not self.max_dofs and _bytes_needed(step, dofs, cells) > self.memory:
            self.is_cramped = True
            raise CannotRefine(
                f"a sample needs about {dofs:,.0f} dofs, more than the memory holds; "
                "loosen the tolerance, use fewer ranks a node, or set max_dofs"
            )
        first, second = mesh.corners().transpose(1, 0, 2)[:2]
        is_too_small = np.any(np.abs(second - first).max(axis=1) < MIN_CELL_SIZE * np.abs(first).max(axis=1))
        if step.quantity.is_field and isinstance(mesh, BisectedMesh):  # a field names its cells by their bisections
            is_too_small |= mesh.simplices.depth.max() > mesh.simplices.bits
        if on_any_rank(mesh.comm, is_too_small):
            raise CannotRefine("cells shrank to round-off at a singularity; is the goal finite? Loosen the tolerance")


def _bytes_needed(step: AdaptiveStep, dofs: float, cells: int) -> float:
    equation = step.traits.equation
    dimension = step.mesh.dimension
    needed = BYTES_A_CELL * cells + BYTES_A_DOF[dimension] * dofs
    can_iterate = equation.is_linear and equation.is_definite and equation.linear_solver != "direct"
    if equation.locks or not (can_iterate or step.is_iterated):
        scale, power = FILL[dimension]
        needed += scale * dofs ** (1 + power)
    return needed
