"""Scenes with known answers. Each function takes a seed, and returns one sample with its truth.

Cylinders that do not overlap come from the exact series, and the rest from Lippmann-Schwinger: never from the solver of
the inversion. A fixed scene stands upright under seed 1000, and is turned and moved under any other.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.constants import speed_of_light

from hpscnn.data.options import InputOptions
from hpscnn.data.scans.layout import Layout
from hpscnn.data.synthetic import media
from hpscnn.data.synthetic.layouts import within_gap
from hpscnn.data.synthetic.potentials import potential
from hpscnn.eval.experiments.scenes.rigs import (
    CABLES,
    FINE_GRID,
    GRID,
    SHAPES,
    Rig,
    bath_rig,
    gains,
    line_sources,
    noisy,
    placed,
    ring,
    stream,
    usual,
    with_truth,
)
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import METAL, Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.simulation import Simulator
from hpscnn.runtime.scope import own_call

BAND = (100, 200, 300, 400)  # MHz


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
    cylinders = placed(seed, [*discs, Cylinder(-0.1j, [Layer(0.3, *material), Layer(0.15)])])
    return _exact(seed, cylinders, replace(usual(megahertz, receivers, sources), wave=wave))


def metal(seed: int) -> Measurements:
    """A perfect conductor beside a rod of ε = 2, over the band."""
    cylinders = [Cylinder(0.2 + 0.15j, [Layer(0.125, loss=METAL)]), Cylinder(-0.175 - 0.1j, [Layer(0.175, 1)])]
    return _exact(seed, placed(seed, cylinders), usual(BAND))


def rods(seed: int, densest: float = 4.0) -> Measurements:
    """Two to four rods and pipes at 400 MHz. One scene in three is lossy."""
    random = stream(seed, SHAPES)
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
    return _exact(seed, cylinders, usual((400,)))


@own_call()
def discs(seed: int) -> Measurements:
    """One to three discs up to ε = 1.5 that may overlap, under 16 line sources, as in Wei and Chen (2019)."""
    q = media.cylinders(stream(seed, SHAPES), GRID, 0.5)
    acquisition = replace(usual((400,)), antennas=Antennas.ring(32, 16, 1.5, 1.5))
    (d,) = Simulator(acquisition, GRID)(q[None])
    return with_truth(Measurements(noisy(seed, d, 0.05)[None], acquisition), Medium(q))


def paper_medium(seed: int, lowest: int = 1, noise: float = 0.05) -> Measurements:
    """One of the paper's potentials under its antennas, from kbar = `lowest` to 10."""
    clean = _paper_data(seed).frequencies(np.arange(lowest - 1, 10))
    return replace(clean, d=noisy(seed, clean.d[0], noise)[None])


def paper_in_hertz(seed: int) -> Measurements:
    """The same data without noise, as a file with units would give them: a square of 1 m, from 0.3 to 3 GHz."""
    clean = _paper_data(seed)
    antennas, truth = clean.acquisition.antennas, clean.truth(0)
    assert truth is not None
    layout = Layout(antennas.receiver_angles, antennas.receiver_radii, antennas.source_angles, None)
    return Rig(speed_of_light * clean.acquisition.kbar, layout, InputOptions(side=1)).read(truth, scattered=clean.d[0])


@lru_cache(maxsize=16)
@own_call()
def _paper_data(seed: int) -> Measurements:
    acquisition, q = Acquisition(np.arange(1.0, 11)), potential(stream(seed, SHAPES))[None]
    return Measurements(Simulator(acquisition, FINE_GRID)(q), acquisition, q)


def large_ring(seed: int) -> Measurements:
    """Tissue in 10 cm of water up to 600 kHz, or kbar = 40, among 256 transducers of which every fourth sends."""
    kbar, antennas = np.array([10.0, 14, 20, 28, 40]), Antennas.ring(256, 64, 0.8, 0.8)
    return _exact(seed, _tissue(seed), Acquisition(kbar, antennas, 0.1, wave="sound", speed=1500.0), FINE_GRID)


def clinical_ring(seed: int, top: float = 108) -> Measurements:
    """The same in 20 cm of water among 512 transducers, at four frequencies up to kbar = `top`, under 2% noise."""
    kbar, antennas = np.array([48.0, 64, 84, 108]) * top / 108, Antennas.ring(512, 128, 0.8, 0.8)
    return _exact(seed, _tissue(seed), Acquisition(kbar, antennas, 0.2, wave="sound", speed=1500.0), noise=0.02)


def _tissue(seed: int) -> list[Cylinder]:
    body = Cylinder(-0.05 + 0.06j, [Layer(0.3, -0.1), Layer(0.28, 0.05), Layer(0.1, -0.05)])
    return placed(seed, [body, Cylinder(0.28 - 0.22j, [Layer(0.05, -0.08)])])


