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
OF_STAGE = ["dofs", "reliability", "is_on_path", "accuracy", "suspects", "is_iterated", "steps", "plateau"]


@dataclass(frozen=True)
class MeshCache:
    """For the problem with this ``fingerprint``. All ranks read, and one ``writes``."""

    folder: Path
    fingerprint: str
    writes: bool

    def find(self, stage: AdaptiveStep, target: Array) -> AdaptiveStep | None:
        """Where the step from this stage towards the target led."""
        if path := self._path(stage, target):
            with suppress(Exception), path.open("rb") as raw, np.load(raw) as file:  # damage raises many kinds
                return _stage(stage, {name: file[name] for name in file})
        return None

    def keep(self, stage: AdaptiveStep, target: Array, new: AdaptiveStep) -> None:
        """Only if the mesh is all that the step changed."""
        is_alike = new.maker is stage.maker and new.traits is stage.traits and new.degree == stage.degree
        is_alike = is_alike and (new.solution is None) == (stage.solution is None)
        if self.writes and is_alike and (path := self._path(stage, target)):
            partial = path.with_suffix(".partial.npz")
            with suppress(OSError):
                self.folder.mkdir(exist_ok=True)
                try:
                    np.savez_compressed(partial, **_arrays(new))
                    partial.replace(path)
                finally:
                    partial.unlink(missing_ok=True)

    def _path(self, stage: AdaptiveStep, target: Array) -> Path | None:
        """None for what plain arrays do not hold: a team's mesh, multigrid's hierarchy, or a field."""
        if not isinstance(mesh := stage.mesh, BisectedMesh) or mesh.hierarchy or stage.quantity.field:
            return None
        start = mesh.simplices.key, mesh.simplices.depth, stage.estimate.error, stage.reliability, target
        digest = hashlib.sha256(
            b"".join([f"{self.fingerprint} {stage.degree}".encode(), *map(np.ndarray.tobytes, start)])
        )
        return self.folder / f"{digest.hexdigest()}.npz"


def _arrays(stage: AdaptiveStep) -> dict[str, Any]:
    assert isinstance(stage.mesh, BisectedMesh)
    owners = (stage.mesh.simplices, OF_MESH), (stage.estimate, OF_ESTIMATE), (stage, OF_STAGE), (stage.mesh, ["roots"])
    arrays = {name: getattr(owner, name) for owner, names in owners for name in names}
    arrays |= {part.name: error for part, error in stage.estimate.parts.items()}
    return arrays | {f"solution {n}": values for n, (_, values) in enumerate(stage.solution or ())}


def _stage(before: AdaptiveStep, arrays: dict[str, Array]) -> AdaptiveStep:
    def take(names: list[str]) -> dict[str, Any]:
        return {name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in names}

    assert isinstance(before.mesh, BisectedMesh)
    parts = {Part[name]: error for name, error in arrays.items() if name in Part.__members__}
    return replace(
        before,
        mesh=before.mesh.descendant(Simplices(**take(OF_MESH)), arrays["roots"]),
        estimate=Estimate(parts=parts, **take(OF_ESTIMATE)),
        solution=before.solution and [(own[0], arrays[f"solution {n}"]) for n, own in enumerate(before.solution)],
        is_borrowed=False,
        **take(OF_STAGE),
    )
