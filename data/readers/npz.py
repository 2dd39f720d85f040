"""NumPy's .npz files. Nothing is unpickled, and nothing is decompressed before its header has passed."""

import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from hpscnn.data.readers.archive import Archive, Entry, kind_of
from hpscnn.data.readers.arrays import PICKLED, to_arrays
from hpscnn.data.readers.pieces import BLOCK, parts_of
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError


@contextmanager
def npz_archive(path: Path) -> Iterator[Archive]:
    """Open an .npz file."""
    with zipfile.ZipFile(path) as file, ExitStack() as files:
        names = [member.removesuffix(".npy") for member in file.namelist() if member.endswith(".npy")]
        if not names:
            raise InputError(f"{path}: a zip archive or spreadsheet with no NumPy array. Unpack it, or save it as CSV")
        yield Archive(str(path), "numpy", {name: _entry(file, f"{name}.npy", files) for name in names})


def write_npz(path: str | Path, measurements: Measurements) -> None:
    """Write measurements as `open_input` reads them. The format is unitless: it keeps no side in metres."""
    with open(path, "wb") as file:
        np.savez_compressed(file, **to_arrays(measurements))


def _entry(file: zipfile.ZipFile, name: str, files: ExitStack) -> Entry:
    def read() -> np.ndarray:
        with file.open(name) as member:
            return npy.read_array(member, allow_pickle=False)

    def blocks() -> Iterator[bytes]:
        with file.open(name) as member:
            member.read(start)
            yield from iter(lambda: member.read(BLOCK), b"")

    with file.open(name) as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        shape, columns_first, dtype = read_header(member)
        start = member.tell()
    if dtype.hasobject:
        return Entry(shape, PICKLED)
    part = parts_of(blocks, dtype, shape, "F" if columns_first else "C", files)
    return Entry(shape, kind_of(dtype), read, part, columns_first)
