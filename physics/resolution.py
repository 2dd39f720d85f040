"""What an acquisition can resolve, from the spatial frequencies that single scattering carries to its receivers."""

import numpy as np
from jaxtyping import Bool, Complex

from hpscnn.physics.measurements import Acquisition, Antennas

DIRECTIONS = 18
CELLS = 129  # along each axis of the spectrum


def turns(antennas: Antennas) -> Complex[np.ndarray, "receiver source"]:
    """r − s, for a wave that comes in along s and leaves along r."""
    incoming = np.exp(1j * antennas.source_angles) * (1 if antennas.source_radii is None else -1)
    return np.exp(1j * antennas.receiver_angles)[:, None] - incoming


def reached(
    acquisition: Acquisition, measured: Bool[np.ndarray, "frequency receiver source"], n: int
) -> Bool[np.ndarray, "{n} {n}"]:
    """The entries of an image's FFT that lie within a cycle of one that single scattering carries."""
    seen, transfer = np.zeros((n, n), bool), turns(acquisition.antennas)
    for kbar, mask in zip(acquisition.kbar, measured, strict=True):
        for cycles in (kbar * transfer[mask], -kbar * transfer[mask]):
            seen[np.floor(cycles.imag).astype(int) % n, np.floor(cycles.real).astype(int) % n] = True
    for axis in (0, 1):
        seen |= np.roll(seen, 1, axis)
    return seen


def resolution(
    acquisition: Acquisition, measured: Bool[np.ndarray, "frequency receiver source"]
) -> dict[str, float | None]:
    """The finest detail in the best and the worst direction, in sides, and the share of the spectrum that is seen.

    A wave that comes in along s and leaves along r sees the spatial frequency kbar·(r − s). A full ring sees the
    whole disc of radius 2·kbar, and resolves a quarter of a wavelength. A dense medium does better than this.
    """
    transfer, top = turns(acquisition.antennas), 2 * acquisition.kbar[-1]
    directions = (np.angle(transfer) / np.pi * DIRECTIONS).round().astype(int) % DIRECTIONS
    highest = (acquisition.kbar[:, None, None] * measured).max(0)
    reach = np.zeros(DIRECTIONS)
    np.maximum.at(reach, directions.ravel(), (highest * abs(transfer)).ravel())

    width, seen = 2.002 * top / CELLS, np.zeros((CELLS, CELLS), bool)
    for kbar, mask in zip(acquisition.kbar, measured, strict=True):
        cells = kbar / width * transfer[mask] + CELLS / 2 * (1 + 1j)
        seen[cells.real.astype(int), cells.imag.astype(int)] = True
    # An object one side wide blurs its spectrum by half a cycle, and a real one's spectrum is symmetric.
    offsets = width * (np.arange(CELLS) - CELLS // 2)
    covered = _widened(seen | seen[::-1, ::-1], 0.5 / width)
    finest, coarsest = (float(0.5 / cycles) if cycles > 1e-9 else None for cycles in (reach.max(), reach.min()))
    return {
        "finest_detail": finest,
        "finest_detail_worst_direction": coarsest,
        "spectrum_covered": float(covered[np.hypot(offsets, offsets[:, None]) < top].mean()),
    }


def _widened(cells: Bool[np.ndarray, "n n"], radius: float) -> Bool[np.ndarray, "n n"]:
    """The cells within `radius` of a true one. scipy.ndimage would take longer to import than this to run."""
    index = np.arange(len(cells), dtype=np.int16)
    squares = (index - index[:, None]) ** 2
    along_rows = np.where(cells[:, None], squares, len(cells) ** 2).min(2).astype(np.int32)
    nearest = (along_rows + squares[:, :, None]).min(1)
    return nearest <= min(radius, len(cells) - 1) ** 2
