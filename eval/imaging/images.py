"""q.npy and medium.h5. Each process spools its images as they come, and one then writes both files from the spools."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from hpscnn.eval.imaging.quantities import Image, Quantity, completed, physical, spread_of, top_frequency
from hpscnn.models.reconstruction import Reconstruction
from hpscnn.physics.grid import axis
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium

VERSION = 1
PIXEL = "<f4"


class Spooled(NamedTuple):
    """One sample's images."""

    medium: Medium
    q_sigma: Image | None = None
    q_change: Image | None = None
    loss_change: Image | None = None


def spool(file: BinaryIO, result: Reconstruction, acquisition: Acquisition) -> None:
    """Append one sample's images. Those that it lacks are NaN."""
    medium = completed(Medium(result.q, result.loss, result.density), acquisition).values()
    others = (
        result.q * np.nan if each is None else each for each in (result.q_sigma, result.q_change, result.loss_change)
    )
    file.write(np.array([*medium, *others], PIXEL).tobytes())


def spooled(paths: Sequence[Path], n: int) -> Iterator[Spooled]:
    """The samples of these spools, one at a time."""
    for path in paths:
        with path.open("rb") as file:
            while (pixels := np.fromfile(file, PIXEL, 6 * n * n)).size:
                q, loss, density, *others = pixels.reshape(6, n, n)
                yield Spooled(Medium(q, loss, density), *others)


def write_q(path: Path, media: Iterator[Spooled], count: int, n: int) -> None:
    """Write q.npy."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": PIXEL, "fortran_order": False, "shape": (count, n, n)})
        file.writelines(each.medium.q.tobytes() for each in media)


def write_medium(
    path: Path, media: Iterator[Spooled], count: int, n: int, acquisition: Acquisition, left_out: Collection[str] = ()
) -> None:
    """Write medium.h5. Its dimension scales make it a netCDF-4 file too."""
    import h5py

    # Through a Python file, HDF5 takes no lock, which a cluster's file system may lack, and a full disk is an OSError.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        f_top, unit = top_frequency(acquisition)
        top = {"f_top": f_top, "f_top_units": unit}
        file.attrs.update({"version": VERSION, "wave": acquisition.wave} | top)
        x, y = (middle + (acquisition.side or 1) * axis(n) for middle in acquisition.centre)
        scales = add_scales(file, count, {"y": y, "x": x}, "1" if acquisition.side is None else "m")
        for sample, images in enumerate(media):
            for name, units, image in _quantities(images, acquisition):
                if name in left_out:
                    continue
                if sample == 0:
                    add_images(file, name, scales, {"units": units} | (top if name.startswith("loss") else {}))
                file[name][sample] = image


def add_scales(file: Any, count: int, coordinates: dict[str, np.ndarray], units: str) -> list[Any]:
    """The axes of an open medium.h5: its samples, and then these."""
    for name, values in ({"sample": np.arange(count)} | coordinates).items():
        file.create_dataset(name, data=values).make_scale(name)
        file[name].attrs.update({"units": units} if name in coordinates else {})
    return [file[name] for name in ("sample", *coordinates)]


def add_images(file: Any, name: str, scales: list[Any], attributes: dict[str, Any]) -> Any:
    """An empty array along those axes."""
    dataset = file.create_dataset(name, tuple(map(len, scales)), PIXEL)
    dataset.attrs.update(attributes)
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        dimension.attach_scale(scale)
    return dataset


def _quantities(images: Spooled, acquisition: Acquisition) -> list[Quantity]:
    others = {name: image for name in Spooled._fields[1:] if (image := getattr(images, name)) is not None}
    ratios, sigma = completed(images.medium, acquisition) | others, images.q_sigma
    in_units = list(physical(images.medium, acquisition).values())
    spread = [spread_of(physical, images.medium, sigma, acquisition)] if in_units and sigma is not None else []
    return [*(Quantity(name, "1", image) for name, image in ratios.items()), *in_units, *spread]
