"""Scans as other groups save them. Each function takes a seed, writes the files, and opens them as a user would.

The reader may choose its own square and speed, so the truth is drawn afterwards.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from jaxtyping import Complex
from scipy import ndimage

from hpscnn.data.inputs import open_input
from hpscnn.data.options import InputOptions
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.known_medium import known_field
from hpscnn.data.synthetic.setup import simulated_acquisition
from hpscnn.eval.experiments.scenes import rigs
from hpscnn.eval.experiments.scenes.catalogue import bench_objects, bench_rig
from hpscnn.eval.experiments.scenes.rigs import FINE_GRID, GRID, Field, Rig, line_sources, placed, ring, stream
from hpscnn.eval.imaging.antennas import write_one_medium
from hpscnn.physics.cylinders import Cylinder, Layer, cell_averages, scattered_field
from hpscnn.physics.known import Body, Known, cells_on_grid
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium

WATER = 1500.0  # m/s
GAP = 0.015  # metres between the ellipse's antennas and the object
MISPLACED = 2e-4  # metres
WALL_RIG = """\
side = 0.16
[[cylinders]]
radius = 0.13
inner_radius = 0.125
centre = [0.005, 0]
permittivity = 2.6
fixed = true
"""
WATER_RIG = """\
side = 0.04
[antennas]
ring = { count = 16, radius = 0.05 }
[debye]
static = 78.4
infinite = 5.2
time = 8.3e-12
"""
PORTS_RIG = """\
side = 0.16
[antennas]
ring = { count = 16, radius = 0.2 }
"""


def _in_a_folder(scene: Callable[[int, Path], Measurements]) -> Callable[[int], Measurements]:
    @wraps(scene, assigned=("__name__", "__doc__"))
    def measure(seed: int) -> Measurements:
        with TemporaryDirectory() as folder:
            return scene(seed, Path(folder))

    return measure


@_in_a_folder
def skin(seed: int, folder: Path) -> Measurements:
    """A breast with 2 mm of skin among 256 transducers that each stand 0.2 mm off, with no water scan."""
    hertz, stated, side = np.array([380e3, 500e3]), ring(256, 0.11), 0.16
    true = stated + MISPLACED * np.exp(2j * np.pi * stream(seed, rigs.MOVES).random(len(stated)))
    rig = _in_water(hertz, true, side)
    body = _tissue(seed, side, 0.004 - 0.003j, {0.06: 1620, 0.058: 1470, 0.03: 1540, 0.008: 1590})
    total = rigs.noisy(seed, rig.incident + scattered_field(body, rig.acquisition), 0.01)
    path = _save(folder, _in_water(hertz, stated, side).acquisition, total=rigs.gains(seed, total) * total)
    return _with_speeds(_open(path, speed=WATER), body, side, FINE_GRID)


@_in_a_folder
def traces(seed: int, folder: Path) -> Measurements:
    """Integer traces of 128 transducers, with crosstalk and dead channels. The body gains 0.8 periods at 400 kHz."""
    import scipy.io  # slow to import

    rate, samples, side, places, random = 2e6, 256, 0.08, ring(128, 0.055), stream(seed, rigs.NOISE)
    time, hertz = np.arange(samples) / rate, np.fft.rfftfreq(samples, 1 / rate)
    pulse = np.exp(-(((hertz - 4e5) / 1e5) ** 2) + 2j * np.pi * hertz * 12e-6)
    band = abs(pulse) > 1e-3
    rig, body = _in_water(hertz[band], places, side), _tissue(seed, side, 0.002 + 0j, {0.03: 1570, 0.01: 1600})
    spectrum = np.zeros((len(hertz), len(places), len(places)), complex)
    spectrum[band] = np.nan_to_num(rig.incident + scattered_field(body, rig.acquisition)) * pulse[band, None, None]
    clean = np.fft.irfft(spectrum.conj(), samples, axis=0)  # NumPy's time factor is exp(+iωt)
    sensitivity = random.uniform(0.7, 1.3, (2, len(places)))
    sensitivity[[0, 1], random.integers(len(places), size=2)] = 0
    crosstalk = np.exp(-(((time - 4e-6) / 2e-6) ** 2)) * np.sin(2 * np.pi * 4e5 * time)
    signal = clean / abs(clean[:, len(places) // 2, 0]).max() * np.outer(*sensitivity) + crosstalk[:, None, None]
    counts = np.int16((2000 * (signal + 0.01 * random.normal(size=signal.shape))).round())
    arrays = {"full_dataset": counts, "time": time, "transducerPositionsXY": np.array([places.real, places.imag])}
    scipy.io.savemat(folder / "traces.mat", arrays)
    return _with_speeds(_open(folder / "traces.mat", speed=WATER), body, side, FINE_GRID)


@_in_a_folder
def wrong_speed(seed: int, folder: Path) -> Measurements:
    """Tissue among 64 transducers, beside a scan of the water, whose speed is stated 3% too high."""
    side = 0.05
    rig = _in_water(np.array([1e5, 1.5e5, 2e5]), ring(64, 0.045), side)
    body = _tissue(seed, side, -0.003 + 0.002j, {0.016: 1450, 0.007: 1570})
    path = _two_scans(seed, folder, rig.acquisition, scattered_field(body, rig.acquisition))
    return _with_speeds(_open(path, speed=1.03 * WATER), body, side, GRID)


@_in_a_folder
def behind_wall(seed: int, folder: Path) -> Measurements:
    """The bench within a wall that is in both scans, and that the rig file describes."""
    acquisition, objects = bench_rig().acquisition, bench_objects(seed)
    wall = Body(0.005 / 0.16, 0.0, 0.13 / 0.16, 0.125 / 0.16, q=1.6)
    inside = [
        Body(each.centre.real, each.centre.imag, float(layer.radius), q=float(layer.q))
        for each in objects
        for layer in each.layers
    ]
    before, after = (known_field(Known(bodies), acquisition) for bodies in ((wall,), (wall, *inside)))
    path = _two_scans(seed, folder, acquisition, after - before, before)
    return _with_objects(_open(path, rig=_rig_file(folder, WALL_RIG)), objects, 0.16)


@_in_a_folder
def in_ellipse(seed: int, folder: Path) -> Measurements:
    """The bench's objects within an ellipse of 24 antennas that lies along them, and comes within 15 mm."""
    objects, circle = bench_objects(seed), ring(24, 1.0)
    along = np.exp(1j * np.angle(objects[0].centre - objects[1].centre))
    ellipses = np.arange(0.14, 0.07, -1e-4)[:, None] * along * (circle.real + 0.65j * circle.imag)
    gaps = np.min([abs(ellipses - 0.16 * each.centre).min(1) - 0.16 * each.radius for each in objects], axis=0)
    rig = Rig(bench_rig().hertz, line_sources(ellipses[np.argmax(gaps < GAP)]), InputOptions(side=0.16))
    path = _two_scans(seed, folder, rig.acquisition, scattered_field(objects, rig.acquisition))
    return _with_objects(_open(path), objects, 0.16)


