"""The code of a problem's methods, and every value that it can reach: attributes, globals, closures and files."""

from __future__ import annotations

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.problem import Problem

from .expressions import terminals

LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[2]) + os.sep)
OPAQUE = ("firedrake", "pyop2", "ufl", "finat", "FIAT", "petsc4py", "mpi4py", "chaospy", "logging", "netgen")
LONGEST_PATH = 4096


def reach(problem: Problem, methods: list[str]) -> Iterator[Any]:
    """Bytes, arrays and plain values. Comments, line numbers and the file's name are not among them."""
    walker = Walker(problem)
    for name in methods:
        yield from walker.attribute(problem, name)


def _is_library(path: str | None) -> bool:
    return not path or "-packages" in path or path.startswith(LIBRARIES)


class Walker:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.seen: dict[int, tuple[int, Any]] = {id(problem): (0, problem)}
        self.names: set[tuple[int, str]] = set()

    def attribute(self, owner: Any, name: str) -> Iterator[Any]:
        """Every definition of the name, since a method may call that of its base."""
        if (id(owner), name) not in self.names:
            self.names.add((id(owner), name))
            for holder in (owner, *(() if isinstance(owner, ModuleType) else type(owner).__mro__[:-1])):
                if name in vars(holder) and name not in ("__dict__", "__class__"):
                    yield name
                    yield from self.value(vars(holder)[name])

    def value(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, (str, Path)):
            yield str(thing)
            if len(str(thing)) < LONGEST_PATH and os.path.isfile(thing):
                with open(thing, "rb") as file:
                    yield hashlib.file_digest(file, "sha256").digest()
        elif thing is None or isinstance(thing, (bytes, int, float, complex, np.generic, range, slice)):
            yield thing
        elif id(thing) in self.seen:
            yield "again", self.seen[id(thing)][0]
        else:
            self.seen[id(thing)] = len(self.seen), thing
            yield type(thing).__name__
            yield from self._object(thing)

    def _object(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, np.ndarray) and thing.dtype != object:
            yield np.array(thing)
        elif isinstance(thing, (fd.Function, fd.Constant)):
            yield from (np.array(dat.data_ro) for dat in thing.dat)
            if isinstance(thing, fd.Function):
                mesh = thing.subfunctions[0].function_space().mesh()
                yield from (str(thing.ufl_element()), np.array(mesh.coordinates.dat.data_ro))
        elif isinstance(thing, fd.MeshGeometry):
            yield np.array(thing.coordinates.dat.data_ro)
        elif isinstance(thing, ufl.core.expr.Expr):
            nodes = ufl.corealg.traversal.pre_traversal(thing)
            yield [
                str(n) if isinstance(n, (ufl.classes.ScalarValue, ufl.classes.MultiIndex)) else type(n).__name__
                for n in nodes
            ]
            for terminal in terminals([thing]):
                yield from self.value(terminal) if isinstance(terminal, (fd.Function, fd.Constant)) else ()
        elif isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, CodeType):
            yield from (thing.co_code, thing.co_names)
            yield from self.value(thing.co_consts)
        else:
            for part in _parts(thing):
                yield from self.value(part)

    def _function(self, function: FunctionType) -> Iterator[Any]:
        if _is_library(function.__code__.co_filename):
            yield function.__qualname__
            yield from self.value(getattr(function, "__wrapped__", None))
            return
        cells = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
        yield from self.value((function.__code__, function.__defaults__, function.__kwdefaults__))
        names = sorted(_names(function.__code__))
        reached = [*cells, *(function.__globals__[name] for name in names if name in function.__globals__)]
        for thing in reached:
            yield from () if isinstance(thing, type) and isinstance(self.problem, thing) else self.value(thing)
        modules = [m for m in reached if isinstance(m, ModuleType) and not _is_library(getattr(m, "__file__", None))]
        for owner in (self.problem, *modules):
            for name in names:
                yield from self.attribute(owner, name)


def _is_filled(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def _names(code: CodeType) -> set[str]:
    """Those that it uses, or could hand to ``getattr``."""
    inner = (
        _names(part) if isinstance(part, CodeType) else {part}
        for part in code.co_consts
        if isinstance(part, (CodeType, str))
    )
    return set(code.co_names).union(*inner)


def _parts(thing: Any) -> list[Any]:
    """What any other object holds."""
    kind = thing if isinstance(thing, type) else type(thing)
    if isinstance(thing, ModuleType) or kind.__module__.partition(".")[0] in OPAQUE:
        return [getattr(thing, "__name__", None)]
    if isinstance(thing, type):
        if _is_library(getattr(sys.modules.get(kind.__module__), "__file__", None)):
            return [kind.__name__]
        return [*(part for name, part in vars(kind).items() if name[:2] != "__" or callable(part)), *kind.__bases__]
    if isinstance(thing, Mapping):  # what is kept by mesh is a cache
        return [part for pair in thing.items() if not isinstance(pair[0], fd.MeshGeometry) for part in pair]
    if isinstance(thing, (list, tuple, np.ndarray)):
        return list(thing)
    if isinstance(thing, (set, frozenset)):
        return sorted(thing, key=repr)
    if isinstance(thing, (MethodType, staticmethod, classmethod)):
        return [thing.__func__, getattr(thing, "__self__", None)]
    if isinstance(thing, (property, partial)):
        return [thing.fget] if isinstance(thing, property) else [thing.func, thing.args, thing.keywords]
    slots = [getattr(thing, name, None) for base in kind.__mro__ for name in vars(base).get("__slots__", ())]
    return [kind, getattr(thing, "__dict__", None), *slots]
