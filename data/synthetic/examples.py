"""The manual's example inputs: each a simulated scene, in the files that its instrument would save."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.data.options import InputOptions
from hpscnn.data.readers.npz import write_npz
from hpscnn.data.readers.table import write_table
from hpscnn.data.rig import read_rig
from hpscnn.data.scans import units
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.layout import points
from hpscnn.data.scans.units import SPEED_OF_LIGHT
from hpscnn.data.synthetic import heads, microscopes, solids
from hpscnn.data.synthetic.cell import write_cell
from hpscnn.data.synthetic.potentials import potential
from hpscnn.data.synthetic.setup import simulated_acquisition
from hpscnn.physics import grid
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import METAL, Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.holography.screening import listed
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.space.mie import Ball
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.progress import say

ANALYSER_RIG = """\
side = 0.15  # of the imaged square, in metres

[antennas]  # port 1 stands on +x, and the others follow counter-clockwise
ring = { count = 16, radius = 0.18 }
"""
RING_RIG = """\
side = 0.05
speed = 1480  # of the water, in m/s

[receivers]
positions = "receivers"  # arrays of the data file, in metres
[sources]
positions = "sources"

[arrays]
total = "phantom"
incident = "water"
axes = ["source", "receiver", "time"]
rate = "rate"  # in hertz: a number, or an array's name
"""
CONTAINER_RIG = """\
side = 0.15
incident = "baseline.s16p"  # the container before anything changed

[antennas]
ring = { count = 16, radius = 0.18 }

[[cylinders]]  # the wall
radius = 0.068
inner_radius = 0.062
permittivity = 2.6
fixed = true

[[cylinders]]  # the grain that fills it
radius = 0.062
permittivity = 1.6
"""
HELMET_RIG = """\
side = 0.08  # of the imaged cube, in metres
permittivity = 10  # of the bath
conductivity = 0.15
incident = "empty.s32p"

[antennas]
positions = [  # x, y, z of each port, in metres
{}]
polarizations = [  # the direction of each dipole
{}]
"""
BLEED = heads.Part("blood", 0.026 - 0.022j, 0.012 + 0.012j)
HEAD_RIG = """\
side = 0.2
permittivity = 40  # of the matching liquid
conductivity = 0.2
incident = "empty.s24p"

[antennas]
ring = { count = 24, radius = 0.125 }
"""
MATLAB_RIG = """\
side = 0.14
frequencies = [0.5e9, 0.7e9, 0.9e9, 1.1e9]
permittivity = 20  # of the bath
conductivity = 0.2
time_sign = "plus"

[receivers]
ring = { count = 24, radius = 0.12, first_angle = 7.5 }
[sources]
ring = { count = 12, radius = 0.12 }

[arrays]
total = "E_object"
incident = "E_empty"
axes = ["source", "receiver", "frequency"]
"""


def write_examples(output: str | Path = "examples", only: Sequence[str] | None = None) -> list[Path]:
    """Simulate the manual's example inputs, or `only` those named, and return their paths. No file is overwritten."""
    names = list(_EXAMPLES) if only is None else [only] if isinstance(only, str) else only
    for name in set(names) - set(_EXAMPLES):
        raise InputError(f"there is no example {name!r}. Choose among {', '.join(_EXAMPLES)}")
    written = []
    for write, *files in (_EXAMPLES[name] for name in names):
        paths = [Path(output) / file for file in files]
        if missing := [path for path in paths if not path.exists()]:
            say(f"simulating {listed(missing)}")
            with TemporaryDirectory() as scratch:
                write(*(Path(scratch) / path.name for path in paths))
                for path in missing:
                    with atomic_write(path) as temporary:
                        temporary.write_bytes((Path(scratch) / path.name).read_bytes())
        written += paths
    return written


def _demo(path: Path) -> None:
    """One of the paper's media, with its acquisition. No training run may use this seed."""
    q, acquisition = potential(np.random.default_rng(1002))[None], Acquisition(np.arange(1.0, 11))
    write_npz(path, Measurements(_simulate(q, acquisition), acquisition, q))


def _rig(path: Path) -> None:
    """A plastic pipe with a rod inside, in a 0.2 m square, seen from an uneven ring with 2% noise."""
    side, random = 0.2, np.random.default_rng(1003)
    z = side * (grid.axis(192) + 1j * grid.axis(192)[:, None])
    pipe, rod = abs(abs(z) - 0.06) < 0.008, abs(z - (0.02 + 0.015j)) < 0.014

    def ring(count: int, metres: float) -> tuple[np.ndarray, np.ndarray]:
        angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.2, 0.2, count)) / count
        return angles, metres / side * random.uniform(0.95, 1.05, count)

    kbar = np.array([1.5e9, 3e9, 4.5e9, 6e9]) * side / SPEED_OF_LIGHT
    acquisition = Acquisition(kbar, Antennas(*ring(40, 0.45), *ring(12, 0.5)), side)
    d = _simulate((0.8 * pipe + 1.5 * rod)[None].astype(np.float32), acquisition)[0]
    write_table(path, Measurements((d + _noise(d, 0.02, random))[None], acquisition))


