"""What the first matrix shows: free motions, symmetry, definiteness.

On a definite operator Cholesky serves, and its failure reveals a negative coefficient.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.traits import EquationTraits
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, largest
from mlsc_firedrake.errors import InputError, SampleError
from mlsc_firedrake.forms.goals import Goals
from mlsc_firedrake.meshes.nested import NestedMesh

from .discretisation import Discretisation
from .linear.free_motions import find_free_motions
from .linear.scaling import fields_of, is_symmetric
from .linear.schur import has_real_part

STATES = (1e-2, 1e4, 1e13, 1e-14)  # sizes of u at which a Jacobian is looked at, since its units are unknown
BALANCED = 1e-9  # the net load on a free motion that round-off explains
INDEPENDENT = 1e-5  # and with room for quadrature, for a goal's change under one
OVERFLOW = 1e140  # larger entries could not be squared
REFINED_DOFS = 50_000  # the balance is not checked on finer meshes than this
FINER_DOFS = 240_000  # nor definiteness


def first_discretisation(
    traits: EquationTraits, mesh: NestedMesh, degree: int, may_guess: bool = False
) -> Discretisation:
    """Discretise the first mesh. The result's scheme has its ``equation`` completed there.

    A caller that asks ``stays_definite`` when a solve fails ``may_guess``: on a large mesh that is the same trial.
    """
    equation, parameters = traits.equation, traits.builder.parameters
    traits.builder.set(parameters.typical())
    first = Discretisation(traits, mesh, degree)
    if has_real_part(first.space):
        return first
    first.follow()
    motions, may_be_definite, is_negative = _look(first)
    if is_negative or motions is not None:
        equation = replace(equation, sign=-1 if is_negative else 1, free_motions=motions)
        first = Discretisation(replace(traits, equation=equation), mesh, degree)
    is_guessed = may_guess and equation.linear and _is_fine_enough(first)
    if may_be_definite and (is_guessed or _is_definite_at_centre(first)):
        first.traits = replace(traits, equation=replace(equation, definite=True))
    first.is_definite = first.equation.definite
    if first.motions:
        for y in (parameters.typical(), *(point.y for point in parameters.tails(0))):
            _refuse_imbalance(first, y)
    return first


def _look(discretisation: Discretisation) -> tuple[Array | None, bool, bool]:
    """The free motions, whether the Jacobian may be definite, and whether it is symmetric and negative.

    At rest it is often more special. A zero on its diagonal spares a saddle point the trial of a factorisation.
    """
    space, free, comm = discretisation.space, discretisation.free, discretisation.comm
    fields, found, has_zeros = fields_of(space, free, by_component=True), [], True
    for size in (0.0,) if discretisation.equation.linear else STATES:
        if size:
            discretisation.forms.start()
            assign(
                discretisation.u,
                flat(discretisation.u) + size * (1 + 0.01 * np.random.default_rng(0).random(len(free))),
            )
        matrix = discretisation.matrix()
        if matrix.norm(PETSc.NormType.INFINITY) < OVERFLOW:
            signs = np.sign(matrix.getDiagonal().array_r)
            trace, zeros = comm.allreduce(np.array([signs @ free, np.sum((signs == 0) * free)]))
            has_zeros &= bool(zeros)
            found.append((find_free_motions(matrix, space, free), is_symmetric(matrix, fields), trace < 0))
            if found[-1][0] is None and not found[-1][1]:
                break
    motions = min((own for own, *_ in found), key=lambda own: 0 if own is None else len(own), default=None)
    stays_symmetric = bool(found) and all(own for _, own, _ in found)
    return motions, stays_symmetric and not has_zeros, stays_symmetric and found[0][2]


def stays_definite(discretisation: Discretisation) -> bool:
    """Is the operator definite at the centre on a finer mesh too, or on this one if it is large?

    If not, the first mesh misled, as it does when it cannot carry a Helmholtz problem's waves.
    """
    mesh = discretisation.mesh if _is_fine_enough(discretisation) else discretisation.mesh.refine_uniformly()
    return _is_definite_at_centre(Discretisation(discretisation.traits, mesh, discretisation.degree))


def _is_fine_enough(discretisation: Discretisation) -> bool:
    return bool(discretisation.space.dim() * 2**discretisation.mesh.dimension > FINER_DOFS)


def _at(discretisation: Discretisation, y: Array) -> Discretisation:
    discretisation.traits.builder.set(y)
    if discretisation.traits.dependence.rewrites:
        discretisation = Discretisation(discretisation.traits, discretisation.mesh, discretisation.degree)
    discretisation.follow()
    return discretisation


def _is_definite_at_centre(discretisation: Discretisation) -> bool:
    builder = discretisation.traits.builder
    y = builder.y.present.copy()
    try:
        discretisation = _at(discretisation, builder.parameters.centre.y)
        discretisation.forms.start()
        discretisation.is_definite = True
        discretisation.solver.update()
        if discretisation.solver.iterates:  # multigrid's set-up shows nothing, but a random load excites every mode
            discretisation.solver.solve(
                np.random.default_rng(0).standard_normal(len(discretisation.free)) * discretisation.solved_for
            )
    except SampleError:
        return False
    finally:
        builder.set(y)
    return True


def _refuse_imbalance(discretisation: Discretisation, y: Array) -> None:
    """What quadrature and interpolation leave unbalanced shrinks as the mesh is refined. The user's own does not."""
    seen: list[float] = []
    with suppress(SampleError):
        while True:
            discretisation = _at(discretisation, y)
            assert discretisation.motions is not None
            discretisation.boundary_values()
            load = flat(discretisation.operators.residual()) * discretisation.free
            seen.append(float(np.abs(discretisation.comm.allreduce(discretisation.motions.vectors @ load)).max()))
            if discretisation.motions.imbalance(load) < BALANCED or (
                len(seen) > 1 and abs(seen[-1] / seen[-2] - 1) > 0.2
            ):
                return
            if len(seen) > 2 or (len(seen) > 1 and discretisation.space.dim() > REFINED_DOFS):
                raise InputError(
                    "the equations fix u only up to a constant or a rigid motion, and the data do not balance, so the "
                    f"system is singular and has no solution at y = {np.round(y, 6).tolist()}; let the net source, "
                    "flux or force be zero, or add a boundary condition"
                )
            discretisation = Discretisation(
                discretisation.traits, discretisation.mesh.refine_uniformly(), discretisation.degree
            )


