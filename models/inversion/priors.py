"""What `newton` believes about a medium. It is all measured from the current estimate; nothing is learned."""

import numpy as np
import scipy  # it loads `optimize` on first use, which most runs never reach
from jaxtyping import Float
from scipy import ndimage

from hpscnn.models.inversion.bands import COMPACT
from hpscnn.models.inversion.gauss_newton import Prior
from hpscnn.models.inversion.survey import Survey
from hpscnn.physics import grid

Estimates = Float[np.ndarray, "sample n n"]

BODY = 0.08  # of the peak of |q|: what counts as the object
MARGIN = 0.05  # sides around it that count too
ELSEWHERE = 0.3  # the relative size of what may still lie beyond
LOOSENESS = 30  # total variation does most of the work; the spectrum only rules out what is far too rough
EXPONENTS, BLURS = (3, 5), (0.3, 1.2)  # the ranges that a fitted spectrum may take


def region(survey: Survey, reach: float = COMPACT) -> Estimates:
    """1 where the data allow an object, else 0."""
    edge = np.abs(grid.axis(survey.n))
    inside = grid.radius(survey.n) < reach if survey.compact else np.maximum(edge, edge[:, None]) < 0.495
    return np.tile(inside.astype(np.float32), (len(survey), 1, 1))


def damping(survey: Survey) -> Prior:
    """Damp a step's detail more than its bulk."""
    return Prior(region(survey), np.tile(1 / (1 + (grid.cycles(survey.n) / 2) ** 2), (len(survey), 1, 1)))


def ring_spectrum(images: Estimates) -> Float[np.ndarray, "sample ring"]:
    """Each image's power per pixel, averaged over rings one cycle wide."""
    n = images.shape[-1]
    rings = grid.cycles(n).round().astype(int).ravel()
    power = abs(np.fft.rfft2(images)) ** 2 / n**2
    return np.stack([np.bincount(rings, each.ravel()) / np.bincount(rings) for each in power])


def from_rings(spectrum: Float[np.ndarray, "*sample ring"], n: int) -> Float[np.ndarray, "*sample n half"]:
    """Spread `ring_spectrum` over the entries of `rfft2`."""
    return spectrum[..., grid.cycles(n).round().astype(int)]


def resembling(survey: Survey, q: Estimates) -> Prior:
    """Media with the extent, the spectrum and the edges of q."""
    # Screening can miss a faint rim, so this last prior gives it a little more room.
    support = region(survey, 0.5) * np.stack([_extent(image) for image in q])
    trusted = max(6, int(1.5 * survey.acquisition.kbar[-1]))  # the rings that the data have surely resolved
    spectra = np.stack([_extrapolated(rings, trusted) for rings in ring_spectrum(q)])
    power = LOOSENESS * spectra / (support**2).mean((1, 2))[:, None]
    return Prior(support, from_rings(power, survey.n), np.zeros_like(q), np.stack([_stiffness(image) for image in q]))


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
