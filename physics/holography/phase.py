"""Holograms before any inversion: on coarser pixels, in focus, and with their phase unwrapped."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.runtime.parallel import Carried

Image = Complex[np.ndarray, "*pixel"]

COARSEST = {2: 0.22, 3: 0.505}  # wavelengths in a voxel, by the dimension. Finer ones cost little in 2D
FEWEST = 32  # voxels along a side that are never made coarser
NEGATIVE = (
    "the phase is negative, so its sign is wrong: a denser object must give a positive one. Give --time_sign=plus"
)
SOME = 36
FRAME = 0.06  # of an image's width, on either side: where there should be no object


def binning(microscope: Microscope, shape: tuple[int, ...]) -> int:
    """How many pixels of views of this shape make a voxel's side. A tilted beam shows finer detail."""
    widest = 2 * np.pi * COARSEST[len(shape) + 1] / microscope.k / max(microscope.widest + microscope.steepest, 1)
    return max(1, min(int(widest), min(shape) // FEWEST))


def volume_shape(microscope: Microscope, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The voxels [z, y, x] for views [y, x]. An object that turns is as deep as it is wide."""
    shape = tuple(n // binning(microscope, shape) for n in shape)
    return min(shape) if microscope.angles is None else shape[-1], *shape


def on_voxels(holograms: Holograms) -> Holograms:
    """With pixels as large as the voxels, about the same centre. Only waves that do not travel are lost."""
    microscope, shape = holograms.microscope, holograms.field.shape[1:]
    if (size := binning(microscope, shape)) == 1:
        return holograms
    sincs = [np.sinc(centred(n // size)[:, None] - centred(n) / size) for n in shape]
    *along_y, along_x = ((each / each.sum(1, keepdims=True)).astype(np.complex64) for each in sincs)
    field = np.stack([reduce(np.matmul, [*along_y, image, along_x.T]) for image in holograms.field])
    return replace(
        holograms, field=field, microscope=replace(microscope, pixel=size * microscope.pixel), refractive_index=None
    )


def true_voxels(holograms: Holograms, shape: tuple[int, ...]) -> Float[np.ndarray, "*voxel"] | None:
    """The true index, if it is known, as its means over the voxels of a volume of this shape."""
    if holograms.refractive_index is None:
        return None
    microscope = holograms.microscope
    size, excess = binning(microscope, holograms.field.shape[1:]), holograms.refractive_index - microscope.medium_index
    for n in shape:
        shares = np.clip((size + 1) / 2 - abs(size * centred(n)[:, None] - centred(len(excess))), 0, 1) / size
        excess = np.tensordot(excess, shares.astype(np.float32), (0, 1))
    return microscope.medium_index + excess


def centred(n: int) -> Float[np.ndarray, " {n}"]:
    """The pixels' coordinates, in pixels."""
    return np.arange(n) - (n - 1) / 2


def logarithm(holograms: Holograms, view: int) -> Image:
    """log(field), unwrapped and 0 beside the object. It is of the centre's plane, unless the amplitude is missing."""
    image, microscope = levelled(holograms.field[view]), holograms.microscope
    if microscope.distance and not holograms.phase_only:
        image = _refocused(image, microscope, microscope.tilts[view])
    return (np.log(abs(image).clip(0.1)) + 1j * unwrapped(image)).astype(np.complex64)


def background(image: Image) -> float:
    """The phase that a view has at its sides: a first estimate of the instrument's own."""
    return float(np.angle(sides(image).mean()))


def levelled(image: Image) -> Image:
    """A view without that phase."""
    return image * np.complex64(np.exp(-1j * background(image)))


def a_few(holograms: Holograms) -> range:
    """Views that stand for all."""
    return range(0, len(holograms.field), math.ceil(len(holograms.field) / SOME))


def some_phases(holograms: Holograms) -> Float[np.ndarray, "view *pixel"]:
    """The unwrapped phases of `a_few` views."""
    return np.stack([logarithm(holograms, row).imag for row in a_few(holograms)])


def is_negative(holograms: Holograms) -> bool:
    """Whether the object clearly advances the waves."""
    phases = some_phases(holograms)
    return bool((phases * abs(phases)).sum() < -(phases**2).sum() / 2 - 1e-9 * phases.size)


def unwrapped(image: Image) -> Float[np.ndarray, "*pixel"]:
    """The phase whose steps are nearest to the image's, in least squares (Ghiglia and Romero, 1994).

    Whole turns are added to the image's own phase to meet that one, so that the sides lie near zero.
    """
    wrapped, sources, eigenvalues = np.angle(image), np.zeros(image.shape), np.zeros(())
    for axis, n in enumerate(image.shape):
        steps = (np.diff(wrapped, axis=axis) + np.pi) % (2 * np.pi) - np.pi
        sources += np.diff(steps, axis=axis, prepend=0, append=0)
        eigenvalues = np.add.outer(eigenvalues, 2 * np.cos(np.pi * np.arange(n) / n) - 2)
    smooth = fft.idctn(fft.dctn(sources) / np.where(eigenvalues, eigenvalues, np.inf))
    smooth += np.median(sides(wrapped)) - np.median(sides(smooth))
    return wrapped + 2 * np.pi * np.round((smooth - wrapped) / (2 * np.pi))


def sides(images: Carried) -> Carried:
    """The pixels along the left and right borders. A fibre may cross the other two."""
    width = max(1, round(FRAME * images.shape[-1]))
    return images[..., np.r_[:width, -width:0]]


def _refocused(image: Image, microscope: Microscope, tilt: Float[np.ndarray, " 2"]) -> Image:
    k, shape = microscope.k, [fft.next_fast_len(2 * n) for n in image.shape]
    across = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in shape), indexing="ij", sparse=True)
    squared = k**2 - sum((each + k * part) ** 2 for each, part in zip(across[::-1], tilt, strict=False))
    onward = np.sqrt(np.maximum(squared, 0)) - k * np.sqrt(1 - tilt @ tilt)
    back = (squared > 0) * np.exp(-1j * onward * microscope.distance / microscope.pixel)
    return 1 + fft.ifftn(fft.fftn(image - 1, shape) * back)[tuple(map(slice, image.shape))]
