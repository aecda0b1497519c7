"""What the plain solver's levels cannot show of the data: a feature that all miss, or a jump that all round alike."""

from __future__ import annotations

import numpy as np
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array, over_ranks, ratio
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.quadrature import JUMP_CHECK_DEGREES, check_points, polynomial_degree
from mlsc_firedrake.formulas.expressions import holds, integrands, nodes, nodes_of_type
from mlsc_firedrake.formulas.hidden import Formula, Pieces, is_formula
from mlsc_firedrake.formulas.pointwise import Pointwise
from mlsc_firedrake.formulas.stiffness import generic_stiffness
from mlsc_firedrake.meshes.data_scan import Region, Use, at_y, narrow_data, uses_of
from mlsc_firedrake.meshes.sampling import corners_of, reference_corners

BATCH_POINTS = 200_000  # bounds the memory


class LevelData:
    """The formulas in the forms of one level that could be narrow."""

    def __init__(self, builder: FormBuilder, forms: Forms, degree: int) -> None:
        self.builder = builder
        self.forms = forms
        self.mesh = forms.u.function_space()[0].mesh()
        uses = uses_of(forms, degree, lambda integrand: polynomial_degree(expand_derivatives(integrand)))
        self.data = narrow_data(builder, forms, uses)
        self.jumps = _outermost_jumps(self.data)
        self.coefficients = self._jumping_coefficients(uses) if self.jumps else []

    def _jumping_coefficients(self, uses: dict[Use, list[Expr]]) -> list[tuple[Use, Expr]]:
        """List the coefficients of the principal part that jump, with the rule of the first integral over cells."""
        use = next((use for use in uses if not (use.on_boundary or use.at_nodes)), None)
        integrals = generic_stiffness(self.forms.residual, self.forms.u).integrals()
        trial = Pointwise(np.full((3, 1), 0.37), self._given())
        jumping = (k for k in integrands(integrals) if _has_condition(k) and is_formula(k, trial))
        return [(use, k) for k in jumping if use]

    def _given(self) -> dict[Expr, Array]:
        """Stand in for the solution, on which a coefficient's contrast seldom depends."""
        u = self.forms.u
        return {u: np.ones(u.ufl_shape), c.Grad(u): np.zeros(c.Grad(u).ufl_shape)}

    def region(self) -> Region:
        """Return the cells as they lie at present."""
        return Region(corners_of(self.mesh), reference_corners(self.mesh), self.mesh.comm)

    def blind_cells(self, y: Array) -> Array:
        """Return the mask of the cells that miss a feature at y."""
        check_degree = JUMP_CHECK_DEGREES[self.mesh.topological_dimension]
        data = at_y(self.data, self.builder.y, y)
        return self.region().blind_cells(data, check_degree, for_maximum=bool(self.forms.peak_masses()))

    def varies(self) -> bool:
        return holds((formula for _, formula in self.jumps + self.coefficients), self.builder.y)

    def relative_error(self) -> float:
        """Return the largest share of a formula's integral that the forms' points get wrong at its jumps, at this y.

        Across a layer it is the integral of 1 / k that counts, while the cell acts with the mean of k.
        """
        if not self.jumps:
            return 0.0
        region = self.region()
        errors = [_relative_error(region, use, Formula(formula)) for use, formula in self.jumps]
        for use, k in self.coefficients:
            errors.append(_relative_error(region, use, Formula(k, self._given()), power=-1))
        return max(errors)


def _has_condition(formula: Expr) -> bool:
    return any(isinstance(node, c.Condition) for node in nodes([formula]))


def _outermost_jumps(data: list[tuple[Use, Expr]]) -> list[tuple[Use, Expr]]:
    jumps = [(use, formula) for use, formula in data if _has_condition(formula)]
    inner = {(use, node) for use, formula in jumps for node in nodes(formula.ufl_operands)}
    return [jump for jump in jumps if jump not in inner]


@np.errstate(all="ignore")
def _relative_error(region: Region, use: Use, formula: Formula, power: int = 1) -> float:
    """Hold the mean by the forms' points, to this power, against the mean of that power by the check rule."""
    pieces = region.pieces(use)
    if not pieces.dimension:
        return 0.0
    xi, weights = use.rule(pieces.dimension)
    means = np.nan_to_num((formula.values(pieces.points(xi)) @ weights) ** power, posinf=0, neginf=0)
    cut = np.flatnonzero(_is_cut(formula, pieces))
    finer, finer_weights = check_points(pieces.dimension, JUMP_CHECK_DEGREES[pieces.dimension])
    checked = means.copy()
    for batch in np.array_split(cut, 1 + len(cut) * len(finer) // BATCH_POINTS):
        values = np.nan_to_num(formula.values(pieces[batch].points(finer)) ** power, posinf=0, neginf=0)
        checked[batch] = values @ finer_weights / finer_weights.sum()
    errors = pieces.volumes * (checked - means)
    comm = region.comm
    by_chance = np.sqrt(over_ranks(comm, errors @ errors))  # errors of either sign cancel no further
    error = max(abs(over_ranks(comm, errors.sum())), by_chance)
    return float(ratio(error, over_ranks(comm, pieces.volumes @ np.abs(checked))))


def _is_cut(formula: Formula, pieces: Pieces) -> Array:
    """Tell for each piece whether one of the formula's conditions may change inside it."""
    is_cut = np.zeros(len(pieces.cells), dtype=bool)
    boxes = pieces.boxes()
    for condition in set(nodes_of_type([formula.expression], c.Condition)):
        is_cut |= Formula(condition, formula.given).range(*boxes).width > 0
    return is_cut
