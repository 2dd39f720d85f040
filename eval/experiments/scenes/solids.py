"""Scenes of antennas in 3D: layered spheres from their exact series, and clusters that another solver has made."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpscnn.data.inputs import open_input
from hpscnn.data.options import InputOptions
from hpscnn.data.scans.layout import Layout
from hpscnn.data.synthetic.solids import ball_field, ball_medium, on_a_sphere
from hpscnn.eval.experiments.scenes import rigs
from hpscnn.physics.antennas import Places
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.space.mie import Ball, voxel_means

GRID = 48  # of the truth
CLUSTER_CREDIT = (
    "The two spheres and the helmet were simulated with treams (D. Beutel, I. Fernandez-Corbaton and C. Rockstuhl, "
    "Comput. Phys. Commun. 297 (2024) 109076). The first has the 3D rig and a target of Institut Fresnel."
)


def ports(count: int, radius: float, lowest: float = -1.0, dipoles: bool = True) -> Layout:
    """Antennas on a sphere, which each send and receive."""
    positions, polarizations = on_a_sphere(count, radius, lowest)
    places = Places.at(positions, polarizations if dipoles else None)
    return Layout.of(places, places)


def in_air() -> rigs.Rig:
    """48 dipoles all round, from 2 to 6 GHz."""
    return rigs.Rig(1e9 * np.array([2, 4, 6]), ports(48, 0.2), InputOptions(side=0.1))


def in_water() -> rigs.Rig:
    """64 transducers all round, from 30 to 90 kHz."""
    return rigs.Rig(3e4 * np.arange(1, 4), ports(64, 0.08, dipoles=False), InputOptions(side=0.05, speed=1480))


def in_a_helmet() -> rigs.Rig:
    """32 dipoles above a lossy bath's floor, from 0.8 to 2 GHz."""
    options = InputOptions(side=0.08, permittivity=10, conductivity=0.15)
    return rigs.Rig(4e8 * np.arange(2, 6), ports(32, 0.08, lowest=-0.4), options)


def by_microwaves(seed: int) -> Measurements:
    """A shell of ε = 1.8 around a core of 3."""
    return _layered(seed, in_air(), 3.0, 1.8)


def by_sound(seed: int) -> Measurements:
    """A shell of 1,400 m/s around a core of 1,650."""
    return _layered(seed, in_water(), (1480 / 1650) ** 2, (1480 / 1400) ** 2)


def two_spheres(path: Path, seed: int) -> Measurements:
    """Two touching spheres of ε = 2.6 and 50 mm."""
    return _cluster(open_input(path, side=0.11).read([0]), [(0.025, 2.6, (x, 0.0, 0.0)) for x in (-0.02501, 0.02501)])


def helmet(path: Path, seed: int) -> Measurements:
    """Two lumps in a lossy bath."""
    lumps = [(0.016, 2.2, (0.016, 0.0, 0.012)), (0.012, 1.6, (-0.02, 0.016, 0.004))]
    return _cluster(open_input(path, permittivity=10, conductivity=0.15).read([0]), lumps)


def _layered(seed: int, rig: rigs.Rig, core: float, shell: float) -> Measurements:
    ball = Ball([(0.16, core), (0.32, shell)], tuple(rigs.stream(seed, rigs.PLACE).uniform(-0.08, 0.08, 3).tolist()))
    d = rig.recorded(seed, ball_field(ball, rig.acquisition))
    return rig.read(ball_medium(ball, rig.acquisition, GRID), scattered=d)


def _cluster(scan: Measurements, spheres: Sequence[tuple[float, float, tuple[float, ...]]]) -> Measurements:
    """Each sphere is its radius, its permittivity over the bath's, and its centre, in metres."""
    side, bath = scan.acquisition.side or 1, scan.acquisition.background_loss
    balls = [Ball([(radius / side, value)], tuple(at / side for at in centre)) for radius, value, centre in spheres]
    q = voxel_means(balls, GRID)[None].astype(np.float32)
    return replace(scan, q=q, loss=bath * (1 + q) if bath else None)
