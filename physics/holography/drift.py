"""How a turning object's images are displaced, as far as the images alone show it."""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize

from hpscnn.physics.holography import phase
from hpscnn.physics.holography.microscope import Holograms, Microscope

PLANES = 9  # in which the focus is first sought

Shifts = Float[np.ndarray, "view 3"]  # along x and y, and of the focus, in pixels


def centroid_shifts(holograms: Holograms, kept: Bool[np.ndarray, " view"]) -> Shifts:
    """A first estimate, from levelled views of an object that leaves their border free.

    The centroid of a view's phase is the image of the object's own, which turns with it.
    """
    centroids = np.zeros((holograms.microscope.views, 3))
    for view in np.flatnonzero(kept):
        delay = phase.logarithm(holograms, int(view)).imag.astype(float)
        coordinates = phase.planes(delay.shape)[:0:-1].reshape(delay.ndim, -1)
        centroids[view, : delay.ndim] = (coordinates @ delay.ravel() / (delay.sum() or 1)).clip(
            coordinates.min(1), coordinates.max(1)
        )
    return without_translation(centroids, holograms.microscope, kept, in_focus=False)


def without_translation(
    shifts: Shifts, microscope: Microscope, kept: Bool[np.ndarray, " view"], in_focus: bool = True
) -> Shifts:
    """The shifts less what a translation of the object would do to each view, and with `in_focus` to its focus."""
    shifts = shifts - [0, shifts[kept, 1].mean(), 0]
    if microscope.angles is None:
        slopes = microscope.tilts / np.sqrt(1 - (microscope.tilts**2).sum(1, keepdims=True))
        shifts, slopes = shifts - shifts[kept].mean(0), slopes - slopes[kept].mean(0)
        shifts[:, :2] -= slopes * np.vdot(slopes[kept], shifts[kept, :2]) / (np.vdot(slopes[kept], slopes[kept]) or 1)
        return shifts
    cosine, sine = np.cos(microscope.angles), np.sin(microscope.angles)
    # The constant is the place of the axis, and stays.
    x, z, _ = np.linalg.lstsq(np.c_[cosine, sine, np.ones_like(sine)][kept], shifts[kept, 0], rcond=1e-3)[0]
    shifts[:, 0] -= x * cosine + z * sine
    shifts[:, 2] += in_focus * (z * cosine - x * sine)
    return shifts


def focus_shift(holograms: Holograms) -> float:
    """A first estimate of how far the plane in focus lies beyond the stated one, in pixels, from whole fields.

    In an object's own plane the amplitude has no fringes: it is flat, or follows the phase if the object absorbs.
    """
    microscope, rows = holograms.microscope, list(phase.a_few(holograms))[::3]
    stated, width = microscope.distance / microscope.pixel, holograms.field.shape[-1]

    def contrast(shift: float) -> float:
        moved = replace(microscope, distance=(stated + shift) * microscope.pixel)
        images = (phase.refocused(phase.middle(holograms.field[row]), moved, moved.tilts[row]) for row in rows)
        steps = np.concatenate(
            [(np.diff(image) * (image[..., 1:] + image[..., :-1]).conj()).ravel() for image in images]
        )
        brighter, later = steps.real, steps.imag
        absorption = max(0.0, -float(brighter @ later) / (float(later @ later) or 1))
        return float(np.linalg.norm(brighter + absorption * later)) / math.hypot(1, absorption)

    best = min(np.linspace(-width, width, PLANES).tolist(), key=contrast)
    step = 2 * width / (PLANES - 1)
    return float(optimize.minimize_scalar(contrast, bounds=(best - step, best + step), options={"xatol": 0.25}).x)
