"""Is the operator symmetric and definite? Then Cholesky serves, and its failure reveals a negative coefficient."""

from __future__ import annotations

from contextlib import suppress

from ..errors import SampleError
from .discretisation import Discretisation
from .linear import LinearSolver
from .meshes import NestedMesh
from .model import Model


def first_discretisation(model: Model) -> Discretisation:
    """Discretise the first mesh, and find out there whether the operator is symmetric and definite."""
    model.set(model.parameters.typical())
    first = Discretisation(model, model.first, model.degree)
    if model.uses_firedrake_solvers or not model.linear or model.definite:
        return first
    matrix = first.matrix()
    skew = matrix.copy().transpose()
    skew.axpy(-1, matrix)
    if not skew.norm() <= 1e-12 * matrix.norm():
        return first
    model.set(model.parameters.centre)
    if model.rebuilds_forms:
        first = Discretisation(model, model.first, model.degree)
    with suppress(SampleError):
        first.geometry.move()
        diagonal = first.matrix().getDiagonal()
        with first.boundary.free.dat.vec_ro as free:
            if diagonal.dot(free) < 0:
                model.sign = -1
                first = Discretisation(model, model.first, model.degree)
        model.definite = _is_definite(first)
    return first


def stays_definite(model: Model, mesh: NestedMesh) -> bool:
    """Is the operator definite at the centre on this mesh too, or on a finer one if this is the first?

    If not, the first mesh misled, as it does when it cannot carry a Helmholtz problem's waves.
    """
    if model.definite:
        y = model.y.dat.data_ro.copy()
        model.set(model.parameters.centre)
        finer = mesh.refine_uniformly() if mesh is model.first else mesh
        model.definite = _is_definite(Discretisation(model, finer, model.degree))
        model.set(y)
    return model.definite


def _is_definite(problem: Discretisation) -> bool:
    try:
        LinearSolver(problem.matrix, problem.space, True, None).update()
    except SampleError:
        return False
    return True
