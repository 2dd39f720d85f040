"""What an acquisition can resolve, from the spatial frequencies that single scattering carries to its receivers."""

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from hpscnn.physics.measurements import Acquisition

DIRECTIONS = 18


def resolution(
    acquisition: Acquisition, measured: Bool[np.ndarray, "frequency receiver source"]
) -> dict[str, float | None]:
    """The finest detail in the best and the worst direction, in sides, and the share of the spectrum that is seen.

    A wave that comes in along s and leaves along r sees the spatial frequency kbar·(r − s). A full ring sees the
    whole disc of radius 2·kbar, and resolves a quarter of a wavelength. A dense medium does better than this.
    """
    antennas, top = acquisition.antennas, 2 * acquisition.kbar[-1]
    incoming = np.exp(1j * antennas.source_angles) * (1 if antennas.source_radii is None else -1)
    transfer = np.exp(1j * antennas.receiver_angles)[:, None] - incoming
    seen = np.concatenate([kbar * transfer[mask] for kbar, mask in zip(acquisition.kbar, measured, strict=True)])

    reach = np.zeros(DIRECTIONS)
    np.maximum.at(reach, (np.angle(seen) / np.pi * DIRECTIONS).round().astype(int) % DIRECTIONS, abs(seen))
    edges = np.linspace(-top, top, 130) * 1.001
    counts = np.histogram2d(seen.real, seen.imag, [edges, edges])[0]
    # An object one side wide blurs its spectrum by half a cycle, and a real one's spectrum is symmetric.
    covered = ndimage.distance_transform_edt(counts + counts[::-1, ::-1] == 0, edges[1] - edges[0]) <= 0.5
    centres = (edges[1:] + edges[:-1]) / 2
    finest, coarsest = (float(0.5 / cycles) if cycles > 1e-9 else None for cycles in (reach.max(), reach.min()))
    return {
        "finest_detail": finest,
        "finest_detail_worst_direction": coarsest,
        "spectrum_covered": float(covered[np.hypot(centres, centres[:, None]) < top].mean()),
    }