def _dense(path: Path) -> None:
    """The Austria profile with a permittivity of 3, in a 2 m square at 400 MHz alone, with 5% noise."""
    discs = [Cylinder(x + 0.3j, [Layer(0.1, 2.0)]) for x in (-0.15, 0.15)]
    scene = [*discs, Cylinder(-0.1j, [Layer(0.3, 2.0), Layer(0.15)])]
    measurements = _usual_rig(scene, [400e6], seed=1004)
    write_npz(path, replace(measurements, q=cell_averages(scene, 64).q[None]))


def _metal(path: Path) -> None:
    """A metal rod beside a plastic pipe, from 100 to 400 MHz, with 5% noise."""
    scene = [Cylinder(-0.2 + 0.17j, [Layer(0.11, loss=METAL)]), Cylinder(0.15 - 0.12j, [Layer(0.22, 1.0), Layer(0.12)])]
    write_npz(path, _usual_rig(scene, [100e6, 200e6, 300e6, 400e6], seed=1005))


def _analyser(rig: Path, with_object: Path, empty: Path) -> None:
    """A rod of permittivity 2.6 and a pipe of 1.8, swept from 1 to 6 GHz through cables of unknown lengths."""
    rig.write_text(ANALYSER_RIG)
    hertz, random = np.linspace(1e9, 6e9, 101), np.random.default_rng(1006)
    acquisition, _ = simulated_acquisition(hertz * 0.15 / SPEED_OF_LIGHT, rig=rig)
    scene = [Cylinder(0.2 + 0.18j, [Layer(0.12, 1.6)]), Cylinder(-0.14 - 0.12j, [Layer(0.22, 0.8), Layer(0.13)])]
    ports = _channels(hertz, random, 16, longest_delay=12e-9)
    for path, field in zip((with_object, empty), _two_scans(scene, acquisition, ports, ports, random), strict=True):
        _write_touchstone(path, hertz, field)


def _container(rig: Path, baseline: Path, later: Path) -> None:
    """A plastic bin of grain, before and after a damp spot of permittivity 2.4 has formed in it."""
    rig.write_text(CONTAINER_RIG)
    hertz, random = np.array([1e9, 2e9, 3e9, 4e9]), np.random.default_rng(1009)
    acquisition, _ = simulated_acquisition(rig=rig, frequencies=hertz)
    bin_ = Cylinder(0, [Layer(0.068 / 0.15, 1.6), Layer(0.062 / 0.15, 0.6)])
    media = [cell_averages(scene, 192).q for scene in ([bin_], [bin_, Cylinder(0.16 - 0.1j, [Layer(0.1, 1.4)])])]
    fields, ports = _simulate(np.array(media), acquisition), _channels(hertz, random, 16, longest_delay=12e-9)
    for path, d in zip((baseline, later), fields, strict=True):
        total = unit_field(acquisition) + d + _noise(fields[1] - fields[0], 0.01, random)
        _write_touchstone(path, hertz, ports[:, :, None] * ports[:, None, :] * total)


def _helmet(rig: Path, with_object: Path, empty: Path) -> None:
    """A ball of permittivity 15 around a core of 22, in a lossy bath under 32 dipoles, through unknown cables."""
    positions, polarizations = (each.round(5) + 0.0 for each in solids.on_a_sphere(32, 0.08, lowest=-0.4))
    rig.write_text(
        HELMET_RIG.format(*("".join(f"  {row},\n" for row in each.tolist()) for each in (positions, polarizations)))
    )
    hertz, random, described = np.array([0.8e9, 1.2e9, 1.6e9, 2e9]), np.random.default_rng(1010), read_rig(rig)
    assert described.layout is not None
    bath = units.background_of(described.under(InputOptions()), "em", str(rig))
    acquisition = units.acquisition_in_units(hertz, hertz[-1], described.layout, 0.08, bath, str(rig))
    d = solids.ball_field(Ball([(0.14, 2.2), (0.3, 1.5)], (0.08, -0.05, 0.1)), acquisition)
    ports = _channels(hertz, random, 32, longest_delay=12e-9)
    for path, field in zip((with_object, empty), (d, 0), strict=True):
        total = unit_field(acquisition) + field + _noise(d, 0.01, random)
        _write_touchstone(path, hertz, ports[:, :, None] * ports[:, None, :] * total)


