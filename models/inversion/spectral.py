"""Gaussian priors for smooth media, given by their spectrum. `resembling` measures one from an estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy  # it loads `optimize` on first use, which most runs never reach
from jaxtyping import Float, Inexact
from scipy import fft, ndimage

from hpscnn.models.inversion.gauss_newton import DataTerm, Quadratic
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.unknowns import Image
from hpscnn.physics import grid

Square = Float[np.ndarray, "n n"]

BODY = 0.08  # of the peak of |q|: what counts as the object
MARGIN = 0.05  # sides around it that count too
ELSEWHERE = 0.3  # the relative size of what may still lie beyond
LOOSENESS = 30  # total variation does most of the work; the spectrum only rules out what is far too rough
EXPONENTS, BLURS = (3, 5), (0.3, 1.2)  # the ranges that a fitted spectrum may take


@dataclass(frozen=True, eq=False)
class Spectral:
    """With a `mean`, a Gaussian prior of spectrum `power`. Without one it only damps each step.

    If that damping is `adaptive`, `power` gives only its shape: its size is the one that would account for the
    residual. z runs free outside the `support`, which keeps R close to a convolution that an FFT preconditions well.
    """

    support: Square
    power: Float[np.ndarray, "*unknown n half"]
    mean: Float[np.ndarray, "*unknown n n"] | None = None
    stiffness: Square | None = None  # adds Σ stiffness·|∇z|² to the cost, which is how edges are kept
    adaptive: bool = True

    def coordinates(self, image: Image) -> tuple[Image, Callable[[Image], Image]]:
        base, support = (np.asarray(a, np.float32) for a in (image if self.mean is None else self.mean, self.support))
        return np.divide(
            image - base, support, out=np.zeros_like(image), where=support > 0
        ), lambda z: base + support * z

    def feasible(self, z: Image) -> Image:
        return z

    def about(self, z: Image, data: DataTerm, gradient: Image) -> Quadratic:
        support, n, power = self.support.astype(np.float32), len(self.support), self.power
        symbol = _symbol(support * data.hessian(support * np.broadcast_to(_white(n), z.shape)), support)
        if self.adaptive and self.mean is None:
            expected = np.mean(support**2) * 2 * np.sum(symbol * power)  # the cost of a draw from the prior
            power = power * (data.cost(data.excess) + 1e-6) / expected
        laplacian = (2 * np.sin(np.pi * np.minimum(grid.cycles(n) / n, 0.5))) ** 2
        stiffness = None if self.stiffness is None else self.stiffness.astype(np.float32)
        inverse = (1 / power).astype(np.float32)
        posterior = (1 / (symbol + inverse + laplacian * (0 if stiffness is None else stiffness.mean() / 2))).astype(
            np.float32
        )

        def precision(z: Image) -> Image:
            """The inverse of the covariance, less div(stiffness·∇z) by forward differences."""
            force = _convolve(z, inverse)
            for axis in () if stiffness is None else (1, 2):
                flux = stiffness * (np.roll(z, -1, axis) - z)
                force += np.roll(flux, 1, axis) - flux
            return force

        pull = np.zeros_like if self.mean is None else precision
        uncertainty = float(np.sqrt(posterior.mean()))
        return Quadratic(support, pull, precision, lambda r: _convolve(r, posterior), uncertainty=uncertainty)


@cache
def _white(n: int) -> Square:
    """A fixed image with a flat spectrum."""
    spectrum = np.fft.rfft2(np.random.default_rng(0).normal(size=(n, n)))
    return (np.fft.irfft2(spectrum / abs(spectrum), (n, n)) * n).astype(np.float32)


def _symbol(response: Image, support: Square) -> Float[np.ndarray, "unknown n half"]:
    """The convolution nearest to the Hessian, from its response to `_white`. It preconditions CG."""
    n = len(support)
    correlation = _convolve(response, fft.rfft2(_white(n)).conj())
    return abs(fft.rfft2(correlation * np.fft.ifftshift(np.exp(-((grid.radius(n) / 0.15) ** 2))))) / np.sum(support**2)


def _convolve(
    image: Float[np.ndarray, "*one n n"], symbol: Inexact[np.ndarray, "*_each n half"]
) -> Float[np.ndarray, "*one n n"]:
    return fft.irfft2(fft.rfft2(image) * symbol, image.shape[-2:])


def damping(survey: Survey, n: int) -> Spectral:
    """Damp a step's detail more than its bulk."""
    return Spectral(survey.region(n), 1 / (1 + (grid.cycles(n) / 2) ** 2))


def ring_spectrum(images: Float[np.ndarray, "sample n n"]) -> Float[np.ndarray, "sample ring"]:
    """Each image's power per pixel, averaged over rings one cycle wide."""
    n = images.shape[-1]
    rings = grid.cycles(n).round().astype(int).ravel()
    power = abs(np.fft.rfft2(images)) ** 2 / n**2
    return np.stack([np.bincount(rings, each.ravel()) / np.bincount(rings) for each in power])


def from_rings(spectrum: Float[np.ndarray, "*sample ring"], n: int) -> Float[np.ndarray, "*sample n half"]:
    """Spread `ring_spectrum` over the entries of `rfft2`."""
    return spectrum[..., grid.cycles(n).round().astype(int)]


def resembling(survey: Survey, q: Square) -> Spectral:
    """Media with the extent, the spectrum and the edges of q."""
    # Screening can miss a faint rim, so this last prior gives it a little more room.
    support = survey.region(len(q), 0.5) * _extent(q)
    trusted = max(6, int(1.5 * survey.acquisition.kbar[-1]))  # the rings that the data have surely resolved
    power = LOOSENESS * _extrapolated(ring_spectrum(q[None])[0], trusted) / (support**2).mean()
    return Spectral(support, from_rings(power, len(q)), np.zeros_like(q), _stiffness(q))


def _extent(q: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """1 on the object and a margin around it. Beyond it is not 0, so that data can still raise a faint object."""
    n = len(q)
    envelope = abs(ndimage.gaussian_filter(q, 0.015 * n))
    body = ndimage.binary_fill_holes(envelope >= BODY * envelope.max())
    distance = ndimage.distance_transform_edt(~body) / n
    return ELSEWHERE + (1 - ELSEWHERE) * (1 - np.tanh((distance - MARGIN) / 0.01)) / 2


def _stiffness(q: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """Weights that make a quadratic penalty on slopes equal to total variation near q: stiff plains, free edges."""
    slope = np.hypot(*(np.roll(q, -1, axis) - q for axis in (0, 1)))
    typical = (slope**2).sum() / (slope.sum() + 1e-12) + 1e-9
    return 1 / (typical * np.hypot(slope, typical / 10))


def _extrapolated(rings: Float[np.ndarray, " ring"], trusted: int) -> Float[np.ndarray, " ring"]:
    """Fit the trusted rings with a power law, as edges give, times a Gaussian, as their blur does."""
    cycles = np.arange(len(rings))
    terms = np.stack([np.ones(len(rings)), -np.log1p((cycles / 2) ** 2) / 2, -((cycles / trusted) ** 2)], axis=1)
    measured = np.log(rings[: trusted + 1] + 1e-20)
    bounds = np.transpose([(-np.inf, np.inf), EXPONENTS, BLURS])
    fit = scipy.optimize.lsq_linear(terms[: trusted + 1], measured, tuple(bounds), method="bvls").x
    spectrum = np.exp(terms @ fit)
    return spectrum + 1e-11 * spectrum[0]
