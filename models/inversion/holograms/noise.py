"""The noise of views, from the parts of their spectra that structure avoids."""

import math

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, special

from hpscnn.models.inversion.holograms.weighting import border_window
from hpscnn.models.inversion.noise import Leftover, noise_variance
from hpscnn.models.inversion.unknowns import TINY
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.march import GRAZING
from hpscnn.physics.holography.microscope import Holograms

QUIET = 0.25  # the share of the pixels, and of the pupil, in which the noise is measured


def noise_in(images: Complex[np.ndarray, "view *_pixel"], holograms: Holograms, background: int = 0) -> float:
    """The variance of a pixel of the holograms' views, or of their residuals."""
    rows = phase.a_few(holograms)
    powers = np.stack([_fine_grain(phase.middle(images[row]) - background, holograms, row) for row in rows])
    # Noise is the same in all views and at all pixels, and a fault is not. So take each pixel's median over the
    # views, and the lower quartile of those. Their distribution under noise alone gives the scale.
    middle = (len(rows) + 1) // 2
    medians = np.partition(powers, middle - 1, axis=0)[middle - 1].reshape(2, -1)
    of_unit_noise = -np.log1p(-special.betaincinv(middle, len(rows) + 1 - middle, QUIET))
    count = float(powers[:, 0].size)
    within, beyond = (Leftover(float(np.quantile(each, QUIET) / of_unit_noise) * count, count) for each in medians)
    is_filtered = beyond.energy < QUIET**2 * within.energy  # to the pupil, as the retrieval of a field does
    return noise_variance([within] if is_filtered else [within, beyond])


def _fine_grain(image: Complex[np.ndarray, "*pixel"], holograms: Holograms, view: int) -> Float[np.ndarray, "2 *pixel"]:
    """Two maps of the power that is uncorrelated between neighbours, each scaled to the variance of a pixel's noise.

    The first is of the finest waves that the objective's pupil passes, which stand for all that it does. The second is
    of the waves beyond the pupil, where no medium can radiate.
    """
    microscope, tilt = holograms.microscope, holograms.microscope.tilts[view]
    across = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) / microscope.k for n in image.shape), indexing="ij", sparse=True)

    def sines_under(sign: int) -> np.ndarray:
        return np.sqrt(sum((each + sign * part) ** 2 for each, part in zip(across[::-1], tilt, strict=False)))

    sines, window = sines_under(1), border_window(image.shape)
    spectrum = fft.fftn(window * image)
    if holograms.intensity_only:  # a real image holds each wave's opposite too, so half of its spectrum tells all
        sines, spectrum = np.minimum(sines, sines_under(-1)), spectrum * np.sqrt(1 + np.sign(across[0]))
    pupil = sines < min(microscope.widest, math.sqrt(1 - GRAZING**2))
    detail = np.asarray(sum(each**2 for each in across))
    fine = pupil & (detail >= np.quantile(detail[pupil], 1 - QUIET))
    beyond = ~pupil & (sines >= np.quantile(sines, 1 - (1 - pupil.mean()) / 2))  # the half that is furthest from it
    scales = np.where(pupil, fine * np.sqrt(pupil.sum() / fine.sum()), 1), beyond / np.sqrt(beyond.mean() + TINY)
    return np.stack([abs(fft.ifftn(scale * spectrum) / window) ** 2 for scale in scales])
