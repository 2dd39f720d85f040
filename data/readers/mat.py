"""MATLAB files with the arrays of our .npz: the old kind (up to -v7), and -v7.3, which is HDF5."""

import struct
import zlib
from io import BufferedReader
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from hpscnn.data import limits
from hpscnn.data.readers.arrays import NAMES, Shape, from_arrays
from hpscnn.data.readers.checks import reading
from hpscnn.data.readers.hdf5 import as_numbers, numeric_dataset
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")

# Codes of the old format, in which every element is a tag (type, size) and then its bytes.
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_COMPRESSED = 15
_COMPLEX_FLAG = 0x800


def read_mat(path: Path) -> Measurements:
    """Read a .mat file of either kind."""
    limits.check_file_size(path, limits.MAX_ARRAY_FILE_BYTES)
    with reading(path, ".mat file"):
        return _read_hdf5(path) if h5py.is_hdf5(path) else _read_old(path)


def _read_old(path: Path) -> Measurements:
    with path.open("rb") as file:
        shapes: dict[str, Shape] = {}
        places: dict[str, int] = {}
        for place, (name, shape, matlab_class) in enumerate(scipy.io.whosmat(file)):
            _check_class(name, matlab_class, path)
            shapes[name] = tuple(map(int, shape))
            if places.setdefault(name, place) != place and name in NAMES:
                raise InputError(f"{path}: two arrays are named {name}. Save the file again")

        def load(name: str) -> np.ndarray:
            if scipy.io.matlab.matfile_version(file)[0] == 1:
                _verify_variable(file, places[name])
            return scipy.io.loadmat(file, variable_names=[name])[name]

        return from_arrays(shapes, load, str(path), matlab=True)


def _verify_variable(file: BufferedReader, place: int) -> None:
    """Check a variable's checksum or its type codes. SciPy trusts the codes, and a damaged one crashes Python."""
    file.seek(126)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    for _ in range(place):
        file.seek(tag.unpack(file.read(8))[1], 1)
    kind, size = tag.unpack(file.read(8))
    if kind == _COMPRESSED:
        stream = zlib.decompressobj()
        for start in range(0, size, 2**16):
            stream.decompress(file.read(min(2**16, size - start)))
        if not stream.eof:
            raise ValueError("a compressed array ends early")
        return
    flags, _ = tag.unpack(file.read(16)[8:])
    for part in ("shape", "name", "real", "imaginary")[: 4 if flags & _COMPLEX_FLAG else 3]:
        kind, size = tag.unpack(file.read(8))
        if part in ("real", "imaginary") and kind & 0xFFFF not in _NUMBER_TYPES:
            raise ValueError(f"an array's {part} part has an unknown type")
        if kind <= 0xFFFF:  # otherwise the element is so small that it lies within its tag
            file.seek(size + -size % 8, 1)


def _read_hdf5(path: Path) -> Measurements:
    with h5py.File(path, "r") as file:
        if "d_rs" in file or "q_cart" in file:
            raise InputError(f"{path}: one file of the authors' layout. Give the directory that holds all its folders")
        shapes = {name: _hdf5_shape(file, name, path) if name in NAMES else () for name in file}
        # MATLAB stores columns first, so HDF5 shows the axes in reverse.
        return from_arrays(shapes, lambda name: as_numbers(file[name][()]).T, str(path), matlab=True)


def _hdf5_shape(file: h5py.File, name: str, path: Path) -> Shape:
    dataset = numeric_dataset(file, name, path)
    matlab_class = dataset.attrs.get("MATLAB_class", "double")
    _check_class(name, matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class), path)
    if name == "d" and not file.userblock_size and "MATLAB_class" not in dataset.attrs and path.suffix != ".mat":
        raise InputError(f"{path}: HDF5 that MATLAB did not write, so the order of axes is unknown. Save it as .npz")
    return (0, 0) if dataset.attrs.get("MATLAB_empty") else dataset.shape[::-1]


def _check_class(name: str, matlab_class: str, path: Path) -> None:
    if name in NAMES and not matlab_class.startswith(_NUMERIC_CLASSES):
        raise InputError(f"{path}: {name} is of class {matlab_class[:30]!r}. Save it as a full array of numbers")
