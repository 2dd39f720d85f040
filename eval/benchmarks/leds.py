"""Intensities under an array of LEDs: how well a volume predicts images that it never saw, and a wide field of view."""

import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from hpscnn.data.holograms import open_holograms
from hpscnn.data.synthetic import filaments
from hpscnn.eval.benchmarks.commands import run_reconstruct
from hpscnn.eval.benchmarks.measuring import Row
from hpscnn.eval.benchmarks.solvers import SEED, timed_row
from hpscnn.eval.experiments.scenes.table import samples_folder
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.runtime.parallel import Carried

WIDE, RINGS = 1024, 5.1  # pixels; and steps of the array, within which stand 89 LEDs
EPOCHS = 8  # of the fit under single scattering

Volume = Complex[Array, "z y x"]  # n − n₀
Model = Callable[[Volume, Float[Array, " 2"]], Float[Array, "y x"]]


def algae() -> Iterator[Row]:
    """Measured Spirogyra (Ling, Tahir, Lin, Lee and Tian, 2018) where its files are at hand, and else our filaments."""
    folder, title = samples_folder() / "outside", "Spirogyra"
    if (folder / "algae").is_dir():
        holograms = open_holograms(folder / "algae", rig=folder / "algae.toml")
        images, microscope = abs(holograms.field) ** 2, holograms.microscope
    else:
        title, (images, microscope, _) = "our own filaments", filaments.slide(256, RINGS, SEED)
    unseen = np.arange(microscope.views) % 6 == 3
    row, z, volume = _command(f"{title} under LEDs, first run", images, microscope, unseen)
    yield row
    linear = _model(microscope, z, volume.shape[1:], single=True)
    fitted = _fitted(linear, images[~unseen], microscope.tilts[~unseen], jnp.zeros_like(volume), microscope, z)
    misfit = _misfit(linear, fitted, images[unseen], microscope.tilts[unseen])
    yield Row("the same by single scattering", 100 * misfit, "%", "of the unseen LEDs' contrast. No volume leaves 100%")


def wide() -> Iterator[Row]:
    """Filaments over a whole camera's field of view. Their waves come from slices a third as thick."""
    images, microscope, _ = filaments.slide(WIDE, RINGS, SEED)
    name = f"{WIDE}² pixels under {microscope.views} LEDs, first run"
    yield _command(name, images, microscope, np.zeros(microscope.views, bool))[0]


def _command(
    name: str, images: np.ndarray, microscope: Microscope, unseen: np.ndarray
) -> tuple[Row, Float[np.ndarray, " z"], Volume]:
    """Reconstruct all images but the `unseen` ones, and predict those from medium.h5 alone."""
    import h5py

    stated = vars(replace(microscope, directions=microscope.tilts[~unseen]))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.savez(
            folder / "leds.npz", intensity=images[~unseen], **{key: v for key, v in stated.items() if v is not None}
        )
        seconds, megabytes = run_reconstruct(folder, folder / "leds.npz")
        (sample,) = json.loads((folder / "output/report.json").read_text())["samples"]
        with h5py.File(folder / "output/medium.h5", locking=False) as medium:
            z, excess = medium["z"][:], medium["refractive_index"][0] - np.float32(microscope.medium_index)
            volume = jnp.asarray(excess + 1j * medium["extinction"][0], jnp.complex64)
    facts = f"misfit {sample['misfit']:.1%}, {megabytes:.0f} MB, {sample['grade']}"
    if unseen.any():
        screens = _model(microscope, z, volume.shape[1:], single=False)
        facts = f"unseen LEDs {_misfit(screens, volume, images[unseen], microscope.tilts[unseen]):.1%}, {facts}"
    return timed_row(name, seconds, facts), z, volume


def _model(microscope: Microscope, z: Float[np.ndarray, " z"], shape: tuple[int, ...], single: bool) -> Model:
    """The intensity behind phase screens at the depths z, or its part that is linear in them (Born's approximation)."""
    k, spacing = microscope.k / microscope.pixel, float(z[1] - z[0])
    waves = (np.fft.fftfreq(n, microscope.pixel * k / (2 * np.pi)).astype(np.float32) for n in shape)
    y, x = np.meshgrid(*waves, indexing="ij", sparse=True)

    def screens(volume: Volume, direction: Float[Array, " 2"]) -> Float[Array, "y x"]:
        sines, cosine = jnp.hypot(x + direction[0], y + direction[1]), jnp.sqrt(1 - (direction**2).sum())
        onward = k * (jnp.sqrt(jnp.maximum(1 - sines**2, 0)) - cosine)
        step, delay = jnp.exp(1j * onward * spacing), 2 * np.pi * spacing / microscope.wavelength / cosine

        def cross(field: Array, layer: Array) -> tuple[Array, None]:
            return jnp.fft.ifft2(step * jnp.fft.fft2(field * jnp.exp(1j * delay * layer))), None

        behind = jnp.fft.fft2(jax.lax.scan(cross, jnp.ones_like(step), volume)[0])
        field = jnp.fft.ifft2((sines < microscope.widest) * jnp.exp(-1j * onward * float(z[-1] + spacing)) * behind)
        return field.real**2 + field.imag**2

    def linear(volume: Volume, direction: Float[Array, " 2"]) -> Float[Array, "y x"]:
        return 1 + jax.jvp(lambda each: screens(each, direction), (jnp.zeros_like(volume),), (volume,))[1]

    return jax.jit(linear if single else screens)


def _fitted(
    model: Model, images: np.ndarray, tilts: np.ndarray, volume: Volume, microscope: Microscope, z: np.ndarray
) -> Volume:
    """By sweeps over the views, as ours is, with absorption ≥ 0 and no prior."""
    step = float((microscope.wavelength / (2 * np.pi * (z[1] - z[0]))) ** 2 / len(z))
    images = (images / images.mean((1, 2), keepdims=True)).astype(np.float32)
    images /= np.quantile(images.mean(0), 0.9)

    @jax.jit
    def corrected(volume: Volume, direction: Array, image: Array, rate: Array) -> Volume:
        gradient = jax.grad(lambda each: ((_middle(model(each, direction), image) - image) ** 2).sum() / 8)(volume)
        moved = volume - rate * step * gradient.conj()
        return jax.lax.complex(moved.real, jnp.maximum(moved.imag, 0))

    random = np.random.default_rng(0)
    for epoch in range(EPOCHS):
        for view in random.permutation(len(images)):
            rate = np.float32(min(1, 2 * (1 - epoch / EPOCHS)))
            volume = corrected(volume, np.float32(tilts[view]), images[view], rate)
    return volume


def _misfit(model: Model, volume: Volume, images: np.ndarray, tilts: np.ndarray) -> float:
    """‖I − gain·Î‖ over ‖I − its mean‖, with a gain for each image."""
    left = whole = 0.0
    for image, direction in zip(images.astype(float), tilts.astype(np.float32), strict=True):
        ours = np.asarray(_middle(model(volume, direction), image), float)
        left += ((image - ours * np.vdot(ours, image) / np.vdot(ours, ours)) ** 2).sum()
        whole += ((image - image.mean()) ** 2).sum()
    return float(left / whole) ** 0.5


def _middle(wider: Carried, image: Carried) -> Carried:
    return wider[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(wider.shape, image.shape, strict=True))]
