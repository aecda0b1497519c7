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

from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis
from mlsc_firedrake.backend.vectors import assign
from mlsc_firedrake.core.disk import reserve
from mlsc_firedrake.core.goal_space import FIELDS
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Sample
from mlsc_firedrake.errors import InputError, NotAdaptable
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
from mlsc_firedrake.spatial.sampler import AdaptiveSampler

from .job import Directory
from .problem_runs import job_for, solve_adaptively
from .process import process_settings
from .running import with_store

# The most bytes that a checkpoint takes.
HEADER_BYTES = 500_000
BYTES_A_CELL = 1000
BYTES_A_DOF = 40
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
    unchecked: float | None = None,
) -> Result:
    """Compute the statistics of the whole solution, to a tolerance in L2(Γ; H1).

    The result's ``mean`` and ``variance`` are Firedrake Functions on the nominal domain, as is ``surrogate(y)``.
    Under MPI, every rank has its own whole copy.

    Args:
        problem: A stationary problem, which needs no goal. The other arguments are those of ``solve``.
        tolerance: The root mean square, over the distribution, of the error in the H1 norm.
        relative_tolerance: The same, relative to that norm of the solution.

    Example:
        >>> from mlsc_firedrake.problems.radiating_fin import RadiatingFin
        >>> result = solve_field(RadiatingFin(), relative_tolerance=0.05)
        >>> print(f"{fd.assemble(result.mean * fd.dx):.1f}")
        0.6
    """
    request = tolerance, relative_tolerance, "l2"
    check_request(*request)
    settings = adjusted(
        method,
        problem,
        max_seconds=max_seconds,
        max_dofs=max_dofs,
        max_points=max_points,
        degree=degree,
        seed=seed,
        unchecked=unchecked,
    )
    if settings.spatial.road == "plain":
        raise InputError(f"solve_field has no plain solver; {INSTEAD}")
    if store is not None:
        check_names_are_free(Path(store), FIELD_FILES)
    job = job_for(problem, lambda layout: make_target(layout, *request), settings, store, comm, 1)

    def finish(sampler: AdaptiveSampler, run: Callable[..., Result]) -> Result:
        common = CommonMesh(sampler.analysis)
        result = run(rows=common.prepare)
        common.cells = job.pool.lead(lambda: common.cells)
        return FieldResult.of(result, common) if result.levels else result

    try:
        with process_settings(job.pool.group.comm):
            return with_store(job, partial(solve_adaptively, job, problem, [], FIELDS, finish))
    except NotAdaptable as error:
        raise InputError(f"solve_field needs the adaptive solver, but {error}; {INSTEAD}") from error


class CommonMesh:
    """The coarsest mesh that refines every sample's. Any rank can rebuild it from ``cells``, its keys and depths."""

    def __init__(self, analysis: ProblemAnalysis) -> None:
        self.analysis = analysis
        self.cells: tuple[Array, ...] = ()

    def prepare(self, samples: list[Sample]) -> Callable[[list[Sample]], Array]:
        """Fix the mesh, and return the function that gives samples' degrees of freedom on it."""
        self.cells = overlay([sample.value for sample in samples])[:2]
        vectors = {}
        for sample in samples:
            (values,) = prolong([sample.value], *self.cells)
            vectors[id(sample)] = self.transfer.vector(values, sample.value.degree)
        return lambda group: np.array([vectors[id(sample)] for sample in group])

    @cached_property
    def transfer(self) -> Transfer:
        keys, depths = self.cells
        traits = self.analysis.traits
        degree = self.analysis.start.degree
        mesh = self.analysis.start.mesh
        assert isinstance(mesh, BisectedMesh)
        while mesh.cell_count() < len(keys):
            wanted = depths[np.searchsorted(keys, mesh.simplices.key)]
            mesh = mesh.refine((mesh.simplices.depth < wanted).astype(int))
        geometry = traits.domains.geometry(mesh, degree, traits.builder.parameters.typical())
        return Transfer(mesh, ask_space(traits.builder.problem, geometry.nominal, degree))

    def function(self, vector: Array, name: str) -> Any:
        function = fd.Function(self.transfer.space, name=name)
        assign(function, vector)
        return function


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FieldResult(Result):
    """``mean`` and ``variance`` are Functions; the variance is exact at the nodes. Errors are in L2(Γ; H1)."""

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

    @property
    def std(self) -> Any:
        """The standard deviation, which is exact at the nodes."""
        return self._common.function(np.sqrt(self._field.variance()), "std")

    def surrogate(self, y: ArrayLike) -> Any:
        """Return the interpolant at one point as a Function, or a list of them for an array of shape (N, count)."""
        points, single = self._field.points(y)
        functions = [self._common.function(vector, "u") for vector in self._field(points).T]
        return functions[0] if single else functions

    def save(self, directory: str | PathLike[str]) -> None:
        """Also write field.pvd for ParaView, and the Firedrake checkpoint field.h5."""
        folder = Path(directory)
        check_names_are_free(folder, FIELD_FILES)
        super().save(directory)
        space = self.mean.function_space()
        size = HEADER_BYTES + BYTES_A_CELL * space.mesh().unique().num_cells() + BYTES_A_DOF * space.dim()
        with writing_outputs(folder) as staging:
            reserve(staging / "field.h5", size)
            with fd.CheckpointFile(str(staging / "field.h5"), "w", comm=fd.COMM_SELF) as checkpoint:
                checkpoint.save_function(self.mean)
                checkpoint.save_function(self.variance)
            try:
                fd.VTKFile(str(staging / "field.pvd"), comm=fd.COMM_SELF).write(
                    *_parts(self.mean), *_parts(self.variance)
                )
            except ImportError:
                log.warning("field.pvd needs the package vtk; field.h5 was written")

    def _numbers(self) -> Result:
        return self._summary


def _parts(function: fd.Function) -> list[fd.Function]:
    """Split a mixed Function, which ParaView cannot take whole."""
    if len(function.subfunctions) == 1:
        return [function]
    return [
        fd.Function(part.function_space().collapse(), name=f"{function.name()}_{i}").interpolate(part)
        for i, part in enumerate(function.subfunctions)
    ]
