"""``solve_field``: the whole solution, as Firedrake Functions on the common refinement of all samples' meshes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike

from mlsc_firedrake.core.disk import reserve
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Sample
from mlsc_firedrake.errors import InputError, NotAdaptable
from mlsc_firedrake.execution.pool import Pool
from mlsc_firedrake.execution.store import Store
from mlsc_firedrake.forest.fields import overlay, prolong
from mlsc_firedrake.forms.user_methods import ask_space
from mlsc_firedrake.meshes.nested import BisectedMesh
from mlsc_firedrake.meshes.transfer import Transfer
from mlsc_firedrake.multilevel.target import check_request, make_target
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result
from mlsc_firedrake.result.folder import FIELD_FILES, check_names_are_free, writing_outputs
from mlsc_firedrake.settings import Settings, adjusted
from mlsc_firedrake.sparse_grids.expansion import Expansion

from .adaptive import Goals, solve_adaptively
from .job import Directory, Job, run
from .pde import solve_problem

HEADERS, A_CELL, A_DOF = 500_000, 1000, 40  # bytes of a checkpoint, at most
INSTEAD = "solve takes a list of goals, such as values along a line"


def solve_field(
    problem: Problem,
    *,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    method: str | Settings = "auto",
    store: Directory = None,
    comm: Comm | None = None,
    max_seconds: float | None = None,
    max_dofs: int | None = None,
    max_points: int | None = None,
    degree: int | None = None,
    seed: int | None = None,
) -> Result:
    """The whole solution, to a tolerance in L2(Gamma; H1). The arguments are those of ``solve``.

    The result's ``mean`` and ``variance`` are Firedrake Functions on the nominal domain, as is
    ``surrogate(y)``. Under MPI, every rank has its own whole copy.
    """
    request = tolerance, relative_tolerance, "l2"
    check_request(*request)
    settings = adjusted(
        method, problem, max_seconds=max_seconds, max_dofs=max_dofs, max_points=max_points, degree=degree, seed=seed
    )
    if settings.spatial.road == "plain":
        raise InputError(f"solve_field has no plain road; {INSTEAD}")
    if store is not None:
        check_names_are_free(Path(store), FIELD_FILES)
    try:
        work = partial(solve_adaptively, notes=[], kind=CommonMesh)
        return solve_problem(problem, lambda layout: make_target(layout, *request), settings, store, comm, 1, work)
    except NotAdaptable as error:
        raise InputError(f"solve_field needs the adaptive road, but {error}; {INSTEAD}") from error


class CommonMesh(Goals):
    """The coarsest mesh that refines every sample's. Any rank can rebuild it from ``cells``, its keys and depths."""

    field = True
    cells: tuple[Array, ...] = ()

    def lead(self, job: Job, pool: Pool, store: Store | None) -> tuple[Result, tuple[Array, ...]]:
        return run(job, pool, store, self.prepare), self.cells

    def finish(self, shared: tuple[Result, tuple[Array, ...]]) -> Result:
        result, self.cells = super().finish(shared[0]), shared[1]
        return FieldResult.of(result, self) if result.levels else result

    def prepare(self, samples: list[Sample]) -> Callable[[list[Sample]], Array]:
        """Fix the mesh, and return the function that gives samples' degrees of freedom on it."""
        self.cells = overlay([sample.value for sample in samples])[:2]
        vectors = {
            id(sample): self.transfer.vector(prolong([sample.value], *self.cells)[0], sample.value.degree)
            for sample in samples
        }
        return lambda group: np.array([vectors[id(sample)] for sample in group])

    @cached_property
    def transfer(self) -> Transfer:
        (key, depth), mesh = self.cells, self.analysis.start.mesh
        assert isinstance(mesh, BisectedMesh)
        while mesh.cell_count() < len(key):
            mesh = mesh.refine((mesh.simplices.depth < depth[np.searchsorted(key, mesh.simplices.key)]).astype(int))
        traits, degree = self.analysis.traits, self.analysis.start.degree
        return Transfer(mesh, ask_space(traits.builder.problem, traits.shape(mesh, degree).nominal, degree))

    def function(self, vector: Array, name: str) -> Any:
        function, first = fd.Function(self.transfer.space, name=name), 0
        for dat in function.dat:
            dat.data_wo[...] = vector[first : first + dat.data_ro.size].reshape(dat.data_ro.shape)
            first += dat.data_ro.size
        return function


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FieldResult(Result):
    """``mean`` and ``variance`` are Functions; the variance is exact at the nodes. Errors are in L2(Gamma; H1)."""

    _summary: Result
    _common: CommonMesh
    _field: Expansion

    @classmethod
    def of(cls, result: Result, common: CommonMesh) -> FieldResult:
        expansion = result._interpolant
        mean = common.function(expansion.coefficients[0], "mean")
        variance = common.function(expansion.variance(), "variance")
        transfer = common.transfer
        summary = replace(
            result,
            mean=transfer.field(transfer.cells.gather(mean)).norm(),
            variance=float(np.max(expansion.variance())),
            provenance=result.provenance | {"field": True},
            _expansion=None,
        )
        figures = {field.name: getattr(summary, field.name) for field in fields(summary)}
        return cls(**figures | {"mean": mean, "variance": variance}, _summary=summary, _common=common, _field=expansion)

    def surrogate(self, y: ArrayLike) -> Any:
        """The interpolant at one point as a Function, or a list of them for an array of shape (N, count)."""
        points, single = self._field.points(y)
        functions = [self._common.function(vector, "u") for vector in self._field(points).T]
        return functions[0] if single else functions

    def save(self, directory: str | PathLike[str]) -> None:
        """Also write field.pvd for ParaView, and the Firedrake checkpoint field.h5."""
        folder = Path(directory)
        check_names_are_free(folder, FIELD_FILES)
        super().save(directory)
        parts = [
            fd.Function(part.function_space().collapse(), name=f"{whole.name()}_{i}").interpolate(part)
            if len(whole.subfunctions) > 1
            else whole
            for whole in (self.mean, self.variance)
            for i, part in enumerate(whole.subfunctions)
        ]
        space = self.mean.function_space()
        with writing_outputs(folder) as stage:
            reserve(stage / "field.h5", HEADERS + A_CELL * space.mesh().unique().num_cells() + A_DOF * space.dim())
            with fd.CheckpointFile(str(stage / "field.h5"), "w", comm=fd.COMM_SELF) as checkpoint:
                checkpoint.save_function(self.mean)
                checkpoint.save_function(self.variance)
            try:
                fd.VTKFile(str(stage / "field.pvd"), comm=fd.COMM_SELF).write(*parts)
            except ImportError:
                log.warning("field.pvd needs the package vtk; field.h5 was written")

    def _numbers(self) -> Result:
        return self._summary
