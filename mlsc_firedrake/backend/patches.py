"""Functions of Firedrake that are replaced for the length of a ``with`` block."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc

from .parloops import IS_SUPPORTED
from .types import Comm, Mesh

if IS_SUPPORTED:
    from pyop2 import compilation

_meshes = sys.modules["firedrake.mesh"]
_compilers: dict[str, Any] = {}


@contextmanager
def reading_gmsh(reader: Callable[[str, Comm], PETSc.DMPlex | None]) -> Iterator[None]:
    """``Mesh("file.msh")`` asks this reader first."""
    with _replacing(_meshes, "_from_gmsh", lambda own: lambda name, comm: reader(name, comm) or own(name, comm)):
        yield


@contextmanager
def rewriting_boundary_values(rewrite: Callable[[Any], Any]) -> Iterator[None]:
    """A ``DirichletBC`` interpolates its value as it is made. So what Firedrake cannot compile must go before that."""

    def wrap(make: Callable[..., None]) -> Callable[..., None]:
        return lambda bc, V, g, *rest, **keywords: make(bc, V, rewrite(g), *rest, **keywords)

    with _replacing(fd.DirichletBC, "__init__", wrap):
        yield


@contextmanager
def shaping_meshes(shape: Callable[[Mesh], Mesh]) -> Iterator[None]:
    """Let ``Mesh(...)`` return what this makes of the straight mesh of a DMPlex."""
    with _replacing(_meshes, "make_mesh_from_mesh_topology", lambda make: lambda *a, **k: shape(make(*a, **k))):
        yield


@contextmanager
def _replacing(module: Any, name: str, wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Nothing happens if another release has no such function."""
    with ExitStack() as stack:
        if own := getattr(module, name, None):
            setattr(module, name, wrap(own))
            stack.callback(setattr, module, name, own)
        yield


@contextmanager
def remembering_compiler() -> Iterator[None]:
    """PyOP2 runs the compiler twice to learn its name, even for a kernel from its cache. Once is enough on one rank."""

    def sniff(own: Callable[..., Any], exe: str, comm: Comm = fd.COMM_WORLD) -> Any:
        if comm.size == 1 and exe not in _compilers:
            _compilers[exe] = own(exe, comm)
        return _compilers[exe] if comm.size == 1 else own(exe, comm)

    with _replacing(compilation if IS_SUPPORTED else None, "sniff_compiler", lambda own: partial(sniff, own)):
        yield
