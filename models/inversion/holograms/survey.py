"""Holograms as the methods and the verdict see them: screened, on the voxels' grid, and with the volume to fill."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from hpscnn.models.inversion.holograms.alignment import Alignment
from hpscnn.models.inversion.holograms.channel import PassChannel, ViewChannel
from hpscnn.models.inversion.holograms.detector import Detector
from hpscnn.models.inversion.holograms.noise import noise_in
from hpscnn.models.inversion.holograms.sweeps import SweepChannel
from hpscnn.models.inversion.holograms.views import Views
from hpscnn.models.inversion.holograms.weighting import Convolution, Weighting, weighting_of
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.problem import LeastSquares
from hpscnn.models.inversion.unknowns import HIGHEST_Q, NAMES, Bounds, Image, Material
from hpscnn.physics.holography import phase
from hpscnn.physics.holography.depth import extent_of
from hpscnn.physics.holography.extent import Extent
from hpscnn.physics.holography.march import in_voxels
from hpscnn.physics.holography.microscope import Holograms, Microscope
from hpscnn.physics.holography.screening import screened
from hpscnn.physics.holography.split_step import ViewOperator
from hpscnn.physics.images import Grid, GridImage
from hpscnn.physics.medium import Medium
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.parallel import concurrently

CLEAR = 0.1  # the share of a squared norm that further unknowns must account for

Rows = Int[np.ndarray, " _view"]


@dataclass(frozen=True, eq=False)
class HologramSurvey:
    """`holograms` are without their `hot_pixels`, and without the first estimate of each view's `gains`.

    The object is sought in the `extent`, of which the part `shown` is returned. In a time series, `earlier` is the
    image of the frame before, with its alignment. The stated angles or directions have been `rescaled` by this factor.
    """

    holograms: Holograms
    gains: Float[np.ndarray, "view _gain"]
    hot_pixels: list[tuple[int, ...]]
    extent: Extent
    shown: Extent
    earlier: tuple[Image, Alignment] | None = None
    rescaled: float = 1.0
    _weightings: dict[bytes, tuple[Weighting, Convolution]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, given: Holograms) -> "HologramSurvey":
        holograms, gains, hot_pixels = screened(given)
        extent = extent_of(holograms)
        survey = cls(holograms, gains, hot_pixels, extent, extent)
        return survey.widened() if survey.may_widen and not survey.has_free_border else survey

    @property
    def may_widen(self) -> bool:
        """Whether tilted beams cross more than the volume holds."""
        return self.microscope.angles is None and not self.extent.is_wide

    def widened(self) -> "HologramSurvey":
        """For a sample that runs out of the picture. The result keeps its grid."""
        return replace(self, extent=self.extent.widened(self.microscope), earlier=None)

    @property
    def microscope(self) -> Microscope:
        return self.holograms.microscope

    @property
    def grid(self) -> Grid:
        """That of the result, in metres."""
        return self.shown.grid(self.microscope.pixel)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the inversion's volumes, [z, x, y]. To turn about y then moves whole rows."""
        return self.extent.shape[0], *self.extent.shape[:0:-1]

    @property
    def as_stated(self) -> Alignment:
        return Alignment.as_stated(self.microscope)

    @cached_property
    def has_free_border(self) -> bool:
        """Whether the views show where the medium alone is."""
        return self.extent == self.shown and phase.has_free_border(self.holograms.field)

    @property
    def shadow_views(self) -> Rows:
        """The intensities that can tell absorption from refraction: those whose beams keep clear of the pupil's rim."""
        is_inner = np.hypot(*self.microscope.tilts.T) < phase.RIM * self.microscope.widest
        return np.flatnonzero(is_inner & self.holograms.intensity_only)

    @property
    def shows_shadows(self) -> bool:
        """Whether those clearly look like absorption."""
        if not len(self.shadow_views):
            return False
        amplitudes = np.stack([phase.middle(self.holograms.field[row]).real for row in self.shadow_views])
        amplitudes -= amplitudes.mean((1, 2), keepdims=True)
        return phase.shadow_power(amplitudes, self.microscope) > CLEAR * float(amplitudes.var())

    @cached_property
    def energy(self) -> Float[np.ndarray, " view"]:
        """The squared norm of what the object does to each view. A change within rounding is none."""
        has_unit = not self.holograms.intensity_only
        changes = (image - (1 if has_unit else image.mean()) for image in self.holograms.field)
        energy = np.array([float(np.linalg.norm(change)) ** 2 for change in changes])
        return energy * (energy > np.finfo(np.float32).resolution ** 2 * self.holograms.field[0].size)

    @cached_property
    def noise(self) -> float:
        """The variance of a pixel, as far as the data alone show it."""
        return self.noise_in(self.holograms.field, 1)

    def after(self, earlier: "HologramSurvey", image: Image, alignment: Alignment) -> "HologramSurvey":
        """With the result of the frame before, if that had the same voxels and the same views."""
        is_alike = (earlier.shown, earlier.holograms.numbers) == (self.shown, self.holograms.numbers)
        if not is_alike or earlier.rescaled != 1:
            return self
        return replace(self, extent=earlier.extent, earlier=(image, alignment))

    def misstated(self) -> Iterator["HologramSurvey"]:
        """The same views if their poses were mixed up in one of the usual ways: a turn with half of one, or the sine in
        the medium with n times that."""
        microscope = self.microscope
        name, usual = ("directions", microscope.medium_index) if microscope.angles is None else ("angles", 2.0)
        for factor in (1 / usual, usual):
            with suppress(InputError):  # no microscope has those
                other = replace(microscope, **{name: factor * getattr(microscope, name)})
                yield replace(self, holograms=replace(self.holograms, microscope=other), rescaled=factor)

    def noise_in(self, images: Complex[np.ndarray, "view *_pixel"], background: int = 0) -> float:
        """The variance of a pixel of the views, or of their residuals."""
        return noise_in(images, self.holograms, background)

    def region(self, reach: float = 1.0) -> Bool[np.ndarray, "*voxel"]:
        """The voxels within this share of the volume's width. All views of a turning object see only a cylinder."""
        z, x = (2 * abs(phase.centred(n)) / n for n in self.shape[:2])
        distance = (np.maximum if self.microscope.angles is None else np.hypot)(z[:, None], x)
        return np.broadcast_to((distance < reach).reshape(len(z), len(x), *[1] * (len(self.shape) - 2)), self.shape)

    def in_order(self, alignment: Alignment) -> Rows:
        """The views that are kept, round the turn or the cone."""
        angles = self.microscope.angles
        order = np.argsort(np.arctan2(*self.microscope.tilts.T) if angles is None else angles % (2 * np.pi))
        return order[alignment.kept[order]]

    def views(self, alignment: Alignment, rows: Rows | None = None) -> Views:
        """These views or all, for a comparison. They have no weights."""
        optics, stated = in_voxels(self.microscope, self.extent)
        every = stated._replace(tilt=alignment.tilts.astype(np.float32), shift=alignment.shifts.astype(np.float32))
        fields, detector = self.holograms.field.swapaxes(1, -1), Detector.of(self.holograms)
        views = Views(ViewOperator(optics, every), fields, None, detector)
        return views if rows is None or np.array_equal(rows, np.arange(len(fields))) else views.at(rows)

    def weighting(self, alignment: Alignment, rows: Rows) -> tuple[Weighting, Convolution]:
        """The weights of these views, and their approximate Hessian. Only the last are kept."""
        if (key := rows.tobytes() + alignment.tilts.tobytes()) not in self._weightings:
            operator, count = self.views(alignment).operator, self.microscope.views
            chosen = jax.tree.map(lambda values: values[rows], operator.view)
            self._weightings.clear()
            self._weightings[key] = weighting_of(
                operator.optics, chosen, self.shape, count, self.holograms.intensity_only
            )
        return self._weightings[key]

    def linear_image(self, alignment: Alignment, rows: Rows, unknowns: int = 1) -> Image:
        """Filtered back-propagation of the field's logarithm, which is nearly linear in q (Rytov's approximation).

        At an empty volume the gradient is linear in the data, and the weights make it the image itself.
        """
        views, focus = self.views(alignment, rows), float(alignment.shifts[rows, 2].mean())
        in_focus = replace(self.microscope, distance=self.microscope.distance + focus * self.microscope.pixel)
        holograms = replace(self.holograms, microscope=in_focus)
        fields = np.stack(list(concurrently(lambda row: 1 + phase.logarithm(holograms, int(row)).T, rows)))
        operator = views.operator
        if phase.is_refocused(holograms):  # the logarithm is then that of the origin's plane
            distance = np.asarray(-self.extent.middle - focus, np.float32)
            operator = replace(operator, optics=replace(operator.optics, distance=distance))
        detector = Detector(*map(np.asarray, (True, not holograms.intensity_only, False, False)))
        linear = Views(operator, fields, self.weighting(alignment, rows)[0], detector)
        gradient = linear.back_project(np.zeros((unknowns, *self.shape), np.float32))[0]
        return np.asarray(gradient) * self.region() * self.energy.any()

    def pose(
        self,
        alignment: Alignment,
        rows: Rows,
        unknowns: int,
        limits: tuple[float, float],
        least_amplitude: float,
        rate: float | None = None,
    ) -> LeastSquares:
        """The problem of these views: for a q between the limits and, with two unknowns, for a loss above 0.

        With a `rate`, its passes are sweeps.
        """
        views, least = self.views(alignment, rows), np.asarray(least_amplitude, np.float32)
        totals = np.array([self.energy[rows].sum(), self.noise * views.fields.size], np.float32)
        ends = np.array([(0, *limits), (0, 0, HIGHEST_Q)][:unknowns], np.float32).T
        bounds = Bounds(*(np.multiply.outer(each, self.region()) for each in ends))
        channel: PassChannel
        if rate is None:
            weighting, convolution = self.weighting(alignment, rows)
            channel = ViewChannel(replace(views, weighting=weighting), totals, least, convolution)
        else:
            channel = SweepChannel(views, totals, least, np.asarray(rate), ends[1].reshape(-1, *[1] * len(self.shape)))
        top = np.asarray(self.microscope.k * self.shape[0] * self.extent.thickness / 2 / np.pi)
        return LeastSquares(
            (channel,), Material(NAMES[:unknowns], "tm", unknowns == 1, np.zeros(())), bounds, least, top
        )

    def on_grid(self, image: Image) -> GridImage:
        """The inversion's image as volumes [z, y, x] with their grid."""
        volumes = np.ascontiguousarray(np.asarray(image).swapaxes(2, -1)[self._shown])
        return GridImage(Medium(*volumes), self.grid, NAMES[: len(image)])

    def from_grid(self, medium: Medium) -> Image:
        """The other way. Beyond the grid there is nothing."""
        volumes = [medium.q] if medium.loss is None else [medium.q, medium.loss]
        image = np.zeros((len(volumes), *self.extent.shape), np.float32)
        image[self._shown] = volumes
        return np.ascontiguousarray(image.swapaxes(2, -1))

    def check(self, limits: Limits) -> None:
        """Refuse limits that do not suit holograms, and a phase of the wrong sign."""
        if set(limits.unknowns or ()) - {"q", "loss"}:
            raise InputError("holograms have two unknowns, q and loss. Leave density and dispersion out of --unknowns")
        # Conjugated holograms look much like those of a bubble, so only the user can tell.
        if (limits.q_min or 0) >= 0 and self.has_free_border and phase.is_negative(self.holograms):
            raise InputError(f"{phase.NEGATIVE}. If the object is less dense than the medium, give newton --q_min=-0.2")

    @property
    def _shown(self) -> tuple[slice, ...]:
        sizes = zip(self.extent.shape, self.shown.shape, strict=True)
        return slice(None), *(slice((wide - n) // 2, (wide + n) // 2) for wide, n in sizes)
