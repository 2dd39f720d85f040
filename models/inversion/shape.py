"""Measures of an image's shape, by which the plan and the verdict decide. An image here is less its background."""

import numpy as np
import scipy  # it loads `ndimage` on first use, which an easy scene never reaches
from jaxtyping import Bool
from numpy.lib.stride_tricks import sliding_window_view

from hpscnn.models.inversion.priors.local import amplitude, squared_slopes
from hpscnn.models.inversion.unknowns import TINY, Image

SAME = 0.2  # the `distance` within which two images show one thing
DETAIL = 1 / 32  # sides: differences finer than this are those of edges
STEEP, RIM = 0.25, 2  # the slope of an edge in amplitudes per pixel, and the pixels beside it that it disturbs
SMALLEST = 0.01  # of the square: a smaller inside has no texture to speak of
JUMP = 0.9  # of what three pixels climb
MOST_BODIES = 4
HOLLOW = -0.3  # clearly below the background: a q, or for a weak object a share of its amplitude
RIPPLE = 0.2  # of the peak: what a model's error spreads around a small object, and so drags its height down to
FULL = 0.75  # of its highest neighbour: a pixel with less lies on the fading rim of a body
FAINTEST, TOUCH = 0.35, 0.08  # what counts as the object, over its height; and the sides along which it must touch


def variation(z: Image) -> float:
    """The total variation: the length or in 3D the area of each edge, in sides, times its height."""
    return float(np.sqrt(squared_slopes(z)).sum() / z.shape[-1] ** (z.ndim - 2))


def sharpness(z: Image) -> float:
    """The share of its height that a typical edge climbs within a pixel. A true edge has over a half."""
    return float(amplitude(np.sqrt(squared_slopes(z))[None]) / (amplitude(z) + TINY))


def texture(z: Image) -> float:
    """The slope that most of an object's inside exceeds, in amplitudes per pixel. It is near 0 for uniform parts."""
    slopes, size = np.sqrt(squared_slopes(z)) / (amplitude(z) + TINY), np.sqrt((z**2).sum(0))
    beside_an_edge = sliding_window_view(np.pad(slopes > STEEP, RIM), (2 * RIM + 1,) * size.ndim).any(
        tuple(range(-size.ndim, 0))
    )
    inside = (size > FAINTEST * amplitude(z)) & ~beside_an_edge
    return float(np.quantile(slopes[inside], 0.3)) if inside.mean() > SMALLEST else 0.0


def at_border(z: Image, border: Bool[np.ndarray, "*pixel"]) -> bool:
    """Whether an object lies on these pixels, along more than a corner of it or a speck would."""
    size = np.sqrt((z**2).sum(0))
    beside = sliding_window_view(np.pad(size, 1), (3,) * size.ndim).max(tuple(range(-size.ndim, 0)))
    faint = max(FAINTEST * amplitude(z), RIPPLE * size.max())
    return bool((size > np.maximum(faint, FULL * beside))[border].sum() > (TOUCH * z.shape[-1]) ** (size.ndim - 1))


def bodies(z: Image) -> list[Image]:
    """The largest separate parts of an object, each with the faint pixels that are nearest to it."""
    ndimage, size = scipy.ndimage, np.sqrt((z**2).sum(0))
    labels, count = ndimage.label(size > FAINTEST * amplitude(z))
    nearest = labels[tuple(ndimage.distance_transform_edt(labels == 0, return_distances=False, return_indices=True))]
    return sorted((z * (nearest == label + 1) for label in range(count)), key=lambda part: -(part**2).sum())[
        :MOST_BODIES
    ]


def distance(first: Image, second: Image) -> float:
    """How far apart two images are, relative to the larger. Detail at the edges does not count."""
    apart = scipy.ndimage.gaussian_filter(first - second, (0, *[first.shape[-1] * DETAIL] * (first.ndim - 1)))
    return float(np.linalg.norm(apart) / (max(np.linalg.norm(first), np.linalg.norm(second)) + TINY))


def has_jumps(z: Image) -> bool:
    """Whether a good part of its edges along x are climbed within one pixel, as in no blurred image."""
    steps = abs(np.diff(z, axis=-1))
    around = sliding_window_view(np.pad(steps, [(0, 0), (0, 0), (1, 1)]), 3, axis=-1).sum(-1)
    return bool((steps * (steps > JUMP * around)).sum() > 0.15 * steps.sum())
