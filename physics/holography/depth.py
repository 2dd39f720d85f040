"""Where along z a sample lies, from its intensities under a tilting beam.

Each view is propagated back into many planes, as single scattering has it. Where the sample is, the views agree.
"""

import numpy as np
from jaxtyping import Float
from scipy import fft

from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.microscope import Holograms

PLANES = 129
MOST_FREQUENCIES = 128  # along each axis. An even share of a larger image's tells the same
FAINTEST = 0.1  # of the highest agreement: a plane with less holds no part of the sample
ROOM = 0.1  # of the range that agrees, added on each side. The faces across z show in no view


def extent_of(holograms: Holograms) -> Extent:
    """The voxels for holograms whose pixels are as wide as those. Intensities tell their depth, unless it is stated."""
    microscope, pixels, depth = holograms.microscope, holograms.field.shape[1:], holograms.depth
    if depth is None and holograms.intensity_only:
        depth = depth_of(holograms)
    return Extent.of_views(microscope, pixels) if depth is None else Extent.of_slab(microscope, pixels, depth)


def depth_of(holograms: Holograms) -> tuple[float, float]:
    """The first and the last depth, in metres downstream of the focus."""
    planes, agreement = agreement_by_depth(holograms)
    held = planes[agreement >= FAINTEST * agreement.max()] if agreement.max() > 0 else np.zeros(1)
    room = max(ROOM * np.ptp(held), 2 * (planes[1] - planes[0]))
    return float(max(held[0] - room, planes[0])), float(min(held[-1] + room, planes[-1]))


def agreement_by_depth(holograms: Holograms) -> tuple[Float[np.ndarray, " plane"], Float[np.ndarray, " plane"]]:
    """Planes in metres, and the power of the views' sum in each, beyond the sum of their powers.

    They reach as far as a point's shadows under opposite beams still fall within the picture.
    """
    microscope, shape = holograms.microscope, holograms.field.shape[1:]
    k, slope = microscope.k, max(microscope.steepest / np.sqrt(1 - microscope.steepest**2), 0.05)
    planes = np.linspace(-1, 1, PLANES) * min(*shape, 4 * MOST_FREQUENCIES) / 2 / slope
    share = tuple(slice(None, None, -(-n // MOST_FREQUENCIES)) for n in shape)
    ky, kx = np.meshgrid(
        *(2 * np.pi * fft.fftfreq(n)[part] for n, part in zip(shape, share, strict=True)), indexing="ij"
    )
    window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 0.5 for n in shape)).astype(np.float32)
    waves, steps = np.zeros((2, microscope.views, *kx.shape), np.complex64)
    for view, (image, (x, y)) in enumerate(zip(abs(holograms.field), microscope.tilts, strict=True)):
        sines = np.hypot(kx / k + x, ky / k + y)
        onward = k * (np.sqrt(np.maximum(1 - sines**2, 0)) - np.sqrt(1 - x**2 - y**2))
        spectrum = fft.fft2(window * (image / max(image.mean(), 1e-30) - 1))[share]
        # Coarse detail stays in focus over any depth, so it is the fine detail that counts.
        waves[view] = (sines < microscope.widest) * np.hypot(kx, ky) * spectrum * np.exp(1j * onward * planes[0])
        steps[view] = np.exp(1j * onward * (planes[1] - planes[0]))
    agreement = np.zeros(PLANES)
    for plane in range(PLANES):
        agreement[plane] = (abs(waves.sum(0)) ** 2).sum()
        waves *= steps
    return planes * microscope.pixel, agreement - (abs(waves) ** 2).sum()
