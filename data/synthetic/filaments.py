"""Green filaments in water under an array of LEDs: a thick, absorbing sample that runs out of the picture."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, UInt16
from scipy import fft

from hpscnn.physics.holography.microscope import Microscope
from hpscnn.runtime.parallel import concurrently
from hpscnn.runtime.progress import progress

WAVELENGTH, PIXEL, MEDIUM, APERTURE = 0.63e-6, 0.6e-6, 1.33, 0.25
DEPTHS = np.arange(12, 80, 3) * 1e-6  # of the slices, which are a third as thick as the inversion's
MARGIN = 32  # pixels beyond the picture
AREA = 64**2  # pixels for each filament


class Slide(NamedTuple):
    """The camera's counts, and n − n₀ in the slices at `DEPTHS`, within the picture."""

    counts: UInt16[np.ndarray, "view n n"]
    microscope: Microscope
    excess: Complex[np.ndarray, "z n n"]


def led_grid(rings: float | int) -> Float[np.ndarray, "view 2"]:
    """The directions of a square array's LEDs, as far as so many steps from its centre. All are bright field."""
    steps = np.arange(-int(rings), int(rings) + 1)
    points = np.array([(x, y) for y in steps for x in steps if np.hypot(x, y) <= rings])
    return points * 0.92 * APERTURE / MEDIUM / rings


def slide(n: int, rings: float | int, seed: int) -> Slide:
    """The waves cross one phase screen after another. Each LED has a brightness of its own, and photons their noise."""
    random, wide = np.random.default_rng(seed), fft.next_fast_len(n + 2 * MARGIN)
    microscope = Microscope(WAVELENGTH, PIXEL, MEDIUM, directions=led_grid(rings), aperture=APERTURE)
    excess, spacing, picture = (
        _filaments(wide, random),
        DEPTHS[1] - DEPTHS[0],
        np.s_[..., MARGIN : MARGIN + n, MARGIN : MARGIN + n],
    )
    screens = np.exp(np.complex64(2j * np.pi * spacing / WAVELENGTH) * excess)
    y, x = np.meshgrid(*[fft.fftfreq(wide, PIXEL) * WAVELENGTH / MEDIUM] * 2, indexing="ij", sparse=True)

    def intensity(direction: Float[np.ndarray, " 2"]) -> Float[np.ndarray, "n n"]:
        sines = np.hypot(x + direction[0], y + direction[1])
        onward = 2 * np.pi * MEDIUM / WAVELENGTH * np.sqrt(np.maximum(1 - sines**2, 0))
        step, field = np.exp(1j * onward * spacing).astype(np.complex64), np.ones_like(screens[0])
        for screen in screens:
            field = fft.ifft2(step * fft.fft2(screen * field))
        focus = (sines < microscope.widest) * np.exp(-1j * onward * (DEPTHS[-1] + spacing))
        return abs(fft.ifft2(focus * fft.fft2(field))[picture]) ** 2

    images = progress(concurrently(intensity, microscope.tilts), total=microscope.views, label="LEDs", patient=True)
    counts = [random.poisson(random.uniform(2500, 4000) * image).astype(np.uint16) for image in images]
    return Slide(np.array(counts), microscope, excess[picture])


def _filaments(n: int, random: np.random.Generator) -> Complex[np.ndarray, "z {n} {n}"]:
    """Rows of clear beads, each around a smaller one that absorbs."""
    excess, reach = np.zeros((len(DEPTHS), n, n), np.complex64), np.arange(-12, 13)
    for _ in range(max(3, n**2 // AREA)):
        start, heading, depth = random.uniform(0, n, 2), random.uniform(0, np.pi), random.uniform(24e-6, 66e-6)
        radius = random.uniform(4e-6, 6e-6)
        for bead in range(-4, 5):
            y, x = (
                (start + bead * 2 * radius / PIXEL * np.array([np.sin(heading), np.cos(heading)])).round().astype(int)
            )
            apart = np.sqrt((DEPTHS - depth)[:, None, None] ** 2 + PIXEL**2 * (reach**2 + reach[:, None] ** 2))
            clear, green = (np.clip((size - apart) / PIXEL / 2 + 0.5, 0, 1) for size in (radius, 0.6 * radius))
            excess[:, (y + reach[:, None]) % n, (x + reach) % n] += 0.005 * clear + (0.004 + 0.01j) * green
    return excess
