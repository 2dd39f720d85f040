"""Gaussian priors for smooth media, given by their spectrum. `resembling` measures one from an estimate."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # it loads `optimize` and `ndimage` on first use, which most runs never reach
from jaxtyping import Array, Float, Inexact

from hpscnn.models.inversion.priors.interface import AbstractPrior, System
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.unknowns import TINY, Image, Scalar
from hpscnn.physics import grid
from hpscnn.runtime.parallel import Carried
from hpscnn.runtime.programs import on_host
from hpscnn.runtime.traces import small_kernel, storable

Square = Float[np.ndarray, "n n"]
Spectrum = Float[Carried, "*_unknown n half"]

BODY = 0.08  # of the peak of |q|: what counts as the object
MARGIN = 0.05  # sides around it that count too
ELSEWHERE = 0.3  # the relative size of what may still lie beyond
LOOSENESS = 30  # total variation does most of the work; the spectrum only rules out what is far too rough
EXPONENTS, BLURS = (3, 5), (0.3, 1.2)  # the ranges that a fitted spectrum may take
HESSIAN_WIDTH = 0.15  # sides: the Hessian's response to a point is kept this far around it


class Spectral(AbstractPrior):
    """With a `mean`, a Gaussian prior of spectrum `power`. Without one it only damps each step.

    If that damping is `adaptive`, `power` gives only its shape: its size is the one that would account for the
    residual. z runs free outside the `support`, which keeps R close to a convolution that an FFT preconditions well.
    """

    support: Square
    power: Spectrum
    mean: Float[np.ndarray, "*_each n n"] | None = None
    tension: Square | None = None  # adds Σ tension·|∇z|² to the cost, which is how edges are kept
    adaptive: bool = True

    def system(self, data: Linearisation) -> tuple[System, Image]:
        shape, support = data.image.shape, self.support.astype(np.float32)
        response = data.hessian(support * np.broadcast_to(_white(shape[-1]), shape))
        arrays = on_host(support).__array_namespace__()
        mean = data.image if self.mean is None else arrays.broadcast_to(self.mean, shape).astype(np.float32)
        tension = arrays.zeros_like(support) if self.tension is None else self.tension.astype(np.float32)
        power = arrays.broadcast_to(self.power, (*shape[:-1], shape[-1] // 2 + 1)).astype(np.float32)
        switches = np.array([self.mean is not None, self.adaptive and self.mean is None], np.float32)
        return _system(support, power, mean, tension, switches, data.image, data.shares, response, data.gradient())

    def confined(self, image: Float[np.ndarray, "*unknown n n"]) -> Float[np.ndarray, "*unknown n n"]:
        """The nearest image that it allows."""
        return image if self.mean is None else np.where(self.support > 0, image, self.mean).astype(np.float32)


@storable
class SpectralSystem(NamedTuple):
    """A `Spectral` as a `System`."""

    z: Image
    gradient: Image
    support: Float[Array, "n n"]
    max_step: Scalar
    inverse: Spectrum
    tension: Float[Array, "n n"]
    posterior: Spectrum
    pulls: Scalar  # 0 if it only damps
    uncertainty: Scalar  # roughly the root mean square error that the step leaves

    def precision_product(self, z: Image) -> Image:
        return self.pulls * self.damped_product(z)

    def damped_product(self, step: Image) -> Image:
        """The inverse of the covariance, less div(tension·∇z) by forward differences."""
        product = _convolve(step, self.inverse)
        for axis in (1, 2):
            flux = self.tension * (jnp.roll(step, -1, axis) - step)
            product += jnp.roll(flux, 1, axis) - flux
        return product

    def precondition(self, residual: Image) -> Image:
        return _convolve(residual, self.posterior)


@small_kernel
def _system(
    support: Float[Carried, "n n"],
    power: Spectrum,
    mean: Image,
    tension: Float[Carried, "n n"],
    switches: Float[Carried, " 2"],
    image: Image,
    shares: Float[Carried, " 2"],
    response: Image,
    gradient: Image,
) -> tuple[SpectralSystem, Image]:
    n, (pulls, adaptive) = len(support), switches
    # The convolution nearest to the Hessian, from its response to white noise.
    window = np.fft.ifftshift(np.exp(-((grid.radius(n) / HESSIAN_WIDTH) ** 2))).astype(np.float32)
    correlation = _convolve(support * response, np.fft.rfft2(_white(n)).conj().astype(np.complex64))
    symbol = abs(jnp.fft.rfft2(correlation * window)) / (support**2).sum()
    expected = (support**2).mean() * 2 * (symbol * power).sum()  # the cost of a draw from the prior
    inverse = jnp.where(adaptive, expected / (shares[1].astype(jnp.float32) + 1e-6), 1) / power
    laplacian = ((2 * np.sin(np.pi * np.minimum(grid.cycles(n) / n, 0.5))) ** 2).astype(np.float32)
    posterior = 1 / (symbol + inverse + laplacian * tension.mean() / 2)
    z, unlimited = (support > 0) * (image - mean) / jnp.where(support > 0, support, 1), jnp.float32(np.inf)
    system = SpectralSystem(z, z, support, unlimited, inverse, tension, posterior, pulls, jnp.sqrt(posterior.mean()))
    of_prior = system.precision_product(z)
    return system._replace(gradient=of_prior), support * gradient - of_prior


@cache
def _white(n: int) -> Square:
    """A fixed image with a flat spectrum."""
    spectrum = np.fft.rfft2(np.random.default_rng(0).normal(size=(n, n)))
    return (np.fft.irfft2(spectrum / abs(spectrum), (n, n)) * n).astype(np.float32)


def _convolve(image: Image, symbol: Inexact[Carried, "*_each n half"]) -> Image:
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * symbol, image.shape[-2:])


def damping(region: Square) -> Spectral:
    """Damp a step's detail more than its bulk."""
    return Spectral(region, 1 / (1 + (grid.cycles(len(region)) / 2) ** 2))


