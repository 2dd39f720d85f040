"""A known medium in a file: an earlier medium.h5, or an .npz, .mat or HDF5 file with its names."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from hpscnn.data import limits
from hpscnn.data.readers.archive import Archive
from hpscnn.data.readers.formats import file_format, open_archive
from hpscnn.data.scans.known_medium import StatedPicture
from hpscnn.runtime.errors import InputError

# Each image's unit, and the value that it must stay above. A loss may be negative in a dispersive bath.
IMAGES = {
    "q": ("1", -1),
    "loss": ("1", -np.inf),
    "density": ("1", 0),
    "dispersion": ("1", -np.inf),
    "permittivity": ("1", 0),
    "conductivity": ("S/m", -1e-6),
    "sound_speed": ("m/s", 0),
    "attenuation": ("dB/cm/MHz", -1e-6),
}
UNEVEN = 0.01  # of a cell; coordinates in single precision or with few digits differ by less


def read_known(path: Path) -> StatedPicture:
    """Read and check the images and their grid."""
    if (format := file_format(path)) in ("npy", "text"):
        raise InputError(f"{path}: a known medium needs named arrays. Give a medium.h5, or an .npz, .mat or HDF5 file")
    with open_archive(path, format) as archive:
        where, names = (
            archive.where,
            [name for name in IMAGES if name in archive.entries and archive.entries[name].size],
        )
        if not names:
            raise InputError(f"{where}: no image named q, permittivity or sound_speed. It holds {archive.listing()}")
        is_volume = "z" in archive.entries and sum(size > 1 for size in archive.entries[names[0]].shape) > 2
        axes = {name: _axis(archive, name) for name in ("zyx" if is_volume else "yx")[::-1]}
        shape = tuple(map(len, axes.values()))[::-1]
        images = {name: _image(archive, name, shape) for name in names}
        fixed = _image(archive, "fixed", shape) if "fixed" in archive.entries else np.zeros(shape)
        notes, unit = archive.attributes(""), {archive.attributes(name).get("units") for name in axes} - {None}
        for name in names:
            if (found := archive.attributes(name).get("units", IMAGES[name][0])) not in (IMAGES[name][0], ""):
                raise InputError(f"{where}: {name} has the units {str(found)[:20]!r}. Give {IMAGES[name][0]}")
        top = notes.get("f_top", archive.reals("f_top").item() if "f_top" in archive.entries else None)
    if unit not in ({"m"}, {"1"}, set()):
        raise InputError(f"{where}: x and y have the units {', '.join(sorted(map(str, unit)))[:40]}. Give metres (m)")
    if np.iscomplexobj(q := images.get("q", np.zeros(()))):
        images = {"loss": np.imag(q)} | images | {"q": np.real(q)}
    if "q" in images:  # the physical images then serve only to check the background
        images = {
            name: image
            for name, image in images.items()
            if "loss" not in images or name not in ("conductivity", "attenuation")
        }
    for name, image in images.items():
        if np.iscomplexobj(image):
            raise InputError(
                f"{where}: {name} is complex. Give a real one, and any loss as conductivity or attenuation"
            )
        if name in ("permittivity", "sound_speed") and "q" in images:
            continue
        if not (good := np.isfinite(image) & (image > IMAGES[name][1])).all():
            index = np.unravel_index(good.argmin(), good.shape)
            value = f"{image[index]:.4g}".replace("nan", "NaN")
            place = ", ".join(f"{axis} = {axes[axis][at]:g}" for axis, at in zip(axes, index[::-1], strict=True))
            raise InputError(
                f"{where}: {name} is {value} at {place}. Give a real material everywhere, "
                "and the background's where there is no other"
            )
    if not np.isin(fixed, (0, 1)).all():
        raise InputError(f"{where}: fixed has values other than true and false (1 and 0), or NaN. Correct it")
    rising = np.ix_(*map(np.argsort, reversed(axes.values())))
    images = {name: image[rising] for name, image in images.items()}
    in_metres = unit == {"m"} if unit else None
    top = float(top) if isinstance(top, float | int) and 0 < top < np.inf else None
    axes = {name: np.sort(cells) for name, cells in axes.items()}
    return StatedPicture(where, axes, in_metres, images, fixed[rising] > 0, top, notes.get("wave"))


def _axis(archive: Archive, name: str) -> Float[np.ndarray, " cell"]:
    where = archive.where
    if name not in archive.entries:
        raise InputError(f"{where}: the grid is not known. Add the vectors x and y: the pixels' centres, in metres")
    entry = archive.numeric(name)
    if entry.size != max(entry.shape, default=1) or not 2 <= entry.size <= limits.MAX_GRID:
        raise InputError(
            f"{where}: the grid's {name} has shape {entry.shape}. Give a vector of 2 to {limits.MAX_GRID} values"
        )
    values = archive.reals(name).ravel()
    even = np.linspace(values[0], values[-1], len(values))
    if not (off := abs(values - even) < UNEVEN * abs(even[1] - even[0])).all():
        raise InputError(
            f"{where}: the grid's {name} is not evenly spaced, at entry {off.argmin() + 1}. Resample the medium"
        )
    return even


def _image(archive: Archive, name: str, shape: tuple[int, ...]) -> np.ndarray:
    found = archive.numeric(name).shape
    if found not in (shape, (1, *shape)):
        remedy = "Keep one sample" if found[1:] == shape else "Its axes are y, x, and in 3D z, y, x beside a vector z"
        raise InputError(f"{archive.where}: {name} has shape {found}, and the grid has {shape}. {remedy}")
    image = archive.numbers(name).reshape(shape)
    return image.astype(complex if np.iscomplexobj(image) else float)
