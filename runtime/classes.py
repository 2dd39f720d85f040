"""Import a class that the user has named on a command line. Nothing that is stored ever leads here."""

import importlib
import importlib.util
import os
import sys
import traceback
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import digest


def load_class(place: str) -> Any:
    """What "mine.py:Mine" or "package.module:Mine" names."""
    where, _, name = place.rpartition(":")
    try:
        module = _from_file(where) if where.endswith(".py") or os.sep in where else _from_package(where)
    except InputError:
        raise
    except Exception as error:
        line = traceback.extract_tb(error.__traceback__)[-1]
        at = "" if isinstance(error, SyntaxError) else f" ({Path(line.filename).name}, line {line.lineno})"
        raise InputError(f"{where} cannot be imported: {type(error).__name__}: {error}{at}") from error
    if not hasattr(module, name):
        own = [
            key
            for key, value in vars(module).items()
            if isinstance(value, type) and value.__module__ == module.__name__
        ]
        raise InputError(f"{where} has no class {name!r}. It defines {', '.join(own) or 'none'}")
    return getattr(module, name)


def place_of(kind: type) -> str:
    """How a user would name a class, without the folders of this machine."""
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    in_package = file is None or getattr(module, "__package__", None)
    return f"{kind.__module__ if in_package else Path(str(file)).name}:{kind.__name__}"


def _from_package(name: str) -> ModuleType:
    sys.path.append(os.getcwd())  # as `python -m` has it, and an installed command has not
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name and f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module {name!r}. Install it, or give its file, as in mine.py:Mine") from None
        raise
    finally:
        sys.path.pop()


def _from_file(where: str) -> ModuleType:
    path = Path(where).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"{where}: no such file. Give the file of your method and its class, as in mine.py:Mine")
    return _executed(path, path.read_bytes())


@cache
def _executed(path: Path, source: bytes) -> ModuleType:
    """One version of a file gives one class, whose programs are then compiled once."""
    module = ModuleType(f"{path.stem}_{digest([str(path), source.hex()])[:8]}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.append(str(path.parent))  # for the modules beside it
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module
