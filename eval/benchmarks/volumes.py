"""Whole commands on holograms, each with an empty compile cache."""

import importlib.util
import json
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpscnn.data.holograms import open_holograms
from hpscnn.data.synthetic import cell as example
from hpscnn.eval.benchmarks.commands import run_reconstruct
from hpscnn.eval.benchmarks.measuring import Row
from hpscnn.eval.benchmarks.solvers import timed_row
from hpscnn.eval.experiments.scenes.table import samples_folder
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.quality.scores import index_error
from hpscnn.physics.holography import phase, spheres
from hpscnn.physics.holography.microscope import Holograms, Microscope

LARGE, LARGE_VIEWS = 256, 100


def cell() -> Iterator[Row]:
    """Paul Müller's cell from ODTbrain where its file is at hand, and else our own example."""
    with tempfile.TemporaryDirectory() as name:
        folder, path, title = Path(name), samples_folder() / "outside" / "cell_3d.npz", "ODTbrain's 3D cell"
        if not path.is_file():
            path, title = folder / "cell.npz", "our own 3D cell"
            example.write_holograms(path, example.cell())
        yield _command(f"{title}, first run", folder, path)
        yield _command("the same, repeated", folder, path)
        yield _command("the same by fbp, the linear image", folder, path, "--method=fbp")
        if importlib.util.find_spec("odtbrain"):
            yield odtbrain(open_holograms(path))


def volume() -> Iterator[Row]:
    """A layered sphere that turns, from the exact series."""
    microscope = Microscope(0.5e-6, 0.15e-6, 1.335, 2 * np.pi * np.arange(LARGE_VIEWS) / LARGE_VIEWS)
    sphere = spheres.Sphere([(5e-6, 1.35), (12e-6, 1.345)], (1e-6, -0.5e-6, 2e-6))
    fields, truth = (made(sphere, microscope, LARGE) for made in (spheres.holograms, spheres.refractive_index))
    with tempfile.TemporaryDirectory() as name:
        example.write_holograms(path := Path(name) / "sphere.npz", Holograms(fields, microscope, truth))
        yield _command(f"{LARGE}³ voxels from {LARGE_VIEWS} views", Path(name), path)


def odtbrain(holograms: Holograms) -> Row:
    """Its Rytov image, without reading or writing, and scored as ours is.

    That is on our voxels, within the cylinder that all views see, and with our bound n ≥ n₀.
    """
    import odtbrain

    microscope, began = holograms.microscope, time.perf_counter()
    resolution, medium = microscope.wavelength / microscope.pixel, microscope.medium_index
    sinogram, distance = odtbrain.sinogram_as_rytov(holograms.field), microscope.distance / microscope.pixel
    image = odtbrain.backpropagate_3d(sinogram, microscope.angles, resolution, medium, distance, dtype=np.float32)
    index, seconds = odtbrain.odt_to_ri(image, resolution, medium).real, time.perf_counter() - began
    survey, pair = HologramSurvey.of(holograms), (replace(holograms, refractive_index=index), holograms)
    theirs, truth = (phase.true_voxels(each, survey.grid) for each in pair)
    assert theirs is not None and truth is not None
    theirs = np.where(survey.region().swapaxes(1, -1), np.maximum(theirs, medium), medium)
    return timed_row(
        f"the same by ODTbrain {odtbrain.__version__}", seconds, f"error {index_error(theirs, truth, medium):.1%}"
    )


def _command(name: str, folder: Path, input: Path, *flags: str) -> Row:
    seconds, megabytes = run_reconstruct(folder, input, *flags)
    (sample,) = json.loads((folder / "output/report.json").read_text())["samples"]
    return timed_row(name, seconds, f"error {sample['error']:.1%}, {megabytes:.0f} MB, {sample['grade']}")
