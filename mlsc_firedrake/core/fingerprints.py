"""Digests that tell one problem from another: of its code, and of every value that the code can use.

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
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .numerics import Array
from .opened_files import add_modules, file_digest, is_library

# An object of these packages counts by its name alone, unless it is a mesh or an expression.
OPAQUE_PACKAGES = ("firedrake", "pyop2", "ufl", "finat", "FIAT", "petsc4py", "mpi4py", "chaospy", "logging", "netgen")
PLAIN_TYPES = (type(None), bytes, int, float, complex, np.generic, range, slice)  # these count by their repr
MAX_PATH_LENGTH = 4096  # a longer string names no file
DIGITS = 12  # that count of each number in an array, because another processor may differ in the last bits
DIGEST_LENGTH = 24  # hexadecimal digits, which are enough to tell problems apart and fit in a file's name
SERVER_ADDRESS = re.compile(r"(?<=://)[^/\s]+:\d+")  # in a URL; the server may listen elsewhere next time
Place = tuple[str, ...]  # the names that lead to a value


class Fingerprint(NamedTuple):
    """The ``digest`` of a problem, and one for each of its ``parts``, by which a message can name what has changed."""

    digest: str
    parts: dict[str, str]

    @classmethod
    def of(cls, sections: Iterable[tuple[str, Iterable[Any]]]) -> Fingerprint:
        """Digest the items of all sections in their order. Each section names its part, in the user's words.

        The adaptive solver, the plain solver and ``collocate`` differ only in the sections that they list.
        """
        all_items = []
        section_digests = defaultdict(list)
        for part, section in sections:
            items = list(section)
            all_items += items
            section_digests[part].append(digest(items))
        parts = {part: digest(digests) for part, digests in section_digests.items()}
        return cls(digest(all_items), parts)


def digest(items: Iterable[Any]) -> str:
    """Return the start of the SHA-256 of a sequence of bytes, arrays and plain values."""
    sha256 = hashlib.sha256()
    for item in items:
        sha256.update(_as_bytes(item))
        sha256.update(b"\0")
    return sha256.hexdigest()[:DIGEST_LENGTH]


def _as_bytes(item: Any) -> bytes:
    """Return what counts of an item."""
    if isinstance(item, np.ndarray) and item.dtype.kind == "f":
        mantissa, exponent = np.frexp(item)
        item = np.ldexp(np.round(mantissa, DIGITS), exponent) + 0.0  # the sum turns -0.0 into 0.0
    if isinstance(item, np.ndarray):
        return repr(item.shape).encode() + item.tobytes()
    if isinstance(item, bytes):
        return item
    return repr(item).encode()


def code_fingerprint(problem: object, methods: Iterable[str]) -> Iterator[Any]:
    """Yield the items for a digest of these methods of a problem, and of all that they can use."""
    walker = Walker(problem)
    for name in methods:
        yield from walker.attribute(problem, name)


def by_place(thing: object, ports: Collection[int] = ()) -> dict[Place, str]:
    """Return a digest for each variable that a function or an object can use.

    Those that a call changes are counters or caches, and no input.
    """
    walker = Walker(None, ports)
    items_at = defaultdict(list)
    for item in walker.value(thing):
        items_at[walker.place].append(item)
    return {place: digest(items) for place, items in items_at.items()}


class Walker:
    """Yields the items that stand for a value and all that it refers to. ``place`` is that of the last item.

    Of the ``problem``, only the attributes that its methods name are visited. Where a server listens is no part of its
    model, so the address in a URL is left out, and so are the ``ports``.

    Stores are named by these items, so a change to them or to their order orphans users' samples.
    """

    def __init__(self, problem: object, ports: Collection[int] = ()) -> None:
        self.problem = problem
        self.place: Place = ()
        self.ports = set(map(str, ports))
        # By id, with the place of the first visit. The object is kept, so that no other can take its id.
        self.visited: dict[int, tuple[Place, Any]] = {id(problem): ((), problem)}
        self.visited_attributes: set[tuple[int, str]] = set()

    def attribute(self, parent: Any, name: str) -> Iterator[Any]:
        """Visit every definition of an attribute, since a method may call that of its base."""
        key = (id(parent), name)
        if key in self.visited_attributes or name in ("__dict__", "__class__"):
            return
        self.visited_attributes.add(key)
        classes = () if isinstance(parent, ModuleType) else type(parent).__mro__[:-1]
        for namespace in map(vars, (parent, *classes)):
            if name in namespace:
                yield from self._variable(name, namespace[name])

    def _variable(self, name: str, thing: Any) -> Iterator[Any]:
        """Visit a value under its name, which extends the place."""
        outer_place = self.place
        self.place = (*outer_place, name)
        yield name
        yield from self.value(thing)
        self.place = outer_place

    def value(self, thing: Any) -> Iterator[Any]:
        """Visit any value. An object that was met before counts by the place where that was."""
        if isinstance(thing, (int, str)) and str(thing).rpartition(":")[2] in self.ports:
            yield "a port"
        elif isinstance(thing, (str, Path)):
            text = str(thing)
            yield SERVER_ADDRESS.sub("", text)
            if len(text) < MAX_PATH_LENGTH and os.path.isfile(thing):  # another program may be the one to open it
                yield bytes.fromhex(file_digest(thing))
        elif isinstance(thing, PLAIN_TYPES):
            yield thing
        elif id(thing) in self.visited:
            first_place, _ = self.visited[id(thing)]
            yield "again", first_place
        else:
            self.visited[id(thing)] = (self.place, thing)
            yield type(thing).__name__
            yield from self._contents(thing)

    def _contents(self, thing: Any) -> Iterator[Any]:
        """Visit what an object holds."""
        ufl = sys.modules.get("ufl")  # collocate works without it
        if isinstance(thing, np.ndarray) and thing.dtype != object:
            yield np.array(thing)
        elif ufl and isinstance(thing, (ufl.core.expr.Expr, ufl.Mesh)):
            yield from self._symbolic(thing, ufl)
        elif isinstance(thing, dict) and all(isinstance(key, str) for key in thing):
            for key, part in list(thing.items()):
                yield from self._variable(key, part)
        elif isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, CodeType):
            add_modules({step.argval for step in dis.get_instructions(thing) if step.opname == "IMPORT_NAME"})
            yield thing.co_code
            yield thing.co_names
            yield from self.value(thing.co_consts)
        else:
            for part in _parts(thing):
                yield from self.value(part)

    def _symbolic(self, thing: Any, ufl: Any) -> Iterator[Any]:
        """Visit a mesh, a Function, a Constant or a formula."""
        if isinstance(thing, ufl.Mesh):
            yield from _nodal_values(getattr(thing, "coordinates", None))
        elif _holds_values(thing):
            yield from _nodal_values(thing)
            if hasattr(thing, "subfunctions") and isinstance(thing, ufl.Coefficient):
                yield str(thing.ufl_element())
                mesh = thing.subfunctions[0].function_space().mesh()
                yield from self._symbolic(mesh, ufl)
        else:
            traversal = ufl.corealg.traversal
            literals = (ufl.classes.ScalarValue, ufl.classes.MultiIndex)
            nodes = traversal.pre_traversal(thing)
            yield [str(node) if isinstance(node, literals) else type(node).__name__ for node in nodes]
            for terminal in filter(_holds_values, traversal.traverse_unique_terminals(thing)):
                yield from self.value(terminal)

    def _function(self, function: FunctionType) -> Iterator[Any]:
        """Visit a function's code, its variables, and the attributes that it names of the problem and user's modules.

        A library's function counts by its name, and by the function that it wraps.
        """
        code = function.__code__
        if is_library(code.co_filename):
            yield function.__qualname__
            yield from self.value(getattr(function, "__wrapped__", None))
            return
        yield from self.value((code, function.__defaults__, function.__kwdefaults__))
        names = sorted(names_in(code))
        parents = [] if self.problem is None else [self.problem]
        for name, thing in _outer_variables(function, names):
            is_problems_class = any(thing is base for base in type(self.problem).__mro__)
            if not is_problems_class:
                yield from self._variable(name, thing)
            if isinstance(thing, ModuleType) and _is_users_module(thing):
                parents.append(thing)
        for parent in parents:
            for name in names:
                yield from self.attribute(parent, name)


def names_in(code: CodeType) -> set[str]:
    """Return the names that this code uses, or could hand to ``getattr``."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= names_in(constant)
        elif isinstance(constant, str):
            names.add(constant)
    return names


