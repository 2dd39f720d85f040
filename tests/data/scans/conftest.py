"""Rings of antennas around cylinders, whose fields come from the exact series. Lengths are in metres."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from hpscnn.data.scans.gains import unit_field
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import Cylinder, Layer, scattered_field
from hpscnn.physics.measurements import Acquisition


@dataclass(frozen=True)
class Ring:
    """Antennas that each send and receive, around a `scene` of (centre, [(radius, q), …])."""

    places: np.ndarray
    hertz: np.ndarray
    speed: float
    scene: list

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def acquisition(self):
        polar = np.angle(self.places), abs(self.places)
        return Acquisition(np.asarray(self.hertz) / self.speed, Antennas(*polar, *polar))

    @property
    def incident(self):
        return unit_field(self.acquisition)

    @property
    def scattered(self):
        cylinders = [Cylinder(centre, [Layer(*layer) for layer in layers]) for centre, layers in self.scene]
        return scattered_field(cylinders, self.acquisition)

    def gains(self, seed=0):
        random, shape = np.random.default_rng(seed), (2, len(self.hertz), len(self.places))
        receivers, sources = np.exp(0.2 * random.normal(size=shape) + 7j * random.random(shape))
        return receivers[:, :, None] * sources[:, None, :]

    def jittered(self, metres):
        moves = np.random.default_rng(1).normal(size=(len(self.places), 2)) @ [1, 1j]
        return self.but(places=self.places + metres * (moves - moves.mean()))

    def noisy(self, field, level=0.01, seed=2):
        noise = np.random.default_rng(seed).normal(size=(*field.shape, 2)) @ [1, 1j] / 2**0.5
        return field + level * np.nanmedian(abs(field), axis=(1, 2), keepdims=True) * noise

    def save(self, path, **arrays):
        places = np.c_[self.places.real, self.places.imag]
        np.savez(path, frequency=self.hertz, receivers=places, sources=places, **arrays)
        return path

    def error(self, found):
        """Of the scattered field that was read."""
        known, exact = np.isfinite(found.d[0]), self.scattered
        return np.linalg.norm((found.d[0] - exact)[known]) / np.linalg.norm(exact[known])

    def misplacement(self, found):
        """The antennas' rms distance from their places, but for a shift and a turn of them all."""
        used, true = found.acquisition.side * found.acquisition.antennas.places[0], self.places - self.places.mean()
        used = used - used.mean()
        return np.std(used * np.exp(1j * np.angle(np.vdot(used, true))) - true)


def circle(count, radius):
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


@pytest.fixture(scope="session")
def bench():
    scene = [(0.035 - 0.01j, [(0.02, 1.0)]), (-0.03 + 0.02j, [(0.03, 0.6), (0.015, 0.0)])]
    return Ring(circle(16, 0.2), np.array([1e9, 3e9, 5e9]), 299792458.0, scene)


@pytest.fixture(scope="session")
def tissue():
    """Skin, fat and a gland, 13 wavelengths wide."""
    layers = [(radius, (1500 / speed) ** 2 - 1) for radius, speed in ((0.025, 1600), (0.024, 1465), (0.012, 1550))]
    return Ring(circle(64, 0.05), np.array([3e5, 4e5]), 1500.0, [(0.003 - 0.002j, layers)])
