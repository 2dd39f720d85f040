"""Views as the inversion takes them: without hot pixels, and with a first estimate of each one's gains taken out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from hpscnn.physics.holography import phase
from hpscnn.physics.holography.microscope import Holograms
from hpscnn.runtime.parallel import concurrently

HOT = 6  # a pixel is hot if it departs from its neighbours by so many times what they and the whole view do
BACKGROUND = 0.75  # the quantile of the mean intensity at which nothing is in the way
MOST_NAMED = 8


class Screened(NamedTuple):
    """`gains` are log(brightness), the phase in the centre, and its slope along y and x, for each view."""

    holograms: Holograms  # on the voxels' grid
    gains: Float[np.ndarray, "view _gain"]
    hot_pixels: list[tuple[int, ...]]  # the view's number, y and x, as in the file


def screened(given: Holograms) -> Screened:
    """The holograms that were given stay as they are."""
    mended = list(concurrently(without_hot_pixels, given.field))
    hot = [(number, *place) for number, (_, places) in zip(given.numbers, mended, strict=True) for place in places]
    holograms = phase.on_voxels(replace(given, field=np.stack([image for image, _ in mended])))
    field, gains = holograms.field, np.zeros((len(given.field), given.field.ndim + 1))
    if given.intensity_only:
        means = np.array([image.real.mean() for image in field]).clip(np.finfo(np.float32).tiny)
        level = np.quantile(sum(image.real / mean for image, mean in zip(field, means, strict=True)), BACKGROUND)
        gains[:, 0] = np.log(means * (level / len(field) or 1))
    elif given.refine != "none":
        gains[:, 0] = [np.log(np.median(abs(phase.sides(image))) or 1) for image in field]
        gains[:, 1:] = list(concurrently(phase.background, field))
    for image, (brightness, *plane) in zip(field, gains, strict=True):
        image[...] = phase.levelled(image, np.array(plane)) / np.exp(brightness)
    return Screened(holograms, gains, hot)


def without_hot_pixels(image: Inexact[np.ndarray, "*pixel"]) -> tuple[Inexact[np.ndarray, "*pixel"], list[tuple]]:
    """The image with its neighbours' median in place of each hot pixel, and the places of those.

    No objective draws one pixel without its neighbours, so a lone spike is the camera's.
    """
    padded, inner = np.pad(image, 2, "reflect"), (slice(2, -2),) * image.ndim
    around = sum(np.roll(padded, step, axis)[inner] for axis in range(image.ndim) for step in (1, -1))
    departure = abs(image - around / (2 * image.ndim))
    usual, places = departure.mean(), list[tuple]()
    reach = 2 if image.ndim == 1 else 1
    for place in np.argwhere(departure > 2 * HOT * usual):
        block = padded[tuple(slice(i + 2 - reach, i + 3 + reach) for i in place)].ravel()
        others = np.delete(block, len(block) // 2)
        median = np.median(others.real) + (1j * np.median(others.imag) if np.iscomplexobj(others) else 0)
        if abs(image[tuple(place)] - median) > HOT * (abs(others - median).max() + usual):
            image = image if places else image.copy()
            image[tuple(place)] = median
            places.append(tuple(place.tolist()))
    return image, places


def hot_pixel_notes(hot_pixels: list[tuple[int, ...]]) -> tuple[str, ...]:
    """Name them, each with the views in which it is hot."""
    views: dict[tuple[int, ...], list[int]] = {}
    for view, *place in hot_pixels:
        views.setdefault(tuple(place), []).append(view)
    named = [
        ", ".join(f"{axis} = {index}" for axis, index in zip("yx"[-len(place) :], place, strict=True))
        + (f" in view {its[0]}" if len(its) == 1 else f" in {len(its)} views")
        for place, its in views.items()
    ]
    return (f"hot pixels were left out (counted from 0): {listed(named, '; ')}",) if named else ()


def listed(items: list, separator: str = ", ") -> str:
    """The first few, and the count of the others."""
    more = f" and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return separator.join(map(str, items[:MOST_NAMED])) + more
