"""Arrays in an HDF5 file, as MATLAB's -v7.3, the authors' dataset and other programs store them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpscnn.data.readers.archive import NUMBERS, Archive, Entry, kind_of
from hpscnn.data.readers.mat import OBJECT, STRUCT
from hpscnn.runtime.errors import InputError

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"))
_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
_DEEPEST_GROUP = 4
_ATTRIBUTES: tuple[str, ...] = ("units", "f_top", "wave")  # of medium.h5
_ATTRIBUTES += ("wavelength", "pixel size", "medium index", "numerical aperture", "angle")  # and of qpimage


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open a file to read it, also if it cannot be locked: on some file systems, or while a viewer has it open."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if "lock" not in str(error).replace("block", "").lower():
                raise
            file = _without_lock(stack.enter_context(path.open("rb")), path)
        yield stack.enter_context(file)


@contextmanager
def hdf5_archive(path: Path) -> Iterator[Archive]:
    """Open an HDF5 file. MATLAB stores columns first, so the axes of its files are reversed."""
    with open_hdf5(path) as file:
        if "d_rs" in file or "q_cart" in file:
            raise InputError(f"{path}: one file of the authors' layout. Give the directory that holds all its folders")
        with path.open("rb") as raw:
            marked = raw.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"
        members = (_member(file, name) for name in file)
        matlab = marked or any(member is not None and "MATLAB_class" in member.attrs for member in members)

        def entries(group: h5py.Group, depth: int) -> dict[str, Entry]:
            found = {}
            for name in (name for name in group if not name.startswith("#")):  # MATLAB's #refs# and #subsystem#
                member = _member(group, name)
                found[name] = _entry(member, matlab)
                if depth and isinstance(member, h5py.Group):
                    mark = "." if matlab else "/"
                    found |= {f"{name}{mark}{key}": entry for key, entry in entries(member, depth - 1).items()}
            return found

        def attributes(name: str) -> dict[str, Any]:
            stored = getattr(_member(file, name) if name else file, "attrs", {})
            values = {key: np.ravel(stored[key]).tolist() for key in _ATTRIBUTES if key in stored}
            firsts = {key: each[0] for key, each in values.items() if each}
            return {key: one.decode("latin-1") if isinstance(one, bytes) else one for key, one in firsts.items()}

        origin = "matlab" if matlab else "hdf5"
        yield Archive(str(path), origin, entries(file, 0), lambda: entries(file, _DEEPEST_GROUP), attributes)


def numeric_dataset(file: h5py.File, name: str, path: Path) -> h5py.Dataset:
    """Find an array of numbers that is stored in the file itself. Nothing is read yet."""
    if file.get(name, getlink=True) is None:
        raise InputError(f"{path}: no array named {name}. Is the file complete?")
    member = _member(file, name)
    if (kind := _entry(member, matlab=False).kind) not in NUMBERS:
        raise InputError(f"{path}: {name} is {kind}. Save it as a full array of numbers")
    return member


def as_numbers(stored: np.ndarray | np.generic) -> np.ndarray:
    """Turn records of a real and an imaginary part into complex numbers, and leave other arrays as they are."""
    array = np.asarray(stored)
    if array.dtype.names is None:
        return array
    real, imaginary = array.dtype.names
    numbers = array[real].astype(np.result_type(array.dtype[real], np.complex64))
    numbers.imag = array[imaginary]
    return numbers


def _without_lock(raw: object, path: Path) -> h5py.File:
    """HDF5 takes no lock on a file that Python has opened."""
    try:
        return h5py.File(raw, "r")
    except OSError:
        raise InputError(
            f"{path}: it is locked, and cannot be read as it is. Close the program that writes it"
        ) from None


def _member(group: h5py.Group, name: str) -> h5py.HLObject | None:
    """What is stored under a name, or None for a link, which could lead into any other file."""
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _entry(member: h5py.HLObject | None, matlab: bool) -> Entry:
    if isinstance(member, h5py.Group):
        return Entry((), "a sparse matrix" if "MATLAB_sparse" in member.attrs else STRUCT if matlab else "a group")
    if not isinstance(member, h5py.Dataset) or member.external or member.is_virtual or member.shape is None:
        return Entry((), "a link")
    dataset, dtype = member, member.dtype
    matlab_class = dataset.attrs.get("MATLAB_class", "double")
    matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    shape = dataset.shape[::-1] if matlab else dataset.shape
    if dataset.attrs.get("MATLAB_empty"):
        return Entry((0, 0), "real", lambda: np.empty((0, 0)))
    if matlab_class == "char":
        return Entry(shape, "text", lambda: np.array([chr(code) for code in np.ravel(dataset[()])]))
    if not matlab_class.startswith(_NUMERIC_CLASSES):
        return Entry(shape, "a cell array" if matlab_class == "cell" else OBJECT)
    if h5py.check_string_dtype(dtype):
        return Entry(shape, "text", lambda: np.asarray(dataset[()]))
    is_pair = tuple(name.lower() for name in dtype.names or ()) in _PARTS
    kind = "complex" if is_pair and all(dtype[part].kind in "iuf" for part in (0, 1)) else kind_of(dtype)
    if matlab:
        return Entry(shape, kind, lambda: as_numbers(dataset[()]).T, lambda cut: as_numbers(dataset[cut[::-1]]).T, True)
    return Entry(shape, kind, lambda: as_numbers(dataset[()]), lambda cut: as_numbers(dataset[cut]))
