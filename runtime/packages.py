"""What every package's `__init__` does: check shapes, and load its public names on first use."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from beartype import BeartypeConf, beartype
from jaxtyping import _decorator, install_import_hook

# Otherwise jaxtyping imports JAX to hide its own frames from tracebacks, and `--help` takes two seconds.
_decorator._tb_flag = False

# An int is accepted where a float is asked for, as in `HPS(kbar=10)`.
typechecker = beartype(conf=BeartypeConf(is_pep484_tower=True))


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
