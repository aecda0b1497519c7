"""Finding the problem that a command line names: a built-in one, or a class in the user's file."""

from __future__ import annotations

import ast
import importlib
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from mlsc_firedrake import problems
from mlsc_firedrake.errors import InputError, unknown_name
from mlsc_firedrake.problem import BASES, Problem

MAX_FILES_SUGGESTED = 20
UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


def builtin_problems() -> dict[str, str]:
    """Return the first line of each problem's docstring by its name. The files are only read, so this is quick."""
    descriptions = {}
    folder = Path(problems.__file__).parent
    for path in sorted(folder.glob("[!_]*.py")):
        name = path.stem.replace("_", "-")
        tree = ast.parse(path.read_bytes())
        docstring = ast.get_docstring(tree) or ""
        descriptions[name] = docstring.partition("\n")[0]
    return descriptions


def load_problem(name: str, arguments: dict[str, Any]) -> Problem:
    """Make the problem of this name: a built-in one, ``file.py:ClassName``, or ``file.py`` if that defines only one."""
    file = name
    class_name = ""
    if ":" in name and not name.endswith(".py"):
        file, _, class_name = name.rpartition(":")
    if class_name or file.endswith(".py") or Path(file).is_file():
        module = _import_file(Path(file).expanduser())
    elif file in builtin_problems():
        module = importlib.import_module("." + file.replace("-", "_"), problems.__name__)
    else:
        raise InputError(f"{unknown_name('problem', name, builtin_problems())}; or give file.py:ClassName")

    classes = {key: value for key, value in vars(module).items() if _is_problem_class(value)}
    if not classes or (class_name not in classes and hasattr(module, class_name)):
        raise InputError(f"{name} is no problem class; derive it from mlsc_firedrake.Problem")
    if not class_name:
        defined_here = [key for key, value in classes.items() if value.__module__ == module.__name__]
        if len(defined_here) != 1:
            raise InputError(f"say which class of {file} to run, as in {file}:{next(iter(classes))}")
        class_name = defined_here[0]
    if class_name not in classes:
        raise unknown_name("class", class_name, classes)
    try:
        return classes[class_name](**arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot make {class_name}: {error}; arguments are given with --set NAME=VALUE") from error


def _is_problem_class(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Problem) and value not in BASES


def _import_file(path: Path) -> ModuleType:
    """Run the user's file as a module. As for a script, its neighbours can be imported."""
    if not path.is_file():
        neighbours = [str(file) for file in path.parent.glob("*.py")]
        if neighbours:
            raise unknown_name("file", str(path), neighbours[:MAX_FILES_SUGGESTED])
        raise InputError(f"there is no file {path}; check the path")
    path = path.resolve()
    source = path.read_bytes()
    if source.startswith(UTF16_MARKS) or b"\0" in source:
        raise InputError(f"{path.name} is UTF-16 or not text, which Python cannot run; save it as UTF-8")
    sys.path.insert(0, str(path.parent))
    module = ModuleType("mlsc_user_problem")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        # Compile it each time, since cached bytecode misses an edit of the same length within a second.
        code = compile(source, path, "exec", dont_inherit=True)
        exec(code, vars(module))
    except InputError:
        raise
    except Exception as error:
        place = path.name
        for frame in traceback.extract_tb(error.__traceback__):
            if frame.filename == module.__file__:
                place = f"{path.name}, line {frame.lineno}"
        raise InputError(f"cannot load {place}: {type(error).__name__}: {error}") from error
    return module
