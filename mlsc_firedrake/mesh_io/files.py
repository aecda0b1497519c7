"""What all readers of mesh files share: their text, and the wording of their refusals.

Text is UTF-8. Other bytes do no harm in a comment or a title. In a name they show as escapes, so that no two
names become one.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mlsc_firedrake.errors import InputError

ESCAPE = "\\x"


def decoded(data: bytes) -> str:
    """Turn bytes into text."""
    return data.decode("utf-8-sig", errors="backslashreplace")


def padded_name(data: bytes) -> str:
    """Read a name from a field of fixed length, which is filled up with blanks or zero bytes."""
    name, _, _ = data.partition(b"\0")
    return decoded(name).strip()


def text_of(data: bytes) -> str:
    """Return the contents of a text file, with a line feed at the end of each line."""
    if b"\0" in data:
        raise InputError("it holds zero bytes, as UTF-16 text and binary files do; save it as text in UTF-8")
    return decoded(data).replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turn a reader's errors into refusals that name the file."""
    try:
        if path.stat().st_size == 0:
            raise InputError("the file is empty; export it again")
        yield
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, OSError, EOFError, ArithmeticError, MemoryError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is cut short or damaged ({reason}); export it again") from error
