"""Holograms as the methods and the verdict see them: on the voxels' grid, and with a first estimate of each phase."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import fft, special

from hpscnn.models.inversion.holograms.channel import ViewChannel, Views
from hpscnn.models.inversion.holograms.weighting import Convolution, border_window, weighting_of
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.noise import Leftover, noise_variance
from hpscnn.models.inversion.problem import LeastSquares
from hpscnn.models.inversion.unknowns import TINY, Bounds, Image, Material
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.march import GRAZING, in_voxels
from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.physics.holography.split_step import ViewOperator
from hpscnn.physics.images import Grid, GridImage
from hpscnn.physics.medium import Medium
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.parallel import concurrently

QUIET = 0.25  # the share of the pixels, and of the pupil, in which the noise is measured
MATERIAL = Material(("q",), "tm", True, np.zeros(()))


@dataclass(frozen=True, eq=False)
class HologramSurvey:
    """`holograms` are without the `phases` that their sides show. The object is sought on the `grid`, in metres."""

    holograms: Holograms
    phases: Float[np.ndarray, " view"]
    grid: Grid
    _views: dict[int, tuple[Views, Convolution]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, given: Holograms) -> "HologramSurvey":
        shape = phase.volume_shape(given.microscope, given.field.shape[1:])
        holograms = phase.on_voxels(given)
        levelled = replace(holograms, field=np.stack([phase.levelled(image) for image in holograms.field]))
        phases = np.array([phase.background(image) for image in holograms.field])
        return cls(levelled, phases, Grid.centred(shape, holograms.microscope.pixel))

    @property
    def microscope(self) -> Microscope:
        return self.holograms.microscope

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the inversion's volumes, [z, x, y]. To turn about y then moves whole rows."""
        return self.grid.shape[0], *self.grid.shape[:0:-1]

    @cached_property
    def energy(self) -> Float[np.ndarray, " view"]:
        """The squared norm of what the object does to each view. A change within rounding is none."""
        energy = np.array([float(np.linalg.norm(image - 1)) ** 2 for image in self.holograms.field])
        return energy * (energy > np.finfo(np.float32).resolution ** 2 * self.holograms.field[0].size)

    @cached_property
    def noise(self) -> float:
        """The variance of a pixel, as far as the data alone show it."""
        return self.noise_in(self.holograms.field, 1)

    def noise_in(self, images: Complex[np.ndarray, "view *_pixel"], background: int = 0) -> float:
        """The variance of a pixel of the views, or of their residuals."""
        rows, tilts = phase.a_few(self.holograms), self.microscope.tilts
        powers = np.stack([_fine_grain(images[row] - background, self.microscope, tilts[row]) for row in rows])
        # Noise is the same in all views and at all pixels, and a fault is not. So take each pixel's median over the
        # views, and the lower quartile of those. Their distribution under noise alone gives the scale.
        middle = (len(rows) + 1) // 2
        medians = np.partition(powers, middle - 1, axis=0)[middle - 1].reshape(2, -1)
        of_unit_noise = -np.log1p(-special.betaincinv(middle, len(rows) + 1 - middle, QUIET))
        count = float(powers[:, 0].size)
        within, beyond = (Leftover(float(np.quantile(each, QUIET) / of_unit_noise) * count, count) for each in medians)
        is_filtered = beyond.energy < QUIET**2 * within.energy  # to the pupil, as the retrieval of a field does
        return noise_variance([within] if is_filtered else [within, beyond])

    def region(self, reach: float = 1.0) -> Bool[np.ndarray, "*voxel"]:
        """The voxels within this share of the volume's width. All views of a turning object see only a cylinder."""
        z, x = (2 * abs(phase.centred(n)) / n for n in self.shape[:2])
        distance = (np.maximum if self.microscope.angles is None else np.hypot)(z[:, None], x)
        return np.broadcast_to((distance < reach).reshape(len(z), len(x), *[1] * (len(self.shape) - 2)), self.shape)

    def views(self, stride: int = 1) -> tuple[Views, Convolution]:
        """Every so many of the views, evenly round the turn or the cone, and their approximate Hessian."""
        if stride not in self._views:
            self._views[stride] = self._views_at(self._every(stride))
        return self._views[stride]

    def linear_image(self, stride: int = 1) -> Image:
        """Filtered back-propagation of the unwrapped phase, which is nearly linear in q (Rytov's approximation).

        At an empty volume the gradient is linear in the data, and the weights make it the image itself.
        """
        views, rows = self.views(stride)[0], self._every(stride)
        fields = np.stack(list(concurrently(lambda row: 1 + phase.logarithm(self.holograms, int(row)).T, rows)))
        operator = views.operator
        if not self.holograms.phase_only:  # the logarithm is that of the centre's plane
            operator = replace(operator, optics=replace(operator.optics, distance=np.zeros((), np.float32)))
        linear = Views(operator, fields, views.weighting, np.asarray(False), np.asarray(False))
        channel = ViewChannel(linear, self.views(stride)[1], np.ones(2, np.float32), np.ones((), np.float32))
        empty = np.zeros((1, *self.shape), np.float32)
        return np.asarray(channel.solve(MATERIAL, empty).gradient) * self.region() * self.energy.any()

    def pose(self, low: float, high: float, least_amplitude: float, stride: int = 1) -> LeastSquares:
        """The problem of every so many views, for a q between these bounds."""
        views, least = self.views(stride), np.asarray(least_amplitude, np.float32)
        totals = self.energy[self._every(stride)].sum(), self.noise * views[0].fields.size
        bounds = Bounds(*(np.float32(each) * self.region()[None] for each in (0, low, high)))
        top = np.asarray(self.microscope.k * self.shape[0] / 2 / np.pi)
        return LeastSquares((ViewChannel(*views, np.array(totals, np.float32), least),), MATERIAL, bounds, least, top)

    def on_grid(self, image: Image) -> GridImage:
        """The inversion's image as a volume [z, y, x] with its grid."""
        return GridImage(Medium(np.ascontiguousarray(np.asarray(image)[0].swapaxes(1, -1))), self.grid)

    def check(self, limits: Limits) -> None:
        """Refuse limits that do not suit holograms, and a phase of the wrong sign."""
        if limits.unknowns not in (None, ("q",)):
            raise InputError("holograms have one unknown, q. Leave out --unknowns")
        # Conjugated holograms look much like those of a bubble, so only the user can tell.
        if (limits.q_min or 0) >= 0 and phase.is_negative(self.holograms):
            raise InputError(f"{phase.NEGATIVE}. If the object is less dense than the medium, give newton --q_min=-0.2")

    def _every(self, stride: int) -> np.ndarray:
        if stride == 1:
            return np.arange(self.microscope.views)
        angles = self.microscope.angles
        return np.argsort(np.arctan2(*self.microscope.tilts.T) if angles is None else angles % (2 * np.pi))[::stride]

    def _views_at(self, rows: np.ndarray) -> tuple[Views, Convolution]:
        fields = self.holograms.field.swapaxes(1, -1)
        optics, every = in_voxels(self.microscope, fields.shape[1:])
        chosen = jax.tree.map(lambda values: values[rows], every)
        weighting, convolution = weighting_of(optics, chosen, self.shape, len(fields))
        flags = np.asarray(self.holograms.phase_only), np.asarray(True)
        fields = fields if len(rows) == len(fields) else fields[rows]
        return Views(ViewOperator(optics, chosen), fields, weighting, *flags), convolution


