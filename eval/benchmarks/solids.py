"""Antennas in 3D: the product with the Green's function, whole commands, and the growth with the grid."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from hpscnn.data.readers.npz import write_npz
from hpscnn.eval.benchmarks.commands import run_reconstruct
from hpscnn.eval.benchmarks.measuring import Row, best_seconds, run_python
from hpscnn.eval.benchmarks.solvers import SEED, timed_row
from hpscnn.eval.experiments.scenes import solids
from hpscnn.eval.experiments.scenes.table import samples_folder
from hpscnn.physics.grid import cell_averages
from hpscnn.physics.measurements import Measurements
from hpscnn.physics.space.green import green_spectrum, radiate
from hpscnn.physics.space.mie import Ball, scattered_field, voxel_means
from hpscnn.physics.space.operator import BATCH
from hpscnn.physics.space.parts import Parts
from hpscnn.physics.volume.lippmann_schwinger import LippmannSchwinger
from hpscnn.runtime.programs import quick_jit
from hpscnn.runtime.scope import own_call

VOXELS = 32
BLUR = 3e-3  # metres
CLUSTERS = {
    "two_spheres.npz": (solids.two_spheres, ("--side=0.11",)),
    "helmet.npz": (solids.helmet, ("--permittivity=10", "--conductivity=0.15")),
}


def maxwell() -> Iterator[Row]:
    """The clusters that treams has simulated where their files are at hand, and else a layered sphere of our own."""
    yield from green_product()
    paths = [path for name in CLUSTERS if (path := samples_folder() / "volumes" / name).is_file()]
    for path in paths:
        scene, flags = CLUSTERS[path.name]
        yield from _commands(path.name, path, scene(path, SEED), *flags)
    if not paths:
        with tempfile.TemporaryDirectory() as name:
            write_npz(path := Path(name) / "sphere.npz", sphere := solids.by_microwaves(SEED))
            yield from _commands("a layered sphere", path, sphere)


def green_product() -> Iterator[Row]:
    """For one vector field, beside the two FFTs of its three components on the doubled grid."""
    spectrum = Parts.of(jnp.asarray(green_spectrum(0.5, (VOXELS,) * 3, vector=True), jnp.complex64))
    fields = Parts.of(jnp.ones((3, VOXELS, VOXELS, BATCH, VOXELS), jnp.complex64))
    padded, product = jnp.ones((BATCH, 3, *(2 * VOXELS,) * 3), jnp.complex64), quick_jit(radiate)
    transforms = jax.jit(lambda each: jnp.fft.ifftn(jnp.fft.fftn(each, axes=(2, 3, 4)), axes=(2, 3, 4)))
    ours, bare = best_seconds(lambda: product(spectrum, fields)), best_seconds(lambda: transforms(padded))
    yield Row(f"a product with G, {VOXELS}³ voxels", 1e3 * ours / BATCH, "ms", f"{ours / bare:.2f} of the bare FFTs")
    yield Row("the bare FFTs that it would need", 1e3 * bare / BATCH, "ms")


def growth() -> Iterator[Row]:
    """A gradient for a layered sphere among 48 dipoles, each in a process of its own."""
    for n in (VOXELS, 2 * VOXELS):
        with tempfile.TemporaryDirectory() as folder:
            result = Path(folder) / "figures"
            _, megabytes = run_python(["-c", f"import {__name__} as own; own.save_gradient({n}, {str(result)!r})"])
            seconds, error = json.loads(result.read_text())
            yield timed_row(f"gradient on {n}³ voxels", seconds, f"{megabytes:.0f} MB; {error:.2%} from the series")


@own_call()
def save_gradient(n: int, path: str) -> None:
    """Its seconds, and the error of its data."""
    antennas, ball = solids.in_air().acquisition.antennas, Ball([(0.16, 3.0), (0.32, 1.8)])
    forward, exact = LippmannSchwinger(2.0, n, antennas, tolerance=1e-3), scattered_field(2.0, antennas, ball)
    misfit = jax.value_and_grad(lambda q: (abs(forward(q) - exact) ** 2).sum() / (abs(exact) ** 2).sum())
    q, found = voxel_means([ball], n), []
    seconds = best_seconds(lambda: found.append(jax.block_until_ready(misfit(q))), 1)
    Path(path).write_text(json.dumps([seconds, float(found[0][0]) ** 0.5]))


def _commands(name: str, path: Path, scene: Measurements, *flags: str) -> Iterator[Row]:
    """With an empty compile cache, and then again."""
    assert scene.q is not None
    with tempfile.TemporaryDirectory() as scratch:
        for title in (f"{name}, first run", "the same, repeated"):
            seconds, megabytes = run_reconstruct(folder := Path(scratch), path, *flags)
            (sample,) = json.loads((folder / "output/report.json").read_text())["samples"]
            grown = scene.on_square(sample["growth"])
            assert grown.q is not None
            truth, cells = grown.q[0], BLUR / (grown.acquisition.side or 1) * grown.q.shape[-1]
            q = cell_averages(np.load(folder / "output/q.npy")[0], len(truth), 3)
            miss, size = (np.linalg.norm(ndimage.gaussian_filter(each, cells)) for each in (q - truth, truth))
            yield timed_row(title, seconds, f"blurred error {miss / size:.1%}, {megabytes:.0f} MB, {sample['grade']}")
