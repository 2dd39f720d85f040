"""Our own .npz format: the arrays of `data.readers.arrays`, as NumPy saves them."""

import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from hpscnn.data import limits
from hpscnn.data.readers.arrays import FORMAT_VERSION, NAMES, Shape, from_arrays
from hpscnn.data.readers.checks import reading
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError


def read_npz(path: Path) -> Measurements:
    """Read an .npz file. Nothing is unpickled, and nothing is decompressed before its header has passed."""
    limits.check_file_size(path, limits.MAX_ARRAY_FILE_BYTES)
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        names = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        if not names:
            raise InputError(f"{path}: a zip archive or spreadsheet with no NumPy array. Unpack it, or save it as CSV")

        def load(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as member:
                return npy.read_array(member, allow_pickle=False)

        return from_arrays({name: _shape(archive, name, path) for name in names}, load, str(path))


def write_npz(path: str | Path, measurements: Measurements) -> None:
    """Write measurements as `read_npz` reads them. The format is unitless: it keeps no side in metres."""
    antennas = measurements.acquisition.antennas
    arrays: dict = {
        "format_version": FORMAT_VERSION,
        "d": measurements.d.astype(np.complex64),
        "kbar": measurements.acquisition.kbar,
        "receiver_angles": antennas.receiver_angles,
        "source_angles": antennas.source_angles,
    }
    for name, radii in (("receiver_radius", antennas.receiver_radii), ("source_radius", antennas.source_radii)):
        if radii is not None:
            arrays[name] = radii if np.ptp(radii) else radii[0]
    if measurements.q is not None:
        arrays["q"] = measurements.q.astype(np.float32)
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


def _shape(archive: zipfile.ZipFile, name: str, path: Path) -> Shape:
    with archive.open(f"{name}.npy") as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
    if dtype.hasobject:
        raise InputError(
            f"{path}: {name[:30]!r} is a pickled array, and unpickling could run code. Save arrays of numbers only"
        )
    if name in NAMES and dtype.kind not in "biufc":  # a record or a string can be of any size
        raise InputError(f"{path}: {name} holds {dtype.name} values. Save it as an array of numbers")
    return shape
