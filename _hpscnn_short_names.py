"""`import physics` gives the very modules of `hpscnn.physics`, and so for each package, unless the user has that name.

Python prefers any installed package to a folder without `__init__.py`, so these names cannot be packages. They come
from this finder. hpscnn/short_names.pth starts it with every Python, so it stands outside hpscnn and imports little.
"""

import importlib
import os
import sys
from importlib.machinery import ModuleSpec, NamespaceLoader, PathFinder
from types import CodeType, ModuleType

PACKAGES = ("data", "eval", "models", "physics", "runtime", "train")


def install() -> None:
    """Let Python find the short names."""
    if _ShortNames not in sys.meta_path:
        sys.meta_path.insert(0, _ShortNames)  # type: ignore[arg-type]


class _ShortNames:
    """Finds our modules under their short names, and loads them without running them a second time."""

    @classmethod
    def find_spec(cls, name: str, path: object = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name.partition(".")[0] not in PACKAGES:
            return None
        if name in PACKAGES:
            theirs = cls._users(name)
            if theirs is not None and theirs.loader is None and theirs.submodule_search_locations:
                theirs.loader = _UsersFolder(name, list(theirs.submodule_search_locations), lambda *_: None)  # type: ignore
            return theirs or ModuleSpec(name, cls, is_package=True)  # type: ignore[arg-type]
        parent = sys.modules.get(name.rpartition(".")[0])
        shared = isinstance(getattr(parent, "__loader__", None), _UsersFolder)
        if getattr(parent, "__name__", "").startswith("hpscnn.") or (shared and not PathFinder.find_spec(name, path)):  # type: ignore[arg-type]
            real = _our_spec(name)
            return real and ModuleSpec(name, cls, origin=real.origin)  # type: ignore[arg-type]
        return None

    @classmethod
    def _users(cls, name: str) -> ModuleSpec | None:
        """What Python would find without our install. A clone counts only as the working folder or the script's."""
        elsewhere = sys.path[:1] + [entry for entry in sys.path[1:] if not _is_clone(str(entry))]
        for finder in sys.meta_path[sys.meta_path.index(cls) + 1 :]:  # type: ignore[arg-type]
            if hasattr(finder, "find_spec") and (
                spec := finder.find_spec(name, elsewhere if finder is PathFinder else None)
            ):
                return spec
        return None

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        sys.modules[module.__name__] = _ours(module.__name__)

    @staticmethod
    def get_code(name: str) -> CodeType:
        """For `python -m train.stage`."""
        return _our_spec(name).loader.get_code(f"hpscnn.{name}")  # type: ignore[union-attr]


class _UsersFolder(NamespaceLoader):
    """Loads a folder without `__init__.py`. It may hold only scans or weights, so what it lacks comes from us."""

    def exec_module(self, module: ModuleType) -> None:
        def public(name: str) -> object:
            unclaimed = name[:1] != "_" and not PathFinder.find_spec(f"{module.__name__}.{name}", module.__path__)
            if unclaimed and name in _ours(module.__name__).__all__:
                return getattr(_ours(module.__name__), name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module).update(__file__=None, __getattr__=public)


def _ours(name: str) -> ModuleType:
    return importlib.import_module(f"hpscnn.{name}")


def _our_spec(name: str) -> ModuleSpec | None:
    from importlib.util import find_spec

    return find_spec(f"hpscnn.{name}")


def _is_clone(folder: str) -> bool:
    return all(os.path.isfile(os.path.join(folder, name)) for name in ("hpscnn/short_names.py", "runtime/launcher.py"))
