"""JAX's persistent compile cache, made safe against kills, damage and folders that cannot be written.

JAX writes an entry in place and never replaces one. So an entry that is cut short or has a flipped byte costs a
warning and a compilation in every later run. Ours are written atomically, carry a checksum, and heal.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import jax
from jax._src import compilation_cache

from hpscnn.runtime.files import atomic_write

LARGEST_BYTES = 2 * 2**30
DIGEST_BYTES = hashlib.sha256().digest_size


def cache_directory() -> Path:
    """$HPSCNN_CACHE, or else hpscnn in the user's cache folder. It is always safe to delete."""
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(os.environ.get("HPSCNN_CACHE") or f"{base}/hpscnn"))


def entries_directory() -> Path:
    """The folder for entries of this format."""
    return cache_directory() / "compiled-v1"


class CheckedCache:
    """Bytes by key in a folder. Whatever goes wrong is a miss, never an error."""

    def __init__(self, path: Path) -> None:
        self._path = path  # JAX reads this name

    def get(self, key: str) -> bytes | None:
        """The stored value, or None if it is absent or damaged."""
        try:
            entry = (self._path / key).read_bytes()
        except OSError:
            return None
        digest, value = entry[:DIGEST_BYTES], entry[DIGEST_BYTES:]
        return value if digest == _digest(key, value) else None

    def put(self, key: str, value: bytes) -> None:
        """Store a value in place of what was there."""
        with contextlib.suppress(OSError), atomic_write(self._path / key, durable=False) as temporary:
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


def enable_compile_cache() -> None:
    """Keep every compiled program on disk, unless the user has set up JAX's cache in their own way."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    directory = entries_directory()
    entries = CheckedCache(directory)
    entries.trim(LARGEST_BYTES)
    compilation_cache.get_file_cache = lambda path: (CheckedCache(Path(path)), path)  # type: ignore
    jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")  # XLA's own files would go unchecked
