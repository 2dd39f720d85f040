"""Retrieved phases: their unit, and the other kinds of image that are mistaken for them."""

import numpy as np
from jaxtyping import Float, Real

from hpscnn.data.microscopy.fringes import PROMINENT, strongest_wave
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.march import HIGHEST_CONTRAST
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.runtime.errors import InputError

METRES = {"m": 1.0, "um": 1e-6, "nm": 1e-9}
LEAST_RADIANS = 1e-4  # an optical path in metres stays below this, and no phase that can be measured does
NET_DELAY = 0.25  # the mean departure from the sides over its mean size: 1 for a cell's phase, and 0 for an intensity


def in_radians(
    values: Real[np.ndarray, "view *pixel"], unit: str | None, microscope: Microscope
) -> Float[np.ndarray, "view *pixel"]:
    """Phases in the stated unit. One that was not stated is radians, and is not taken on trust."""
    factors = {"radians": 1.0, "degrees": np.pi / 180, "waves": 2 * np.pi}
    factors |= {name: 2 * np.pi * metres / microscope.wavelength for name, metres in METRES.items()}
    radians = np.ascontiguousarray(values, np.float32) * np.float32(factors[unit or "radians"])
    some = radians[:: 1 + len(radians) // 12]
    if np.isfinite(some).all():  # others are refused later, by their view
        if some.ndim == 3:
            _check_kind(some, is_stated=unit is not None)
        _check_size(some, unit or "radians", microscope)
    return radians


def _check_kind(images: Float[np.ndarray, "view y x"], is_stated: bool) -> None:
    """A camera's images are never negative."""
    if is_stated or images.min() < 0 or not np.ptp(images):
        return
    remedy = "If they are phases after all, give --phase_unit=radians"
    # A sphere's spectrum has rings, and a ramp's a cross, but neither has one wave that holds much of its power.
    if np.median([_wave_share(image) for image in images]) > NET_DELAY:
        raise InputError(f"these are fringes, not phases. Give them as interferogram (--images for a TIFF). {remedy}")
    departures = np.array([image - np.median(phase.sides(image)) for image in images])
    is_flat = [np.ptp(image.mean(axis)[[0, -1]]) < 2 * image.std() for image in images for axis in (0, 1)]
    if departures.sum() < NET_DELAY * abs(departures).sum() and np.mean(is_flat) > 0.5 and images.max() > 0:
        raise InputError(
            "these look like intensities, not phases: they are never negative, and no brighter within than at their "
            f"sides. Give them as intensity (--images for a TIFF). {remedy}"
        )


def _wave_share(image: Float[np.ndarray, "y x"]) -> float:
    """The share of an image's variance in its strongest wave, if that is prominent."""
    frequency, prominence = strongest_wave(image)
    wave = phase.levelled(np.ones(image.shape, np.complex64), np.r_[0, 2 * np.pi * frequency])
    share = 2 * abs(np.mean(wave * (image - image.mean()))) ** 2 / (image.var() or 1)
    return float(share) if prominence > PROMINENT / 3 else 0.0


def _check_size(radians: Float[np.ndarray, "view *pixel"], unit: str, microscope: Microscope) -> None:
    """Neighbours differ by a turn at most, where the phase wraps. And no object within the model delays by so much."""
    axes = tuple(range(1, radians.ndim))
    steps = np.quantile(abs(np.diff(radians)), 0.99, axes)
    planes = phase.planes(radians.shape[1:]).reshape(radians.ndim, -1).T
    flat = radians.reshape(len(radians), -1).T
    span = float(np.median(np.ptp(flat - planes @ np.linalg.lstsq(planes, flat)[0], 0)))
    most = max(3 * HIGHEST_CONTRAST * microscope.k * max(radians.shape[1:]), 4 * np.pi)
    if np.median(steps) > 2.1 * np.pi or span > most:
        raise InputError(
            f"the phase spans {span:.4g} radians, in steps of up to {np.median(steps):.3g} between pixels, so it is "
            f"not in {unit}. Is it in degrees or nanometres? Give --phase_unit=degrees or nm"
        )
    if 0 < abs(radians).max() < LEAST_RADIANS:
        raise InputError(
            f"the phase reaches only {abs(radians).max():.3g} radians. Is it an optical path? Give --phase_unit=m"
        )
