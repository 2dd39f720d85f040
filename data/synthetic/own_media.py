"""A file of the user's own media: q[sample, y, x], with loss and density where they apply."""

import hashlib
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from hpscnn.data import limits
from hpscnn.data.readers.archive import Archive, Entry, kind_of
from hpscnn.data.readers.checks import reading
from hpscnn.data.readers.formats import file_format, open_archive
from hpscnn.data.synthetic.layouts import room
from hpscnn.physics.grid import axis
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import digest
from hpscnn.runtime.progress import warn

HIGHEST_CONTRAST = 20
HIGHEST_LOSS = 1e4
DENSITY_RATIO = 1e3  # to either side of the background's
NEGLIGIBLE = 1e-4  # a departure from the background that counts as none

Images = dict[str, Float[np.ndarray, "sample n n"]]


def read_media(path: Path, acquisition: Acquisition) -> tuple[Images, list[int], str]:
    """The checked images by name, the indices of the distinct media, and a digest of those."""
    format = file_format(path)
    if format == "text":
        raise InputError(f"{path}: not a file of arrays. Save the media as .npy, .npz, .mat or HDF5")
    if format == "npy":
        with reading(path, ".npy file"):
            q = np.load(path, mmap_mode="r", allow_pickle=False)
            images = _images(Archive(str(path), "numpy", {"q": Entry(q.shape, kind_of(q.dtype), lambda: q)}))
    else:
        with open_archive(path, format) as archive:
            images = _images(archive)
    _check(images, acquisition, str(path))

    first: dict[str, int] = {}
    for index in range(len(images["q"])):
        content = b"".join((stack[index] + 0).tobytes() for stack in images.values())  # adding 0 turns −0 into 0
        first.setdefault(hashlib.sha256(content).hexdigest(), index)
    if repeats := len(images["q"]) - len(first):
        warn(f"{path}: {repeats} of its {len(images['q'])} media repeat others, and are left out")
    return images, list(first.values()), digest([list(images), list(first)])[:32]


def on_grid(image: Float[np.ndarray, "old old"], n: int) -> Float[np.ndarray, "n n"]:
    """Average over the cells of a coarser grid, or interpolate linearly onto a finer one. Neither can overshoot."""
    old = len(image)
    if old == n:
        return image
    width = 1 / min(old, n)
    overlap = np.clip((width + 1 / old) / 2 - abs(axis(n)[:, None] - axis(old)), 0, 1 / old)
    matrix = overlap / overlap.sum(axis=1, keepdims=True)
    return matrix @ image @ matrix.T


def _images(archive: Archive) -> Images:
    where, shape = archive.where, archive.numeric("q").shape
    if len(shape) == 4:
        raise InputError(
            f"{where}: q has shape {shape}, and volumes have no datasets or training yet. Give [sample, y, x]"
        )
    if len(shape) not in (2, 3) or shape[-1] != shape[-2] or 0 in shape:
        raise InputError(f"{where}: q has shape {shape}, where square images [sample, y, x] are expected")
    limits.check_grid(shape[-1], f"{where}, array q")
    names = [name for name in ("loss", "density") if name in archive.entries and archive.entries[name].size]
    for name in names:
        if archive.numeric(name)[:2] != (shape, "real"):
            raise InputError(
                f"{where}: {name} must be real and have the shape {shape} of q. It holds {archive.listing()}"
            )
    images = {name: archive.numbers(name) for name in ("q", *names)}
    if np.iscomplexobj(q := images["q"]):
        if "loss" in images and q.imag.any():
            raise InputError(f"{where}: q is complex, and there is a loss too. Give one of them")
        images = {"q": q.real} | ({"loss": q.imag} if q.imag.any() else {}) | {name: images[name] for name in names}
    with np.errstate(over="ignore"):
        return {name: np.array(image, np.float32).reshape(-1, *shape[-2:]) for name, image in images.items()}


def _check(images: Images, acquisition: Acquisition, where: str) -> None:
    def refuse(name: str, wrong: Bool[np.ndarray, "sample n n"], remedy: str) -> None:
        if wrong.any():
            sample, y, x = np.unravel_index(wrong.argmax(), wrong.shape)
            value = f"{images[name][sample, y, x]:.4g}".replace("nan", "NaN")
            raise InputError(f"{where}: {name} is {value} in sample {sample}, at y = {y}, x = {x}. {remedy}")

    for name, stack in images.items():
        refuse(name, ~np.isfinite(stack), "Give finite values")
    refuse("q", images["q"] <= -1, "It must be above -1, since 1 + q is the permittivity or (c₀/c)²")
    refuse("q", images["q"] > HIGHEST_CONTRAST, f"It must be at most {HIGHEST_CONTRAST}, and 0 in the background")
    if "loss" in images:
        refuse("loss", images["loss"] < 0, "It cannot be negative: the time factor is exp(−iωt), so give q + iℓ")
        refuse("loss", images["loss"] > HIGHEST_LOSS, f"It must be at most {HIGHEST_LOSS:g}, which is as good as metal")
    if "density" in images and acquisition.wave != "sound":
        raise InputError(f"{where}: it has a density, which only sound has. Give --wave=sound, or leave it out")
    if "density" in images:
        outside = (images["density"] < 1 / DENSITY_RATIO) | (images["density"] >= DENSITY_RATIO)
        refuse(
            "density",
            outside,
            f"Give it relative to the background's, from {1 / DENSITY_RATIO:g} up to {DENSITY_RATIO:g}",
        )
    if (beyond := ~room(acquisition.antennas, images["q"].shape[-1])).any():
        reach = acquisition.antennas.reach
        remedy = f"Antennas this near confine a medium to a disc of radius {reach:.3g} sides, and it reaches beyond"
        if acquisition.antennas.close:
            remedy = "It must be the background's around each antenna, and outside a closed ring of them"
        for name, background in (("q", 0), ("loss", acquisition.background_loss), ("density", 1)):
            if name in images:
                refuse(name, beyond & (abs(images[name] - background) > NEGLIGIBLE), remedy)
