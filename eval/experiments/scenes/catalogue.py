"""Scenes with known answers. Each function takes a seed, and returns one sample with its truth.

Cylinders that do not overlap come from the exact series, and the rest from Lippmann-Schwinger: never from the solver of
the inversion. A fixed scene stands upright under seed 1000, and is turned and moved under any other.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.data.options import InputOptions
from hpscnn.data.scans import units
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.measuring import measure
from hpscnn.data.scans.scan import Layout, Scan, polar
from hpscnn.data.synthetic import media
from hpscnn.data.synthetic.layouts import within_gap
from hpscnn.data.synthetic.potentials import potential
from hpscnn.physics.cylinders import METAL, Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.measurements import Acquisition, Antennas, Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.simulation import Simulator
from hpscnn.runtime.scope import own_call
from hpscnn.train.settings import TEST_SEEDS

Field = Complex[np.ndarray, "frequency receiver source"]

GRID = 64  # of the truth
FINE_GRID = 192  # of the truth, where the top frequency resolves more
BAND = (100, 200, 300, 400)  # MHz
FARTHEST_MOVE = 0.04  # sides
PLACE, SHAPES, NOISE, CABLES = range(4)  # the streams of random numbers


def austria(
    seed: int,
    permittivity: complex | float | int,
    megahertz: Sequence[int] = (400,),
    wave: str = "tm",
    receivers: int = 32,
    sources: int = 16,
) -> Measurements:
    """The field's usual test: two discs above a ring in a 2 m square."""
    material = complex(permittivity).real - 1, complex(permittivity).imag
    discs = [Cylinder(x + 0.3j, [Layer(0.1, *material)]) for x in (-0.15, 0.15)]
    cylinders = _placed(seed, [*discs, Cylinder(-0.1j, [Layer(0.3, *material), Layer(0.15)])])
    return _exact(seed, cylinders, replace(_usual(megahertz, receivers, sources), wave=wave))


def metal(seed: int) -> Measurements:
    """A perfect conductor beside a rod of ε = 2, over the band."""
    cylinders = [Cylinder(0.2 + 0.15j, [Layer(0.125, loss=METAL)]), Cylinder(-0.175 - 0.1j, [Layer(0.175, 1)])]
    return _exact(seed, _placed(seed, cylinders), _usual(BAND))


def rods(seed: int, densest: float = 4.0) -> Measurements:
    """Two to four rods and pipes at 400 MHz. One scene in three is lossy."""
    random = _random(seed, SHAPES)
    count, lossy = random.integers(2, 5), random.random() < 1 / 3
    while True:
        radii, centres = random.uniform(0.075, 0.25, count), random.uniform(-0.35, 0.35, (count, 2)) @ [1, 1j]
        gaps = [abs(centres[a] - centres[b]) - radii[a] - radii[b] for a, b in combinations(range(count), 2)]
        if min(gaps) > 0.025 and (abs(centres) + radii < 0.45).all():
            break
    cylinders = []
    for radius, centre in zip(radii.tolist(), centres.tolist(), strict=True):
        wall = Layer(radius, random.uniform(0.3, densest - 1), random.uniform(0.1, 1) * lossy)
        hollow = radius > 0.175 and random.random() < 0.5
        cylinders.append(Cylinder(centre, [wall, *[Layer(radius / 2)] * hollow]))
    return _exact(seed, cylinders, _usual((400,)))


@own_call()
def discs(seed: int) -> Measurements:
    """One to three discs up to ε = 1.5 that may overlap, under 16 line sources, as in Wei and Chen (2019)."""
    q = media.cylinders(_random(seed, SHAPES), GRID, 0.5)
    acquisition = replace(_usual((400,)), antennas=Antennas.ring(32, 16, 1.5, 1.5))
    (d,) = Simulator(acquisition, GRID)(q[None])
    return _with_truth(Measurements(_noisy(seed, d, 0.05)[None], acquisition), Medium(q))


def paper_medium(seed: int, lowest: int = 1, noise: float = 0.05) -> Measurements:
    """One of the paper's potentials under its antennas, from kbar = `lowest` to 10."""
    clean = _paper_data(seed).frequencies(np.arange(lowest - 1, 10))
    return replace(clean, d=_noisy(seed, clean.d[0], noise)[None])


@lru_cache(maxsize=16)
@own_call()
def _paper_data(seed: int) -> Measurements:
    acquisition, q = Acquisition(np.arange(1.0, 11)), potential(_random(seed, SHAPES))[None]
    return Measurements(Simulator(acquisition, FINE_GRID)(q), acquisition, q)


