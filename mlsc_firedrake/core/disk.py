"""Writing files so that a crash loses nothing, on any system."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from mlsc_firedrake.errors import StoreError

from .log import log

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
WRITE_SIZE = 2**20  # bytes at a time, so that reserving much space takes little memory


@contextmanager
def writing_to(directory: Path) -> Iterator[None]:
    """Turn the system's errors into one that names the directory and the remedy."""
    try:
        yield
    except StoreError:
        raise
    except OSError as error:
        if error.errno in DISK_FULL:
            remedy = "free some space and run again: finished samples are kept"
        else:
            remedy = "choose a writable directory"
        place = error.filename if isinstance(error, (FileExistsError, NotADirectoryError)) else directory
        raise StoreError(f"cannot write to {place}: {error.strerror or error}; {remedy}") from error


def sync(file: IO[Any]) -> None:
    """Force what was written onto the disk. macOS and Windows have no ``fdatasync``."""
    file.flush()
    getattr(os, "fdatasync", os.fsync)(file.fileno())


def sync_directory(directory: Path) -> None:
    """Make a new file's name durable, where the file system allows it. Some network ones do not."""
    with suppress(OSError), ExitStack() as stack:
        descriptor = os.open(directory, os.O_RDONLY)
        stack.callback(os.close, descriptor)
        os.fsync(descriptor)


def reserve(path: Path, size: int) -> None:
    """Raise ``OSError`` unless so many bytes fit there. It is for libraries that crash on a full disk, as HDF5 does."""
    try:
        with path.open("wb") as file:
            for start in range(0, size, WRITE_SIZE):
                file.write(bytes(min(WRITE_SIZE, size - start)))
    finally:
        path.unlink(missing_ok=True)


@contextmanager
def staging(directory: Path) -> Iterator[Path]:
    """Yield a new directory inside this one, from which finished files can be moved into place."""
    with TemporaryDirectory(dir=directory, prefix=".mlsc-partial-") as name:
        yield Path(name)


def write_durably(path: Path, text: str) -> None:
    """Write a text file, and force it onto the disk."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        sync(file)


def replace_file(path: Path, text: str) -> None:
    """Write a file whole or not at all."""
    with writing_to(path.parent), staging(path.parent) as folder:
        draft = folder / path.name
        write_durably(draft, text)
        draft.replace(path)


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Keep other jobs out of a directory. The system releases the lock when its holder dies, so none is stale."""
    with ExitStack() as stack:
        with writing_to(directory):
            directory.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((directory / "lock").open("a"))
        try:
            import fcntl  # Windows has none

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)  # a process that was forked meanwhile keeps the file open
        except BlockingIOError:
            raise StoreError(f"another job is using {directory}; wait for it, or choose another directory") from None
        except (OSError, ImportError) as error:
            log.warning(f"{directory} cannot be locked ({error}); make sure that no other job uses it")
        yield