def _exact(
    seed: int, cylinders: list[Cylinder], acquisition: Acquisition, grid: int = GRID, noise: float = 0.05
) -> Measurements:
    d = noisy(seed, scattered_field(cylinders, acquisition), noise)
    return with_truth(Measurements(d[None], acquisition), cell_averages(cylinders, grid))


def bench(seed: int) -> Measurements:
    """A rod of ε = 2.2 and a pipe of ε = 1.7 among 16 antennas on a ring of 0.2 m, from 1 to 5 GHz."""
    return bench_rig().clean(seed, bench_objects(seed))


def near_ring(seed: int) -> Measurements:
    """The bench in a small chamber."""
    return bench_rig(0.096).clean(seed, bench_objects(seed))


def cables(seed: int) -> Measurements:
    """The bench, with a gain and any phase for each port and frequency."""
    rig, objects = bench_rig(), bench_objects(seed)
    gain = gains(seed, rig.incident)
    return rig.read(objects, total=gain * (rig.incident + rig.scattered(seed, objects)), incident=gain * rig.incident)


def unknown_gain(seed: int) -> Measurements:
    """The bench's scattered field in the instrument's own unit, read with --calibration=fit."""
    rig, objects, random = bench_rig(calibration="fit"), bench_objects(seed), stream(seed, CABLES)
    unit = 10 ** random.uniform(-1, 1) * np.exp(2j * np.pi * random.random())
    return rig.read(objects, scattered=unit * rig.scattered(seed, objects))


def magnitudes(seed: int) -> Measurements:
    """The bench without phase."""
    rig, objects = bench_rig(), bench_objects(seed)
    return rig.read(objects, total=abs(rig.incident + rig.scattered(seed, objects)), incident=abs(rig.incident))


def drift(seed: int) -> Measurements:
    """The empty bench, whose gain and phase have each drifted by 1% between the two scans."""
    rig, (gain, phase) = bench_rig(), stream(seed, CABLES).choice([-0.01, 0.01], 2)
    return rig.read([], total=(1 + gain) * np.exp(1j * phase) * rig.incident, incident=rig.incident)


def boreholes(seed: int) -> Measurements:
    """The bench's objects between a line of sources and a line of receivers."""
    depths = 1j * np.linspace(-0.2, 0.2, 16)
    rig = Rig(1e9 * np.arange(1, 6), line_sources(depths - 0.13, depths + 0.13), InputOptions(side=0.16))
    return rig.clean(seed, bench_objects(seed))


def bath(seed: int) -> Measurements:
    """ε = 12 + 2.5i around a core of 45 + 15i, in a liquid of ε = 23 and 0.3 S/m."""
    layers = [Layer(1 / 3, 12 / 23 - 1, 2.5 / 23), Layer(0.1, 45 / 23 - 1, 15 / 23)]
    return bath_rig().clean(seed, placed(seed, [Cylinder(1j / 24, layers)]))


def density(seed: int) -> Measurements:
    """Two rods in water, of densities 1.5 and 0.8, among 32 transducers up to 40 kHz."""
    rig = Rig(1e4 * np.arange(1, 5), line_sources(ring(32, 0.2), ring(16, 0.2)), InputOptions(side=0.16, speed=1480))
    return rig.clean(seed, _pair(seed, [Layer(0.025, 0.2, density=1.5)], [Layer(0.03, -0.1, density=0.8)]))


def chamber(seed: int) -> Measurements:
    """A rod of ε = 3 in a scan of the shape of Institut Fresnel's of 2001: 36 sources, 49 receivers for each."""
    rig = Rig(1e9 * np.arange(1, 9), line_sources(ring(72, 0.76), ring(36, 0.72)), InputOptions(side=0.15))
    full = rig.clean(seed, placed(seed, [Cylinder(0.2j, [Layer(0.1, 2)])]))
    return replace(full, d=np.where(within_gap(full.acquisition.antennas, 60.0), np.nan, full.d))


def bench_rig(radius: float = 0.2, calibration: str | None = None) -> Rig:
    """16 antennas around a square of 0.16 m, from 1 to 5 GHz."""
    return Rig(1e9 * np.arange(1, 6), line_sources(ring(16, radius)), InputOptions(side=0.16, calibration=calibration))


def bench_objects(seed: int) -> list[Cylinder]:
    """The rod and the pipe."""
    return _pair(seed, [Layer(0.025, 1.2)], [Layer(0.03, 0.7), Layer(0.012)])


def _pair(seed: int, right: list[Layer], left: list[Layer]) -> list[Cylinder]:
    """Two objects on the bench, whose radii are in metres."""
    cylinders = [
        Cylinder(centre / 0.16, [layer._replace(radius=layer.radius / 0.16) for layer in layers])
        for centre, layers in ((0.03 + 0.01j, right), (-0.035 - 0.02j, left))
    ]
    return placed(seed, cylinders)
