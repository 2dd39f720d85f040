"""The exact scalar series for a layered sphere, and its holograms. It shares nothing with `march`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact
from numpy.polynomial import legendre
from scipy import fft

from hpscnn.physics.holography.microscope import Microscope
from hpscnn.physics.space.mie import partial_waves

WIDER = 4  # the plane in which the waves are summed, over the image


class Sphere(NamedTuple):
    """`layers` are (outer radius, refractive index) from the inside out. Lengths are in metres."""

    layers: Sequence[tuple[float, complex | float]]
    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)  # x, y, z


def holograms(sphere: Sphere, microscope: Microscope, n: int) -> Complex[np.ndarray, "view {n} {n}"]:
    """total/incident [view, y, x]. The far field gives the plane waves that pass the objective (Weyl)."""
    k, layers = microscope.k, [(r / microscope.pixel, (n / microscope.medium_index) ** 2) for r, n in sphere.layers]
    outgoing = partial_waves(k, layers)
    far_field = legendre.Legendre((2 * np.arange(len(outgoing)) + 1) * outgoing / (1j * k))
    frequencies, images = 2 * np.pi * fft.fftfreq(WIDER * n), []
    x, y, z = np.array(sphere.centre) / microscope.pixel
    corner = np.array([-(n - 1) / 2, -(n - 1) / 2, microscope.distance / microscope.pixel])
    angles = np.zeros(microscope.views) if microscope.angles is None else microscope.angles
    for angle, tilt in zip(angles, microscope.tilts, strict=True):
        beam = k * np.append(tilt, np.sqrt(1 - tilt @ tilt))
        across = np.stack(np.meshgrid(frequencies + beam[0], frequencies + beam[1]), -1)
        passes = (across**2).sum(-1) < (k * min(microscope.widest, 0.995)) ** 2
        waves = np.column_stack([across[passes], np.sqrt(k**2 - (across[passes] ** 2).sum(-1))])
        centre = np.array([x * np.cos(angle) + z * np.sin(angle), y, z * np.cos(angle) - x * np.sin(angle)])
        spectrum, shift = np.zeros(passes.shape, complex), np.exp(1j * (waves - beam) @ (corner - centre))
        spectrum[passes] = 2j * np.pi / waves[:, 2] * far_field(waves @ beam / k**2) * shift
        images.append(1 + fft.ifft2(spectrum)[:n, :n])
    return np.array(images, np.complex64)


def refractive_index(sphere: Sphere, microscope: Microscope, n: int) -> Inexact[np.ndarray, "{n} {n} {n}"]:
    """[z, y, x] on the pixels' grid. A voxel on a rim holds about the share of it that is covered."""
    x, y, z = (np.arange(n) - (n - 1) / 2 - middle / microscope.pixel for middle in sphere.centre)
    distance = np.sqrt(z[:, None, None] ** 2 + y[:, None] ** 2 + x**2, dtype=np.float32)
    volume = np.full_like(distance, microscope.medium_index)
    for radius, index in reversed(sphere.layers):
        volume = volume + np.clip(radius / microscope.pixel - distance + 0.5, 0, 1) * (index - volume)
    return volume
