"""The directory of a result. No file in it is ever replaced unless this package wrote it."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from mlsc_firedrake.core.disk import replace_file, staging, writing_to
from mlsc_firedrake.core.log import log
from mlsc_firedrake.errors import StoreError

MANIFEST = ".mlsc-written"  # has a line for each output as it was written: its digest and its name
RESULT_FILES = ("samples.csv", "result.json")
FIELD_FILES = ("field.h5", "field", "field.pvd")
REPORT = "report.html"
OUTPUTS = (REPORT, *FIELD_FILES, *RESULT_FILES)


def check_names_are_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse a directory of the user's that has a file with one of these names, which may be the run's input."""
    taken = _present(folder, names)
    if taken and not _is_store(folder):
        raise StoreError(
            f"{folder} holds {' and '.join(taken)}, which mlsc did not write and would have to replace; "
            "choose another directory, such as a new one inside it"
        )


@contextmanager
def writing_outputs(folder: Path) -> Iterator[Path]:
    """Yield an empty directory to write outputs in, and then move them into the folder, each whole."""
    with writing_to(folder), staging(folder) as scratch:
        yield scratch
        names = _present(scratch, OUTPUTS)
        check_names_are_free(folder, names)
        untouched = _untouched_outputs(folder)
        changed = [name for name in _present(folder, names) if name not in untouched]
        if changed:
            archive = _move_to_previous(folder, changed)
            log.warning(f"{' and '.join(changed)} in {folder} may hold your own changes, so went to {archive}")
        # The old lines stay for now, so that a crash between two moves leaves no output unlisted.
        lines = list(untouched.values())
        lines += [_manifest_line(scratch / name) for name in names]
        replace_file(folder / MANIFEST, "\n".join(lines))
        for name in names:
            target = folder / name
            if target.is_dir():  # a directory cannot be replaced in one step
                target.rename(scratch / f"old {name}")
            (scratch / name).replace(target)


def archive_outputs(folder: Path) -> None:
    """Move the present result to previous/N. Without a manifest, any output's name may belong to that result."""
    names = _untouched_outputs(folder) if (folder / MANIFEST).exists() else OUTPUTS
    _move_to_previous(folder, {*names, *RESULT_FILES})


def discard_report(folder: Path) -> None:
    """Take away the report of a result that is about to be replaced, since it would show the old figures."""
    if REPORT in _untouched_outputs(folder):
        (folder / REPORT).unlink()


def _present(folder: Path, names: Iterable[str]) -> list[str]:
    """Return those of the names that are in the folder, even as a broken link."""
    return [name for name in names if os.path.lexists(folder / name)]


def _is_store(folder: Path) -> bool:
    """Tell whether a result was ever saved here. A result.json begins with its format."""
    if (folder / MANIFEST).exists():
        return True
    path = folder / "result.json"
    if not path.is_file():
        return False
    with path.open("rb") as file:
        beginning = file.read(40)
    return bool(re.match(rb'\{"format": \d+(, "mean": |\})', beginning))


def _untouched_outputs(folder: Path) -> dict[str, str]:
    """Return the manifest's line for each output that is still as it was written."""
    manifest = folder / MANIFEST
    if not manifest.exists():
        return {}
    written = manifest.read_text().splitlines()
    lines = {name: _manifest_line(folder / name) for name in OUTPUTS if (folder / name).exists()}
    return {name: line for name, line in lines.items() if line in written}


def _manifest_line(output: Path) -> str:
    """Return the digest and the name of a file, or of a directory with all its files."""
    digest = hashlib.sha256()
    for path in [output, *sorted(output.rglob("*"))]:
        if path.is_file():
            digest.update(path.read_bytes())
    return f"{digest.hexdigest()} {output.name}"


def _move_to_previous(folder: Path, names: Iterable[str]) -> Path:
    """Move these outputs to the first free directory previous/N, and return it."""
    for number in count(1):
        archive = folder / "previous" / str(number)
        if not archive.exists():
            break
    archive.mkdir(parents=True)
    for name in _present(folder, names):
        (folder / name).rename(archive / name)
    return archive
