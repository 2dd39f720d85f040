"""A random medium on a random rig. Its data come from Lippmann-Schwinger, never from the solver of the inversion."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpscnn.data.options import InputOptions
from hpscnn.data.scans.layout import Layout, polar
from hpscnn.data.synthetic import media, potentials
from hpscnn.eval.experiments.scenes import rigs, shapes
from hpscnn.eval.experiments.scenes.rigs import Field, Rig
from hpscnn.physics import grid
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.simulation import Simulator

GRID = 128  # of the simulation: finer than any image of the inversion
DRAW = 16  # the stream of random numbers that chooses a set-up


class Instrument(NamedTuple):
    """Antennas on a circle, and the contrasts that it images `easily` and that lie `beyond` the search."""

    options: InputOptions
    megahertz: tuple[float | int, ...]
    radius: float  # in sides
    ports: int
    plane_waves: int = 0  # they take the place of the ports' own waves
    easily: tuple[float | int, float | int] = (0.3, 2.5)
    beyond: tuple[float | int, float | int] | None = None

    def rig(self, arc: float | int = 360) -> Rig:
        """With its antennas spread over an arc of so many degrees."""
        assert self.options.side is not None

        def angles(count: int) -> np.ndarray:
            return np.radians(arc) * ((np.arange(count) + 0.5) / count - 0.5)

        places = self.radius * self.options.side * np.exp(1j * angles(self.ports))
        waves = (angles(self.plane_waves) + np.pi, None) if self.plane_waves else polar(places)
        return Rig(1e6 * np.array(self.megahertz), Layout(*polar(places), *waves), self.options)


_BATH = InputOptions(side=0.12, permittivity=23, conductivity=0.3)
INSTRUMENTS = {
    "one frequency": Instrument(InputOptions(side=2), (400,), 1.5, 32, 16, beyond=(5, 11)),
    "short waves": Instrument(InputOptions(side=2), (650,), 1.5, 48, 24, (0.1, 0.8), (2.5, 5)),
    "two close frequencies": Instrument(InputOptions(side=0.16), (4000, 5000), 1.25, 24, beyond=(6, 12)),
    "two octaves": Instrument(InputOptions(side=2), (100, 200, 400), 1.5, 32, 16, (0.5, 5)),
    "TE": Instrument(InputOptions(side=2, wave="te"), (200, 400), 1.5, 32, 16, (0.3, 1.2)),
    "analyser": Instrument(InputOptions(side=0.16), (1000, 2000, 3500, 5000), 1.25, 16, easily=(0.3, 2)),
    "lossy bath": Instrument(_BATH, (500, 800, 1100), 0.92, 16, easily=(-0.7, -0.2)),
    "ultrasound": Instrument(InputOptions(side=0.05, speed=1480), (0.06, 0.12), 0.9, 48, easily=(0.03, 0.25)),
}
FAMILIES = {
    "discs": lambda random, contrast, n: contrast * _peaked(media.cylinders(random, n, 1.0, 0.45, whole_pixels=False)),
    "polygons": shapes.polygons,
    "letters": shapes.letter,
    "textures": shapes.texture,
    "trunks": shapes.trunk,
    "boxes": shapes.box,
    "slats": shapes.slats,
    "gears": shapes.gear,
    "slabs": shapes.slab,
    "tissue": lambda random, contrast, n: shapes.tissue(random, min(abs(contrast), 0.7), n),
    "the paper's": lambda random, contrast, n: contrast * _peaked(grid.resample(potentials.potential(random), n)),
}
SOLID = "polygons", "letters", "textures", "trunks", "slats", "gears", "discs"  # dense enough to lie beyond the search
ARCS = 360, 360, 360, 360, 270, 180, 90
NOISES = 0.01, 0.02, 0.05, 0.05, 0.1, 0.3  # of ‖d‖
LOSSY, TANGENT = 0.25, 0.2  # the share of the media that have a loss, and their ℓ/q


@dataclass(frozen=True, eq=False)
class Setup:
    """All that makes a scan."""

    seed: int
    instrument: str
    arc: int
    family: str
    noise: float
    medium: Medium

    @property
    def rig(self) -> Rig:
        return INSTRUMENTS[self.instrument].rig(self.arc)

    def field(self, rig: Rig | None = None, medium: Medium | None = None) -> Field:
        """The scattered field, with its noise. A mishap may change the rig or the medium."""
        rig, medium, instrument = rig or self.rig, medium or self.medium, INSTRUMENTS[self.instrument]
        dense = instrument.beyond if instrument.beyond and medium.q.max() > instrument.easily[1] else instrument.easily
        simulate = Simulator(rig.acquisition, GRID, contrast=float(dense[1]))  # draws share their compiled solvers
        (d,) = simulate(medium.q[None], None if medium.loss is None else medium.loss[None])
        return rigs.noisy(self.seed, np.where(rig.layout.coincident, np.nan, d), self.noise)

    def scan(self, d: Field | None = None, rig: Rig | None = None, empty: Field | None = None) -> Measurements:
        """As a user's file would be read. Ports record through unknown cables, with and without the object."""
        rig, d = rig or self.rig, self.field() if d is None else d
        if not rig.acquisition.antennas.are_ports:
            return rig.read(self.medium, scattered=d)
        cables, empty = rigs.gains(self.seed, d), rig.incident if empty is None else empty
        return rig.read(self.medium, total=cables * (empty + d), incident=cables * empty)


def draw_setup(seed: int, beyond: bool = False, instrument: str | None = None) -> Setup:
    """One `beyond` the search is dense, and has no long waves. A given `instrument` has its whole ring."""
    random = rigs.stream(seed, DRAW)

    def any_of(choices: tuple) -> str | float:
        return choices[random.integers(len(choices))]

    name = instrument or str(any_of(tuple(name for name, each in INSTRUMENTS.items() if each.beyond or not beyond)))
    chosen, family = INSTRUMENTS[name], str(any_of(SOLID if beyond else tuple(FAMILIES)))
    arc, noise = 360 if instrument or beyond else int(any_of(ARCS)), float(any_of(NOISES[: 4 if instrument else None]))
    contrast = random.uniform(*(beyond and chosen.beyond) or chosen.easily)
    q, bath = FAMILIES[family](random, contrast, GRID), chosen.rig().acquisition.background_loss
    if bath:
        return Setup(seed, name, arc, family, noise, Medium(q, bath * (1 + q)))
    q = q if chosen.options.speed else abs(q)  # nothing is less dense than air
    lossy = random.random() < LOSSY
    return Setup(seed, name, arc, family, noise, replace(Medium(q), loss=TANGENT * abs(q) if lossy else None))


def _peaked(image: shapes.Image) -> shapes.Image:
    return np.asarray(image, float) / abs(image).max()
