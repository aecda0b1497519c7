"""The files that an input deck includes."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.files import text_of


class Line(NamedTuple):
    """Holds a line of text, and where it stands."""

    text: str
    number: int
    file: Path

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.file.name}"


def lines_of(path: Path) -> list[Line]:
    """Return the lines that are not blank."""
    try:
        lines = text_of(path.read_bytes()).split("\n")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return [Line(text, number, path) for number, text in enumerate(lines, 1) if text.strip()]


def include(name: str, chain: list[Path]) -> list[Path]:
    """Extend a chain of files that include each other. Look in the job's folder, and then beside the last file."""
    relative = name.replace("\\", "/")
    for folder in (chain[0].parent, chain[-1].parent):
        path = folder / relative
        if not path.is_file():
            continue
        if any(path.samefile(outer) for outer in chain):
            raise InputError(f"{name} includes itself")
        return [*chain, path]
    raise InputError(f"it includes {name}, which is missing; put that file into {chain[0].parent}")
