"""Simulate many media at many frequencies, on every local device."""

import math
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Shaped

from hpscnn.physics import clearance, grid
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.forward import checked_tone, too_near
from hpscnn.physics.hps.direct import direct_solver, modes_for
from hpscnn.physics.hps.sizing import Size, size_for
from hpscnn.physics.measurements import Acquisition
from hpscnn.physics.medium import Contrast, Medium, Tone, contrast
from hpscnn.physics.scattering import ModeOperator, Rigged, stacked, strays
from hpscnn.physics.solver_names import REFERENCE_SOLVER, check_solver
from hpscnn.physics.volume.iterative import cycle_for, grid_for, iterative_solver
from hpscnn.runtime.errors import InputError, RunError, ShapeError
from hpscnn.runtime.execution import as_on_accelerators
from hpscnn.runtime.parallel import concurrently, device_batches, per_device
from hpscnn.runtime.scope import own_call

TOLERANCE = 2e-3  # of the iterative solver's fields. The error of T goes as its square
COMPACT = 0.46  # a medium within this radius needs a third fewer modes than one that fills the square
GRIDS = (80, 128, 192, 256)  # few, since each is compiled once
LOST_DETAIL = 3e-4

Images = Shaped[np.ndarray | Array, "..."]


class _Setting(NamedTuple):
    """What sizes one solve: a `Size` for the direct solver, or a grid and a cycle for the iterative one."""

    size: Size | tuple[int, int]
    modes: int  # of the direct solver
    reach: float


class Simulator:
    """Maps media [sample, y, x] to d[sample, frequency, receiver, source].

    Every solve is sized for its own medium, so no sample depends on its neighbours. Media with q up to `contrast`
    share their sizes, and so their compiled programs. "hps" is several times cheaper. It is finer than the solvers of
    reconstruction, so that networks trained on its data still meet their errors.
    """

    def __init__(self, acquisition: Acquisition, n: int, solver: str = REFERENCE_SOLVER, contrast: float = 2.0) -> None:
        check_solver(solver)
        acquisition.antennas.require_2d("simulating a dataset")
        checked_tone(float(acquisition.kbar[-1]), n, acquisition.wave, acquisition.background_loss, max(contrast, 0))
        self.acquisition, self.n, self.solver, self.contrast = acquisition, n, solver, contrast
        self._set_up = lru_cache(3 * len(acquisition.kbar))(_set_up)

    @own_call()
    def __call__(
        self, q: Images, loss: Images | None = None, density: Images | None = None, dispersion: Images | None = None
    ) -> Complex[np.ndarray, "sample frequency receiver source"]:
        """`loss` holds at the top frequency, and includes the background's. `dispersion` is that of a `Medium`."""
        media, tones = self._media(q, loss, density, dispersion), self.acquisition.tones
        d = np.empty((len(media), len(tones), *self.acquisition.antennas.shape), np.complex64)
        if as_on_accelerators():
            for index, tone in enumerate(tones):
                d[:, index] = self._on_devices(media, tone)
            return d
        # The longest solves come first, so that the devices end together.
        jobs = [(sample, index) for index in reversed(range(len(tones))) for sample in range(len(media))]
        results = concurrently(lambda job: self._simulate(media[job[0]], tones[job[1]]), jobs)
        for job, result in zip(jobs, results, strict=True):
            d[job] = result
        return d

    def _media(self, q: Images, loss: Images | None, density: Images | None, dispersion: Images | None) -> list[Medium]:
        for name, images in (("q", q), ("loss", loss), ("density", density), ("dispersion", dispersion)):
            if images is not None and (images.shape != (*q.shape[:1], self.n, self.n) or np.iscomplexobj(images)):
                raise ShapeError(f"{name} must be real [sample, {self.n}, {self.n}], not {images.dtype}{images.shape}")
            if images is not None and not np.isfinite(images).all():
                raise InputError(f"{name} must be finite")
        if density is not None and (density <= 0).any():
            raise InputError("the density must be positive")
        if density is not None and self.acquisition.wave != "sound" and (density != 1).any():
            raise InputError(f"only sound has a density, and the wave is {self.acquisition.wave}")

        def unless(background: float, images: Images | None, sample: int) -> Float[np.ndarray, "n n"] | None:
            """An image that is all background is left out, which makes the solve several times faster."""
            return None if images is None or (images[sample] == background).all() else np.asarray(images[sample], float)

        return [
            Medium(
                np.asarray(image, float),
                unless(self.acquisition.background_loss, loss, i),
                unless(1.0, density, i),
                unless(0.0, dispersion, i),
            )
            for i, image in enumerate(q)
        ]

    def _simulate(self, medium: Medium, tone: Tone) -> Complex[np.ndarray, "receiver source"]:
        coefficients, setting = self._posed(medium, tone)
        rigged = self._set_up(tone.complex_kbar, self.n, self.acquisition.antennas, setting)
        return self._fields(rigged, tone, *_predict(rigged.solver, coefficients))

    def _on_devices(self, media: list[Medium], tone: Tone) -> Complex[np.ndarray, "sample receiver source"]:
        """One `pmap` program for each batch of media that need the same solver."""
        d, alike = np.empty((len(media), *self.acquisition.antennas.shape), np.complex64), defaultdict(list)
        for sample, medium in enumerate(media):
            coefficients, setting = self._posed(medium, tone)
            kinds = tuple(each.dtype for each in jax.tree.leaves(coefficients))
            alike[setting, kinds].append((sample, coefficients))
        for (setting, _), group in alike.items():
            rigged = self._set_up(tone.complex_kbar, self.n, self.acquisition.antennas, setting)
            for rows, new in device_batches(len(group)):
                samples, batch = zip(*(group[row] for row in rows), strict=True)
                made = _predict_on_devices(rigged.solver, jax.tree.map(lambda *each: np.stack(each), *batch))
                d[list(samples[:new])] = self._fields(rigged, tone, *made)[:new]
        return d

    def _posed(self, medium: Medium, tone: Tone) -> tuple[Contrast, _Setting]:
        coefficients, antennas = contrast(medium, tone), self.acquisition.antennas
        if (allowed := clearance.allowed(antennas, self.n)) is not None:
            if strays(coefficients, allowed):
                raise InputError(too_near(antennas.reach))
            coefficients = jax.tree.map(lambda image: image * allowed, coefficients)
        index = math.sqrt(1 + max(self.contrast, _rounded_up(float(medium.q.max()), self.contrast)))
        return coefficients, (_direct if self.solver == "hps" else _iterative)(coefficients, tone, antennas, index)

    def _fields(
        self, rigged: Rigged, tone: Tone, t: Complex[Array, "*sample mode mode"], converged: Bool[Array, "*sample"]
    ) -> Complex[np.ndarray, "*sample receiver source"]:
        if not np.asarray(converged).all():
            other = "a lower contrast or frequency" if self.solver == "hps" else "the hps solver"
            raise RunError(f"the {self.solver} solver failed at kbar = {tone.kbar:g}. Try {other}")
        return rigged.receive @ np.asarray(t) @ rigged.send.T


