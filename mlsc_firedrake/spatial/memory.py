"""How much memory a sample takes, and how much there is."""

from __future__ import annotations

from mlsc_firedrake.core.machine import memory_of_rank as memory_of_rank

BYTES_A_CELL = 2500  # of Firedrake's mesh and its maps
BYTES_A_DOF = {1: 600, 2: 1500, 3: 3000}  # of vectors and a matrix
FILL = {1: (0, 0), 2: (400, 1 / 8), 3: (600, 1 / 3)}  # a factor takes a * dofs^b bytes a dof


def bytes_needed(dofs: float, dofs_a_cell: float, dimension: int, is_iterative: bool) -> float:
    scale, power = (0, 0) if is_iterative else FILL[dimension]
    return dofs * (BYTES_A_CELL / dofs_a_cell + BYTES_A_DOF[dimension] + scale * dofs**power)
