"""Holograms before any inversion: on coarser pixels, in focus, and with their phase unwrapped."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy import fft, ndimage

from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.physics.images import Grid
from hpscnn.runtime.parallel import Carried

Image = Complex[np.ndarray, "*pixel"]

COARSEST = {2: 0.22, 3: 0.505}  # wavelengths in a voxel, by the dimension. Finer ones cost little in 2D
FEWEST = 32  # voxels along a side that are never made coarser
NEGATIVE = (
    "the phase is negative, so its sign is wrong: a denser object must give a positive one. Give --time_sign=plus"
)
SOME, MIDDLE = 36, 400  # so many views, and so many pixels a side, stand for all
RIM = 0.9  # of the pupil's radius: where its rim begins
FREE = 0.5  # the most contrast that a free border has, over that of the whole picture
FRAME = 0.06  # of an image's width, on either side: where there should be no object


def binning(microscope: Microscope, shape: tuple[int, ...], intensity_only: bool = False) -> int:
    """How many pixels of views of this shape make a voxel's side.

    A tilted beam shows finer detail, and so does an intensity, in which any two waves of the pupil beat.
    """
    finest = microscope.widest + (microscope.widest if intensity_only else microscope.steepest)
    widest = 2 * np.pi * COARSEST[len(shape) + 1] / microscope.k / max(finest, 1)
    return max(1, min(int(widest), min(shape) // FEWEST))


def on_voxels(holograms: Holograms) -> Holograms:
    """With pixels as large as the voxels, about the same centre. Only waves that do not travel are lost."""
    microscope = holograms.microscope
    if (size := binning(microscope, holograms.field.shape[1:], holograms.intensity_only)) == 1:
        return holograms
    field, coarser = binned(holograms.field, size), replace(microscope, pixel=size * microscope.pixel)
    return replace(holograms, field=field, microscope=coarser, refractive_index=None)


def binned(images: Complex[np.ndarray, "view *pixel"], size: int) -> Complex[np.ndarray, "view *_voxel"]:
    """On pixels so many times as wide, with all the detail that those can hold."""
    sincs = [np.sinc(centred(n // size)[:, None] - centred(n) / size) for n in images.shape[1:]]
    *along_y, along_x = ((each / each.sum(1, keepdims=True)).astype(np.complex64) for each in sincs)
    return np.stack([reduce(np.matmul, [*along_y, image, along_x.T]) for image in images])


def true_voxels(holograms: Holograms, grid: Grid) -> Inexact[np.ndarray, "*voxel"] | None:
    """The true index, if it is known, as its means over the voxels of a grid. Beyond its own it is the medium's."""
    if holograms.refractive_index is None:
        return None
    pixel, medium = holograms.microscope.pixel, holograms.microscope.medium_index
    excess = holograms.refractive_index - medium
    for places, spacing in zip(grid.axes, grid.spacing, strict=True):
        size = spacing / pixel
        shares = np.clip((size + 1) / 2 - abs(places[:, None] / pixel - centred(len(excess))), 0, 1) / size
        excess = np.tensordot(excess, shares.astype(np.float32), (0, 1))
    return medium + excess


def centred(n: int) -> Float[np.ndarray, " {n}"]:
    """The pixels' coordinates, in pixels."""
    return np.arange(n) - (n - 1) / 2


def logarithm(holograms: Holograms, view: int) -> Image:
    """log(field) of a levelled view, unwrapped. It is of the origin's plane, if the whole field is known."""
    image, microscope = holograms.field[view], holograms.microscope
    if is_refocused(holograms):
        image = refocused(image, microscope, microscope.tilts[view])
    return (np.log(abs(image).clip(0.1)) + 1j * unwrapped(image)).astype(np.complex64)


def is_refocused(holograms: Holograms) -> bool:
    """Whether the `logarithm` is of another plane than the one in focus. That takes the whole field."""
    return bool(holograms.microscope.distance) and not holograms.phase_only and not holograms.intensity_only


def background(image: Image) -> Float[np.ndarray, " mode"]:
    """The plane of phase that a view has at its sides: a first estimate of the instrument's own.

    It is the phase in the centre, and its slope along each axis, in radians for each pixel.
    """
    modes = sides(planes(image.shape)).reshape(image.ndim + 1, -1)
    return np.linalg.lstsq(modes.T, sides(unwrapped(image)).ravel())[0]


def planes(shape: tuple[int, ...]) -> Float[np.ndarray, "mode *pixel"]:
    """A constant, and the coordinate along each axis."""
    return np.array([np.ones(shape), *np.meshgrid(*map(centred, shape), indexing="ij")], np.float32)


def levelled(image: Image, plane: Float[np.ndarray, " mode"]) -> Image:
    """A view without a plane of phase."""
    ramps = [np.exp(-1j * slope * centred(n)) for slope, n in zip(plane[1:], image.shape, strict=True)]
    return image * reduce(np.multiply.outer, ramps, np.exp(-1j * plane[0])).astype(np.complex64)


def has_free_border(field: Complex[np.ndarray, "view *_pixel"]) -> bool:
    """Whether levelled views show nothing but the medium at their sides. Tissue runs out of the picture."""
    mean = field.mean(0)
    power = abs(mean - sides(mean).mean()) ** 2
    return bool(sides(power).mean() <= FREE**2 * power.mean())


def shadow_power(amplitudes: Float[np.ndarray, "view *_pixel"], microscope: Microscope) -> float:
    """The mean square of the coarse detail in some changes of amplitude. Refraction casts hardly any such shadows.

    A tilted beam does, but opposite beams cast opposite ones, so there it is their mean that counts.
    """
    if microscope.angles is None:
        amplitudes = amplitudes.mean(0, keepdims=True)
    width = 2 * np.pi / microscope.k / microscope.widest
    return float(np.mean(ndimage.gaussian_filter(amplitudes, width, axes=range(1, amplitudes.ndim)) ** 2))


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


def middle(image: Carried) -> Carried:
    """A part of a large view that stands for all of it."""
    return image[tuple(slice(max(n - MIDDLE, 0) // 2, (n + MIDDLE) // 2) for n in image.shape)]


def sides(images: Carried) -> Carried:
    """The pixels along the left and right borders. A fibre may cross the other two."""
    width = max(1, round(FRAME * images.shape[-1]))
    return images[..., np.r_[:width, -width:0]]


def refocused(image: Image, microscope: Microscope, tilt: Float[np.ndarray, " 2"]) -> Image:
    """A view in the plane of the origin."""
    k, shape = microscope.k, [fft.next_fast_len(2 * n) for n in image.shape]
    across = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) for n in shape), indexing="ij", sparse=True)
    squared = k**2 - sum((each + k * part) ** 2 for each, part in zip(across[::-1], tilt, strict=False))
    onward = np.sqrt(np.maximum(squared, 0)) - k * np.sqrt(1 - tilt @ tilt)
    back = (squared > 0) * np.exp(-1j * onward * microscope.distance / microscope.pixel)
    return 1 + fft.ifftn(fft.fftn(image - 1, shape) * back)[tuple(map(slice, image.shape))]
