"""Media that are not made of circles. Each function draws q[y, x] on an n grid, with `contrast` as its extreme value.

One state of the generator means the same medium on every grid. Points are x + iy, in sides of the square.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from scipy import ndimage

from hpscnn.physics import grid

Image = Float[np.ndarray, "n n"]
Drawing = Float[np.ndarray, "fine fine"]
Region = Bool[np.ndarray, "fine fine"]

FINE = 512  # points along a side of a drawing, which is then averaged over the pixels
REACH = 0.45  # of a body from the centre, unless it fills the square
GLYPHS = "CDGJLNPQTUYZ4679&"  # with bays, holes and sharp corners


def polygons(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """One to three polygons of three to six corners that do not touch. Some are not convex."""
    drawing, count, turn = np.zeros((FINE, FINE)), int(rng.integers(1, 4)), _turn(rng)
    # Each keeps to one of `count` equal circles that are packed into the disc.
    room = REACH if count == 1 else REACH / (1 + 1 / np.sin(np.pi / count))
    for place in range(count):
        corners = int(rng.integers(3, 7))
        angles = 2 * np.pi * (np.arange(corners) + rng.uniform(-0.2, 0.2, corners)) / corners
        radii = rng.uniform(0.75, 0.95, corners) * room
        radii[0] *= 0.3 if corners > 4 and rng.random() < 0.5 else 1
        centre = (REACH - room) * turn * np.exp(2j * np.pi * place / count)
        drawing[_within(centre + _turn(rng) * radii * np.exp(1j * angles))] = rng.uniform(0.4, 1) if place else 1
    return _pixels(drawing, contrast, n)


def letter(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """A bold character at any angle, from the font that comes with Matplotlib."""
    font = FontProperties(family="DejaVu Sans", weight="bold")
    text = TextPath((0, 0), GLYPHS[rng.integers(len(GLYPHS))], size=200, prop=font)
    middle = complex(*text.get_extents().get_points().mean(0))
    contours = [np.asarray(contour) @ [1, 1j] - middle for contour in text.to_polygons()]
    placement = _turn(rng) * rng.uniform(0.85, 1) * REACH / max(abs(contour).max() for contour in contours)
    ink = np.logical_xor.reduce([_within(placement * contour) for contour in contours])  # a hole lies within two
    return _pixels(ink.astype(float), contrast, n)


def texture(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """A lobed body, within which q varies smoothly between a third of the contrast and all of it."""
    body = _depth(rng, 0.4) > 0
    return _pixels(body * (1 + 2 * _random_field(rng, 2.0, body)), contrast, n)


def trunk(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """A log: dry bark, wet sapwood and drier heartwood, with a cavity and a split that runs in from the bark."""
    depth, z = _depth(rng, 0.38), _points() * _turn(rng)
    drawing = np.zeros_like(depth)
    for below, wetness in ((0, 0.35), (rng.uniform(0.07, 0.12), 1), (rng.uniform(0.35, 0.5), rng.uniform(0.5, 0.75))):
        drawing[depth > below] = wetness
    cavity = _depth(rng, rng.uniform(0.06, 0.1), rng.uniform(0.03, 0.1) * _turn(rng)) > 0
    split = abs(z.imag) < rng.uniform(0.08, 0.16) * (z.real - rng.uniform(0.05, 0.15))
    return _pixels(drawing * ~(cavity | split), contrast, n)


def box(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """A rectangular box whose walls are 0.02 to 0.035 sides thick. Half of them hold a weaker block."""
    z, half = _points() * _turn(rng), rng.uniform(0.8, 1) * REACH * np.exp(1j * rng.uniform(0.55, np.pi / 4))
    walls = _rectangle(z, half) & ~_rectangle(z, half - rng.uniform(0.02, 0.035) * (1 + 1j))
    block = _rectangle(z - 0.07 * _turn(rng), complex(*rng.uniform(0.04, 0.07, 2))) & (rng.random() < 0.5)
    return _pixels(np.maximum(walls, 0.5 * block), contrast, n)


def slats(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """Three to five parallel boards, 0.025 to 0.05 sides thick."""
    z, half = _points() * _turn(rng), complex(rng.uniform(0.22, 0.32), rng.uniform(0.025, 0.05) / 2)
    offsets = rng.uniform(0.22, 0.28) * np.linspace(-1, 1, rng.integers(3, 6))
    return _pixels(sum(_rectangle(z - 1j * offset, half) for offset in offsets) + np.zeros(z.shape), contrast, n)


def gear(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """A wheel of five to nine teeth, with a square hole."""
    z, radius = (_points() - 0.04 * _turn(rng)) * _turn(rng), rng.uniform(0.2, 0.3)
    teeth = np.cos(rng.integers(5, 10) * np.angle(z)) > 0
    hole = _rectangle(z, rng.uniform(0.2, 0.45) * radius * (1 + 1j))
    return _pixels((abs(z) < radius + 0.1 * teeth) * 1.0 * ~hole, contrast, n)


def slab(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """A body that fills the square to 0.02 to 0.04 sides from its edge, with a denser part and a cavity."""
    drawing, turn = 0.6 * _rectangle(_points(), complex(*rng.uniform(0.46, 0.48, 2))), _turn(rng)
    for side, value in ((1, 1.0), (-1, 0.0)):
        drawing[_depth(rng, rng.uniform(0.1, 0.17), side * turn * rng.uniform(0.19, 0.26)) > 0] = value
    return _pixels(drawing, contrast, n)


def tissue(rng: np.random.Generator, contrast: float, n: int = 64) -> Image:
    """A slice 0.8 sides wide, as sound sees it: slow fat around faster glands, and a lump at minus the contrast."""
    depth = _depth(rng, 0.41, lobes=0.04)
    body = depth > 0
    glands = np.clip(6 * (_random_field(rng, 6.0, body) - 0.5), 0, 1) * np.clip(4 * depth - 0.4, 0, 1)
    drawing = body * (0.5 - 1.3 * glands)
    drawing[_depth(rng, 0.05, rng.uniform(0.05, 0.22) * _turn(rng)) > 0] = -1
    return _pixels(drawing, contrast, n)


def _points() -> Complex[np.ndarray, "fine fine"]:
    return grid.axis(FINE) + 1j * grid.axis(FINE)[:, None]


def _pixels(drawing: Drawing, contrast: float, n: int) -> Image:
    return contrast * grid.cell_averages(drawing / abs(drawing).max(), n)


def _turn(rng: np.random.Generator) -> complex:
    return complex(np.exp(1j * rng.uniform(-np.pi, np.pi)))


def _rectangle(z: Complex[np.ndarray, "fine fine"], corner: complex) -> Region:
    return (abs(z.real) < corner.real) & (abs(z.imag) < corner.imag)


def _within(corners: Complex[np.ndarray, " corner"]) -> Region:
    outline, points = (np.stack([z.real, z.imag], -1).reshape(-1, 2) for z in (corners, _points()))
    return Path(outline).contains_points(points).reshape(FINE, FINE)


def _depth(rng: np.random.Generator, radius: float, centre: complex = 0j, lobes: float = 0.2) -> Drawing:
    """1 at the centre and 0 on a random rim, which lies between `radius` and the share `lobes` less."""
    z, angles = _points() - centre, np.linspace(-np.pi, np.pi, FINE)
    wiggle = sum(rng.normal() / order * np.cos(order * angles + rng.uniform(0, 2 * np.pi)) for order in range(2, 6))
    rim = radius * (1 - lobes * (np.max(wiggle) - wiggle) / np.ptp(wiggle))
    return 1 - abs(z) / np.interp(np.angle(z), angles, rim)


def _random_field(rng: np.random.Generator, cycles: float, region: Region) -> Drawing:
    """A Gaussian field whose spectrum is about `cycles` per side wide, scaled to run from 0 to 1 over the region."""
    spectrum = ndimage.fourier_gaussian(np.fft.fft2(rng.standard_normal(region.shape)), FINE / (2 * np.pi * cycles))
    field = np.fft.ifft2(spectrum).real
    return (field - field[region].min()) / np.ptp(field[region])
