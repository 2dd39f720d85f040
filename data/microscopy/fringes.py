"""Fields from raw off-axis fringes: find the carrier, and keep the sideband that it carries.

Frequencies are [y, x], in cycles for each pixel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Real
from scipy import fft

from hpscnn.physics.holography import phase
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.parallel import concurrently
from hpscnn.runtime.progress import progress

Fringes = Real[np.ndarray, "_view y x"]
Frequencies = Float[np.ndarray, "*view 2"]

NEAREST = 3  # cycles across the picture: any slower change is the lamp's profile
PROMINENT = 30  # a carrier's amplitude, over that of other waves of its frequency
NARROWEST = 0.2  # the least sine of an aperture that is not stated
LEAST_LIGHT = 0.02  # of the median amplitude, in an empty image


class Peak(NamedTuple):
    """The strongest wave of an image, up to its sign."""

    frequency: Frequencies
    prominence: float


class Demodulated(NamedTuple):
    """Fields on pixels so many times as wide as the camera's, and the sideband that they came from."""

    field: Complex[np.ndarray, "view _y _x"]
    binning: int
    carrier: Frequencies
    radius: float


def demodulated(fringes: Fringes, empty: Fringes | None, microscope: Microscope) -> Demodulated:
    """total/incident, from the sideband in which the object has a positive phase."""
    carriers = _carriers(fringes, microscope)
    tilts, some = microscope.k / (2 * np.pi) * microscope.tilts[:, ::-1], slice(None, None, 1 + len(fringes) // 8)
    # The sideband is not known yet, so a few views are first demodulated with a filter that suits either.
    radius = min(_radius(sign * carriers - tilts, microscope, check=False) for sign in (1, -1))
    size = phase.binning(microscope, fringes.shape[1:])
    if empty is not None:
        empty = empty if len(empty) > 1 else np.broadcast_to(empty, fringes.shape)

    def field_of(view: int, sign: int, centre: Frequencies, radius: float) -> Complex[np.ndarray, "_y _x"]:
        carrier = sign * carriers[view]
        field = _sideband(fringes[view], carrier, centre, radius, size)
        if empty is None:
            return field / _smooth_background(field)
        own = strongest_wave(empty[view]).frequency if microscope.steepest else carrier
        own = own * np.sign(own @ carrier)
        if abs(own - carrier).max() * min(fringes.shape[1:]) > 1:  # one empty image serves all beams
            carrier = own
        return divided(field, _sideband(empty[view], carrier, centre, radius, size))

    first = [field_of(view, 1, np.zeros(2), radius) for view in range(len(fringes))[some]]
    delays = np.array([phase.unwrapped(phase.levelled(image, phase.background(image))) for image in first])
    sign = 1 if (delays * abs(delays)).sum() >= 0 else -1
    radius = _radius(sign * carriers - tilts, microscope, check=True)
    fields = concurrently(lambda view: field_of(view, sign, -tilts[view], radius), range(len(fringes)))
    field = np.stack(list(progress(fields, total=len(fringes), label="fringes", patient=True)))
    return Demodulated(field, size, sign * np.median(carriers, 0), radius)


def strongest_wave(image: Real[np.ndarray, "y x"]) -> Peak:
    window = np.outer(*(np.hanning(n + 2)[1:-1] for n in image.shape)).astype(np.float32)
    spectrum = abs(fft.fft2(window * (image - np.average(image, weights=window)).astype(np.float32)))
    radii = np.hypot(*np.meshgrid(*map(fft.fftfreq, image.shape), indexing="ij", sparse=True)) * min(image.shape)
    peak = np.unravel_index(np.where(radii >= NEAREST, spectrum, 0).argmax(), image.shape)
    frequency = np.zeros(2)
    for axis, n in enumerate(image.shape):
        before, at, after = (np.roll(spectrum, step, axis)[peak] for step in (1, 0, -1))
        between = 2 * (after - before) / (before + 2 * at + after or 1)  # exact for one wave under this window
        frequency[axis] = fft.fftfreq(n)[peak[axis]] + between / n
    others = np.median(spectrum[abs(radii - radii[peak]) < 1])
    return Peak(frequency, float(spectrum[peak] / (others + np.finfo(np.float32).resolution * spectrum.max() or 1)))


def divided(images: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Images over those without the sample."""
    usual = np.median(abs(empty))
    is_lit = abs(empty) > LEAST_LIGHT * usual
    if not is_lit.mean() > 1 - LEAST_LIGHT:
        raise InputError("the empty image is dark in places, or has no fringes. Cut all images to the part that is lit")
    return images / np.where(is_lit, empty, usual).astype(np.result_type(empty, np.float32))


def _carriers(fringes: Fringes, microscope: Microscope) -> Frequencies:
    """Each view's, all on one side. Only a beam that tilts moves it."""
    rows = range(0, len(fringes), 1 if microscope.steepest else 1 + len(fringes) // 8)
    frequencies, prominences = map(
        np.array, zip(*concurrently(lambda row: strongest_wave(fringes[row]), rows), strict=True)
    )
    if np.median(prominences) < PROMINENT:
        raise InputError(
            "these images have no carrier, so they are no off-axis fringes. Give plain camera images as intensity"
        )
    frequencies *= np.where(frequencies @ frequencies[prominences.argmax()] < 0, -1, 1)[:, None]
    if microscope.steepest:
        return frequencies
    return np.broadcast_to(np.median(frequencies[prominences >= PROMINENT], 0), (len(fringes), 2))


def _radius(centres: Frequencies, microscope: Microscope, check: bool) -> float:
    """The pupil's or, with no stated aperture, the widest that clears the central band and the other sideband."""
    to_centre = np.median(np.hypot(*((centres + 0.5) % 1 - 0.5).T))
    to_mirror = np.median(np.hypot(*((2 * centres + 0.5) % 1 - 0.5).T))
    room, unit = float(min(to_centre, to_mirror)) / 2, microscope.k / (2 * np.pi)
    needed = unit * (NARROWEST if microscope.aperture is None else microscope.widest)
    if check and room < phase.RIM * needed:
        raise InputError(
            f"the sidebands overlap: a carrier of {to_centre:.3f} cycles a pixel leaves them a radius of {room:.3f}, "
            f"and the aperture needs {needed:.3f}. Check --pixel and --aperture, or record with "
            + ("more tilt of the reference beam" if to_centre <= to_mirror else "more magnification")
        )
    return min(room, unit * microscope.widest)


def _sideband(
    image: Real[np.ndarray, "y x"], carrier: Frequencies, centre: Frequencies, radius: float, size: int
) -> Complex[np.ndarray, "_y _x"]:
    """The waves within a radius of the `centre`, which is counted from the carrier."""
    shape = [fft.next_fast_len(n + round(4 / radius)) for n in image.shape]
    y, x = np.meshgrid(*map(fft.fftfreq, shape), indexing="ij", sparse=True)
    pupil = (0.5 + (radius - np.hypot(y - centre[0], x - centre[1])) * min(shape) / 2).clip(0, 1).astype(np.float32)
    wave = phase.levelled(np.ones(image.shape, np.complex64), np.r_[0, 2 * np.pi * carrier])

    def filtered(values: np.ndarray) -> np.ndarray:
        passed = fft.ifft2(pupil * fft.fft2(values, shape))[: len(image), : image.shape[1]]
        return phase.binned(passed[None], size)[0] if size > 1 else passed

    # The picture's border cuts off the fringes, and lets the central band and the other sideband leak in. Near it all
    # three are nearly constant, so their local amplitudes follow from a small system at each pixel.
    values, powers = image.astype(np.float32), {power: filtered(wave**power) for power in range(-2, 3)}
    orders = -1, 0, 1
    system = np.array([[powers[row - column] for column in orders] for row in orders])
    sums = np.array([filtered(values * wave**row) for row in orders])
    return np.linalg.solve(np.moveaxis(system, (0, 1), (2, 3)), np.moveaxis(sums, 0, 2)[..., None])[..., 2, 0]


def _smooth_background(field: Complex[np.ndarray, "y x"]) -> Complex[np.ndarray, "y x"]:
    """The two beams' own profile and curvature, as a polynomial through the pixels in which no object shows."""
    logarithm = (np.log(abs(field) + np.finfo(np.float32).tiny) + 1j * phase.unwrapped(field)).ravel()
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in field.shape), indexing="ij")
    terms = np.polynomial.polynomial.polyvander2d(y.ravel(), x.ravel(), (2, 2))
    clear = np.maximum(abs(x), abs(y)).ravel() > 1 - 2 * phase.FRAME
    used = np.add.outer(range(3), range(3)).ravel() <= 2  # the border alone cannot tell the mixed terms
    for _ in range(4):
        surface = terms[:, used] @ np.linalg.lstsq(terms[clear][:, used], logarithm[clear])[0]
        departure = abs(logarithm - surface)
        clear, used = departure <= 2 * np.median(departure[clear]), np.ones_like(used)
    return np.exp(surface).reshape(field.shape).astype(np.complex64)
