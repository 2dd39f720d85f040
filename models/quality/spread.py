"""Error bars, from the linearisation that an inversion already holds.

The data are taken to see each spatial frequency as well everywhere, and the medium to have the image's own spectrum.
What the data then leave open of the image is its error: mostly at its edges, and most at those that face no antenna.
The Hessian's diagonal overrates what a part of a ring tells, so only what single scattering carries counts as seen.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hpscnn.models.inversion.antennas.fit import AntennaFit
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.shape import sharpness
from hpscnn.models.inversion.unknowns import TINY, Scalar
from hpscnn.physics import grid
from hpscnn.physics.resolution import reached
from hpscnn.runtime.execution import fused
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import on_host
from hpscnn.runtime.traces import small_kernel, storable

Square = Float[Carried, "n n"]

DRAWS = 3  # of noise, whose gradients show what the data see
KNEE, SLOPE = 2.0, 2.5  # a medium has at least the power of this law below its detail: flat up to the knee, in cycles
BORN = 1.8  # cycles over kbar. Finer detail is seen only through multiple scattering, and the Hessian alone judges it
# These were fitted on validation scenes, so that nine pixels in ten lie within two σ.
FROM_NOISE, FROM_UNSEEN = 37.0, 1.4  # times the variance that the noise leaves, and that of all the data leave open
SHARP = 0.35  # the `sharpness` beyond which the prior has placed the edges, and the noise moves them less
FROM_MISFIT = 0.4  # the error of an image's values, over its misfit
SMEARED, DIRECTIONS = 0.35, 8  # wavelengths by which an edge that faces no antenna may be off; and the ways to face
WIDENED = 1.8  # σ over the root mean square of the error, whose tails are heavier than a Gaussian's


@storable
class Spread(NamedTuple):
    """`sigma` is that of q. `coarse_error` is relative to the object, after a blur to the rig's resolution."""

    sigma: Square
    coarse_error: Scalar

    def expected_error(self, q: Square) -> float:
        """Of ‖q‖."""
        return expected_error(self.sigma, q)


def expected_error(sigma: Float[Carried, "*_pixel"], q: Float[Carried, "*_voxel"]) -> float:
    """Of ‖q‖. The true medium holds the image and what that misses, so an empty image has 100%."""
    squared = float((sigma**2).sum()) / WIDENED**2
    return float(np.sqrt(squared / (float((q**2).sum()) + squared + TINY)))


def spread_of(fit: AntennaFit) -> Spread:
    """The error bars of a fit, on its own grid."""
    survey, data, gradients = fit.survey, fit.data, _gradients_of_noise(fit.data)
    region, change = survey.region(len(fit.image[0]), 0.5), fit.object
    top, from_noise = float(survey.acquisition.kbar[-1]), FROM_NOISE * (SHARP / max(sharpness(change), SHARP)) ** 2
    missed = min(fit.unexplained, 1) * float(data.problem.least_amplitude)  # about the q that the image lacks, anywhere
    carried, cycles = reached(survey.acquisition, ~np.isnan(survey.d), len(region)), _rings(len(region))[0]
    masks = np.float32(carried | (cycles > BORN * top)), np.float32(_blind(carried, cycles < BORN * top))
    numbers = survey.numbers, top, from_noise, min(fit.effective_misfit, 1), missed
    scalars = (np.asarray(each, np.float32) for each in numbers)
    return Spread(*map(np.asarray, _spread(change, gradients, region, *masks, *scalars)))


@fused
def _gradients_of_noise(data: Linearisation) -> Float[Carried, "draw n n"]:
    random, gradients = np.random.default_rng(0), []
    for _ in range(DRAWS):
        total = np.zeros(data.image.shape, np.float32)
        for channel, solution, residual in data.parts:
            total = channel.gradient_of_noise(solution, residual, random, total)
        gradients.append(total)
    return on_host(gradients)[:, 0]


def _blind(carried: Bool[np.ndarray, "n n"], within: Bool[np.ndarray, "n n"]) -> Float[np.ndarray, " direction"]:
    """How much less of the spectrum is seen along each direction than along the best one."""
    steps = np.fft.fftfreq(len(carried))
    direction = _direction(np.arctan2(steps[:, None], steps))
    seen, count = (np.bincount(direction[mask], minlength=DIRECTIONS) for mask in (carried & within, within))
    share = (seen + TINY) / (count + TINY)
    return (1 - share / (share[count > 0].max())).clip(0) ** 2