def ring_spectrum(images: Float[np.ndarray, "sample n n"]) -> Float[np.ndarray, "sample ring"]:
    """Each image's power per pixel, averaged over rings one cycle wide."""
    n = images.shape[-1]
    rings = grid.cycles(n).round().astype(int).ravel()
    power = abs(np.fft.rfft2(images)) ** 2 / n**2
    return np.stack([np.bincount(rings, each.ravel()) / np.bincount(rings) for each in power])


def from_rings(spectrum: Float[np.ndarray, "*sample ring"], n: int) -> Float[np.ndarray, "*sample n half"]:
    """Spread `ring_spectrum` over the entries of `rfft2`."""
    return spectrum[..., grid.cycles(n).round().astype(int)]


def resembling(q: Square, region: Square, top_kbar: float) -> Spectral:
    """Media with the extent, the spectrum and the edges of q."""
    support = region * _extent(q)
    trusted = max(6, int(1.5 * top_kbar))  # the rings that the data have surely resolved
    power = LOOSENESS * _extrapolated(ring_spectrum(q[None])[0], trusted) / (support**2).mean()
    return Spectral(support, from_rings(power, len(q)), np.zeros_like(q), _tension(q))


def _extent(q: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """1 on the object and a margin around it. Beyond it is not 0, so that data can still raise a faint object."""
    n = len(q)
    envelope = abs(scipy.ndimage.gaussian_filter(q, 0.015 * n))
    body = scipy.ndimage.binary_fill_holes(envelope >= BODY * envelope.max())
    distance = scipy.ndimage.distance_transform_edt(~body) / n
    return ELSEWHERE + (1 - ELSEWHERE) * (1 - np.tanh((distance - MARGIN) / 0.01)) / 2


def _tension(q: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Weights that make a quadratic penalty on slopes equal to total variation near q: taut plains, free edges."""
    slope = np.hypot(*(np.roll(q, -1, axis) - q for axis in (0, 1)))
    typical = (slope**2).sum() / (slope.sum() + TINY) + 1e-9
    return 1 / (typical * np.hypot(slope, typical / 10))


def _extrapolated(rings: Float[np.ndarray, " ring"], trusted: int) -> Float[np.ndarray, " ring"]:
    """Fit the trusted rings with a power law, as edges give, times a Gaussian, as their blur does."""
    cycles = np.arange(len(rings))
    terms = np.stack([np.ones(len(rings)), -np.log1p((cycles / 2) ** 2) / 2, -((cycles / trusted) ** 2)], axis=1)
    measured = np.log(rings[: trusted + 1] + TINY)
    bounds = np.transpose([(-np.inf, np.inf), EXPONENTS, BLURS])
    fit = scipy.optimize.lsq_linear(terms[: trusted + 1], measured, tuple(bounds), method="bvls").x
    spectrum = np.exp(terms @ fit)
    return spectrum + 1e-11 * spectrum[0]
