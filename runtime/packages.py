"""What every package's `__init__` does: check shapes, and load its public names on first use."""

import importlib
from collections.abc import Callable, Mapping
from functools import cache, partial, wraps
from types import ModuleType
from typing import Any
from unittest.mock import patch

from beartype import BeartypeConf, beartype
from jaxtyping import _decorator, _import_hook, install_import_hook

# Otherwise jaxtyping imports JAX to hide its own frames from tracebacks, and `--help` takes two seconds.
_decorator._tb_flag = False


def _execute(loader: Any, module: ModuleType) -> None:
    """Run a hooked module. jaxtyping's own version renames the bytecode files of every library that the module imports,
    which then have to be compiled again: for three seconds at every start, where bytecode cannot be written.
    """
    renamed = partial(_import_hook._optimized_cache_from_source, loader._typechecker.get_hash())
    with patch("importlib._bootstrap_external.cache_from_source", renamed):
        code = loader.get_code(module.__name__)
    exec(code, module.__dict__)


_import_hook._JaxtypingLoader.exec_module = _execute  # type: ignore

# An int is accepted where a float is asked for, as in `HPS(kbar=10)`.
_beartype = beartype(conf=BeartypeConf(is_pep484_tower=True))


def typechecker(function: Callable[..., Any]) -> Callable[..., Any]:
    """beartype, put off until the first call. Most functions are never called, and all would slow the start."""
    checked = cache(partial(_beartype, function))
    return wraps(function)(lambda *args, **kwargs: checked()(*args, **kwargs))


def check_shapes(package: str) -> None:
    """Check the annotations, jaxtyping's shapes included, of every module of `package` imported from now on."""
    install_import_hook(package, f"{__name__}.typechecker")


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Make a module `__getattr__` that imports each name from its home, so that `--help` need not wait for JAX."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    return find
