"""Recognise a file's format from its first bytes, and open those that hold named arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpscnn.data import limits
from hpscnn.data.readers.archive import Archive
from hpscnn.data.readers.checks import check_is_file, reading
from hpscnn.data.readers.mat import old_mat_archive
from hpscnn.data.readers.npz import npz_archive
from hpscnn.runtime.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BY_SUFFIX = {".npz": "npz", ".mat": "mat", ".h5": "hdf5", ".hdf5": "hdf5", ".tif": "tiff", ".tiff": "tiff"}
_OTHER_FORMATS = {
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    **{bytes([0x80, protocol]): "a pickle, which could run code. Save an .npz file" for protocol in (2, 3, 4, 5)},
}


def file_format(path: Path) -> str:
    """One of "npy", "npz", "mat" (up to -v7), "hdf5" (MATLAB's -v7.3 too), "tiff" and "text"."""
    with reading(path, "file"):
        check_is_file(path)
        with path.open("rb") as file:
            start = file.read(2**16 + len(_HDF5))
    if not start:
        raise InputError(f"{path}: the file is empty")
    for magic, description in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"{path}: this is {description}")
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return "tiff"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if any(start.startswith(_HDF5, offset) for offset in (0, *(2**power for power in range(9, 17)))):
        return "hdf5"
    if start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI"):
        return "mat"
    return _BY_SUFFIX.get(path.suffix.lower(), "text")


@contextmanager
def open_archive(path: Path, format: str) -> Iterator[Archive]:
    """Open an "npz", "mat" or "hdf5" file. Whatever fails while it is open is blamed on the file."""
    if format == "tiff":
        raise InputError(f"{path}: a TIFF file is read only as holograms, which have no datasets or training yet")
    limits.check_file_size(path, limits.MAX_ARRAY_FILE_BYTES if format == "mat" else limits.MAX_TRACE_FILE_BYTES)
    if format == "hdf5":
        from hpscnn.data.readers.hdf5 import hdf5_archive as opener  # h5py is slow to import
    else:
        opener = npz_archive if format == "npz" else old_mat_archive
    with reading(path, "HDF5 file" if format == "hdf5" else f".{format} file"), opener(path) as archive:
        yield archive
