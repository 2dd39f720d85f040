"""What an acquisition can resolve, from the spatial frequencies that single scattering carries to its receivers."""

from dataclasses import replace
from functools import reduce

import numpy as np
from jaxtyping import Bool, Float

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition

DIRECTIONS = {2: 18, 3: 40}  # in which the finest detail is told apart, by the dimension
CELLS = {2: 129, 3: 49}  # along each axis of the spectrum

Measured = Bool[np.ndarray, "frequency receiver source"]


def turns(antennas: Antennas) -> Float[np.ndarray, "receiver source axis"]:
    """r − s, for a wave that comes in along s and leaves along r."""
    unit = replace(antennas, receiver_radii=np.ones(antennas.shape[0]), source_radii=None)
    leaving, incoming = unit.positions
    return leaving[:, None] - incoming * (1 if antennas.source_radii is None else -1)


def directions(count: int, dimensions: int) -> Float[np.ndarray, "count dimensions"]:
    """Unit vectors that lie evenly over half of the circle or the sphere."""
    steps = np.arange(count)
    if dimensions == 2:
        return np.column_stack([np.cos(np.pi * steps / count), np.sin(np.pi * steps / count)])
    z, turn = (steps + 0.5) / count, np.pi * (3 - 5**0.5) * steps
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def reached(acquisition: Acquisition, measured: Measured, n: int) -> Bool[np.ndarray, "*_z {n} {n}"]:
    """The entries of an image's FFT that lie within a cycle of one that single scattering carries."""
    seen, transfer = np.zeros((n,) * acquisition.dimensions, bool), turns(acquisition.antennas)
    for kbar, mask in zip(acquisition.kbar, measured, strict=True):
        for cycles in (kbar * transfer[mask], -kbar * transfer[mask]):
            seen[tuple(np.floor(cycles.T[::-1]).astype(int) % n)] = True
    for axis in range(seen.ndim):
        seen |= np.roll(seen, 1, axis)
    return seen


def resolution(acquisition: Acquisition, measured: Measured) -> dict[str, float | None]:
    """The finest detail in the best and the worst direction, in sides, and the share of the spectrum that is seen.

    A wave that comes in along s and leaves along r sees the spatial frequency kbar·(r − s). A full ring sees the
    whole disc of radius 2·kbar, and resolves a quarter of a wavelength. A dense medium does better than this.
    """
    transfer, top, dimensions = turns(acquisition.antennas), 2 * acquisition.kbar[-1], acquisition.dimensions
    along, count = directions(DIRECTIONS[dimensions], dimensions), CELLS[dimensions]
    nearest = np.array([abs(row @ along.T).argmax(1) for row in transfer])
    highest = (acquisition.kbar[:, None, None] * measured).max(0)
    reach = np.zeros(len(along))
    np.maximum.at(reach, nearest.ravel(), (highest * np.linalg.norm(transfer, axis=-1)).ravel())

    width, seen = 2.002 * top / count, np.zeros((count,) * dimensions, bool)
    for kbar, mask in zip(acquisition.kbar, measured, strict=True):
        seen[tuple((kbar / width * transfer[mask] + count / 2).T.astype(int))] = True
    # An object one side wide blurs its spectrum by half a cycle, and a real one's spectrum is symmetric.
    cycles = reduce(np.hypot, np.ix_(*[width * (np.arange(count) - count // 2)] * dimensions))
    covered = _widened(seen | np.flip(seen), 0.5 / width)
    finest, coarsest = (float(0.5 / each) if each > 1e-9 else None for each in (reach.max(), reach.min()))
    return {
        "finest_detail": finest,
        "finest_detail_worst_direction": coarsest,
        "spectrum_covered": float(covered[cycles < top].mean()),
    }


def _widened(cells: Bool[np.ndarray, "*cell"], radius: float) -> Bool[np.ndarray, "*cell"]:
    """The cells within `radius` of a true one. scipy.ndimage would take longer to import than this to run."""
    index = np.arange(len(cells), dtype=np.int32)
    squares, nearest = (index - index[:, None]) ** 2, np.where(cells, 0, len(cells) ** 2).astype(np.int32)
    for _ in cells.shape:
        nearest = np.moveaxis((nearest[..., None, :] + squares).min(-1), -1, 0)
    return nearest <= min(radius, len(cells) - 1) ** 2
