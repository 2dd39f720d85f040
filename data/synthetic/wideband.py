"""The wide-band benchmark of Zhang, Guerra, Li and Zepeda-Núñez (arXiv:2408.02866), drawn anew from its description.

A medium is 80 × 80 samples from −½ to ½, both ends included. 80 plane waves come from all around, and 80 receivers
stand on the circle of radius ½, at 2.5, 5 and 10 wavelengths in a unit of length.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

N, HEIGHT, BLUR = 80, 0.2, 0.5  # the blur is in pixels
SPREAD = 0.35  # shapes are placed evenly over a disc of this radius
RIM = 0.43  # and triangles are cut off here, so that their blur keeps clear of the receivers
AXIS = np.linspace(-0.5, 0.5, N)
# Our pixels run from −½ to ½ − 1/n sides, so the square is a pixel wider than theirs, and half a pixel off centre.
RIG = f"""\
side = {N / (N - 1)!r}
centre = [{0.5 / (N - 1)!r}, {0.5 / (N - 1)!r}]
speed = 1
wave = "tm"
frequencies = [2.5, 5, 10]

[receivers]
ring = {{ count = {N}, radius = 0.5 }}
[sources]
plane_waves = {{ count = {N}, first_angle = 180 }}
"""


def squares(random: np.random.Generator) -> Float[np.ndarray, "n n"]:
    """Twenty squares, ten pixels wide. Where they overlap they add up."""
    columns, rows = (abs(AXIS - along[:, None]) <= 5 / (N - 1) for along in _places(random, 20))
    return ndimage.gaussian_filter(HEIGHT * (rows.T @ columns.astype(float)), BLUR)


def triangles(random: np.random.Generator) -> Float[np.ndarray, "n n"]:
    """One to ten right triangles, with legs of 3, 5 or 10 pixels along the axes. They add up too."""
    q = np.zeros((N, N))
    for column, row in np.searchsorted(AXIS, _places(random, random.integers(1, 11))).T:
        leg = random.choice([3, 5, 10])
        top = row - (leg - 1) * random.integers(2)
        q[top : top + leg, column + 1 : column + 1 + leg] += HEIGHT * np.rot90(np.tri(leg), int(random.integers(4)))
    return ndimage.gaussian_filter(q * (np.hypot(AXIS, AXIS[:, None]) < RIM), BLUR)


FAMILIES = {"squares": squares, "triangles": triangles}


def _places(random: np.random.Generator, count: int | np.integer) -> Float[np.ndarray, "2 shape"]:
    radii, angles = SPREAD * np.sqrt(random.random(count)), 2 * np.pi * random.random(count)
    return radii * np.stack([np.cos(angles), np.sin(angles)])