def large_ring(seed: int) -> Measurements:
    """Tissue in 10 cm of water up to 600 kHz, or kbar = 40, among 256 transducers of which every fourth sends."""
    body = Cylinder(-0.05 + 0.06j, [Layer(0.3, -0.1), Layer(0.28, 0.05), Layer(0.1, -0.05)])
    cylinders = _placed(seed, [body, Cylinder(0.28 - 0.22j, [Layer(0.05, -0.08)])])
    kbar, antennas = np.array([10.0, 14, 20, 28, 40]), Antennas.ring(256, 64, 0.8, 0.8)
    return _exact(seed, cylinders, Acquisition(kbar, antennas, 0.1, wave="sound", speed=1500.0), FINE_GRID)


def _usual(megahertz: Sequence[int], receivers: int = 32, sources: int = 16) -> Acquisition:
    """Plane waves on a 2 m square, and receivers at 3 m. A wavelength is 0.75 m at 400 MHz."""
    return Acquisition(np.array(megahertz) / 150, Antennas.ring(receivers, sources, 1.5))


def _exact(seed: int, cylinders: list[Cylinder], acquisition: Acquisition, grid: int = GRID) -> Measurements:
    d = _noisy(seed, scattered_field(cylinders, acquisition), 0.05)
    return _with_truth(Measurements(d[None], acquisition), cell_averages(cylinders, grid))


class _Rig:
    """Line sources and receivers at x + iy in metres. Its fields are calibrated as those of a user's file would be."""

    def __init__(
        self,
        hertz: Float[np.ndarray, " frequency"],
        receivers: Complex[np.ndarray, " receiver"],
        sources: Complex[np.ndarray, " source"],
        options: InputOptions,
    ) -> None:
        assert options.side is not None
        self.hertz, self.layout, self.options = hertz, Layout(*polar(receivers), *polar(sources)), options
        background = units.background_of(options, None, "the rig")
        self.acquisition = units.acquisition_in_units(
            hertz, hertz[-1], self.layout, options.side, background, "the rig"
        )

    @property
    def incident(self) -> Field:
        return unit_field(self.acquisition)

    def scattered(self, seed: int, cylinders: list[Cylinder]) -> Field:
        """With 2% of noise."""
        d = np.where(self.layout.coincident, np.nan, scattered_field(cylinders, self.acquisition))
        return _noisy(seed, d, 0.02)

    def read(self, cylinders: list[Cylinder], **fields: np.ndarray) -> Measurements:
        scan = Scan("the scene", {name: field[None] for name, field in fields.items()}, self.hertz, self.layout)
        truth = cell_averages(cylinders, GRID, self.acquisition.background_loss)
        with np.errstate(invalid="ignore"):  # NaN marks the paths that are not measured
            return _with_truth(measure(scan.without(self.layout.coincident), self.options), truth)

    def clean(self, seed: int, cylinders: list[Cylinder]) -> Measurements:
        return self.read(cylinders, scattered=self.scattered(seed, cylinders))


def bench(seed: int) -> Measurements:
    """A rod of ε = 2.2 and a pipe of ε = 1.7 among 16 antennas on a ring of 0.2 m, from 1 to 5 GHz."""
    return _bench_rig().clean(seed, _bench_objects(seed))


def near_ring(seed: int) -> Measurements:
    """The bench in a small chamber."""
    return _bench_rig(0.096).clean(seed, _bench_objects(seed))


def cables(seed: int) -> Measurements:
    """The bench, with a gain and any phase for each port and frequency."""
    rig, objects, random = _bench_rig(), _bench_objects(seed), _random(seed, CABLES)
    ports = random.lognormal(0, 0.2, (5, 16)) * np.exp(2j * np.pi * random.random((5, 16)))
    gains = ports[:, :, None] * ports[:, None]
    return rig.read(objects, total=gains * (rig.incident + rig.scattered(seed, objects)), incident=gains * rig.incident)


def unknown_gain(seed: int) -> Measurements:
    """The bench's scattered field in the instrument's own unit, read with --calibration=fit."""
    rig, objects, random = _bench_rig(calibration="fit"), _bench_objects(seed), _random(seed, CABLES)
    unit = 10 ** random.uniform(-1, 1) * np.exp(2j * np.pi * random.random())
    return rig.read(objects, scattered=unit * rig.scattered(seed, objects))


def magnitudes(seed: int) -> Measurements:
    """The bench without phase."""
    rig, objects = _bench_rig(), _bench_objects(seed)
    return rig.read(objects, total=abs(rig.incident + rig.scattered(seed, objects)), incident=abs(rig.incident))


