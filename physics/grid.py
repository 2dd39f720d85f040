"""The pixel grid x_j = −½ + j/n, on which a potential stands for a band-limited function."""

from functools import cache, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Shaped

STEEPER = 0.3


def axis(n: int) -> Float[np.ndarray, " n"]:
    """The pixels' coordinates along x or y."""
    return np.arange(n) / n - 0.5


@cache
def radius(n: int, dimensions: int = 2) -> Float[np.ndarray, "*_z n n"]:
    """Each pixel's distance from the centre."""
    return reduce(np.hypot, np.ix_(*[axis(n)] * dimensions))


@cache
def cycles(n: int) -> Float[np.ndarray, "n half"]:
    """The spatial frequency, in cycles per side, of each entry of `rfft2`."""
    return np.hypot(np.fft.rfftfreq(n, 1 / n), np.fft.fftfreq(n, 1 / n)[:, None])


@cache
def resampler(old: int, new: int, whole: bool = False) -> Float[np.ndarray, "new old"]:
    """The matrix of Fourier interpolation from one grid to another; it drops what the coarser cannot hold.

    The finest pattern of an even grid is kept only if the `whole` image is wanted. A finer grid then gives it back.
    """
    if old == new:
        return np.eye(old, dtype=np.float32)
    harmonics = np.arange(1, (min(old, new) + 1) // 2)
    to, of = (np.exp(2j * np.pi * np.outer(axis(n), harmonics)) for n in (new, old))
    finest = np.outer(*(np.cos(np.pi * min(old, new) * axis(n)) for n in (new, old))) * (1 + (new < old))
    return ((1 + 2 * (to @ of.conj().T).real + finest * (whole and min(old, new) % 2 == 0)) / old).astype(np.float32)


def resample(q: Shaped[Array | np.ndarray, "*batch old old"], n: int, whole: bool = False) -> Any:
    """Move images to an n grid. A NumPy array stays one, and so does a JAX array."""
    if q.shape[-1] == n:
        return q
    matrix = resampler(q.shape[-1], n, whole)
    if isinstance(q, np.ndarray):
        return matrix @ q @ matrix.T
    return jnp.einsum("ya,...ab,xb->...yx", matrix, q, matrix, precision="highest")


def cell_averages(
    image: Float[np.ndarray, "*_batch old old"], n: int, dimensions: int = 2
) -> Float[np.ndarray, "*_batch {n} {n}"]:
    """Average an image, taken as constant on each pixel, over the pixels of an n grid."""
    shares = _overlaps(image.shape[-1], n)[0]
    for _ in range(dimensions):
        image = np.moveaxis(image, -dimensions, -1) @ shares.T
    return image


def resample_cells(
    image: Float[np.ndarray, "*_batch old old"], n: int, dimensions: int = 2
) -> Float[np.ndarray, "*_batch {n} {n}"]:
    """Move cells to an n grid. Each slopes towards its neighbours, but keeps its mean and cannot ring."""
    shares, moments = _overlaps(image.shape[-1], n)
    for _ in range(dimensions):
        image = np.moveaxis(image @ shares.T + _limited_slopes(image) @ moments.T, -1, -dimensions)
    return image


def divided(image: Float[np.ndarray, "..."], parts: int, axis: int) -> Float[np.ndarray, "..."]:
    """Cut each cell into equal parts along an axis, with the slopes of `resample_cells`."""
    image = np.moveaxis(image, axis, -1)
    cut = image[..., None] + _limited_slopes(image)[..., None] * ((np.arange(parts) + 0.5) / parts - 0.5)
    return np.moveaxis(cut.reshape(*image.shape[:-1], -1), -1, axis)


def _limited_slopes(image: Float[np.ndarray, "*cell"]) -> Float[np.ndarray, "*cell"]:
    """Along the last axis, and so gentle that no cell overshoots its neighbours."""
    steps = np.diff(image, prepend=image[..., :1], append=image[..., -1:])
    before, after = steps[..., :-1], steps[..., 1:]
    slopes = np.sign(after) * np.minimum(2 * np.minimum(abs(before), abs(after)), abs(before + after) / 2)
    return slopes * (before * after > 0)


def resample_edges(image: Float[np.ndarray, "*batch old old"], n: int) -> Float[np.ndarray, "*batch {n} {n}"]:
    """The same for the means of a medium with jumps. On a finer grid, a cell that an edge crosses is cut in two."""
    old, fine = image.shape[-1], resample_cells(image, n)
    if n <= old:
        return fine
    nearest = np.minimum((np.arange(n) * old / n + 0.5).astype(int), old - 1)
    (low, high), (lowest, highest) = (
        [
            pick(image, width, axes=(-2, -1))[..., nearest[:, None], nearest]
            for pick in (scipy.ndimage.minimum_filter, scipy.ndimage.maximum_filter)
        ]
        for width in (3, 5)
    )
    # A jump is as high over three cells as over five. An even slope has three fifths, and is left alone.
    steepening = 1 + STEEPER * np.clip(4 * (high - low) / (highest - lowest + 1e-30) - 3, 0, 1)
    for _ in range(3):
        fine = ((low + high) / 2 + steepening * (fine - (low + high) / 2)).clip(low, high)
        for _ in range(2):
            fine = (fine + resample_cells(image - cell_averages(fine, old), n)).clip(low, high)
    return fine


@cache
def _overlaps(old: int, new: int) -> Float[np.ndarray, "2 new old"]:
    """The share of each new pixel that lies in each old one, and that times its mean offset there, in old pixels."""
    edges = np.maximum((np.arange(new + 1) - 0.5) * old / new, -0.5)
    within = np.clip(edges[:, None] - np.arange(old), -0.5, np.r_[np.full(old - 1, 0.5), np.inf])
    return (np.diff([within, within**2 / 2], axis=1) / np.diff(edges)[:, None]).astype(np.float32)


def transformed(images: Float[Array | np.ndarray, "*channel n n"], symmetry: int, back: bool = False) -> Any:
    """One of the square's eight symmetries about the origin, or its inverse. x → −x takes index j to −j mod n."""
    mirrored, swapped = -np.arange(images.shape[-1]) % images.shape[-1], bool(symmetry & 4)
    images = images.swapaxes(-1, -2) if swapped and back else images
    images = images[..., mirrored] if symmetry & 1 else images
    images = images[..., mirrored, :] if symmetry & 2 else images
    return images.swapaxes(-1, -2) if swapped and not back else images


def relative_error(
    estimate: Float[Array | np.ndarray, "*batch old old"], truth: Float[Array | np.ndarray, "*batch n n"]
) -> Any:
    """‖q̂ − q‖/‖q‖ on the truth's grid. For an empty medium it is ‖q̂‖."""
    difference = resample(estimate, truth.shape[-1], whole=estimate.shape[-1] > truth.shape[-1]) - truth
    miss, size = ((image**2).sum((-2, -1)) ** 0.5 for image in (difference, truth))
    return miss / (size + (size == 0))