@_in_a_folder
def two_ports(seed: int, folder: Path) -> Measurements:
    """The bench, in one Touchstone file for each pair of ports."""
    rig, objects = bench_rig(), bench_objects(seed)
    for name, field in (("object", rig.incident + rig.scattered(seed, objects)), ("empty", rig.incident)):
        (folder / name).mkdir()
        s = np.nan_to_num(rigs.gains(seed, field) * field).conj()  # an analyser's time factor is exp(+iωt)
        for a, b in combinations(range(s.shape[1]), 2):
            rows = np.c_[rig.hertz, np.ascontiguousarray(s[:, [a, b, a, b], [a, a, b, b]]).view(float)]
            np.savetxt(folder / name / f"ports_{a + 1}_{b + 1}.s2p", rows, header="Hz S RI R 50")
    found = _open(folder / "object", incident=folder / "empty", rig=_rig_file(folder, PORTS_RIG))
    return _with_objects(found, objects, 0.16)


@_in_a_folder
def in_water(seed: int, folder: Path) -> Measurements:
    """A quarter of the bench in water, from 0.5 to 2.5 GHz. Few things are denser, so q is −⅓ of its own."""
    rig = _rig_file(folder, WATER_RIG)
    acquisition, _ = simulated_acquisition(rig=rig, frequencies=5e8 * np.arange(1, 6))
    objects = [
        replace(each, layers=[layer._replace(q=-layer.q / 3) for layer in each.layers]) for each in bench_objects(seed)
    ]
    path = _two_scans(seed, folder, acquisition, scattered_field(objects, acquisition))
    return _with_objects(_open(path, rig=rig), objects, 0.04)


@_in_a_folder
def new_core(seed: int, folder: Path) -> Measurements:
    """A core of ε = 2.6 that has appeared in a rod of 1.5. The earlier image has the rod blurred, and 5% too weak."""
    acquisition = bench_rig().acquisition
    (after,) = placed(seed, [Cylinder(0.075 + 0.05j, [Layer(0.045 / 0.16, 0.5), Layer(0.012 / 0.16, 1.6)])])
    rod = replace(after, layers=after.layers[:1])
    earlier = Medium(0.95 * ndimage.gaussian_filter(cell_averages([rod], GRID).q, 1.0))
    write_one_medium(folder / "medium.h5", earlier, acquisition)
    before = scattered_field([rod], acquisition)
    path = _two_scans(seed, folder, acquisition, scattered_field([after], acquisition) - before, before)
    core = replace(after, layers=[Layer(after.layers[1].radius, after.layers[1].q - after.layers[0].q)])
    return _with_objects(_open(path, side=0.16, known=folder / "medium.h5"), [core], 0.16)