def _solve(solver: ModeOperator, coefficients: Contrast) -> tuple[Complex[Array, "mode mode"], Bool[Array, ""]]:
    solved = solver.solve(stacked(coefficients))
    return solved.prediction, solved.converged


_predict, _predict_on_devices = jax.jit(_solve), per_device(_solve)


def _rounded_up(peak: float, expected: float) -> float:
    """A peak of q well above the expected one, raised to one of a few values."""
    return 2 ** (math.ceil(2 * math.log2(1 + peak)) / 2) - 1 if 1 + peak > 1.1 * (1 + max(expected, 0)) else 0.0


def _direct(coefficients: Contrast, tone: Tone, antennas: Antennas, index: float) -> _Setting:
    # Neighbouring frequencies share a size, because compiling one takes as long as a hundred solves.
    top = next(top for top in (1, 3, 7, 10, 14, 20, 28, 40, tone.kbar) if tone.kbar <= top)
    modes = modes_for(top * tone.background**0.5, antennas)
    points, wavelengths = _points_for_detail(coefficients, tone), top * index
    if points == GRIDS[0] and wavelengths < 5.5:
        size = size_for(wavelengths, modes, levels=2, finer=2 if top == 1 else 5)
    else:
        levels = max(size_for(wavelengths).levels, 4 if points > GRIDS[1] else 3)
        size = size_for(wavelengths, modes, levels=levels, finer=2)
    return _Setting(size, modes, antennas.reach)


def _iterative(coefficients: Contrast, tone: Tone, antennas: Antennas, index: float) -> _Setting:
    strength = sum(abs(image) for image in jax.tree.leaves(coefficients))
    compact = np.max(strength, where=grid.radius(len(coefficients.mass)) > COMPACT, initial=0) <= 1e-5 * np.max(
        strength
    )
    reach, wavelengths = COMPACT if compact and not antennas.close else antennas.reach, tone.kbar * index
    size = grid_for(wavelengths, _points_for_detail(coefficients, tone)), cycle_for(wavelengths)
    return _Setting(size, 0, reach)


def _points_for_detail(coefficients: Contrast, tone: Tone) -> int:
    """The coarsest of `GRIDS` that loses nothing that the waves can sense.

    Detail too fine to radiate acts by scattering twice. At f cycles per side, that adds its power to the stiffness,
    and its power times (kbar/f)² to the mass.
    """
    n = len(coefficients.mass)
    along = abs(np.fft.fftfreq(n, 1 / n))
    cycles, effect = np.maximum(along, along[:, None]), np.zeros((n, n))
    for image, weight in zip(coefficients, ((tone.kbar / cycles.clip(1)) ** 2, 1), strict=True):
        if image is not None and image.any():
            effect += weight * abs(np.fft.fft2(image) / n**2) ** 2 / abs(image).clip(max=3).mean()
    enough = (points for points in GRIDS if points >= n or effect[2 * cycles >= points].sum() < LOST_DETAIL)
    return next(enough, GRIDS[-1])


def _set_up(kbar: float | complex, n: int, antennas: Antennas, setting: _Setting) -> Rigged:
    size, modes, reach = setting
    if isinstance(size, Size):
        rigged = direct_solver(kbar, n, size, antennas, modes)
    else:
        points, cycle = size
        rigged = iterative_solver(kbar, n, points, antennas, reach, tolerance=TOLERANCE, max_products=800, cycle=cycle)
    return rigged._replace(solver=jax.tree.map(jnp.asarray, rigged.solver))
