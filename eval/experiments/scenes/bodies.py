"""Scenes of any shape, simulated by Lippmann-Schwinger. Each function takes a seed, and returns one sample."""

from collections.abc import Callable, Sequence

import numpy as np

from hpscnn.data.options import InputOptions
from hpscnn.eval.experiments.scenes import rigs, shapes
from hpscnn.eval.experiments.scenes.rigs import FINE_GRID, GRID, SHAPES, Field, Rig, line_sources, ring, stream
from hpscnn.physics import cylinders, grid
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.physics.medium import Medium
from hpscnn.physics.simulation import Simulator

Shape = Callable[[np.random.Generator, float, int], shapes.Image]

SIMULATION_GRID = 128  # finer than the truth's, so that no image of those cells is exactly right
WET_TANGENT = 0.3  # ℓ/q of a wet body, at the top frequency


def at_one_frequency(
    seed: int, shape: Shape, contrasts: Sequence[float] = (1.0, 2.0, 3.0), tangent: float = 0.0
) -> Measurements:
    """A shape under the usual rig at 400 MHz, with 5% of noise. Seeds take the contrasts in turn; ℓ is `tangent`·q."""
    q, acquisition = shape(stream(seed, SHAPES), contrasts[seed % len(contrasts)], SIMULATION_GRID), rigs.usual((400,))
    medium = Medium(q, tangent * q if tangent else None)
    d = rigs.noisy(seed, _simulated(medium, acquisition, 3.0), 0.05)
    return rigs.with_truth(Measurements(d[None], acquisition), _on_cells(medium, GRID))


def light_in_bath(seed: int) -> Measurements:
    """Polygons down to ε = 3 to 12 in the bath of ε = 23, which also lose less than it does."""
    rig, random = rigs.bath_rig(), stream(seed, SHAPES)
    q = shapes.polygons(random, random.uniform(3, 12) / 23 - 1, SIMULATION_GRID)
    return _measured(seed, rig, Medium(q, rig.acquisition.background_loss * (1 + q)), 0.0)


def wet_body(seed: int) -> Measurements:
    """A texture up to ε = 10 to 30 in air."""
    random = stream(seed, SHAPES)
    q = shapes.texture(random, random.uniform(9, 29), SIMULATION_GRID)
    return _measured(seed, _air_rig(), Medium(q, WET_TANGENT * q), 29.0)


def wet_rod(seed: int) -> Measurements:
    """A rod of ε = 20 + 6i at 1 GHz and of radius 35 mm, in air."""
    rod = cylinders.Cylinder(0.06 + 0.03j, [cylinders.Layer(0.035 / 0.16, 19, 6)])
    return _measured(seed, _air_rig(), cylinders.cell_averages(rigs.placed(seed, [rod]), SIMULATION_GRID), 29.0)


def wide_body(seed: int) -> Measurements:
    """12 cm of tissue in water, which is 35 wavelengths at the one frequency, among 256 transducers."""
    rig = Rig(np.array([437.5e3]), line_sources(ring(256, 0.12)), InputOptions(side=0.15, speed=1500))
    return _measured(seed, rig, Medium(shapes.tissue(stream(seed, SHAPES), 0.06, 256)), 0.06, FINE_GRID)


def _air_rig() -> Rig:
    return Rig(2e8 * np.arange(1, 6), line_sources(ring(16, 0.2)), InputOptions(side=0.16))


def _measured(seed: int, rig: Rig, medium: Medium, contrast: float, n: int = GRID) -> Measurements:
    return rig.read(_on_cells(medium, n), scattered=rig.recorded(seed, _simulated(medium, rig.acquisition, contrast)))


def _simulated(medium: Medium, acquisition: Acquisition, contrast: float) -> Field:
    """`contrast` is the largest of the whole family, whose draws then share a compiled solver."""
    simulator = Simulator(acquisition, len(medium.q), contrast=contrast)
    return simulator(medium.q[None], None if medium.loss is None else medium.loss[None])[0]


def _on_cells(medium: Medium, n: int) -> Medium:
    return Medium(grid.cell_averages(medium.q, n), None if medium.loss is None else grid.cell_averages(medium.loss, n))
