"""Simulate the bundled examples with the Lippmann-Schwinger solver: python examples/make_examples.py"""

from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from hpscnn.data import potential, write_npz, write_table
from hpscnn.physics import Acquisition, Antennas, Measurements, grid
from hpscnn.physics.simulation import Simulator

HERE = Path(__file__).parent


def demo() -> Measurements:
    """One of the paper's media, with its acquisition. No training run may use this seed."""
    q = potential(np.random.default_rng(1002))[None].astype(np.float32)
    acquisition = Acquisition(np.arange(1.0, 11))
    return Measurements(Simulator(acquisition, 192)(q), acquisition, q)


def rig() -> Measurements:
    """A plastic pipe with a rod inside, in a 0.2 m square, seen from an uneven ring with 2% noise."""
    side, random = 0.2, np.random.default_rng(1003)
    z = side * (grid.axis(192) + 1j * grid.axis(192)[:, None])
    pipe, rod = abs(abs(z) - 0.06) < 0.008, abs(z - (0.02 + 0.015j)) < 0.014
    q = (0.8 * pipe + 1.5 * rod)[None].astype(np.float32)

    def ring(count: int, metres: float) -> tuple[np.ndarray, np.ndarray]:
        angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.2, 0.2, count)) / count
        return angles, metres / side * random.uniform(0.95, 1.05, count)

    kbar = np.array([1.5e9, 3e9, 4.5e9, 6e9]) * side / speed_of_light
    acquisition = Acquisition(kbar, Antennas(*ring(40, 0.45), *ring(12, 0.5)), side)
    d = Simulator(acquisition, 192)(q)
    noise = random.normal(size=(*d.shape, 2)) @ [1, 1j] / 2**0.5
    return Measurements(d + 0.02 * d.std((2, 3), keepdims=True) * noise, acquisition)


if __name__ == "__main__":
    write_npz(HERE / "demo.npz", demo())
    write_table(HERE / "rig.csv", rig())