def drift(seed: int) -> Measurements:
    """The empty bench, whose gain and phase have each drifted by 1% between the two scans."""
    rig, (gain, phase) = _bench_rig(), _random(seed, CABLES).choice([-0.01, 0.01], 2)
    return rig.read([], total=(1 + gain) * np.exp(1j * phase) * rig.incident, incident=rig.incident)


def boreholes(seed: int) -> Measurements:
    """The bench's objects between a line of sources and a line of receivers."""
    depths = 1j * np.linspace(-0.2, 0.2, 16)
    rig = _Rig(1e9 * np.arange(1, 6), depths - 0.13, depths + 0.13, InputOptions(side=0.16))
    return rig.clean(seed, _bench_objects(seed))


def bath(seed: int) -> Measurements:
    """ε = 12 + 2.5i around a core of 45 + 15i, in a liquid of ε = 23 and 0.3 S/m."""
    ports, options = _ring(16, 0.11), InputOptions(side=0.12, permittivity=23, conductivity=0.3)
    layers = [Layer(1 / 3, 12 / 23 - 1, 2.5 / 23), Layer(0.1, 45 / 23 - 1, 15 / 23)]
    rig = _Rig(1e8 * np.array([5, 7, 9, 11]), ports, ports, options)
    return rig.clean(seed, _placed(seed, [Cylinder(1j / 24, layers)]))


def density(seed: int) -> Measurements:
    """Two rods in water, of densities 1.5 and 0.8, among 32 transducers up to 40 kHz."""
    rig = _Rig(1e4 * np.arange(1, 5), _ring(32, 0.2), _ring(16, 0.2), InputOptions(side=0.16, speed=1480))
    return rig.clean(seed, _pair(seed, [Layer(0.025, 0.2, density=1.5)], [Layer(0.03, -0.1, density=0.8)]))


def chamber(seed: int) -> Measurements:
    """A rod of ε = 3 in a scan of the shape of Institut Fresnel's of 2001: 36 sources, 49 receivers for each."""
    rig = _Rig(1e9 * np.arange(1, 9), _ring(72, 0.76), _ring(36, 0.72), InputOptions(side=0.15))
    full = rig.clean(seed, _placed(seed, [Cylinder(0.2j, [Layer(0.1, 2)])]))
    return replace(full, d=np.where(within_gap(full.acquisition.antennas, 60.0), np.nan, full.d))


def _bench_rig(radius: float = 0.2, calibration: str | None = None) -> _Rig:
    ports = _ring(16, radius)
    return _Rig(1e9 * np.arange(1, 6), ports, ports, InputOptions(side=0.16, calibration=calibration))


def _bench_objects(seed: int) -> list[Cylinder]:
    return _pair(seed, [Layer(0.025, 1.2)], [Layer(0.03, 0.7), Layer(0.012)])


def _pair(seed: int, right: list[Layer], left: list[Layer]) -> list[Cylinder]:
    """Two objects on the bench, whose radii are in metres."""
    cylinders = [
        Cylinder(centre / 0.16, [layer._replace(radius=layer.radius / 0.16) for layer in layers])
        for centre, layers in ((0.03 + 0.01j, right), (-0.035 - 0.02j, left))
    ]
    return _placed(seed, cylinders)


def _ring(count: int, radius: float) -> Complex[np.ndarray, " antenna"]:
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


def _random(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng([seed, stream])


def _placed(seed: int, cylinders: list[Cylinder]) -> list[Cylinder]:
    if seed == TEST_SEEDS:
        return cylinders
    turn, way = np.exp(2j * np.pi * _random(seed, PLACE).random(2))
    return [replace(each, centre=complex(turn * each.centre + FARTHEST_MOVE * way)) for each in cylinders]


def _noisy(seed: int, d: Field, level: float) -> Field:
    """Gaussian noise of `level` times ‖d‖ at each frequency."""
    noise = np.where(np.isnan(d), 0, _random(seed, NOISE).normal(size=(*d.shape, 2)) @ [1, 1j])
    signal, drawn = (np.linalg.norm(np.nan_to_num(each), axis=(1, 2), keepdims=True) for each in (d, noise))
    return (d + level * signal / drawn * noise).astype(np.complex64)


def _with_truth(measurements: Measurements, truth: Medium) -> Measurements:
    images = {name: image[None].astype(np.float32) for name, image in vars(truth).items() if image is not None}
    return replace(measurements, **images)