def _direction(angles: Square) -> Int[Carried, "n n"]:
    return (angles / np.pi * DIRECTIONS).round().astype(int) % DIRECTIONS


@small_kernel
def _spread(
    change: Float[Carried, "unknown n n"],
    gradients: Float[Carried, "draw n n"],
    region: Square,
    carried: Square,
    blind: Float[Carried, " direction"],
    numbers: Scalar,
    top: Scalar,
    from_noise: Scalar,
    misfit: Scalar,
    missed: Scalar,
) -> Spread:
    n = len(region)
    cycles, rings, members = _rings(n)
    taper = region * np.outer(*[np.cos(np.pi * grid.axis(n))] * 2).astype(np.float32)
    # The gradient of white noise has the Hessian for its covariance.
    seen = _smoothed(_power(taper * gradients).mean(0), 1.0) / (taper**2).mean()
    spectra = jnp.fft.fft2(change)
    own = (abs(spectra) ** 2).sum(0) / n**2

    def by_ring(values: Array) -> Float[Array, " ring"]:
        return jnp.zeros(len(members), values.dtype).at[rings].add(values) / members

    # The image shows the medium's power where the data see it. A medium has more in its bulk than in its detail.
    visible = seen / (seen + by_ring(seen)[rings] + TINY) + 1e-3
    law = ((np.arange(len(members)) ** 2 + KNEE**2) ** (-SLOPE / 2)).astype(np.float32)
    measured = by_ring(visible * own) / by_ring(visible) / law
    power = (jnp.maximum.accumulate(measured[::-1])[::-1] * law)[rings]
    told = carried * seen * power / (1 + seen * power)
    told *= jnp.minimum(1, numbers / (told.sum() * region.mean() + TINY)).astype(jnp.float32)
    variance = (1 - told) * power

    cells = n / top / 16  # a sixteenth of a wavelength
    detail = jnp.sqrt(_smoothed((change[0] - _smoothed(change[0], 2 * cells)) ** 2, cells)) + 1e-9
    level = from_noise * (told * variance).mean() + FROM_UNSEEN * variance.mean()
    size = _smoothed(jnp.sqrt((change**2).sum(0)), jnp.maximum(cells, 1))
    along_y, along_x = jnp.gradient(_smoothed(change[0], cells))
    facing = blind[_direction(jnp.arctan2(along_y, along_x))]
    smeared = _smoothed(facing * (along_y**2 + along_x**2), 1.0) * (SMEARED * n / top) ** 2
    placed = level * detail * detail.sum() / (detail**2).sum()
    sigma = region * jnp.sqrt(placed + smeared + (FROM_MISFIT * misfit * size) ** 2 + missed**2)
    blur = jnp.exp(-((np.pi * cycles / (2 * top)) ** 2))  # the power that a Gaussian of an eighth of a wavelength keeps
    coarse = jnp.sqrt((blur * variance).sum() / ((blur * own).sum() + TINY))
    return Spread(sigma, coarse)


def _power(images: Float[Array, "*draw n n"]) -> Float[Array, "*draw n n"]:
    return abs(jnp.fft.fft2(images)) ** 2 / images.shape[-1] ** 2


def _smoothed(image: Float[Array, "n n"], cells: Scalar | float) -> Float[Array, "n n"]:
    """By a Gaussian around the torus, summed directly: an FFT's rounding would swamp the faint parts."""
    apart = (np.arange(len(image))[:, None] - np.arange(len(image)) + len(image) // 2) % len(image) - len(image) // 2
    kernel = jnp.exp(-((apart / cells) ** 2) / 2) * (abs(apart) <= 2 * cells + 0.5)
    kernel = (kernel / kernel[0].sum()).astype(jnp.float32)
    return kernel @ image @ kernel


@cache
def _rings(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry of an FFT in cycles per side, its ring one cycle wide, and how many entries each ring has."""
    cycles = np.hypot(*np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * 2)).astype(np.float32)
    rings = cycles.round().astype(int)
    return cycles, rings, np.maximum(np.bincount(rings.ravel()), 1).astype(np.float32)
