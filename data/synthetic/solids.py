"""Layered spheres among antennas in 3D, from their exact series."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex

from hpscnn.physics.antennas import Points
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Medium
from hpscnn.physics.space import mie


def on_a_sphere(count: int, radius: float, lowest: float = -1.0) -> tuple[Points, Points]:
    """Even positions above the height `lowest`·radius, and dipoles that point south and east in turn."""
    steps = np.arange(count)
    polar, azimuth = np.arccos(1 + (lowest - 1) * (steps + 0.5) / count), np.pi * (3 - np.sqrt(5)) * steps
    around, up = np.column_stack([np.cos(azimuth), np.sin(azimuth), 0 * azimuth]), np.array([0.0, 0.0, 1.0])
    outward = np.sin(polar)[:, None] * around + np.cos(polar)[:, None] * up
    east = np.cross(up, around)
    return radius * outward, np.where(steps[:, None] % 2 == 0, np.cross(east, outward), east)


def ball_field(ball: mie.Ball, acquisition: Acquisition) -> Complex[np.ndarray, "frequency receiver source"]:
    """d of unit sources. The layers' permittivities multiply the background's, with its loss."""
    fields = [mie.scattered_field(tone.complex_kbar, acquisition.antennas, ball) for tone in acquisition.tones]
    return acquisition.field_unit * np.stack(fields)


def ball_medium(ball: mie.Ball, acquisition: Acquisition, n: int) -> Medium:
    """Its means over the voxels of an n grid."""
    medium = Medium(mie.voxel_means([ball], n))
    return replace(medium, loss=acquisition.background_loss * (1 + medium.q)) if acquisition.background_loss else medium
