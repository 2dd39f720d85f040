"""MATLAB files with the arrays of our .npz: the old kind (up to -v7), and -v7.3, which is HDF5."""

from pathlib import Path

import h5py
import scipy.io

from data import limits
from data.readers.arrays import NAMES, Shape, from_arrays
from data.readers.checks import reading
from data.readers.hdf5 import as_numbers, numeric_dataset
from physics.measurements import Measurements
from runtime.errors import InputError

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")


def read_mat(path: Path) -> Measurements:
    """Read a .mat file of either kind."""
    limits.check_file_size(path, limits.MAX_ARRAY_FILE_BYTES)
    with reading(path, ".mat file"):
        return _read_hdf5(path) if h5py.is_hdf5(path) else _read_old(path)


def _read_old(path: Path) -> Measurements:
    with path.open("rb") as file:
        shapes = {}
        for name, shape, matlab_class in scipy.io.whosmat(file):
            _check_class(name, matlab_class, path)
            shapes[name] = tuple(map(int, shape))
        return from_arrays(
            shapes, lambda name: scipy.io.loadmat(file, variable_names=[name])[name], str(path), matlab=True
        )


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
