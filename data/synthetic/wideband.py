"""The wide-band benchmark of Zhang, Guerra, Li and Zepeda-Núñez (arXiv:2408.02866), drawn anew from its description.

A medium is 80 × 80 samples from −½ to ½, both ends included. 80 plane waves come from all around, and 80 receivers
stand on the circle of radius ½, at 2.5, 5 and 10 wavelengths in a unit of length. Its authors simulate the sharp
medium, read each receiver bilinearly off the samples, and score against the blurred medium.
"""

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.simulation import Simulator

N, HEIGHT, BLUR = 80, 0.2, 0.5  # the blur is in pixels
SPREAD = 0.35  # shapes are placed evenly over a disc of this radius
RIM = 0.455  # and triangles are cut off here, so that they keep clear of the receivers
FREQUENCIES = 2.5, 5.0, 10.0
AXIS = np.linspace(-0.5, 0.5, N)
# Our pixels run from −½ to ½ − 1/n sides, so the square is a pixel wider than theirs, and half a pixel off centre.
RIG = f"""\
side = {N / (N - 1)!r}
centre = [{0.5 / (N - 1)!r}, {0.5 / (N - 1)!r}]
speed = 1
wave = "tm"
frequencies = {list(FREQUENCIES)}

[receivers]
ring = {{ count = {N}, radius = 0.5 }}
[sources]
plane_waves = {{ count = {N}, first_angle = 180 }}
"""


def squares(random: np.random.Generator) -> Float[np.ndarray, "n n"]:
    """Twenty squares, ten pixels wide. Where they overlap they add up."""
    columns, rows = (abs(AXIS - along[:, None]) <= 5 / (N - 1) for along in _places(random, 20))
    return HEIGHT * (rows.T @ columns.astype(float))


def triangles(random: np.random.Generator) -> Float[np.ndarray, "n n"]:
    """One to ten right triangles, with legs of 3, 5 or 10 pixels along the axes. They add up too."""
    q = np.zeros((N, N))
    for column, row in np.searchsorted(AXIS, _places(random, random.integers(1, 11))).T:
        leg = random.choice([3, 5, 10])
        top = row - (leg - 1) * random.integers(2)
        q[top : top + leg, column + 1 : column + 1 + leg] += HEIGHT * np.rot90(np.tri(leg), int(random.integers(4)))
    return q * (np.hypot(AXIS, AXIS[:, None]) < RIM)


FAMILIES = {"squares": squares, "triangles": triangles}


def blurred(q: Float[np.ndarray, "*sample n n"]) -> Float[np.ndarray, "*sample n n"]:
    """The target that estimates are scored against."""
    return ndimage.gaussian_filter(q, BLUR, axes=(-2, -1))


def scanned(q: Float[np.ndarray, "sample n n"]) -> Complex[np.ndarray, "sample frequency receiver source"]:
    """The scattered fields as the authors read them: each receiver is interpolated between four samples."""
    angles, side, shift = 2 * np.pi * np.arange(N) / N, N / (N - 1), 0.5 / (N - 1)
    places = (0.5 * np.stack([np.cos(angles), np.sin(angles)]) + 0.5) * (N - 1)  # in pixels, as [x or y, receiver]
    corners = np.floor(places)[:, None] + np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
    weights = np.prod(1 - abs(corners - places[:, None]), axis=0)
    points = (corners[0] + 1j * corners[1]).ravel() / N - 0.5 - 0.5j  # in sides of our square
    antennas, kbar = Antennas(np.angle(points), abs(points), np.pi + angles), side * np.array(FREQUENCIES)
    d = Simulator(Acquisition(kbar, antennas), N, contrast=float(q.max()))(q).reshape(len(q), len(kbar), 4, N, N)
    # Their plane waves have the phase 0 at their own centre, and ours at ours.
    phases = np.exp(2j * np.pi * np.outer(FREQUENCIES, shift * (np.cos(np.pi + angles) + np.sin(np.pi + angles))))
    return (weights[..., None] * d).sum(2) * phases[:, None]


def _places(random: np.random.Generator, count: int | np.integer) -> Float[np.ndarray, "2 shape"]:
    radii, angles = SPREAD * np.sqrt(random.random(count)), 2 * np.pi * random.random(count)
    return radii * np.stack([np.cos(angles), np.sin(angles)])
