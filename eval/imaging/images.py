"""q.npy and medium.h5. Each process spools its images as they come, and one then writes both files from the spools."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hpscnn.eval.imaging.quantities import Quantity, completed, physical, top_frequency
from hpscnn.physics.grid import axis
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium

VERSION = 1
PIXEL = "<f4"


def spool(file: BinaryIO, medium: Medium, acquisition: Acquisition) -> None:
    """Append one sample's images."""
    file.write(np.array(list(completed(medium, acquisition).values()), PIXEL).tobytes())


def spooled(paths: Sequence[Path], n: int) -> Iterator[Medium]:
    """The media of these spools, one at a time."""
    for path in paths:
        with path.open("rb") as file:
            while (pixels := np.fromfile(file, PIXEL, 3 * n * n)).size:
                yield Medium(*pixels.reshape(3, n, n))


def write_q(path: Path, media: Iterator[Medium], count: int, n: int) -> None:
    """Write q.npy."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": PIXEL, "fortran_order": False, "shape": (count, n, n)})
        file.writelines(medium.q.tobytes() for medium in media)


def write_medium(
    path: Path, media: Iterator[Medium], count: int, n: int, acquisition: Acquisition, with_density: bool
) -> None:
    """Write medium.h5. Its dimension scales make it a netCDF-4 file too."""
    import h5py

    # Through a Python file, HDF5 takes no lock, which a cluster's file system may lack, and a full disk is an OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        f_top, unit = top_frequency(acquisition)
        top = {"f_top": f_top, "f_top_units": unit}
        file.attrs.update({"version": VERSION, "wave": acquisition.wave} | top)
        x, y = (middle + (acquisition.side or 1) * axis(n) for middle in acquisition.centre)
        scales = {"sample": np.arange(count), "y": y, "x": x}
        for name, values in scales.items():
            file.create_dataset(name, data=values).make_scale(name)
        file["x"].attrs["units"] = file["y"].attrs["units"] = "1" if acquisition.side is None else "m"
        for sample, medium in enumerate(media):
            for name, units, image in _quantities(medium, acquisition, with_density):
                if sample == 0:
                    dataset = file.create_dataset(name, (count, n, n), PIXEL)
                    dataset.attrs.update({"units": units} | (top if name == "loss" else {}))
                    for dimension, scale in zip(dataset.dims, scales, strict=True):
                        dimension.attach_scale(file[scale])
                file[name][sample] = image


def _quantities(medium: Medium, acquisition: Acquisition, with_density: bool) -> list[Quantity]:
    images = completed(medium, acquisition)
    unknowns = [Quantity(name, "1", image) for name, image in images.items() if with_density or name != "density"]
    return [*unknowns, *physical(medium, acquisition).values()]