def _head(rig: Path, healthy: Path, later: Path, empty: Path) -> None:
    """A head among 24 antennas, before and after a bleed of 24 mm has formed at (26, −22) mm."""
    rig.write_text(HEAD_RIG)
    hertz, random = np.array([0.6e9, 0.8e9, 1e9, 1.2e9, 1.4e9]), np.random.default_rng(1011)
    acquisition, _ = simulated_acquisition(rig=rig, frequencies=hertz)
    parts, ports = heads.head(random), _channels(hertz, random, 24, longest_delay=3e-9)
    fields = [heads.scattered(each, acquisition) for each in (parts, [*parts, BLEED])]
    for path, d in zip((healthy, later, empty), (*fields, 0), strict=True):
        total = heads.with_noise(unit_field(acquisition) + d, 0.003, random)
        _write_touchstone(path, hertz, ports[:, :, None] * ports[:, None, :] * total)


def _skull(scan: Path, start: Path) -> None:
    """Such a head with its bleed among 64 transducers whose shots jitter, and its skull as a CT scan would give it."""
    hertz, random, side, speed = np.array([40e3, 60e3, 90e3]), np.random.default_rng(1012), 0.2, 1500.0
    antennas = Antennas.ring(64, 64, 0.625, 0.625)
    acquisition, _ = simulated_acquisition(hertz * side / speed, antennas, side=side, speed=speed)
    parts, water = [*heads.head(random), BLEED], unit_field(acquisition)
    delays = np.exp(2j * np.pi * hertz[:, None, None] * random.normal(0, 300e-9, 64))
    total, incident = (
        heads.with_noise(each, 0.01, random).astype(np.complex64)
        for each in (delays * (water + heads.scattered(parts, acquisition)), water)
    )
    places = antennas.positions[0] * side
    np.savez(scan, total=total, incident=incident, frequency=hertz, receivers=places, sources=places)
    np.savez_compressed(start, allow_pickle=False, **heads.skull(parts, acquisition))


def _write_touchstone(
    path: Path, hertz: Float[np.ndarray, " frequency"], field: Complex[np.ndarray, "frequency port port"]
) -> None:
    s = np.where(np.eye(field.shape[-1]), 0.2, 0.05 * field.conj())  # an analyser's time factor is exp(+iωt)
    lines = ["! simulated by hpscnn", "# GHz S DB R 50"]
    for frequency, matrix in zip(hertz, s, strict=True):
        pairs = np.stack([20 * np.log10(abs(matrix)), np.angle(matrix, deg=True)], axis=-1).reshape(-1, 8)
        rows = [" ".join(f"{number:.3f}" for number in row) for row in pairs]
        lines += [f"{frequency / 1e9:g} {rows[0]}", *rows[1:]]
    path.write_text("\n".join(lines) + "\n")


def _ring(rig: Path, path: Path) -> None:
    """The ultrasound traces, with the rig file that reads them."""
    rig.write_text(RING_RIG)
    _ultrasound(path)


def _ultrasound(path: Path) -> None:
    """The traces of 48 transducers in water, around soft tissue with a fast and a slow inclusion side by side."""
    rate, samples, speed, side, random = 1e6, 256, 1480.0, 0.05, np.random.default_rng(1007)
    hertz = np.fft.rfftfreq(samples, 1 / rate)[1:90]  # the pulse has nothing above these
    antennas = Antennas.ring(48, 24, 0.9, 0.9)
    acquisition, _ = simulated_acquisition(hertz * side / speed, antennas, side=side, speed=speed)

    def tissue(radius: float, own_speed: float) -> Layer:
        return Layer(radius, (speed / own_speed) ** 2 - 1)

    layered = Cylinder(-0.1 + 0.08j, [tissue(0.27, 1430), tissue(0.2, 1540), tissue(0.07, 1610)])
    scene = [layered, Cylinder(0.27 - 0.24j, [tissue(0.1, 1580)])]
    pulse = (hertz / 110e3) ** 2 * np.exp(-((hertz / 110e3) ** 2) + 2j * np.pi * hertz * 20e-6)  # Ricker's, at 20 µs
    elements = _channels(hertz, random, 48, longest_delay=2e-6)
    traces = []
    for field in _two_scans(scene, acquisition, elements, pulse[:, None] * elements[:, ::2], random):
        spectrum = np.pad(np.nan_to_num(field).conj(), ((1, 0), (0, 0), (0, 0)))  # NumPy's time factor is exp(+iωt)
        traces.append((1e3 * np.fft.irfft(spectrum, samples, axis=0)).T.astype(np.float32))
    places = side * points(antennas.receiver_angles, antennas.receiver_radii)
    positions = np.stack([places.real, places.imag], axis=1)
    np.savez(path, phantom=traces[0], water=traces[1], rate=rate, receivers=positions, sources=positions[::2])


