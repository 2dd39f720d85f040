"""JAX's persistent compile cache, made safe against kills, damage, other users and folders that cannot be written.

JAX writes an entry in place and never replaces one. So an entry that is cut short or has a flipped byte costs a
warning and a compilation in every later run. Ours are written atomically, carry a checksum, and heal.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from hpscnn.runtime.cluster import cache_is_on
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.privacy import is_private
from hpscnn.runtime.progress import warn

LARGEST_BYTES = 2 * 2**30
DIGEST_BYTES = hashlib.sha256().digest_size
KEEP_EVERYTHING = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_min_entry_size_bytes": -1,
    "jax_persistent_cache_enable_xla_caches": "none",  # XLA's own files would go unchecked
}


def cache_directory() -> Path:
    """$HPSCNN_CACHE, or else hpscnn in the user's cache folder. It is always safe to delete."""
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(os.environ.get("HPSCNN_CACHE") or f"{base}/hpscnn"))


def entries_directory(name: str = "compiled-v1") -> Path | None:
    """The folder for entries of one format. None if the cache is off, cannot be made, or is open to other users."""
    if not cache_is_on() or jax.config.values.get("jax_compilation_cache_max_size") == 0:
        return None
    for folder in (cache_directory(), cache_directory() / name):
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            private = is_private(folder.stat())
        except OSError:
            return None
        if not private:
            _warn_once(folder)
            return None
    return folder


@cache
def _warn_once(folder: Path) -> None:
    warn(f"other users can write to {folder}, so nothing is cached there. Set HPSCNN_CACHE to a folder of your own")


class CheckedCache:
    """Bytes by key in a folder. Whatever goes wrong is a miss, never an error."""

    def __init__(self, path: Path) -> None:
        self._path = path  # JAX reads this name

    def get(self, key: str) -> bytes | None:
        """The stored value, or None if it is absent or damaged, or if another user may have written it."""
        try:
            with (self._path / key).open("rb") as file:
                entry = file.read() if is_private(os.fstat(file.fileno())) else b""
        except OSError:
            return None
        digest, value = entry[:DIGEST_BYTES], entry[DIGEST_BYTES:]
        return value if digest == _digest(key, value) else None

    def put(self, key: str, value: bytes) -> None:
        """Store a value in place of what was there."""
        with contextlib.suppress(OSError), atomic_write(self._path / key, durable=False) as temporary:
            temporary.touch(0o600)
            temporary.write_bytes(_digest(key, value) + value)

    def trim(self, largest_bytes: int) -> None:
        """Delete the entries that were used longest ago, until the rest fit."""
        with contextlib.suppress(OSError):
            entries = [(entry.stat(), entry.path) for entry in os.scandir(self._path)]
            for status, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
                largest_bytes -= status.st_size
                if largest_bytes < 0:
                    os.unlink(path)


def _digest(key: str, value: bytes) -> bytes:
    return hashlib.sha256(key.encode() + value).digest()


@contextlib.contextmanager
def compile_cache() -> Iterator[None]:
    """Keep on disk what any thread compiles, unless the host program has set up JAX's cache or turned it off."""
    before = dict(jax.config.values)
    if before.get("jax_compilation_cache_dir") or not before.get("jax_enable_compilation_cache"):
        yield
        return
    with _checked_entries() as directory:
        if directory is None:
            yield
            return
        _trim_once(directory)
        ours = {name: value for name, value in KEEP_EVERYTHING.items() if name in before}
        ours["jax_compilation_cache_dir"] = str(directory)
        _configure(ours)
        try:
            yield
        finally:
            now = jax.config.values  # what the host has changed meanwhile stays
            _configure({name: before[name] for name, value in ours.items() if now[name] == value})


@contextlib.contextmanager
def _checked_entries() -> Iterator[Path | None]:
    """Have JAX store through `CheckedCache` in the folder that this yields.

    No public hook does that. If the private one is gone, JAX writes plain entries, in a folder of their own.
    """
    try:
        from jax._src import compilation_cache as private

        plain = private.get_file_cache
    except (ImportError, AttributeError):
        plain = None
    if plain is None:
        yield entries_directory("compiled-plain")
        return
    if (directory := entries_directory()) is None:
        yield None
        return

    def checked(path: str, *args: Any, **kwargs: Any) -> Any:
        return (CheckedCache(directory), path) if path == str(directory) else plain(path, *args, **kwargs)

    private.get_file_cache = checked
    try:
        yield directory
    finally:
        private.get_file_cache = plain


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX reads these settings once


@cache
def _trim_once(directory: Path) -> None:
    CheckedCache(directory).trim(LARGEST_BYTES)
