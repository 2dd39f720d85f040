"""Which code this process runs. Modules load lazily, so that is known only until a source changes."""

import contextlib
import os
from collections.abc import Iterator


class Sources:
    """The modules below some folders, as they stand when this is made."""

    def __init__(self, folders: list[str]) -> None:
        self._names = {path: name for folder in folders for path, name in _modules(folder, "")}
        self._stamps = list(map(_stamp, self._names))
        self._digest = ""

    def digest(self) -> str | None:
        """A hash of their names and contents, or None if any has been written to since."""
        if not self._digest:
            import hashlib  # `--help` need not wait for it

            digest = hashlib.sha256()
            for path, name in sorted(self._names.items(), key=lambda entry: entry[1]):
                with contextlib.suppress(OSError), open(path, "rb") as file:
                    digest.update(name.encode() + b"\0" + file.read() + b"\0")
            self._digest = digest.hexdigest()
        # Without sources, as in a zip file, all versions would look alike.
        return self._digest if self._names and self._stamps == list(map(_stamp, self._names)) else None


def _modules(folder: str, package: str) -> Iterator[tuple[str, str]]:
    """The path and the name of each module that can be imported, which leaves out editors' locks and backups."""
    with contextlib.suppress(OSError):
        for entry in os.listdir(folder):
            path = os.path.join(folder, entry)
            if entry.endswith(".py") and entry[:-3].isidentifier():
                yield path, f"{package}.{entry}"
            elif entry.isidentifier() and os.path.isfile(os.path.join(path, "__init__.py")):
                yield from _modules(path, f"{package}.{entry}")


def _stamp(path: str) -> tuple[int, int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino


ours = Sources([])  # hpscnn puts its own here as it is imported
