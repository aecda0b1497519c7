"""The steps towards the shared meshes, on disk, so that a resumed job need not take them again.

It is a cache: a step that is missing or damaged is taken anew, with the same outcome.
"""

from __future__ import annotations

import hashlib
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.forest.simplices import Simplices
from mlsc_firedrake.meshes.nested import BisectedMesh

from .mesh_solver import AdaptiveStep

OF_MESH = [field.name for field in fields(Simplices)]
OF_ESTIMATE = [field.name for field in fields(Estimate) if field.name != "parts"]
OF_SOLVER = ["rtol", "strictness", "is_iterated"]
OF_STEP = ["dofs", "reliability", "is_on_path", "singular_vertices", "time_steps", "plateau", *OF_SOLVER]


@dataclass(frozen=True)
class MeshCache:
    """The cache of the problem with this ``fingerprint``. All ranks read, and one ``writes``."""

    folder: Path
    fingerprint: str
    writes: bool

    def find(self, step: AdaptiveStep, target: Array) -> AdaptiveStep | None:
        """Return the step that followed this one on the way to the target."""
        path = self._path(step, target)
        if path:
            with suppress(Exception), path.open("rb") as raw, np.load(raw) as file:  # damage raises many kinds
                return _restored(step, dict(file))
        return None

    def keep(self, step: AdaptiveStep, target: Array, new: AdaptiveStep) -> None:
        """Keep the new step, if the mesh is all that it has changed."""
        if new.plan is not step.plan or new.traits is not step.traits or new.degree != step.degree:
            return
        path = self._path(step, target)
        if not (path and self.writes) or (new.solution is None) != (step.solution is None):
            return
        unfinished = path.with_suffix(".partial.npz")
        with suppress(OSError):
            self.folder.mkdir(exist_ok=True)
            try:
                np.savez_compressed(unfinished, **_arrays(new))
                unfinished.replace(path)
            finally:
                unfinished.unlink(missing_ok=True)

    def _path(self, step: AdaptiveStep, target: Array) -> Path | None:
        """Return None for what plain arrays do not hold: a distributed mesh, multigrid's hierarchy, or a field."""
        mesh = step.mesh
        if not isinstance(mesh, BisectedMesh) or mesh.hierarchy or step.quantity.is_field:
            return None
        digest = hashlib.sha256(f"{self.fingerprint} {step.degree}".encode())
        for array in (mesh.simplices.key, mesh.simplices.depth, step.estimate.error, step.reliability, target):
            digest.update(array.tobytes())
        return self.folder / f"{digest.hexdigest()}.npz"


def _arrays(step: AdaptiveStep) -> dict[str, Any]:
    assert isinstance(step.mesh, BisectedMesh)
    arrays = {"roots": step.mesh.roots}
    for holder, names in ((step.mesh.simplices, OF_MESH), (step.estimate, OF_ESTIMATE), (step, OF_STEP)):
        arrays |= {name: getattr(holder, name) for name in names}
    arrays |= {part.name: error for part, error in step.estimate.parts.items()}
    arrays |= {f"solution {n}": values for n, (_, values) in enumerate(step.solution or ())}
    return arrays


def _restored(before: AdaptiveStep, arrays: dict[str, Array]) -> AdaptiveStep:
    def take(names: list[str]) -> dict[str, Any]:
        return {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in names}

    assert isinstance(before.mesh, BisectedMesh)
    mesh = before.mesh.descendant(Simplices(**take(OF_MESH)), arrays["roots"])
    parts = {Part[name]: error for name, error in arrays.items() if name in Part.__members__}
    estimate = Estimate(parts=parts, **take(OF_ESTIMATE))
    solution = before.solution and [
        (element, arrays[f"solution {n}"]) for n, (element, _) in enumerate(before.solution)
    ]
    step = replace(before, mesh=mesh, estimate=estimate, solution=solution, **take(OF_STEP))
    return replace(step, is_borrowed=False, is_cleared=False)