def breast_ring(path: Path, seed: int) -> Measurements:
    """WaveformInversionUST's simulated breast, with the speeds that its file holds."""
    import h5py  # slow to import

    found = _open(path, rig=path.with_suffix(".toml"))
    with h5py.File(path) as file:
        speeds, x, y = file["C"][()].T, file["x"][()].ravel(), file["y"][()].ravel()  # MATLAB stores the transpose
    side, speed, centre = _square(found)
    q = np.where(speeds == WATER, 0, (speed / speeds) ** 2 - 1)
    return rigs.with_truth(
        found, Medium(cells_on_grid(q, [(y - centre.imag) / side, (x - centre.real) / side], FINE_GRID))
    )


def osmi(path: Path, seed: int) -> Measurements:
    """OSMI's simulated tank: a target of ε = 60 + 9i in a known disc, in a bath of ε = 20."""
    found = _open(path, rig=path.with_suffix(".toml"))
    assert found.known is not None
    side, _, centre = _square(found)
    place = (0.03 + 0.03j - centre) / side
    whole = Known((*found.known.bodies, Body(place.real, place.imag, 0.01 / side, q=60 / 20 - 1, loss=9 / 20)))
    return rigs.with_truth(found, whole.medium(GRID, found.acquisition.background_loss))


def _in_water(hertz: np.ndarray, places: Complex[np.ndarray, " antenna"], side: float) -> Rig:
    return Rig(hertz, line_sources(places), InputOptions(side=side, speed=WATER))


def _tissue(seed: int, side: float, centre: complex, speeds: dict[float, int]) -> list[Cylinder]:
    """Layers in water, from the speed within each radius in metres."""
    layers = [Layer(radius / side, (WATER / speed) ** 2 - 1) for radius, speed in speeds.items()]
    return placed(seed, [Cylinder(centre / side, layers)])


def _two_scans(seed: int, folder: Path, acquisition: Acquisition, change: Field, known: Field | int = 0) -> Path:
    """Scans before and after a change that has 2% of noise, through unknown cables."""
    before, gains = unit_field(acquisition) + known, rigs.gains(seed, change)
    after = before + rigs.noisy(seed, np.where(np.isnan(before), np.nan, change), 0.02)
    return _save(folder, acquisition, total=gains * after, incident=gains * before)


def _save(folder: Path, acquisition: Acquisition, **fields: Any) -> Path:
    places = acquisition.antennas.places[0] * acquisition.side
    positions = np.c_[places.real, places.imag]
    np.savez(
        folder / "scan.npz", frequency=np.asarray(acquisition.hertz), receivers=positions, sources=positions, **fields
    )
    return folder / "scan.npz"


def _rig_file(folder: Path, text: str) -> Path:
    (folder / "rig.toml").write_text(text, encoding="utf-8")
    return folder / "rig.toml"


def _open(path: Path, **options: Any) -> Measurements:
    return open_input(path, **options).read([0])


def _square(found: Measurements) -> tuple[float, float, complex]:
    """The side, the background's speed and the centre that the reader settled on."""
    acquisition = found.acquisition
    assert acquisition.side is not None and acquisition.speed is not None
    return acquisition.side, acquisition.speed, complex(*acquisition.centre)


def _with_objects(found: Measurements, objects: list[Cylinder], side: float, n: int = GRID) -> Measurements:
    """The truth is any known medium plus these, which were drawn on a square of `side` about the origin."""
    used, _, centre = _square(found)
    moved = [
        Cylinder(
            (each.centre * side - centre) / used,
            [layer._replace(radius=layer.radius * side / used) for layer in each.layers],
        )
        for each in objects
    ]
    return rigs.with_truth(found, Medium(cell_averages(moved, n).q + (found.known or Known()).medium(n).q))


def _with_speeds(found: Measurements, body: list[Cylinder], side: float, n: int) -> Measurements:
    """The truth keeps its speeds in m/s, whatever speed the reader found for the water."""
    ratio = (_square(found)[1] / WATER) ** 2
    body = [replace(each, layers=[one._replace(q=ratio * (1 + one.q) - 1) for one in each.layers]) for each in body]
    return _with_objects(found, body, side, n)
