"""The files that the user's code reads during a run, which stored samples depend on as much as on that code.

Python tells an audit hook of every file that is opened, and of every connection that is made.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import sys
import sysconfig
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

# The code in these folders is not the user's: the standard library, and this package.
LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]) + os.sep)
SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/lib/", "/usr/share/")
KERNEL_CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR")  # environment variables
NO_FILES: dict[str, str] = {}  # shared by all samples that are computed while no file is watched
CLOCK_TICK = 0.02  # seconds by which the time stamp of a file may lag behind the clock


class OpenedFiles:
    """The ``digests`` of the input files by their paths, and the ``ports`` of the servers that were called.

    A file that changed after the run began is the model's own scratch work, and no input.
    """

    def __init__(self, start: float) -> None:
        self.start = start
        self.digests: dict[str, str] = {}
        self.ports: set[int] = set()
        self.user_calls: list[None] = []  # one entry for each that is under way, in any thread
        self._seen: set[str] = set()

    def add(self, name: str) -> None:
        """Note a file that was read, if it is an input. Compiled Python code stands for its source."""
        path = os.path.abspath(name)
        if path in self._seen:
            return
        self._seen.add(path)
        if path.endswith(".pyc"):
            with suppress(ValueError):
                self.add(importlib.util.source_from_cache(path))
        elif _may_be_input(path) and os.path.getctime(path) <= self.start:
            self.digests[path] = file_digest(path)


_active: list[OpenedFiles] = []  # one for each run in progress, the innermost last


def watching_files() -> AbstractContextManager[None]:
    """Note the files that are read inside ``user_code`` blocks, for a run that begins now."""
    start = time.time()
    time.sleep(CLOCK_TICK)
    return watching_since(start)


def watching_start() -> float | None:
    """Return when the present run began, or None if it watches no files."""
    return _active[-1].start if _active else None


@contextmanager
def watching_since(start: float | None) -> Iterator[None]:
    """Do the same for a run that began then, perhaps in another process. Threads that serve one run share a watcher."""
    if start is None:
        yield
        return
    _install_hook()
    watcher = next((other for other in _active if other.start == start), None) or OpenedFiles(start)
    _active.append(watcher)
    try:
        yield
    finally:
        _active.remove(watcher)


@contextmanager
def user_code() -> Iterator[None]:
    """Mark a call of the user's code. The kernels and caches that the run reads between such calls do not count."""
    watchers = list(_active)
    for watcher in watchers:
        watcher.user_calls.append(None)
    try:
        yield
    finally:
        for watcher in watchers:
            watcher.user_calls.pop()


def files_read() -> dict[str, str]:
    """Return the digests of the files that this rank has read in the present run. The dict grows with the run."""
    return _active[-1].digests if _active else NO_FILES


def ports_called() -> set[int]:
    """Return the ports that the user's code has connected to in the present run."""
    return _active[-1].ports if _active else set()


def add_modules(names: set[str]) -> None:
    """Count the files of these modules and packages as read. An ``import`` opens nothing if it has been run before."""
    packages = {name.partition(".")[0] for name in names} - {"__main__"}
    if not (_active and packages):
        return
    for name, module in list(sys.modules.items()):
        package, _, _ = name.partition(".")
        if package in packages and getattr(module, "__file__", None):
            _active[-1].add(str(module.__file__))


def file_digest(path: str | Path) -> str:
    """Return the SHA-256 of a file's contents."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_library(path: str | None) -> bool:
    """Tell whether a module with this file is built in or installed, and so not the user's code."""
    return not path or "-packages" in path or path.startswith(LIBRARIES)


def _may_be_input(path: str) -> bool:
    """Tell whether this is a readable file, and no part of a cache, a library or the system."""
    kernel_caches = tuple(filter(None, map(os.environ.get, KERNEL_CACHES)))
    is_cache = f"{os.sep}.cache{os.sep}" in path or path.startswith(kernel_caches)
    if is_cache or is_library(path) or path.startswith(SYSTEM_FOLDERS):
        return False
    return os.path.isfile(path) and os.access(path, os.R_OK)


@cache
def _install_hook() -> None:
    """Install it once, since Python cannot remove an audit hook."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    """Note a file that the user's code opens to read, or a port that it connects to."""
    if event not in ("open", "socket.connect"):
        return
    for watcher in set(_active):
        if not watcher.user_calls:
            continue
        if event == "open":
            path, _, flags = arguments
            is_overwritten = flags & (os.O_WRONLY | os.O_TRUNC)
            if not isinstance(path, int) and not is_overwritten:
                watcher.add(os.fsdecode(path))
        else:
            _, address = arguments
            if isinstance(address, tuple):  # a host and a port, and not the path of a socket
                watcher.ports.update(address[1:2])
