"""Arrays and small files at any tensorstore location: a path, file://, memory://, gs:// or s3://.

Arrays are zarr 3, sharded along their first axis. A shard is one file that is replaced atomically, and every image
in it has a checksum. What is missing or damaged raises an error; it is never read as zeros.
"""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import tensorstore as ts

from hpscnn.runtime.errors import InputError, RunError

Location = str | os.PathLike[str]
Indices = Sequence[int] | np.ndarray

FULL_DISK = ("No space left", "quota exceeded", "File too large")
DAMAGE = ("DATA_LOSS", "NOT_FOUND", "FAILED_PRECONDITION", "INVALID_ARGUMENT", "OUT_OF_RANGE")
ABOUT_THE_FILE = ("404", "416")  # it is missing or too short. Other HTTP statuses are about the request or the server
FOLDER_MARKERS = ("/", "_$folder$")  # the endings of the empty objects by which consoles and Hadoop show a folder


@dataclass(frozen=True)
class StoredArray:
    """An array whose rows are read and written a few at a time."""

    where: str
    store: ts.TensorStore

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.store.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.store.dtype.numpy_dtype

    @property
    def shard(self) -> int:
        """The number of rows in a file."""
        return self.store.chunk_layout.write_chunk.shape[0]  # type: ignore[index, return-value]

    def read(self, rows: Indices, columns: Indices | None = None) -> np.ndarray:
        """Read these rows (repeats allowed), and of the second axis only `columns` if they are given."""
        chosen = [np.asarray(indices, np.int64) for indices in (rows, columns) if indices is not None]
        for indices, size in zip(chosen, self.shape, strict=False):
            if ((indices < 0) | (indices >= size)).any():
                raise IndexError(f"{self.where}: indices {indices.tolist()} are not all below {size}")
        # A file at a time, so that a failure can name it.
        files = chosen[0] // self.shard
        reads = {int(file): self.store.oindex[chosen[0][files == file], *chosen[1:]].read() for file in set(files)}
        values = np.empty((*map(len, chosen), *self.shape[len(chosen) :]), self.dtype)
        for file, pending in reads.items():
            with _reading(f"{self.where}/{self._key(file)}"):
                values[files == file] = pending.result()
        return values

    def write(self, start: int, values: Any) -> None:
        """Write rows from `start` on. Whole shards are the cheapest; part of one rewrites its file."""
        if (directory := local_path(self.where)) is not None:  # first, or a kill could leave orphans beside whole files
            for file in range(start // self.shard, (start + len(values) - 1) // self.shard + 1):
                for orphan in directory.glob(f"{self._key(file)}_*.__lock"):  # what a killed writer left
                    orphan.unlink(missing_ok=True)
        with _writing(self.where):
            self.store[start : start + len(values)].write(np.asarray(values, self.dtype)).result()

    def holds(self, start: int, stop: int) -> bool:
        """Whether all of these rows have been written. It reads only the shards' indices."""
        try:
            return bool(self.store[start:stop].storage_statistics(query_fully_stored=True).result().fully_stored)
        except ValueError as error:
            if _is_damage(error):
                return False
            raise RunError(f"{self.where}: cannot read ({_cause(error)})") from None

    def discard(self, row: int) -> None:
        """Delete the shard that holds `row`."""
        with _writing(self.where):
            self.store.kvstore.write(self._key(row // self.shard), None).result()  # type: ignore[union-attr]

    def _key(self, file: int) -> str:
        return ".".join(["c", str(file), *"0" * (len(self.shape) - 1)])


def create_array(
    location: Location, name: str, shape: Sequence[int], dtype: Any, dimension_names: Sequence[str], shard: int
) -> StoredArray:
    """Create an array with `shard` rows to a file. One that exists is opened, and given `shape[0]` rows."""
    where = place(location, name)
    if read_file(location, f"{name}/zarr.json") is None:
        with _writing(where):
            spec = _spec(location, name) | {"metadata": _metadata(shape, np.dtype(dtype), dimension_names, shard)}
            ts.open(spec, create=True, open=True, context=_context()).result()
    array = open_array(location, name)
    if array.shape[1:] != tuple(shape[1:]) or array.dtype != np.dtype(dtype):
        raise InputError(
            f"{where} holds {array.dtype} {array.shape}, not {np.dtype(dtype)} {tuple(shape)}. "
            "Delete it, or use another directory"
        )
    if array.shape[0] == shape[0]:
        return array
    with _writing(where):
        return StoredArray(where, array.store.resize(exclusive_max=shape, resize_metadata_only=True).result())


def open_array(location: Location, name: str) -> StoredArray:
    """Open an array that exists."""
    with _reading(place(location, f"{name}/zarr.json")):
        store = ts.open(_spec(location, name), open=True, context=_context()).result()
    return StoredArray(place(location, name), store)


def read_file(location: Location, name: str) -> bytes | None:
    """The content of a small file, or None if there is none."""
    directory = local_path(location)
    if directory is not None and not (directory / name).is_file():
        return None
    with _reading(place(location, name)):
        found = _folder(location).read(name).result()
    return found.value if found.state == "value" else None


def write_file(location: Location, name: str, content: bytes) -> None:
    """Replace a small file atomically."""
    with _writing(place(location, name)):
        _folder(location).write(name, content).result()


def remove_orphans(directory: Path) -> None:
    """Delete the unfinished files that killed writers left anywhere in `directory`. Nobody may be writing there."""
    for orphan in directory.rglob(f"*_{'[0-9a-f]' * 16}.__lock"):
        orphan.unlink(missing_ok=True)


def list_names(location: Location) -> list[str]:
    """The names of the files and folders directly within `location`."""
    directory = local_path(location)
    if directory is not None:
        return sorted(os.listdir(directory)) if directory.is_dir() else []
    with _reading(os.fspath(location)):
        keys = [key.decode(errors="replace") for key in _folder(location).list().result()]
    return sorted({key.split("/")[0] for key in keys if key and not key.endswith(FOLDER_MARKERS)})


def local_path(location: Location) -> Path | None:
    """The directory that `location` names, or None for a bucket or memory."""
    location = os.fspath(location)
    if not location:
        raise InputError("the location is empty. Give a directory or a URL")
    if re.match(r"(gs|s3|memory|file|https?):/(?!/)", location):
        raise InputError(f"{location} is a URL that has lost a slash, as it does in a Path. Give it as a string")
    if location.startswith("file://"):
        return Path(unquote(location.removeprefix("file://")))
    return None if re.match(r"[a-z][a-z0-9+]*://", location) else Path(os.path.expanduser(location))


def place(location: Location, name: str) -> str:
    """How messages spell `name` within `location`."""
    return f"{os.fspath(location).removesuffix('/')}/{name}"


@cache
def _context() -> ts.Context:
    """One for the process, so that memory:// means the same store everywhere.

    It takes no file locks, which a cluster's file system may not offer. No shard has two writers, so none is needed.
    """
    return ts.Context({"file_io_locking": {"mode": "none"}})


def _kvstore(location: Location, name: str = "") -> Any:
    directory = local_path(location)
    if directory is not None:
        return {"driver": "file", "path": f"{(directory / name).resolve()}/"}
    try:
        folder = ts.KvStore.Spec(os.fspath(location).removesuffix("/") + "/")
    except ValueError as error:
        raise InputError(f"{location}: not a location that tensorstore knows ({_cause(error)})") from None
    return (folder / f"{name}/" if name else folder).to_json()


def _folder(location: Location) -> ts.KvStore:
    return ts.KvStore.open(_kvstore(location), context=_context()).result()


def _spec(location: Location, name: str) -> dict[str, Any]:
    return {
        "driver": "zarr3",
        "kvstore": _kvstore(location, name),
        "fill_missing_data_reads": False,
        "store_data_equal_to_fill_value": True,
    }


def _metadata(shape: Sequence[int], dtype: np.dtype, dimension_names: Sequence[str], shard: int) -> dict[str, Any]:
    leading = max(1, len(shape) - 2)  # the unit of reading is one image: the last two axes
    codecs = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]
    sharding = {"chunk_shape": [1] * leading + list(shape[leading:]), "codecs": codecs, "index_codecs": codecs}
    return {
        "shape": list(shape),
        "data_type": dtype.name,
        "dimension_names": list(dimension_names),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [shard, *shape[1:]]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        # Other zarr readers show this for what is missing.
        "fill_value": {"f": "NaN", "c": ["NaN", "NaN"], "b": False}.get(dtype.kind, 0),
    }


@contextlib.contextmanager
def _reading(where: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ValueError as error:  # tensorstore's one exception; its text begins with a status
        if not _is_damage(error):
            raise RunError(f"{where}: cannot read ({_cause(error)})") from None
        state = "missing or incomplete" if str(error).startswith("NOT_FOUND") else "damaged"
        raise InputError(
            f"{where} is {state}. Restore it from a copy, or delete it and repeat the command that made it"
        ) from None


@contextlib.contextmanager
def _writing(where: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        if any(sign in str(error) for sign in FULL_DISK):
            raise RunError(f"{where}: the disk is full. Free some space and run the same command again") from None
        raise RunError(f"{where}: cannot write ({_cause(error)})") from None


def _is_damage(error: ValueError) -> bool:
    """Whether the stored bytes are at fault. Tensorstore gives a refused request some of the same statuses."""
    return str(error).startswith(DAMAGE) and _http_status(error) in (None, *ABOUT_THE_FILE)


def _http_status(error: ValueError) -> str | None:
    found = re.search(r"http_response_code='(\d+)'", str(error))
    return found[1] if found else None


def _cause(error: ValueError) -> str:
    """Tensorstore's message without its source locations and specs."""
    if status := _http_status(error):
        return f"the server answered HTTP {status}; check the URL, its region and your credentials"
    system = re.search(r"\[OS error \d+: (?:E[A-Z]+ )?([^\]]*)\]", str(error))
    return system[1] if system else str(error).split(" [")[0][:200]
