"""Error bars, from the linearisation that an inversion already holds.

The data are taken to see each spatial frequency as well everywhere, and the medium to have the image's own spectrum.
What the data then leave open of the image is its error: mostly at its edges, and most at those that face no antenna.
The Hessian's diagonal overrates what a part of a ring tells, so only what single scattering carries counts as seen.
"""

from collections.abc import Sequence
from functools import cache, reduce
from operator import add
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hpscnn.models.inversion.antennas.fit import AntennaFit
from hpscnn.models.inversion.limits import in_bath
from hpscnn.models.inversion.plan.refinement import SLIGHT
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.shape import sharpness
from hpscnn.models.inversion.unknowns import TINY, Scalar
from hpscnn.physics import grid
from hpscnn.physics.resolution import directions, reached
from hpscnn.runtime.execution import fused
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import on_host
from hpscnn.runtime.traces import small_kernel, storable

Square = Float[Carried, "*pixel"]  # or a cube

DRAWS = 3  # of noise, whose gradients show what the data see
KNEE, SLOPE = 2.0, 2.5  # a medium has at least the power of this law below its detail: flat up to the knee, in cycles
BORN = 1.8  # cycles over kbar. Finer detail is seen only through multiple scattering, and the Hessian alone judges it
# These were fitted on validation scenes, so that nine pixels in ten lie within two σ.
FROM_NOISE, FROM_UNSEEN = 37.0, 1.4  # times the variance that the noise leaves, and that of all the data leave open
SHARP = 0.35  # the `sharpness` beyond which the prior has placed the edges, and the noise moves them less
FROM_MISFIT = 0.4  # the error of an image's values, over its misfit
# A body in a bath is taken for tissue, whose layers are thinner than the waves resolve. The image's finest detail is
# then only a blur of them, or their ringing, and σ is at least this many times that detail.
FROM_LAYERS = 2.0
FROM_PRIOR = 0.04  # and this share of the image itself, by which the prior flattens a plain between such layers
SMEARED = 0.35  # wavelengths by which an edge that faces no antenna may be off
FACINGS = {2: directions(8, 2), 3: directions(24, 3)}  # the ways in which an edge can face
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


def spread_of(fit: AntennaFit, cells: bool) -> Spread:
    """The error bars of a fit, on its own grid. Its pixels are `cells`, or samples of a smooth medium."""
    survey, data, gradients = fit.survey, fit.data, _gradients_of_noise(fit.data)
    region, change = survey.region(len(fit.image[0]), 0.5), fit.object
    top, from_noise = float(survey.acquisition.kbar[-1]), FROM_NOISE * (SHARP / max(sharpness(change), SHARP)) ** 2
    missed = min(fit.unexplained, 1) * float(data.problem.least_amplitude)  # about the q that the image lacks, anywhere
    carried, cycles = reached(survey.acquisition, ~np.isnan(survey.d), len(region)), _rings(region.shape)[0]
    masks = np.float32(carried | (cycles > BORN * top)), np.float32(_blind(carried, cycles < BORN * top))
    # A start's own edges may be wrong too, and those of a known medium are not.
    layered = change[0] if survey.measurements.start is None else fit.image[0]
    layered = layered * (cells and in_bath(survey.acquisition))
    if "dispersion" in fit.unknowns.names:  # under noise the prior flattens such layers, which leaves less detail
        layered = layered * np.float32(np.sqrt(max(fit.effective_misfit / SLIGHT, 1)))
    numbers = survey.numbers, top, from_noise, min(fit.effective_misfit, 1), missed
    scalars = (np.asarray(each, np.float32) for each in numbers)
    return Spread(*map(np.asarray, _spread(change, layered, gradients, region, *masks, *scalars)))


@fused
def _gradients_of_noise(data: Linearisation) -> Float[Carried, "draw *pixel"]:
    random, gradients = np.random.default_rng(0), []
    for _ in range(DRAWS):
        total = np.zeros(data.image.shape, np.float32)
        for channel, solution, residual in data.parts:
            if solution.solved.derivative is not None:  # a frequency that only checks the image tells nothing of it
                total = channel.gradient_of_noise(solution, residual, random, total)
        gradients.append(total)
    return on_host(gradients)[:, 0]


def _blind(carried: Bool[np.ndarray, "*pixel"], within: Bool[np.ndarray, "*pixel"]) -> Float[np.ndarray, " direction"]:
    """How much less of the spectrum is seen along each direction than along the best one."""
    direction = _direction(np.meshgrid(*[np.fft.fftfreq(len(carried))] * carried.ndim, indexing="ij"))
    seen, count = (
        np.bincount(direction[mask], minlength=len(FACINGS[mask.ndim])) for mask in (carried & within, within)
    )
    share = (seen + TINY) / (count + TINY)
    return (1 - share / (share[count > 0].max())).clip(0) ** 2


