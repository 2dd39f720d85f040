"""`import physics` gives the very modules of `hpscnn.physics`, and so for each package.

Our own code never uses a short name, so a user's data.py or models/ can keep theirs.
"""

import importlib
import importlib.util
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType


def answer_to(name: str) -> None:
    """Called by a package as it is imported. Under its short name, it steps aside for the one in `hpscnn`."""
    if "." in name:
        return
    sys.modules[name] = importlib.import_module(f"hpscnn.{name}")
    if _Aliases not in sys.meta_path:
        sys.meta_path.insert(0, _Aliases)  # type: ignore[arg-type]


class _Aliases:
    """Finds and loads the modules below a short name, which Python would otherwise run a second time."""

    @classmethod
    def find_spec(cls, name: str, path: Iterable[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, dot, _ = name.partition(".")
        if not dot or getattr(sys.modules.get(package), "__name__", None) != f"hpscnn.{package}":
            return None
        real = importlib.util.find_spec(f"hpscnn.{name}")
        return None if real is None else ModuleSpec(name, cls, origin=real.origin)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(f"hpscnn.{module.__name__}")

    @staticmethod
    def get_code(name: str) -> CodeType:
        """For `python -m train.stage`."""
        return importlib.util.find_spec(f"hpscnn.{name}").loader.get_code(f"hpscnn.{name}")  # type: ignore[union-attr]
