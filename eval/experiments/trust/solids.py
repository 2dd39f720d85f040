"""A random layered sphere among antennas in 3D, and what ordinarily goes wrong there."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpscnn.data.scans.layout import Layout
from hpscnn.data.synthetic.solids import ball_field, ball_medium
from hpscnn.eval.experiments.scenes import rigs, solids
from hpscnn.physics.antennas import Places
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.space.mie import Ball

DRAW = 27  # a stream of random numbers
NOISES = 0.01, 0.02, 0.05, 0.1
# Each with the least and the most of a layer's permittivity over the background's.
INSTRUMENTS = {
    "dipoles in air": (solids.in_air, 1.3, 3.5),
    "a helmet": (solids.in_a_helmet, 0.5, 2.5),
    "transducers in water": (solids.in_water, 0.75, 1.3),
}


@dataclass(frozen=True, eq=False)
class Solid:
    """All that makes a scan."""

    seed: int
    instrument: str
    rig: rigs.Rig
    ball: Ball
    noise: float

    def scan(self, true: rigs.Rig | None = None, change: Callable = np.asarray) -> Measurements:
        """The `true` rig may differ from the stated one."""
        acquisition = self.rig.acquisition
        d = np.where(self.rig.layout.coincident, np.nan, ball_field(self.ball, (true or self.rig).acquisition))
        d = change(rigs.noisy(self.seed, d, self.noise))
        return self.rig.read(ball_medium(self.ball, acquisition, solids.GRID), scattered=d)

    def with_antennas(self, positions: np.ndarray, polarizations: np.ndarray | None) -> rigs.Rig:
        places = Places.at(positions, polarizations)
        return rigs.Rig(self.rig.hertz, Layout.of(places, places), self.rig.options)


def as_described(solid: Solid) -> Measurements:
    return solid.scan()


def wrong_sign(solid: Solid) -> Measurements:
    return solid.scan(change=np.conj)


def unknown_unit(solid: Solid) -> Measurements:
    return solid.scan(change=lambda d: (0.3 - 2j) * d)


def turned_dipoles(solid: Solid) -> Measurements:
    """Each by 30° about its line to the centre."""
    places = solid.rig.layout.antennas().sets[0]
    assert places.polarizations is not None
    across = np.cross(places._replace(radii=None).points, places.polarizations)
    return solid.scan(solid.with_antennas(places.points, np.sqrt(0.75) * places.polarizations + 0.5 * across))


def no_polarizations(solid: Solid) -> Measurements:
    stated = solid.with_antennas(solid.rig.layout.antennas().positions[0], None)
    return replace(solid, rig=stated).scan(solid.rig)


def too_dense(solid: Solid) -> Measurements:
    """With a permittivity of 8 to 15."""
    permittivity = rigs.stream(solid.seed, rigs.SHAPES).uniform(8, 15)
    return replace(solid, ball=solid.ball._replace(layers=[(0.3, permittivity)])).scan()


# Seeds take them in turn.
SCENES: tuple[tuple[Callable[[Solid], Measurements], str], ...] = (
    *((as_described, instrument) for instrument in 2 * list(INSTRUMENTS)),
    (wrong_sign, "a helmet"),
    (unknown_unit, "dipoles in air"),
    (turned_dipoles, "a helmet"),
    (no_polarizations, "dipoles in air"),
    (too_dense, "dipoles in air"),
)


def draw_solid(seed: int) -> tuple[Callable[[Solid], Measurements], Solid]:
    (scene, instrument), random = SCENES[seed % len(SCENES)], rigs.stream(seed, DRAW)
    rig, low, high = INSTRUMENTS[instrument]
    radius = random.uniform(0.2, 0.35)
    layers = [(share * radius, random.uniform(low, high)) for share in (random.uniform(0.4, 0.7), 1.0)]
    ball = Ball(layers, tuple(random.uniform(radius - 0.43, 0.43 - radius, 3).tolist()))
    return scene, Solid(seed, instrument, rig(), ball, float(random.choice(NOISES)))
