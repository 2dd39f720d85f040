"""The exact series of a layered sphere (Mie, 1908), for scalar waves and for Maxwell's equations.

It shares nothing with the solvers. The addition theorem sums each order's harmonics to a Legendre polynomial.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Inexact, Int
from numpy.polynomial import legendre
from scipy import special

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.grid import axis
from hpscnn.runtime.errors import InputError

Layers = Sequence[tuple[float, complex | float]]  # the outer radius and 1 + q of each, from the inside out

NEAR_ORDERS = 12  # further orders, for antennas close to the sphere
SAMPLES = 4  # along each axis of a voxel


class Ball(NamedTuple):
    """A layered sphere around x, y, z, with lengths in sides."""

    layers: Layers
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)


def partial_waves(
    k: float | complex, layers: Layers, electric: bool = False, more: int = 0
) -> Complex[np.ndarray, " order"]:
    """Each order's outgoing wave h beside a regular one j of amplitude 1.

    At each rim f and (r·f)′ match. For the `electric` multipoles, whose f is the magnetic field, it is (r·f)′/ε.
    """
    size = abs(k) * layers[-1][0]
    orders = np.arange(int(size + 4 * size ** (1 / 3)) + 8 + more)

    def radial(permittivity: complex | float, radius: float) -> Complex[np.ndarray, "kind 2 order"]:
        kinds = _radial(orders, np.array(k * radius * np.sqrt(permittivity + 0j)))
        return kinds / np.array([[1], [permittivity if electric else 1]])

    outgoing = np.zeros(len(orders), complex)
    for (radius, inner), outer in zip(layers, [*(each for _, each in layers[1:]), 1.0], strict=True):
        with np.errstate(all="ignore"):  # orders far too high for a small core overflow, and do not feel it
            (j, h), (beyond_j, beyond_h) = radial(inner, radius), radial(outer, radius)
            value, slope = j + np.where(outgoing == 0, 0, outgoing * h)
            ratio = (slope * beyond_j[0] - value * beyond_j[1]) / (value * beyond_h[1] - slope * beyond_h[0])
        outgoing = np.where(np.isfinite(ratio), ratio, 0)
    return outgoing


def scattered_field(kbar: float | complex, antennas: Antennas, ball: Ball) -> Complex[np.ndarray, "receiver source"]:
    """d of unit sources, with distances in sides. A lossy background has a complex kbar."""
    k, positions = 2 * np.pi * kbar, [each - ball.centre for each in antennas.positions]
    radii = [np.linalg.norm(each, axis=1, keepdims=True) for each in positions]
    if min(each.min() for each in radii) <= ball.layers[-1][0]:
        raise InputError("an antenna stands inside the sphere")
    x, y = (each / radius for each, radius in zip(positions, radii, strict=True))
    magnetic, electric = (partial_waves(k, ball.layers, kind, NEAR_ORDERS) for kind in (False, True))
    orders, cosine = np.arange(len(magnetic)), x @ y.T
    (h, slope), (other_h, other_slope) = (_radial(orders, k * radius)[1] for radius in radii)

    def series(response: np.ndarray, at_receiver: np.ndarray, at_source: np.ndarray, derivative: int) -> np.ndarray:
        terms = ((2 * orders + 1) * response * at_receiver).T[:, :, None] * at_source.T[:, None]
        return 1j * k / (4 * np.pi) * legendre.legval(cosine, legendre.legder(terms, derivative), tensor=False)

    a, b = antennas.polarizations
    if a is None or b is None:
        return series(magnetic, h, other_h, 0)

    def across(response: np.ndarray, f: np.ndarray, g: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The series under a derivative along the tangent u at the receiver, and along v at the source."""
        response = response * (orders > 0) / np.maximum(orders * (orders + 1), 1)
        return series(response, f, g, 2) * (u @ y.T) * (x @ v.T) + series(response, f, g, 1) * (u @ v.T)

    a_out, b_out = (a * x).sum(1, keepdims=True), (b * y).sum(1, keepdims=True)
    u, v = a - a_out * x, b - b_out * y
    of_electric = across(electric, slope, other_slope, u, v)
    of_electric += series(electric * orders * (orders + 1), h, other_h, 0) * a_out * b_out.T
    of_electric += series(electric, slope, other_h, 1) * (u @ y.T) * b_out.T
    of_electric += series(electric, h, other_slope, 1) * a_out * (x @ v.T)
    return across(magnetic, h, other_h, np.cross(x, a), np.cross(y, b)) + of_electric / (k**2 * radii[0] * radii[1].T)


def voxel_means(balls: Sequence[Ball], n: int) -> Inexact[np.ndarray, "{n} {n} {n}"]:
    """q [z, y, x], averaged over the voxels of an n grid. The spheres must not overlap."""
    z, y, x = np.ix_(*[axis(n)] * 3)
    offsets, q = (np.arange(SAMPLES) - (SAMPLES - 1) / 2) / (SAMPLES * n), np.zeros((n, n, n))
    for layers, centre in balls:
        jumps = -np.diff([*(value for _, value in layers), 1])
        for dx, dy, dz in offsets[np.indices([SAMPLES] * 3).reshape(3, -1).T] - centre:
            distance = np.sqrt((x + dx) ** 2 + (y + dy) ** 2 + (z + dz) ** 2)
            for (radius, _), jump in zip(layers, jumps, strict=True):
                q = q + jump / SAMPLES**3 * np.clip(0.5 + (radius - distance) * SAMPLES * n, 0, 1)
    return q


def _radial(orders: Int[np.ndarray, " order"], x: Inexact[np.ndarray, "..."]) -> Complex[np.ndarray, "2 2 *_x order"]:
    """The spherical Bessel function f(x) and (x·f)′, and the same of the outgoing Hankel function."""
    kinds = []
    for function in (special.jv, special.hankel1):
        here, below = (np.sqrt(np.pi / (2 * x)) * function(orders + half, x) for half in (0.5, -0.5))
        kinds.append([here, x * below - orders * here])
    return np.array(kinds, complex)
