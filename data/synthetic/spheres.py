"""Cells made of spheres, under a microscope that need not be quite as described.

Each sphere's field is exact, and the cell's in its own plane is their product. So these views
share nothing with the inversion's solver.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float, Inexact, UInt16
from scipy import fft

from hpscnn.physics.holography import phase, spheres
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.physics.holography.spheres import Sphere

Fields = Complex[np.ndarray, "view n n"]

WIDEST = 0.95  # the sine up to which each sphere's waves are summed
FINER = 3  # a camera's pixels across one of the field's, in off-axis fringes


def random_cell(random: np.random.Generator, microscope: Microscope, n: int, absorption: float = 0.0) -> list[Sphere]:
    """A body with a nucleus and a few granules, for views n pixels wide. Each sphere adds its excess to the others'.

    The body's extinction is `absorption` times its excess.
    """
    medium, radius = microscope.medium_index, random.uniform(0.26, 0.33) * n * microscope.pixel

    def sphere(size: float, reach: float, excess: complex | float) -> Sphere:
        direction = random.normal(size=3)
        x, y, z = (reach * radius * direction / np.linalg.norm(direction)).tolist()
        return Sphere([(size * radius, medium * (1 + excess))], (x, y, z))

    body = random.uniform(0.008, 0.02)
    parts = [sphere(1.0, 0.08, body * (1 + 1j * absorption) if absorption else body)]
    parts.append(sphere(random.uniform(0.3, 0.45), 0.35, body * random.uniform(-0.4, 0.8)))
    return parts + [sphere(random.uniform(0.12, 0.2), 0.68, random.uniform(0.01, 0.03)) for _ in range(3)]


def fields_of(cell: Sequence[Sphere], microscope: Microscope, n: int, shifts: np.ndarray | float = 0.0) -> Fields:
    """total/incident, with each view displaced by its `shifts` along x and y, in pixels."""
    room = n // 3
    open_wide = replace(microscope, distance=0.0, aperture=WIDEST * microscope.medium_index)
    product = np.prod([spheres.holograms(each, open_wide, n + 2 * room) for each in cell], 0)
    y, x = np.meshgrid(*[2 * np.pi * fft.fftfreq(2 * n + 4 * room)] * 2, indexing="ij", sparse=True)
    fields = np.empty((microscope.views, n, n), np.complex64)
    for view, (tilt, shift) in enumerate(zip(microscope.tilts, shifts + np.zeros((microscope.views, 2)), strict=True)):
        sines = np.hypot(x / microscope.k + tilt[0], y / microscope.k + tilt[1])
        onward = microscope.k * (np.sqrt(np.maximum(1 - sines**2, 0)) - np.sqrt(1 - tilt @ tilt))
        delay = onward * microscope.distance / microscope.pixel - x * shift[0] - y * shift[1]
        spectrum = fft.fft2(product[view] - 1, sines.shape) * (sines < microscope.widest) * np.exp(1j * delay)
        fields[view] = 1 + fft.ifft2(spectrum)[room : room + n, room : room + n]
    return fields


def index_of(cell: Sequence[Sphere], microscope: Microscope, n: int) -> Inexact[np.ndarray, "{n} {n} {n}"]:
    """The truth [z, y, x], on the pixels' grid."""
    medium = microscope.medium_index
    return medium + np.sum([spheres.refractive_index(each, microscope, n) - medium for each in cell], 0)


def noisy(fields: Fields, level: float, random: np.random.Generator) -> Fields:
    """With white noise of this share of what the object does to them."""
    noise = random.normal(size=(*fields.shape, 2)) @ [1, 1j] * level * np.sqrt(np.mean(abs(fields - 1) ** 2) / 2)
    return (fields + noise).astype(np.complex64)


def drifted(fields: Fields, random: np.random.Generator) -> Fields:
    """With any phase, a ramp and a brightness of its own in each view."""
    planes = random.normal(size=(len(fields), 3)) * [3, *[0.4 / fields.shape[-1]] * 2]
    brightness = 1 + 0.05 * random.normal(size=(len(fields), 1, 1))
    return (brightness * np.array(list(map(phase.levelled, fields, planes)))).astype(np.complex64)


def fringes_of(fields: Fields, random: np.random.Generator) -> UInt16[np.ndarray, "view _y _x"]:
    """What the camera of an off-axis microscope counts, on finer pixels. Its beams are neither even nor quite plane."""
    n = fields.shape[-1]
    finer = np.sinc(phase.centred(FINER * n)[:, None] / FINER - phase.centred(n))
    fine, place = 1 + finer @ (fields - 1) @ finer.T, phase.centred(FINER * n)
    squared: Float[np.ndarray, "y x"] = (place**2 + place[:, None] ** 2) / place[-1] ** 2
    delay = 2 * np.pi * (0.31 * place - 0.28 * place[:, None] + random.random((len(fields), 1, 1))) + 0.3 * squared
    return random.poisson(3000 * abs((1 - 0.1 * squared) * fine + np.exp(1j * delay)) ** 2).astype(np.uint16)
