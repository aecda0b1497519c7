"""What the first matrix shows: free motions, symmetry, definiteness.

On a definite operator Cholesky serves, and its failure reveals a negative coefficient.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.errors import InputError, SampleError
from mlsc_firedrake.numerics import Array
from mlsc_firedrake.spatial.meshes.nested import NestedMesh
from mlsc_firedrake.spatial.study.model import Model

from .discretisation import Discretisation
from .free_motions import find_free_motions
from .vectors import assign, flat

SYMMETRIC = 1e-12  # the skew part of a matrix that round-off explains
BALANCED = 1e-9  # the same for the net load on a free motion
INDEPENDENT = 1e-5  # and with room for quadrature, for a goal's change under one
REFINED_DOFS = 50_000  # the balance is not checked on finer meshes than this


def first_discretisation(model: Model, degree: int) -> Discretisation:
    """Discretise the first mesh, and complete the model's ``equation`` there."""
    equation, typical = model.equation, model.parameters.typical()
    model.writer.set(typical)
    first = Discretisation(model, model.first, degree)
    if first.options:
        return first
    first.follow()
    if not equation.linear:  # a generic state: at rest, a Jacobian is often more special than elsewhere
        first.forms.start()
        assign(first.u, flat(first.u) + 0.01 + 1e-4 * np.random.default_rng(0).random(len(first.free)))
    matrix = first.matrix()
    equation.free_motions = find_free_motions(matrix, first.space)
    is_symmetric = _is_symmetric(matrix)
    if is_symmetric and model.comm.allreduce(matrix.getDiagonal().array_r @ first.free) < 0:
        equation.sign = -1
    if equation.sign < 0 or equation.free_motions is not None:
        first = Discretisation(model, model.first, degree)
    if is_symmetric:
        equation.definite = _is_definite_at_centre(model, first)
    if first.motions:
        for y in (typical, *(point.y for point in model.parameters.tails(0))):
            _refuse_imbalance(model, first, y)
    model.writer.set(typical)
    return first


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    (x, there), back = matrix.createVecs(), matrix.createVecLeft()
    x.array_w = np.random.default_rng(matrix.comm.rank).standard_normal(x.local_size)
    matrix.mult(x, there)
    matrix.multTranspose(x, back)
    return bool((there - back).norm() <= SYMMETRIC * there.norm())


def stays_definite(model: Model, mesh: NestedMesh, degree: int) -> bool:
    """Is the operator definite at the centre on this mesh too, or on a finer one if this is the first, and small?

    If not, the first mesh misled, as it does when it cannot carry a Helmholtz problem's waves.
    """
    if model.equation.definite:
        finer = mesh.refine_uniformly() if mesh is model.first and not model.is_large else mesh
        model.equation.definite = _is_definite_at_centre(model, Discretisation(model, finer, degree))
    return model.equation.definite


def _at(model: Model, problem: Discretisation, y: Array) -> Discretisation:
    model.writer.set(y)
    problem = Discretisation(model, problem.mesh, problem.degree) if model.dependence.rewrites else problem
    problem.follow()
    return problem


def _is_definite_at_centre(model: Model, problem: Discretisation) -> bool:
    y = model.writer.y.present.copy()
    try:
        problem = _at(model, problem, model.parameters.centre.y)
        problem.forms.start()
        problem.is_definite = True
        problem.solver.update()
    except SampleError:
        return False
    finally:
        model.writer.set(y)
    return True


def _refuse_imbalance(model: Model, problem: Discretisation, y: Array) -> None:
    """What quadrature and interpolation leave unbalanced shrinks as the mesh is refined. The user's own does not."""
    seen: list[float] = []
    with suppress(SampleError):
        while True:
            problem = _at(model, problem, y)
            assert problem.motions is not None
            problem.boundary_values()
            load = flat(problem.operators.residual()) * problem.free
            seen.append(float(np.abs(model.comm.allreduce(problem.motions.vectors @ load)).max()))
            if problem.motions.imbalance(load) < BALANCED or (len(seen) > 1 and abs(seen[-1] / seen[-2] - 1) > 0.2):
                return
            if len(seen) > 2 or (len(seen) > 1 and problem.space.dim() > REFINED_DOFS):
                raise InputError(
                    "the equations fix u only up to a constant or a rigid motion, and the data do not balance, so the "
                    f"system is singular and has no solution at y = {np.round(y, 6).tolist()}; let the net source, "
                    "flux or force be zero, or add a boundary condition"
                )
            problem = Discretisation(model, problem.mesh.refine_uniformly(), problem.degree)


def refuse_free_goals(model: Model, problem: Discretisation) -> None:
    """Of a problem that has just been solved."""
    if not problem.motions or model.field:
        return
    operators, goals, y, u = problem.operators, model.goals, model.writer.y.present, flat(problem.u)
    values, size = operators.values(), max(model.comm.allgather(np.abs(u).max(initial=0))) or 1.0
    for motion in size * problem.motions.vectors:
        assign(problem.u, u + motion)
        slopes = (flat(operators.goal_derivative(row)) for row in np.eye(len(values)))
        reach = model.comm.allreduce(np.array([np.abs(slope) @ np.abs(motion) for slope in slopes]))
        change = operators.values() - values
        sensitivity = goals.slopes(values, 0 * values + 1e-6 * reach, y) if goals.is_derived else np.eye(len(values))
        if np.any(np.abs(sensitivity @ change) > INDEPENDENT * (np.abs(sensitivity) @ (reach + 1e-6 * np.abs(values)))):
            raise InputError(
                "the equations fix u only up to a constant or a rigid motion, as they do the pressure of an enclosed "
                "flow, and the goal depends on it; take a difference, or add a boundary condition"
            )
    assign(problem.u, u)