def _direction(vectors: Sequence[Square]) -> Int[Carried, "*pixel"]:
    """The nearest of the `FACINGS`, for vectors whose parts follow the array's axes."""
    facings = FACINGS[len(vectors)].astype(np.float32).T[::-1]
    return abs(reduce(add, (part[..., None] * along for part, along in zip(vectors, facings, strict=True)))).argmax(-1)


@small_kernel
def _spread(
    change: Float[Carried, "unknown *pixel"],
    layered: Square,
    gradients: Float[Carried, "draw *pixel"],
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
    cycles, rings, members = _rings(region.shape)
    taper = region * reduce(np.multiply, np.ix_(*[np.cos(np.pi * grid.axis(n))] * region.ndim)).astype(np.float32)
    # The gradient of white noise has the Hessian for its covariance.
    seen = _smoothed(_power(taper * gradients).mean(0), 1.0) / (taper**2).mean()
    own = _power(change).sum(0)

    def by_ring(values: Array) -> Float[Array, " ring"]:
        return jnp.zeros(len(members), values.dtype).at[rings].add(values) / members

    # The image shows the medium's power where the data see it. A medium has more in its bulk than in its detail.
    visible = seen / (seen + by_ring(seen)[rings] + TINY) + 1e-3
    law = ((np.arange(len(members)) ** 2 + KNEE**2) ** (-(SLOPE + region.ndim - 2) / 2)).astype(np.float32)
    measured = by_ring(visible * own) / by_ring(visible) / law
    power = (jnp.maximum.accumulate(measured[::-1])[::-1] * law)[rings]
    told = carried * seen * power / (1 + seen * power)
    told *= jnp.minimum(1, numbers / (told.sum() * region.mean() + TINY)).astype(jnp.float32)
    variance = (1 - told) * power

    cells = n / top / 16  # a sixteenth of a wavelength
    detail = jnp.sqrt(_smoothed((change[0] - _smoothed(change[0], 2 * cells)) ** 2, cells)) + 1e-9
    level = from_noise * (told * variance).mean() + FROM_UNSEEN * variance.mean()
    size = _smoothed(jnp.sqrt((change**2).sum(0)), jnp.maximum(cells, 1))
    slopes = list(jnp.gradient(_smoothed(change[0], cells)))
    smeared = _smoothed(blind[_direction(slopes)] * sum(each**2 for each in slopes), 1.0) * (SMEARED * n / top) ** 2
    placed = level * detail * detail.sum() / (detail**2).sum()
    width = jnp.maximum(2 * cells, 1)
    of_layers = FROM_LAYERS**2 * _smoothed((layered - _smoothed(layered, width)) ** 2, width / 2)
    of_layers += (FROM_PRIOR * layered) ** 2
    sigma = region * jnp.sqrt(jnp.maximum(placed + smeared + (FROM_MISFIT * misfit * size) ** 2 + missed**2, of_layers))
    blur = jnp.exp(-((np.pi * cycles / (2 * top)) ** 2))  # the power that a Gaussian of an eighth of a wavelength keeps
    coarse = jnp.sqrt((blur * variance).sum() / ((blur * own).sum() + TINY))
    return Spread(sigma, coarse)


def _power(images: Float[Array, "draw *pixel"]) -> Float[Array, "draw *pixel"]:
    return abs(jnp.fft.fftn(images, axes=range(1, images.ndim))) ** 2 / images[0].size


def _smoothed(image: Float[Array, "*pixel"], cells: Scalar | float) -> Float[Array, "*pixel"]:
    """By a Gaussian around the torus, summed directly: an FFT's rounding would swamp the faint parts."""
    apart = (np.arange(len(image))[:, None] - np.arange(len(image)) + len(image) // 2) % len(image) - len(image) // 2
    kernel = jnp.exp(-((apart / cells) ** 2) / 2) * (abs(apart) <= 2 * cells + 0.5)
    kernel = (kernel / kernel[0].sum()).astype(jnp.float32)
    for _ in image.shape:
        image = jnp.tensordot(image, kernel, (0, 0))
    return image


@cache
def _rings(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry of an FFT in cycles per side, its ring one cycle wide, and how many entries each ring has."""
    cycles = reduce(np.hypot, np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in shape))).astype(np.float32)
    rings = cycles.round().astype(int)
    return cycles, rings, np.maximum(np.bincount(rings.ravel()), 1).astype(np.float32)
