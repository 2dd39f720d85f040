"""Numeric arrays in an HDF5 file, as MATLAB's v7.3 and the authors' dataset store them."""

from pathlib import Path

import h5py
import numpy as np

from hpscnn.runtime.errors import InputError


def numeric_dataset(file: h5py.File, name: str, path: Path) -> h5py.Dataset:
    """Find an array of numbers that is stored in the file itself. Nothing is read yet."""
    link = file.get(name, getlink=True)
    if link is None:
        raise InputError(f"{path}: no array named {name}. Is the file complete?")
    dataset = file[name] if isinstance(link, h5py.HardLink) else None
    if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual or dataset.shape is None:
        raise InputError(f"{path}: {name} is a group, a sparse matrix or a link. Save it as a full array of numbers")
    dtype = dataset.dtype
    parts = [dtype["real"], dtype["imag"]] if dtype.names == ("real", "imag") else [dtype]
    if any(part.kind not in "biufc" for part in parts):
        raise InputError(f"{path}: {name} does not hold numbers. Save it as a full array of numbers")
    return dataset


def as_numbers(stored: np.ndarray | np.generic) -> np.ndarray:
    """Turn records of a real and an imaginary part into complex numbers, and leave other arrays as they are."""
    array = np.asarray(stored)
    if array.dtype.names is None:
        return array
    numbers = array["real"].astype(np.result_type(array.dtype["real"], np.complex64))
    numbers.imag = array["imag"]
    return numbers
