"""The manual's examples of microscopes as they are, in the files that they would save."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from hpscnn.data.synthetic import filaments, spheres
from hpscnn.data.synthetic.cell import write_holograms
from hpscnn.physics.holography.microscope import Holograms, Microscope

N, VIEWS, FRAMES, RINGS = 48, 36, 3, 3.2
LED_FILES = tuple(f"leds/images/led{number}.tif" for number in range(1, len(filaments.led_grid(RINGS)) + 1))


def _turning() -> Microscope:
    return Microscope(550e-9, 200e-9, 1.335, 2 * np.pi * np.arange(VIEWS) / VIEWS, aperture=1.2)


def write_drift(path: Path) -> None:
    """An absorbing cell, 0.4 µm off the axis and 2 µm out of focus, with drift, a blank view and a hot pixel."""
    random, stated = np.random.default_rng(1011), _turning()
    cell = spheres.random_cell(random, stated, N, absorption=0.2)
    fields = spheres.fields_of(cell, replace(stated, distance=2e-6), N, np.array([2.0, 0.0]))
    fields = spheres.drifted(spheres.noisy(fields, 0.02, random), random)
    fields[11], fields[25, 9, 30] = 1, 30
    write_holograms(path, Holograms(fields, stated, spheres.index_of(cell, stated, N)))


def write_fringes(rig: Path, stack: Path, empty: Path, angles: Path) -> None:
    """Raw off-axis fringes of a cell that turns, as compressed camera counts."""
    import tifffile

    random, microscope = np.random.default_rng(1012), _turning()
    fields = spheres.fields_of(spheres.random_cell(random, microscope, N), microscope, N)
    for path, shown in ((stack, fields), (empty, np.ones_like(fields[:1]))):
        tifffile.imwrite(path, spheres.fringes_of(shown, random), photometric="minisblack", compression="lzw")
    np.savetxt(angles, microscope.angles, "%.5f")
    keys = f'images = "interferogram"\nincident = "{empty.name}"\nangles = "{angles.name}"\n'
    rig.write_text(keys + _keys(replace(microscope, pixel=microscope.pixel / spheres.FINER)))


def write_leds(rig: Path, illumination: Path, *images: Path) -> None:
    """A file for each LED."""
    import tifffile

    counts, microscope, _ = filaments.slide(96, RINGS, 1013)
    for path, image in zip(images, counts, strict=True):
        tifffile.imwrite(path, image, compression="zstd")
    np.savetxt(illumination, microscope.medium_index * microscope.tilts, "%.5f", header="x y")
    rig.write_text(f'images = "intensity"\nillumination = "{illumination.name}"\n' + _keys(microscope))


def write_series(rig: Path, stack: Path, angles: Path) -> None:
    """An ImageJ hyperstack of optical paths in nanometres, of a cell in which one granule grows."""
    import tifffile

    random, microscope = np.random.default_rng(1014), _turning()
    *still, granule = spheres.random_cell(random, microscope, N)
    others, ((radius, index),) = spheres.fields_of(still, microscope, N), granule.layers
    grown = (granule._replace(layers=[(radius * (1 + 0.15 * frame), index)]) for frame in range(FRAMES))
    frames = [spheres.noisy(others * spheres.fields_of([each], microscope, N), 0.02, random) for each in grown]
    paths = np.angle(frames) / (2 * np.pi) * microscope.wavelength / 1e-9
    tifffile.imwrite(stack, paths.astype(np.float32), imagej=True, metadata={"axes": "TZYX"})
    np.savetxt(angles, microscope.angles, "%.5f")
    rig.write_text(f'phase_unit = "nm"\nangles = "{angles.name}"\n' + _keys(microscope))


def _keys(microscope: Microscope) -> str:
    names = "wavelength", "pixel", "medium_index", "aperture"
    return "".join(f"{name} = {getattr(microscope, name):.6g}\n" for name in names)
