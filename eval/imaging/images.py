"""The one writer of images. Each process spools its own as they come, and one then writes the files from the spools."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float

from hpscnn.eval.imaging.quantities import Quantity
from hpscnn.physics.images import Grid

VERSION = 1
PIXEL = "<f4"
MICROMETRE = 1e-6

Images = dict[str, Float[np.ndarray, "*_pixel"]]


def spool(file: BinaryIO, images: Images) -> None:
    """Append one sample's images. NumPy's own writing would lose the cause of a failure, such as a full disk."""
    file.writelines(np.ascontiguousarray(image, PIXEL).data for image in images.values())


def spooled(paths: Sequence[Path], names: Sequence[str], shapes: Iterable[tuple[int, ...]]) -> Iterator[Images]:
    """The samples of these spools, one at a time. Each has its own shape."""
    remaining = iter(shapes)
    for path in paths:
        with path.open("rb") as file:
            while file.tell() < path.stat().st_size:
                shape = next(remaining)
                pixels = np.fromfile(file, PIXEL, len(names) * math.prod(shape))
                yield dict(zip(names, pixels.reshape(-1, *shape), strict=True))


def write_q(path: Path, samples: Iterable[Images], count: int, grid: Grid) -> None:
    """Write q.npy."""
    header = {"descr": PIXEL, "fortran_order": False, "shape": (count, *grid.shape)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(np.ascontiguousarray(images["q"], PIXEL).data for images in samples)


def write_medium(
    path: Path, samples: Iterable[list[Quantity]], count: int, grid: Grid, unit: str, attributes: dict[str, Any]
) -> None:
    """Write medium.h5, with lengths in this `unit`. Its dimension scales make it a netCDF-4 file too."""
    import h5py

    # Through a Python file, HDF5 takes no lock, which a cluster's file system may lack, and a full disk is an OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        file.attrs.update({"version": VERSION} | attributes)
        coordinates = {"sample": np.arange(count)} | dict(zip(axis_names(grid), grid.axes, strict=True))
        for name, values in coordinates.items():
            file.create_dataset(name, data=values).make_scale(name)
            if name != "sample":
                file[name].attrs["units"] = unit
        for sample, quantities in enumerate(samples):
            is_dispersive = any(each.name == "dispersion" for each in quantities)
            for name, units, image in quantities:
                if sample == 0:
                    dataset = file.create_dataset(name, (count, *grid.shape), PIXEL)
                    dataset.attrs["units"] = units
                    if name.startswith("loss") or is_dispersive:  # it holds at one frequency
                        dataset.attrs.update({key: attributes[key] for key in ("f_top", "f_top_units")})
                    for dimension, axis in zip(dataset.dims, coordinates, strict=True):
                        dimension.attach_scale(file[axis])
                file[name][sample] = image


def write_tiff(
    path: Path, samples: Iterable[Float[np.ndarray, "*_pixel"]], count: int, grid: Grid, unit: str = "m"
) -> None:
    """Write an OME-TIFF, with its voxels' size if the grid is in metres. Several images are a time series."""
    import tifffile

    axes = axis_names(grid).upper()
    sizes: dict[str, Any] = {
        f"PhysicalSize{axis}": step / MICROMETRE for axis, step in zip(axes, grid.spacing, strict=True)
    }
    sizes |= {f"{name}Unit": "µm" for name in sizes}
    # The resolution is for readers that know plain TIFF alone.
    scaled: dict[str, Any] = {
        "resolution": (0.01 / grid.spacing[-1], 0.01 / grid.spacing[-2]),
        "resolutionunit": "CENTIMETER",
    }
    if unit != "m":
        sizes, scaled = {}, {}
    # As bytes, since NumPy's own writing would lose the cause of a failure, such as a full disk.
    planes = (plane.tobytes() for image in samples for plane in np.asarray(image, PIXEL).reshape(-1, *grid.shape[-2:]))
    tifffile.imwrite(
        path,
        planes,
        shape=(count, *grid.shape) if count > 1 else grid.shape,
        dtype=PIXEL,
        bigtiff=4 * count * math.prod(grid.shape) > 2**31,
        ome=True,
        photometric="minisblack",
        rowsperstrip=grid.shape[-2],
        **scaled,
        metadata={"axes": "T" * (count > 1) + axes, **sizes},
    )


def axis_names(grid: Grid) -> str:
    return "zyx"[-len(grid.shape) :]