def _matlab(rig: Path, path: Path) -> None:
    """A lossy body of permittivity 11 around a core of 34, in a lossy bath, under a lab's own names and axes."""
    import scipy.io  # slow to import

    rig.write_text(MATLAB_RIG)
    acquisition, random = simulated_acquisition(rig=rig)[0], np.random.default_rng(1008)
    scene = [Cylinder(0.06 - 0.04j, [Layer(0.3, 11 / 20 - 1, 0.1), Layer(0.11, 34 / 20 - 1, 0.55)])]
    scans = _two_scans(scene, acquisition, np.full((4, 24), 250 + 90j), np.ones((4, 12), complex), random)
    with_object, empty = (field.conj().T for field in scans)
    scipy.io.savemat(path, {"E_object": with_object, "E_empty": empty, "comment": "simulated by hpscnn"})


def _simulate(q: Float[np.ndarray, "sample n n"], acquisition: Acquisition) -> np.ndarray:
    from hpscnn.physics.simulation import Simulator  # the other examples are exact series, and need no solver

    return Simulator(acquisition, q.shape[-1])(q)


def _usual_rig(scene: list[Cylinder], hertz: list[float], seed: int) -> Measurements:
    """16 plane waves, and 32 receivers at 3 m around a 2 m square."""
    acquisition = Acquisition(np.array(hertz) * 2 / SPEED_OF_LIGHT, Antennas.ring(32, 16, 1.5))
    d = scattered_field(scene, acquisition)
    return Measurements((d + _noise(d, 0.05, np.random.default_rng(seed)))[None], acquisition)


def _channels(
    hertz: Float[np.ndarray, " frequency"], random: np.random.Generator, count: int, longest_delay: float
) -> Complex[np.ndarray, "frequency antenna"]:
    """A gain and a delay for each antenna's cable or electronics."""
    return random.uniform(0.7, 1.3, count) * np.exp(
        2j * np.pi * np.outer(hertz, random.uniform(0, longest_delay, count))
    )


def _two_scans(
    scene: list[Cylinder],
    acquisition: Acquisition,
    receivers: Complex[np.ndarray, "frequency receiver"],
    sources: Complex[np.ndarray, "frequency source"],
    random: np.random.Generator,
) -> list[Complex[np.ndarray, "frequency receiver source"]]:
    """The field with the object and without it, through these gains. Each has noise of 1% of the scattered field."""
    d, incident = scattered_field(scene, acquisition), unit_field(acquisition)
    gains = receivers[:, :, None] * sources[:, None, :]
    return [gains * (field + _noise(d, 0.01, random)) for field in (incident + d, incident)]


def _noise(
    d: Complex[np.ndarray, "frequency receiver source"], level: float, random: np.random.Generator
) -> Complex[np.ndarray, "frequency receiver source"]:
    return level * d.std((1, 2), keepdims=True) * (random.normal(size=(*d.shape, 2)) @ [1, 1j]) / 2**0.5


_EXAMPLES: dict[str, tuple[Any, ...]] = {  # the function that writes each, and its files
    "demo": (_demo, "demo.npz"),
    "rig": (_rig, "rig.csv"),
    "dense": (_dense, "dense.npz"),
    "metal": (_metal, "metal.npz"),
    "analyser": (_analyser, "analyser/rig.toml", "analyser/object.s16p", "analyser/empty.s16p"),
    "ultrasound": (_ultrasound, "ultrasound/traces.npz"),
    "ring": (_ring, "ring/rig.toml", "ring/traces.npz"),
    "container": (_container, "container/rig.toml", "container/baseline.s16p", "container/later.s16p"),
    "helmet": (_helmet, "helmet/rig.toml", "helmet/object.s32p", "helmet/empty.s32p"),
    "head": (_head, "head/rig.toml", "head/healthy.s24p", "head/later.s24p", "head/empty.s24p"),
    "skull": (_skull, "skull/scan.npz", "skull/ct.npz"),
    "cell": (write_cell, "cell/cell.npz", "cell/phases.tif", "cell/angles.txt"),
    "drift": (microscopes.write_drift, "drift.npz"),
    "fringes": (
        microscopes.write_fringes,
        *(f"fringes/{name}" for name in ("rig.toml", "cell.tif", "empty.tif", "angles.txt")),
    ),
    "leds": (microscopes.write_leds, "leds/rig.toml", "leds/illumination.txt", *microscopes.LED_FILES),
    "series": (microscopes.write_series, "series/rig.toml", "series/paths.tif", "series/angles.txt"),
    "matlab": (_matlab, "matlab/rig.toml", "matlab/scan.mat"),
}
