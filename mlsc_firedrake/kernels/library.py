"""Compiled kernels, kept in memory and in Firedrake's cache directory.

A library is one file that also describes its kernels, and it is renamed into place whole. So any number of ranks and
jobs may share the directory, with no message between them. A lock only spares them from compiling side by side.
"""

from __future__ import annotations

import ctypes
import fcntl
import hashlib
import json
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import petsctools

from mlsc_firedrake.backend import loop_trees
from mlsc_firedrake.backend.loop_trees import Argument, LoopTree, Signature
from mlsc_firedrake.core.disk import staging, sync
from mlsc_firedrake.errors import InputError

from . import printer, wrapper

NATIVE = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
FLAGS = (NATIVE, "-O2", "-ffast-math", "-std=gnu11", "-fPIC", "-w")
END = b"end of mlsc kernels"  # the last bytes of a library


class Kernel(NamedTuple):
    function: Callable[[int, Any], None]
    signature: Signature


_loaded: dict[str, list[Kernel]] = {}


def kernels_for(identity: object, trees: Callable[[], Iterable[LoopTree]]) -> list[Kernel]:
    """Return the kernels of some trees, which are asked for only if nothing with that identity has been compiled."""
    name = hashlib.sha256(repr((identity, _toolchain())).encode()).hexdigest()[:32]
    if name not in _loaded:
        path = Path(os.environ["PYOP2_CACHE_DIR"], "mlsc", f"{name}.so")
        if not _is_whole(path):
            _build(path, trees)
        _loaded[name] = _load(path)
    return _loaded[name]


def _is_whole(path: Path) -> bool:
    """Tell whether a library is there to its end. One that a copy has cut short would crash the loader."""
    return path.exists() and path.read_bytes().endswith(END)


def _compiler() -> list[str]:
    """Return the command for C. By default it is the one that Firedrake uses."""
    return shlex.split(os.environ.get("MLSC_CC") or petsctools.get_petscvariables()["CC"])


@cache
def _toolchain() -> str:
    """Digest all but the form that a library depends on. The compiler's macros name its version and this processor."""
    macros = _run_compiler(["-E", "-dM", "-x", "c", "-"], "")
    sources = [Path(str(module.__file__)).read_bytes() for module in (loop_trees, printer, wrapper)]
    versions = [version(name) for name in ("firedrake", "firedrake-fiat", "fenics-ufl")]
    return hashlib.sha256(repr((FLAGS, macros, sources, versions, wrapper.INDEX, printer.PRELUDE)).encode()).hexdigest()


def _run_compiler(arguments: list[str], source: str) -> str:
    command = [*_compiler(), *FLAGS, *arguments]
    if not shutil.which(command[0]):
        raise InputError(f"the C compiler {command[0]!r} was not found; name one in MLSC_CC, or unset that for PETSc's")
    done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{shlex.join(command)} failed:\n{done.stderr[:2000]}")
    return done.stdout


def _build(path: Path, trees: Callable[[], Iterable[LoopTree]]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    lock_path = path.with_suffix(".lock")
    with lock_path.open("a") as lock:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            if not _is_whole(path):
                _compile(path, list(trees()))
        finally:
            lock_path.unlink(missing_ok=True)


def _compile(path: Path, trees: list[LoopTree]) -> None:
    signatures = json.dumps([tree.signature for tree in trees])
    source = f"{wrapper.source_of(trees)}const char *signatures = {json.dumps(signatures)};\n"
    with staging(path.parent) as folder:
        draft = folder / path.name
        _run_compiler(["-shared", "-pipe", "-x", "c", "-", "-o", str(draft), "-lm"], source)
        with draft.open("ab") as file:
            file.write(END)
            sync(file)
        draft.replace(path)


def _load(path: Path) -> list[Kernel]:
    library = ctypes.PyDLL(str(path))  # its functions hold Python's lock, since their large arrays are static
    signatures = json.loads(ctypes.c_char_p.in_dll(library, "signatures").value or b"")
    kernels = []
    for n, (entities, subdomains, parts, output, arguments) in enumerate(signatures):
        function = library[f"kernel_{n}"]
        function.argtypes = [ctypes.c_int64, ctypes.c_void_p]
        function.restype = None
        signature = Signature(entities, subdomains, parts, Argument(*output), [Argument(*own) for own in arguments])
        kernels.append(Kernel(function, signature))
    return kernels
