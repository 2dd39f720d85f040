"""A made-up cell under a holographic microscope, for the manual, the benchmark and the README's picture."""

from pathlib import Path

import numpy as np

from hpscnn.data.synthetic.spheres import noisy
from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.physics.holography.phase import centred
from hpscnn.runtime.scope import own_call

PIXELS, PIXEL, WAVELENGTH, MEDIUM, VIEWS = 128, 0.1e-6, 0.55e-6, 1.335, 60
# Ellipsoids, each over those before it: the centre (x, y, z) and the half axes in µm, and the index.
PARTS = (
    ((0, 0, 0), (4.6, 3.9, 3.4), 1.365),  # the cytoplasm
    ((0.9, 0.3, 0), (2.3, 2.0, 1.8), 1.355),  # the nucleus
    ((1.3, 0.6, 0), (0.7, 0.7, 0.7), 1.385),  # its nucleolus
    ((-2.6, -0.9, 0), (0.8, 0.8, 0.8), 1.34),  # a vacuole
    ((-2.0, 1.9, 0.1), (0.45, 0.45, 0.45), 1.4),  # droplets of fat
    ((0.4, -2.7, 0), (0.4, 0.4, 0.4), 1.4),
    ((-1.4, 0, 2.2), (0.5, 0.5, 0.5), 1.4),
)


@own_call()
def cell() -> Holograms:
    """It turns unevenly, under 2% noise. The waves are the inversion's own model, on voxels half as wide as its own."""
    from hpscnn.physics.holography.split_step import SplitStep

    random, along = np.random.default_rng(1010), centred(PIXELS).astype(np.float32) * np.float32(PIXEL / 1e-6)
    index = np.full((PIXELS,) * 3, MEDIUM, np.float32)
    for (x, y, z), (a, b, c), value in PARTS:
        radius = np.sqrt(
            ((along - z) / c)[:, None, None] ** 2 + ((along - y) / b)[:, None] ** 2 + ((along - x) / a) ** 2
        )
        index += np.clip((1 - radius) * (b * 1e-6 / PIXEL) + 0.5, 0, 1) * (value - index)
    even = 2 * np.pi * np.arange(VIEWS) / VIEWS
    microscope = Microscope(WAVELENGTH, PIXEL, MEDIUM, even + 0.15 * np.sin(2 * even), aperture=1.2)
    field = np.asarray(SplitStep(microscope, index.shape)((index / MEDIUM) ** 2 - 1))
    return Holograms(noisy(field, 0.02, random), microscope, index)


def write_holograms(path: Path, holograms: Holograms) -> None:
    """As `open_holograms` reads them."""
    arrays: dict = {"field": holograms.field, "refractive_index": holograms.refractive_index} | vars(
        holograms.microscope
    )
    np.savez_compressed(path, **{name: values for name, values in arrays.items() if values is not None})


def write_cell(arrays: Path, stack: Path, angles: Path) -> None:
    """Once with all that is known, and once as a microscope's program might export it: wrapped phases alone."""
    import tifffile

    write_holograms(arrays, holograms := cell())
    tifffile.imwrite(stack, np.angle(holograms.field), photometric="minisblack")
    np.savetxt(angles, holograms.microscope.angles, "%.5f", header="the cell's angle in each view, in radians")
