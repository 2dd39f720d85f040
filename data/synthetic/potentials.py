"""The paper's random media: three sharp shapes in a smooth random background."""

import cmath
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Complex, Float

from hpscnn.physics.grid import axis, radius, resample

GRID = 192  # media are drawn on this grid, whichever is asked for
PERIOD = 512  # in pixels: filters act on a larger square, so that nothing wraps around
BACKGROUND_RADIUS = 0.4
BACKGROUND_HALF_WIDTH = 4.0  # of the background's spectrum at half its maximum, in cycles per side
LOW_PASS_HALF_WIDTH = 16.0
SQUARE, TRIANGLE, ELLIPSE = range(3)


def potential(rng: np.random.Generator, n: int = GRID, contrast: float = 2.0) -> Float[np.ndarray, "n n"]:
    """Draw a medium q[y, x] in float32. One state of `rng` means the same medium on every grid."""
    sharp = np.where(_shapes(rng), 1.0, _background(rng))
    smooth = _low_pass() @ sharp @ _low_pass().T
    return resample(contrast * smooth, n).astype(np.float32)


@dataclass(frozen=True)
class _Shape:
    """`size` is a square's side, a triangle's circumradius or an ellipse's long semi-axis."""

    kind: int
    size: float
    inradius: float
    centre: complex
    rotation: complex


def _shapes(rng: np.random.Generator) -> Bool[np.ndarray, "y x"]:
    """Draw three shapes until no two of them overlap."""
    while True:
        shapes = [_draw_shape(rng, kind) for kind in rng.integers(3, size=3).tolist()]
        # Most draws fail. Their inscribed circles usually show it, long before their pixels would.
        if any(abs(a.centre - b.centre) < a.inradius + b.inradius - 2 / GRID for a, b in combinations(shapes, 2)):
            continue
        first, second, third = map(_pixels, shapes)
        if not (first & second | (first | second) & third).any():
            return first | second | third


def _draw_shape(rng: np.random.Generator, kind: int) -> _Shape:
    size = rng.uniform(0.1, 0.15)
    reach = 0.1 if kind == ELLIPSE else 0.15
    centre = complex(rng.uniform(-reach, reach), rng.uniform(-reach, reach))
    rotation = cmath.rect(1, 2 * np.pi * rng.uniform())
    return _Shape(kind, size, rng.uniform(0.05, 0.1) if kind == ELLIPSE else size / 2, centre, rotation)


def _pixels(shape: _Shape) -> Bool[np.ndarray, "y x"]:
    y, x = axis(GRID) - shape.centre.imag, axis(GRID) - shape.centre.real
    rows, columns = (np.flatnonzero(abs(offset) <= shape.size) for offset in (y, x))
    w = (x[columns] + 1j * y[rows, None]) * shape.rotation.conjugate()  # in the shape's own frame
    if shape.kind == SQUARE:
        inside = np.maximum(abs(w.real), abs(w.imag)) < shape.inradius
    elif shape.kind == TRIANGLE:
        inside = np.maximum(-w.real, (w.real + 3**0.5 * abs(w.imag)) / 2) < shape.inradius
    else:
        inside = (w.real / shape.size) ** 2 + (w.imag / shape.inradius) ** 2 < 1
    covered = np.zeros((GRID, GRID), bool)
    covered[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = inside
    return covered


def _background(rng: np.random.Generator) -> Float[np.ndarray, "y x"]:
    """A Gaussian random field that spans [0, 1] over the square, cut to a disc."""
    waves = _background_waves()
    real, imaginary = rng.normal(size=(2, waves.shape[1], waves.shape[1]))
    field = (waves @ (real + 1j * imaginary) @ waves.T).real
    return (field - field.min()) / np.ptp(field) * (radius(GRID) < BACKGROUND_RADIUS)


@cache
def _background_waves() -> Complex[np.ndarray, "pixel wave"]:
    """Waves along one axis, weighted by the spectrum. Those beyond five half widths weigh under 3e-8."""
    cycles = np.fft.fftfreq(PERIOD, 1 / GRID)
    cycles = cycles[abs(cycles) < 5 * BACKGROUND_HALF_WIDTH]
    return np.exp(2j * np.pi * np.outer(np.arange(GRID) / GRID, cycles)) * _gaussian(cycles, BACKGROUND_HALF_WIDTH)


@cache
def _low_pass() -> Float[np.ndarray, "pixel pixel"]:
    """The Gaussian filter along one axis, as a matrix."""
    kernel = np.fft.ifft(_gaussian(np.fft.fftfreq(PERIOD, 1 / GRID), LOW_PASS_HALF_WIDTH)).real
    return kernel[np.arange(GRID)[:, None] - np.arange(GRID)]


def _gaussian(cycles: Float[np.ndarray, " wave"], half_width: float) -> Float[np.ndarray, " wave"]:
    return 0.5 ** (cycles / half_width) ** 2