def refuse_free_goals(
    goals: Goals,
    discretisation: Discretisation,
    entries: Array,
    spread: Callable[[Array], Array] = lambda values: values,
) -> None:
    """Of a problem that has just been solved. The goal's ``entries`` are the values of its forms, ``spread`` out."""
    assert discretisation.motions is not None
    operators, y, u = discretisation.operators, discretisation.traits.builder.y.present, flat(discretisation.u)
    values, size = operators.values(), largest(discretisation.comm, np.abs(u)) or 1.0
    for motion in size * discretisation.motions.vectors:
        assign(discretisation.u, u + motion)
        slopes = (flat(operators.goal_derivative(row)) for row in np.eye(len(values)))
        reach = spread(discretisation.comm.allreduce(np.array([np.abs(slope) @ np.abs(motion) for slope in slopes])))
        change = spread(operators.values() - values)
        sensitivity = goals.slopes(entries, 1e-6 * reach, y) if goals.is_derived else np.eye(len(entries))
        if np.any(np.abs(sensitivity @ change) > INDEPENDENT * (np.abs(sensitivity) @ (reach + 1e-6 * abs(entries)))):
            raise InputError(
                "the equations fix u only up to a constant or a rigid motion, as they do the pressure of an enclosed "
                "flow, and the goal depends on it; take a difference, or add a boundary condition"
            )
    assign(discretisation.u, u)
