"""The result of ``solve_field``: Firedrake Functions on the common refinement of all samples' meshes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from .execution.store import writing_to
from .result import Result
from .sample import Array, Sample
from .spatial.field import overlay, prolong
from .spatial.forms import ask_space
from .spatial.meshes import BisectedMesh
from .spatial.model import Model
from .spatial.transfer import Transfer
from .stochastic.surrogate import Expansion


class CommonMesh:
    """The coarsest mesh that refines every sample's. Any rank can rebuild it from ``cells``, its keys and depths."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.cells: Any = None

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
        (key, depth), mesh = self.cells, self.model.first
        assert isinstance(mesh, BisectedMesh)
        while mesh.cell_count() < len(key):
            mesh = mesh.refine((mesh.simplices.depth < depth[np.searchsorted(key, mesh.simplices.key)]).astype(int))
        return Transfer(
            mesh, ask_space(self.model.problem, mesh.nominal(self.model.geometry_degree), self.model.degree)
        )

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
        super().save(directory)
        folder = Path(directory)
        parts = [
            fd.Function(part.function_space().collapse(), name=f"{whole.name()}_{i}").interpolate(part)
            if len(whole.subfunctions) > 1
            else whole
            for whole in (self.mean, self.variance)
            for i, part in enumerate(whole.subfunctions)
        ]
        with writing_to(folder):
            fd.VTKFile(str(folder / "field.pvd"), comm=fd.COMM_SELF).write(*parts)
            with fd.CheckpointFile(str(folder / "field.h5.partial"), "w", comm=fd.COMM_SELF) as checkpoint:
                checkpoint.save_function(self.mean)
                checkpoint.save_function(self.variance)
            (folder / "field.h5.partial").replace(folder / "field.h5")

    def _numbers(self) -> Result:
        return self._summary
