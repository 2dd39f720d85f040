"""The fields of point sources and of short dipoles, and the few combinations of them that a medium can tell apart."""

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.physics.antennas import Antennas, Points

NEAREST = 1e-6  # sides: two antennas that are closer stand in one place


def point_fields(
    kbar: float | complex, positions: Points, polarizations: Points | None, points: Float[np.ndarray, "3 point"]
) -> Complex[np.ndarray, "antenna _component point"]:
    """exp(ikr)/(4πr), and for dipoles (1 + ∇∇·/k²)·p times that, by x, y and z. It is kept finite at an antenna."""
    k, apart = 2 * np.pi * kbar, points - positions[:, :, None]
    distance = np.sqrt(np.einsum("acp,acp->ap", apart, apart))[:, None].clip(NEAREST)
    scalar = np.exp(1j * k * distance) / (4 * np.pi * distance)
    if polarizations is None:
        return scalar
    near, along = 1j / (k * distance), polarizations[:, None] @ apart / distance**2
    return (
        scalar * (1 + near + near**2) * polarizations[:, :, None]
        - scalar * (1 + 3 * near + 3 * near**2) * along * apart
    )


def incident_field(kbar: float | complex, antennas: Antennas) -> Complex[np.ndarray, "receiver source"]:
    """What each receiver records without an object. It is NaN where one stands on a source."""
    (receivers, sources), (received, sent) = antennas.positions, antennas.polarizations
    fields = point_fields(kbar, sources, sent, receivers.T)
    field = fields[:, 0].T if received is None else np.einsum("rc,scr->rs", received, fields)
    return np.where(antennas.distances > NEAREST, field, np.nan)


def modes(
    fields: Complex[np.ndarray, "antenna sample"], faintest: float
) -> tuple[Complex[np.ndarray, "antenna mode"], Float[np.ndarray, " mode"]]:
    """Orthonormal combinations of antennas, the strongest first, and the norm of each one's field.

    Those below `faintest` of the strongest are left out.
    """
    power, basis = np.linalg.eigh(fields @ fields.conj().T)
    power = power.clip(np.finfo(power.dtype).eps * power[-1])  # rounding hides fainter modes, so they may be as strong
    kept = np.flatnonzero(power >= faintest**2 * power[-1])[::-1]
    return basis[:, kept], np.sqrt(power[kept])
