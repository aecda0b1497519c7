"""What an estimator needs to know: the quantity of interest, and how its error is measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mlsc_firedrake.backend.elements import detail_matrix, elements, wider_details
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError, NotAdaptable
from mlsc_firedrake.forms.goals import Goals
from mlsc_firedrake.forms.user_methods import ask_space
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.problem import Problem


@dataclass(frozen=True)
class Quantity:
    """With ``field``, it is the whole solution and the goal is not asked for."""

    goals: Goals
    field: bool
    estimator: str
    details: Callable[[int], list[list[Array]]]  # by degree
    shaping_markers: list[int] | None  # of the facets whose shape matters; None if every node's place does

    @property
    def corrects_solver(self) -> bool:
        """A goal can be corrected for the solver's error only by a dual of its own."""
        return self.estimator == "decay" and not self.field and len(self.goals.duals) == self.goals.written.size


def detail_matrices(problem: Problem, first: NestedMesh, degree: int) -> list[list[Array]]:
    """For each part of the space, the matrices that leave the top degree, the top two, and the top three.

    In 1D they go in steps of two, since there any solution may be exactly even or odd on a cell.
    """
    step = 2 if first.dimension == 1 and degree > 2 else 1
    own = elements(ask_space(problem, first.mesh, degree))
    try:
        lower = elements(ask_space(problem, first.mesh, degree - step))
    except InputError as error:
        raise NotAdaptable(f"the estimator needs the space of a lower degree too ({error})") from error
    if any(a == b and a.family() != "Real" for a, b in zip(own, lower, strict=True)):
        raise NotAdaptable(
            "function_space() does not use its degree argument in every part, which the estimator varies"
        )
    return [
        [detail_matrix(element, low), *wider_details(element, [2 * step] if step > 1 else [2, 3])]
        for element, low in zip(own, lower, strict=True)
    ]