def _outer_variables(function: FunctionType, names: list[str]) -> list[tuple[str, Any]]:
    """Return the variables of a function's closure, and its globals of these names."""
    variables = []
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is empty
            variables.append((name, cell.cell_contents))
    namespace = function.__globals__
    return variables + [(name, namespace[name]) for name in names if name in namespace]


def _is_users_module(module: ModuleType | None) -> bool:
    return not is_library(getattr(module, "__file__", None))


def _holds_values(expression: Any) -> bool:
    """Tell a Firedrake Function or Constant from a formula."""
    return hasattr(expression, "dat")


def _nodal_values(datum: Any) -> list[Array]:
    """Copy the arrays of a Firedrake Function or Constant, if it is one.

    This reads PyOP2's data outside the backend, which nothing that ``collocate`` needs may import.
    """
    return [np.array(dat.data_ro) for dat in getattr(datum, "dat", ())]


def _parts(thing: Any) -> list[Any]:
    """Return what an object holds that is no array, expression, function or dict of names."""
    kind = thing if isinstance(thing, type) else type(thing)
    package = kind.__module__.partition(".")[0]
    if isinstance(thing, ModuleType) or package in OPAQUE_PACKAGES:
        return [getattr(thing, "__name__", None)]
    if isinstance(thing, type):
        if not _is_users_module(sys.modules.get(kind.__module__)):
            return [kind.__name__]
        members = [member for name, member in vars(kind).items() if not name.startswith("__") or callable(member)]
        return [*members, *kind.__bases__]
    if isinstance(thing, Mapping):  # what is kept by mesh is a cache
        return [part for pair in thing.items() if not hasattr(pair[0], "ufl_coordinate_element") for part in pair]
    if isinstance(thing, (list, tuple, np.ndarray)):
        return list(thing)
    if isinstance(thing, (set, frozenset)):
        return sorted(thing, key=repr)
    if isinstance(thing, (MethodType, staticmethod, classmethod)):
        return [thing.__func__, getattr(thing, "__self__", None)]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    parts = [kind, getattr(thing, "__dict__", None)]
    for base in kind.__mro__:
        parts += [getattr(thing, name, None) for name in vars(base).get("__slots__", ())]
    return parts