def _fine_grain(
    image: Complex[np.ndarray, "*pixel"], microscope: Microscope, tilt: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, "2 *pixel"]:
    """Two maps of the power that is uncorrelated between neighbours, each scaled to the variance of a pixel's noise.

    The first is of the finest waves that the objective's pupil passes, which stand for all that it does. The second is
    of the waves beyond the pupil, where no medium can radiate.
    """
    across = np.meshgrid(*(2 * np.pi * fft.fftfreq(n) / microscope.k for n in image.shape), indexing="ij", sparse=True)
    sines = np.sqrt(sum((each + part) ** 2 for each, part in zip(across[::-1], tilt, strict=False)))
    pupil = sines < min(microscope.widest, math.sqrt(1 - GRAZING**2))
    detail = np.asarray(sum(each**2 for each in across))
    fine, window = pupil & (detail >= np.quantile(detail[pupil], 1 - QUIET)), border_window(image.shape)
    beyond = ~pupil & (sines >= np.quantile(sines, 1 - (1 - pupil.mean()) / 2))  # the half that is furthest from it
    scales = np.where(pupil, fine * np.sqrt(pupil.sum() / fine.sum()), 1), beyond / np.sqrt(beyond.mean() + TINY)
    spectrum = fft.fftn(window * image)
    return np.stack([abs(fft.ifftn(scale * spectrum) / window) ** 2 for scale in scales])
