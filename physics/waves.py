"""Cylindrical waves. Any antennas see a medium through one small matrix: d = A·T·Bᵀ.

Modes are the real regular waves φ = J₀(kr), √2·J_m(kr)·cos mθ and √2·J_m(kr)·sin mθ, in rising order m. JAX has no
Bessel functions, so all of this is tabulated with SciPy at set-up. A lossy background has a complex kbar.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int
from scipy import special

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.space import dipoles

CORNER = 0.5**0.5  # the reach of a potential that fills the square


def mode_count(kbar: float | complex, reach: float, nearest: float, tolerance: float = 1e-3) -> int:
    """How many modes carry the field of an antenna at distance `nearest` over a disc of radius `reach`."""
    k = 2 * np.pi * kbar
    order = int(abs(k) * reach) + 1
    least = tolerance * abs(special.hankel1(0, k * nearest))
    while abs(special.jv(order + 1, k * reach) * special.hankel1(order + 1, k * nearest)) > least:
        order += 1
    return 2 * order + 1


def orders(modes: int) -> Int[np.ndarray, " mode"]:
    """Each mode's order: 0, 1, 1, 2, 2, …"""
    return (np.arange(modes) + 1) // 2


def harmonics(modes: int, angle: Float[np.ndarray, " point"], turn: float = 0) -> Float[np.ndarray, "point mode"]:
    """Each mode's angular factor, with its phase advanced by `turn`."""
    m = orders(modes)
    is_sine = (np.arange(modes) % 2 == 0) & (m > 0)
    return np.where(m > 0, 2**0.5, 1) * np.cos(m * angle[:, None] - is_sine * np.pi / 2 + turn)


def _radial(function: Callable[..., np.ndarray], modes: int, kr: Inexact[np.ndarray, " point"]) -> np.ndarray:
    """Tabulate a Bessel function once for each distinct radius and order."""
    distinct, index = np.unique(kr.round(12), return_inverse=True)
    return function(np.arange(modes // 2 + 1), distinct[:, None])[np.ix_(index, orders(modes))]


def regular_waves(
    kbar: float | complex, modes: int, z: Complex[np.ndarray, " point"]
) -> Inexact[np.ndarray, "point mode"]:
    """The modes at the points z = x + iy."""
    return _radial(special.jv, modes, 2 * np.pi * kbar * abs(z)) * harmonics(modes, np.angle(z))


def regular_waves_and_slopes(
    kbar: float | complex, modes: int, z: Complex[np.ndarray, " point"], direction: Complex[np.ndarray, " point"]
) -> tuple[Inexact[np.ndarray, "point mode"], Inexact[np.ndarray, "point mode"]]:
    """The modes and their derivatives along unit directions, at points away from the origin."""
    k, r, angle, m = 2 * np.pi * kbar, abs(z)[:, None], np.angle(z), orders(modes)
    bessel = _radial(special.jv, modes + 2, k * abs(z))
    here, next_order = bessel[:, :modes], bessel[:, 2 * m + 1]
    local = (direction * abs(z) / z)[:, None]  # its radial and tangential parts
    angular = harmonics(modes, angle)
    outwards = (here * m / r - k * next_order) * angular
    around = here * m / r * harmonics(modes, angle, np.pi / 2)
    return here * angular, local.real * outwards + local.imag * around


def strengths(kbar: float | complex, modes: int, reach: float) -> Float[np.ndarray, " mode"]:
    """Each mode's root mean square over a disc. In a lossy background it is that of the wavenumber's modulus."""
    m, edge = orders(modes), 2 * np.pi * abs(kbar) * reach
    return np.sqrt(abs(special.jv(m, edge) ** 2 - special.jv(m - 1, edge) * special.jv(m + 1, edge)))


def incident_field(kbar: float | complex, antennas: Antennas) -> Complex[np.ndarray, "receiver source"]:
    """What each receiver records without an object. It is NaN where one stands on a source."""
    if antennas.dimensions == 3:
        return dipoles.incident_field(kbar, antennas)
    k, receivers = 2 * np.pi * kbar, (antennas.receiver_radii * np.exp(1j * antennas.receiver_angles))[:, None]
    if antennas.source_radii is None:
        return np.exp(1j * k * (receivers * np.exp(-1j * antennas.source_angles)).real)
    distance = abs(receivers - antennas.source_radii * np.exp(1j * antennas.source_angles))
    return 0.25j * special.hankel1(0, k * np.where(distance > 1e-6, distance, np.nan))


def antenna_matrices(
    kbar: float | complex, modes: int, antennas: Antennas
) -> tuple[Complex[np.ndarray, "receiver mode"], Complex[np.ndarray, "source mode"]]:
    """A, the outgoing waves at the receivers, and B, each source's field in modes (Jacobi-Anger, Graf)."""

    def outgoing(angles: Float[np.ndarray, " n"], radii: Float[np.ndarray, " n"]) -> Complex[np.ndarray, "n mode"]:
        return _radial(special.hankel1, modes, 2 * np.pi * kbar * radii) * harmonics(modes, angles)

    receive = outgoing(antennas.receiver_angles, antennas.receiver_radii)
    if antennas.source_radii is None:
        return receive, harmonics(modes, antennas.source_angles) * 1j ** (orders(modes) % 4)
    return receive, 0.25j * outgoing(antennas.source_angles, antennas.source_radii)
