"""Error bars, from the linearisation that an inversion already holds.

The data are taken to see each spatial frequency as well everywhere, and the medium to have the image's own spectrum.
What the data then leave open of the image is its error: mostly at its edges, and most at those that face no antenna.
The Hessian's diagonal overrates what a part of a ring tells, so only what single scattering carries counts as seen.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hpscnn.models.inversion.plan.fit import Fit
from hpscnn.models.inversion.residual import Scalar
from hpscnn.physics import grid
from hpscnn.physics.resolution import reached
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.traces import small_kernel, storable

Square = Float[Carried, "n n"]

DRAWS = 3  # of noise, whose gradients show what the data see
KNEE, SLOPE = 2.0, 2.5  # a medium has at least the power of this law below its detail: flat up to the knee, in cycles
BORN = 1.8  # cycles over kbar. Finer detail is seen only through multiple scattering, and the Hessian alone judges it
# The shares of the variance were fitted on validation scenes, so that nine pixels in ten lie within two σ.
UNSEEN, EVERYWHERE = 0.1, 0.02  # of what the image holds and the data do not see, where it is; and of its mean
WIDENED = 1.6  # σ over the root mean square of the error, whose tails are heavier than a Gaussian's
DETAIL = 1.3  # of the image's detail below an eighth of a wavelength, which is the prior's guess
FROM_MISFIT, FROM_UNEXPLAINED = 0.12, 10.0  # of the squared image, times the misfit; and times what no rig explains


@storable
class Spread(NamedTuple):
    """`sigma` is that of q. `coarse_error` is relative to the object, after a blur to the rig's resolution."""

    sigma: Square
    coarse_error: Scalar

    def expected_error(self, q: Square) -> float:
        """Of ‖q‖. The true medium holds the image and what that misses, so an empty image has 100%."""
        squared = float((self.sigma**2).sum()) / WIDENED**2
        return float(np.sqrt(squared / (float((q**2).sum()) + squared + 1e-300)))


def spread_of(fit: Fit) -> Spread:
    """The error bars of a fit, on its own grid."""
    survey, data, random = fit.survey, fit.data, np.random.default_rng(0)
    gradients = np.stack([data.gradient_of_noise(random)[0] for _ in range(DRAWS)])
    region, change = survey.region(len(fit.image[0]), 0.5), fit.object
    top, excess = float(survey.acquisition.kbar[-1]), max(fit.unexplained - survey.acquisition.model_error, 0)
    doubt = FROM_MISFIT * fit.misfit + FROM_UNEXPLAINED * excess
    carried = reached(survey.acquisition, ~np.isnan(survey.d), len(region)) | (_rings(len(region))[0] > BORN * top)
    scalars = (np.asarray(each, np.float32) for each in (survey.numbers, top, min(doubt, 1)))
    return Spread(*map(np.asarray, _spread(change, gradients, region, carried.astype(np.float32), *scalars)))


@small_kernel
def _spread(
    change: Float[Carried, "unknown n n"],
    gradients: Float[Carried, "draw n n"],
    region: Square,
    carried: Square,
    numbers: Scalar,
    top: Scalar,
    doubt: Scalar,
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
    visible = seen / (seen + by_ring(seen)[rings] + 1e-30) + 1e-3
    law = ((np.arange(len(members)) ** 2 + KNEE**2) ** (-SLOPE / 2)).astype(np.float32)
    measured = by_ring(visible * own) / by_ring(visible) / law
    power = (jnp.maximum.accumulate(measured[::-1])[::-1] * law)[rings]
    told = carried * seen * power / (1 + seen * power)
    told *= jnp.minimum(1, numbers / (told.sum() * region.mean() + 1e-9)).astype(jnp.float32)
    variance = (1 - told) * power

    cells = n / top / 16  # a sixteenth of a wavelength
    unseen = _smoothed((abs(jnp.fft.ifft2(jnp.sqrt(1 - told) * spectra)) ** 2).sum(0), 1.0)
    detail = _smoothed((change[0] - _smoothed(change[0], 2 * cells)) ** 2, cells)
    size = _smoothed(jnp.sqrt((change**2).sum(0)), jnp.maximum(cells, 1))
    sigma = region * jnp.sqrt(UNSEEN * unseen + EVERYWHERE * variance.mean() + DETAIL * detail + doubt * size**2)
    blur = jnp.exp(-((np.pi * cycles / (2 * top)) ** 2))  # the power that a Gaussian of an eighth of a wavelength keeps
    coarse = jnp.sqrt((blur * variance).sum() / ((blur * own).sum() + 1e-30))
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
