"""Data on an even ring of antennas, and images on a polar grid. Turning the object shifts both along the angle.

A polar image is [angle, radius, channel], with angles 2πj/J and radii (i + ½)/I · EXTENT.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from hpscnn.physics import grid
from hpscnn.physics.antennas import Antennas
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.parallel import Carried

EXTENT = 0.575  # in sides; only the corners of the square lie beyond


def require_ring(antennas: Antennas, method: str) -> None:
    """Refuse antennas that do not look the same from every direction."""
    if antennas.source_radii is not None:
        fault = "these are line sources"
    elif not np.allclose(antennas.receiver_radii, antennas.receiver_radii[0], rtol=1e-5):
        fault = "these receivers stand at different radii"
    elif not _evenly_spaced(antennas.receiver_angles):
        fault = "these receivers are unevenly spaced or leave a gap"
    elif not _evenly_spaced(antennas.source_angles):
        fault = "these sources are unevenly spaced or leave a gap"
    else:
        return
    raise InputError(
        f"{method} needs plane waves and receivers evenly spaced on a full ring, and {fault}. Use newton or newton_cnn"
    )


def _evenly_spaced(angles: Float[np.ndarray, " antenna"]) -> bool:
    rising = np.sort(angles % (2 * np.pi))
    return bool(np.allclose(np.diff(rising, append=rising[0] + 2 * np.pi), 2 * np.pi / len(angles), atol=1e-4))


def on_ring(
    d: Complex[Carried, "*batch receiver source"], antennas: Antennas, angles: int, offset: float = 0.0
) -> Complex[Carried, "*batch {angles} {angles}"]:
    """Interpolate d to receivers at 2πj/angles + offset and sources at 2πj/angles − offset, by its Fourier series."""
    ring = 2 * np.pi * np.arange(angles) / angles
    receivers = _interpolation(antennas.receiver_angles, ring + offset)
    return receivers @ d @ _interpolation(antennas.source_angles, ring - offset).T


def _interpolation(old: Float[np.ndarray, " old"], new: Float[np.ndarray, " new"]) -> Float[np.ndarray, "new old"]:
    harmonics = np.arange(1, (min(len(old), len(new)) + 1) // 2)
    to, of = (np.exp(1j * np.outer(angles, harmonics)) for angles in (new, old))
    return ((1 + 2 * (to @ of.conj().T).real) / len(old)).astype(np.float32)


def midpoint_offset(
    d: Complex[Carried, "*batch receiver source"], antennas: Antennas, angles: int
) -> Float[Carried, "*batch {angles} {angles}"]:
    """Resample d to m ∈ [0, 2π) × h ∈ [−π/2, π/2), with the receiver at m + h and the source at m − h.

    The last axis holds the real parts at every h, then the imaginary parts.
    """
    m, h = np.arange(angles)[:, None], np.arange(angles // 2)
    sheared = on_ring(d, antennas, angles, -np.pi / 2)[..., (m + h) % angles, (m - h) % angles]
    return d.__array_namespace__().concatenate([sheared.real, sheared.imag], axis=-1).astype(np.float32)


def pad_polar(
    image: Float[Array, "angle radius channel"], width: int
) -> Float[Array, "angle+2*{width} radius+2*{width} channel"]:
    """Continue a polar image: through the origin to the opposite side, by zeros outwards, and round the angle."""
    opposite = jnp.roll(image[:, :width], len(image) // 2, 0)[:, ::-1]
    image = jnp.concatenate([opposite, image, jnp.zeros_like(opposite)], 1)
    return jnp.concatenate([image[-width:], image, image[:width]])


def to_square(image: Float[Array, "angle radius channel"], n: int) -> Float[Array, "{n} {n} channel"]:
    """Interpolate a polar image bilinearly to the pixel grid."""
    corners, weights = _bilinear(image.shape[0], image.shape[1], n)
    return (pad_polar(image, 1).reshape(-1, image.shape[-1])[corners] * weights[..., None]).sum(0)


@cache
def _bilinear(angles: int, radii: int, n: int) -> tuple[Int[np.ndarray, "4 n n"], Float[np.ndarray, "4 n n"]]:
    """Each pixel's four neighbours in the padded and flattened polar image, and their weights."""
    x = grid.axis(n)
    row, along = np.divmod(1 + np.arctan2(x[:, None], x) / (2 * np.pi) % 1 * angles, 1)
    column, outward = np.divmod(np.minimum(0.5 + grid.radius(n) / EXTENT * radii, radii + 1 - 1e-9), 1)
    corners = [(row + i) * (radii + 2) + column + j for i in (0, 1) for j in (0, 1)]
    weights = [a * b for a in (1 - along, along) for b in (1 - outward, outward)]
    return np.array(corners, np.int32), np.array(weights, np.float32)


def radial_mean(images: Float[np.ndarray, "sample n n"]) -> Float[np.ndarray, "n n"]:
    """Average over the samples and over all directions."""
    n = images.shape[-1]
    distance = grid.radius(n).ravel()
    ring = np.unique(np.rint(distance * n), return_inverse=True)[1]
    radii, means = (np.bincount(ring, values) / np.bincount(ring) for values in (distance, images.mean(0).ravel()))
    return np.interp(distance, radii, means).reshape(n, n).astype(np.float32)
