"""Digests that tell one problem from another: of its code, and of every value that the code can reach.

That is attributes, globals, closures and files. Comments, line numbers and the name of the code's file do not count.
"""

from __future__ import annotations

import dis
import hashlib
import os
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .opened_files import add_modules, file_digest, is_library

OPAQUE = ("firedrake", "pyop2", "ufl", "finat", "FIAT", "petsc4py", "mpi4py", "chaospy", "logging", "netgen")
LONGEST_PATH = 4096
DIGITS = 12  # that count of each number, because another processor may differ in the last bits
ADDRESS = re.compile(r"(?<=://)[^/\s]+:\d+")  # of a server, which may listen elsewhere next time
Place = tuple[str, ...]  # the names that lead to a value


class Fingerprint(NamedTuple):
    """The ``digest`` of a problem, and one for each of its ``parts``, by which a message can name what has changed."""

    digest: str
    parts: dict[str, str]

    @classmethod
    def of(cls, sections: Iterable[tuple[str, Iterable[Any]]]) -> Fingerprint:
        """Digest the items of all sections in their order. Each section names its part, in the user's words."""
        items: list[Any] = []
        by_part = defaultdict(list)
        for part, section in sections:
            by_part[part].append(list(section))
            items += by_part[part][-1]
        return cls(digest(items), {part: digest(map(digest, lists)) for part, lists in by_part.items()})


def digest(items: Iterable[Any]) -> str:
    """Of bytes, arrays and plain values."""
    found = hashlib.sha256()
    for item in items:
        if isinstance(item, np.ndarray) and item.dtype.kind == "f":
            mantissa, exponent = np.frexp(item)
            item = np.ldexp(np.round(mantissa, DIGITS), exponent) + 0.0
        if isinstance(item, np.ndarray):
            item = repr(item.shape).encode() + item.tobytes()
        found.update(item if isinstance(item, bytes) else repr(item).encode())
        found.update(b"\0")
    return found.hexdigest()[:24]


def code_fingerprint(owner: object, methods: Iterable[str]) -> Iterator[Any]:
    """The items for a digest of these methods."""
    walker = Walker(owner)
    for name in methods:
        yield from walker.attribute(owner, name)


def by_place(thing: object, ports: Collection[int] = ()) -> dict[Place, str]:
    """A digest for each variable that it reaches. Those that a call changes are counters or caches, and no input."""
    walker = Walker(None, ports)
    items = defaultdict(list)
    for item in walker.value(thing):
        items[walker.place].append(item)
    return {place: digest(own) for place, own in items.items()}


class Walker:
    """Of an ``owner``, only the attributes that its methods name are visited. ``place`` is that of the last item.

    Where a server listens is no part of its model, so the address in a URL is left out, and so are the ``ports``.
    """

    def __init__(self, owner: object, ports: Collection[int] = ()) -> None:
        self.owner = owner
        self.place = Place()
        self.ports = {str(port) for port in ports}
        self.seen: dict[int, tuple[Place, Any]] = {id(owner): ((), owner)}
        self.names: set[tuple[int, str]] = set()

    def attribute(self, owner: Any, name: str) -> Iterator[Any]:
        """Every definition of the name, since a method may call that of its base."""
        if (id(owner), name) not in self.names:
            self.names.add((id(owner), name))
            for holder in (owner, *(() if isinstance(owner, ModuleType) else type(owner).__mro__[:-1])):
                if name in vars(holder) and name not in ("__dict__", "__class__"):
                    yield from self.named(name, vars(holder)[name])

    def named(self, name: str, thing: Any) -> Iterator[Any]:
        before, self.place = self.place, (*self.place, name)
        yield name
        yield from self.value(thing)
        self.place = before

    def value(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, (int, str)) and str(thing).rpartition(":")[2] in self.ports:
            yield "a port"
        elif isinstance(thing, (str, Path)):
            yield ADDRESS.sub("", str(thing))
            if len(str(thing)) < LONGEST_PATH and os.path.isfile(thing):  # another program may be the one to open it
                yield bytes.fromhex(file_digest(thing))
        elif thing is None or isinstance(thing, (bytes, int, float, complex, np.generic, range, slice)):
            yield thing
        elif id(thing) in self.seen:
            yield "again", self.seen[id(thing)][0]
        else:
            self.seen[id(thing)] = self.place, thing
            yield type(thing).__name__
            yield from self._object(thing)

    def _object(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, np.ndarray) and thing.dtype != object:
            yield np.array(thing)
        elif (ufl := sys.modules.get("ufl")) and isinstance(thing, (ufl.core.expr.Expr, ufl.Mesh)):
            yield from self._symbolic(thing, ufl)
        elif isinstance(thing, dict) and all(isinstance(key, str) for key in thing):
            for key, part in list(thing.items()):
                yield from self.named(key, part)
        elif isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, CodeType):
            add_modules({step.argval for step in dis.get_instructions(thing) if step.opname == "IMPORT_NAME"})
            yield from (thing.co_code, thing.co_names)
            yield from self.value(thing.co_consts)
        else:
            for part in _parts(thing):
                yield from self.value(part)

    def _symbolic(self, thing: Any, ufl: Any) -> Iterator[Any]:
        """A mesh, a Function, a Constant or a formula."""
        if isinstance(thing, ufl.Mesh):
            yield from [np.array(thing.coordinates.dat.data_ro)] if hasattr(thing, "coordinates") else ()
        elif hasattr(thing, "dat"):
            yield from (np.array(dat.data_ro) for dat in thing.dat)
            if hasattr(thing, "subfunctions") and isinstance(thing, ufl.Coefficient):
                yield str(thing.ufl_element())
                yield from self._symbolic(thing.subfunctions[0].function_space().mesh(), ufl)
        else:
            nodes = ufl.corealg.traversal.pre_traversal(thing)
            literal = ufl.classes.ScalarValue, ufl.classes.MultiIndex
            yield [str(node) if isinstance(node, literal) else type(node).__name__ for node in nodes]
            for terminal in ufl.corealg.traversal.traverse_unique_terminals(thing):
                yield from self.value(terminal) if hasattr(terminal, "dat") else ()

    def _function(self, function: FunctionType) -> Iterator[Any]:
        if is_library(function.__code__.co_filename):
            yield function.__qualname__
            yield from self.value(getattr(function, "__wrapped__", None))
            return
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        yield from self.value((function.__code__, function.__defaults__, function.__kwdefaults__))
        names = sorted(names_in(function.__code__))
        reached = [(name, cell.cell_contents) for name, cell in cells if _is_filled(cell)]
        reached += [(name, function.__globals__[name]) for name in names if name in function.__globals__]
        owners = [] if self.owner is None else [self.owner]
        for name, thing in reached:
            yield from () if any(thing is base for base in type(self.owner).__mro__) else self.named(name, thing)
            owners += [thing] * (isinstance(thing, ModuleType) and not is_library(getattr(thing, "__file__", None)))
        for owner in owners:
            for name in names:
                yield from self.attribute(owner, name)


def _is_filled(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True


def names_in(code: CodeType) -> set[str]:
    """Those that it uses, or could hand to ``getattr``."""
    inner = (
        names_in(part) if isinstance(part, CodeType) else {part}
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
        if is_library(getattr(sys.modules.get(kind.__module__), "__file__", None)):
            return [kind.__name__]
        return [*(part for name, part in vars(kind).items() if name[:2] != "__" or callable(part)), *kind.__bases__]
    if isinstance(thing, Mapping):  # what is kept by mesh is a cache
        return [part for pair in thing.items() if not hasattr(pair[0], "ufl_coordinate_element") for part in pair]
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
