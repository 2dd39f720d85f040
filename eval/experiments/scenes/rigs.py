"""What the scenes share: their antennas, their random numbers and their noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.data.options import InputOptions
from hpscnn.data.scans import units
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.layout import Layout, polar
from hpscnn.data.scans.measuring import measure
from hpscnn.data.scans.scan import Scan
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.cylinders import Cylinder, cell_averages, scattered_field
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium
from hpscnn.train.settings import TEST_SEEDS

Field = Complex[np.ndarray, "frequency receiver source"]

GRID = 64  # of the truth
FINE_GRID = 192  # of the truth, where the top frequency resolves more
FARTHEST_MOVE = 0.04  # sides
PLACE, SHAPES, NOISE, CABLES, MOVES = range(5)  # the streams of random numbers


def usual(megahertz: Sequence[int], receivers: int = 32, sources: int = 16) -> Acquisition:
    """Plane waves on a 2 m square, and receivers at 3 m. A wavelength is 0.75 m at 400 MHz."""
    return Acquisition(np.array(megahertz) / 150, Antennas.ring(receivers, sources, 1.5))


class Rig:
    """Antennas in metres, at frequencies in hertz. Its fields are calibrated as those of a user's file would be."""

    def __init__(self, hertz: Float[np.ndarray, " frequency"], layout: Layout, options: InputOptions) -> None:
        assert options.side is not None
        self.hertz, self.layout, self.options = hertz, layout, options
        background = units.background_of(options, units.usual_wave(None, layout), "the rig")
        self.acquisition = units.acquisition_in_units(hertz, hertz[-1], layout, options.side, background, "the rig")

    @property
    def incident(self) -> Field:
        return unit_field(self.acquisition)

    def recorded(self, seed: int, d: Field) -> Field:
        """With 2% of noise, and nothing where a receiver stands on the source."""
        return noisy(seed, np.where(self.layout.coincident, np.nan, d), 0.02)

    def scattered(self, seed: int, cylinders: list[Cylinder]) -> Field:
        return self.recorded(seed, scattered_field(cylinders, self.acquisition))

    def read(self, truth: list[Cylinder] | Medium, **fields: np.ndarray) -> Measurements:
        scan = Scan("the scene", {name: field[None] for name, field in fields.items()}, self.hertz, self.layout)
        if isinstance(truth, list):
            truth = cell_averages(truth, GRID, self.acquisition.background_loss)
        with np.errstate(invalid="ignore"):  # NaN marks the paths that are not measured
            return with_truth(measure(scan.without(self.layout.coincident), self.options)[0], truth)

    def clean(self, seed: int, cylinders: list[Cylinder]) -> Measurements:
        return self.read(cylinders, scattered=self.scattered(seed, cylinders))


def bath_rig() -> Rig:
    """16 antennas in a liquid of ε = 23 and 0.3 S/m, from 0.5 to 1.1 GHz."""
    options = InputOptions(side=0.12, permittivity=23, conductivity=0.3)
    return Rig(1e8 * np.array([5, 7, 9, 11]), line_sources(ring(16, 0.11)), options)


def line_sources(
    receivers: Complex[np.ndarray, " receiver"], sources: Complex[np.ndarray, " source"] | None = None
) -> Layout:
    """Antennas at x + iy. Without `sources`, each receiver also sends."""
    return Layout(*polar(receivers), *polar(receivers if sources is None else sources))


def ring(count: int, radius: float) -> Complex[np.ndarray, " antenna"]:
    return radius * np.exp(2j * np.pi * np.arange(count) / count)


def stream(seed: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng([seed, purpose])


def placed(seed: int, cylinders: list[Cylinder]) -> list[Cylinder]:
    """Upright under the first seed, and turned and moved under any other."""
    if seed == TEST_SEEDS:
        return cylinders
    turn, way = np.exp(2j * np.pi * stream(seed, PLACE).random(2))
    return [replace(each, centre=complex(turn * each.centre + FARTHEST_MOVE * way)) for each in cylinders]


def gains(seed: int, like: Field) -> Field:
    """A gain and any phase for each port and frequency."""
    random, shape = stream(seed, CABLES), like.shape[:2]
    ports = random.lognormal(0, 0.2, shape) * np.exp(2j * np.pi * random.random(shape))
    return ports[:, :, None] * ports[:, None]


def noisy(seed: int, d: Field, level: float) -> Field:
    """Gaussian noise of `level` times ‖d‖ at each frequency."""
    noise = np.where(np.isnan(d), 0, stream(seed, NOISE).normal(size=(*d.shape, 2)) @ [1, 1j])
    signal, drawn = (np.linalg.norm(np.nan_to_num(each), axis=(1, 2), keepdims=True) for each in (d, noise))
    return (d + level * signal / drawn * noise).astype(np.complex64)


def with_truth(measurements: Measurements, truth: Medium) -> Measurements:
    images = {name: image[None].astype(np.float32) for name, image in vars(truth).items() if image is not None}
    return replace(measurements, **images)
