"""A volume, and its fit to every view."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.fit import Fit, PerGroup, Sums
from hpscnn.models.inversion.holograms.alignment import Alignment, realigned
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.holograms.views import Comparison
from hpscnn.models.inversion.unknowns import TINY, Image
from hpscnn.physics.holography import phase


@dataclass(frozen=True, eq=False)
class HologramFit(Fit):
    """Each view that is kept is a group. All show the same object, so each residual is set against their mean energy.

    With `by_tilt` it also tells how the beams' directions should change. `held_out` is the misfit of views that were
    left out of an earlier fit, over that of the others.
    """

    survey: HologramSurvey
    image: Image
    alignment: Alignment
    by_tilt: bool = False
    held_out: float | None = None

    @property
    def object(self) -> Image:
        return self.image

    @cached_property
    def comparison(self) -> Comparison:
        return self.survey.views(self.alignment).compare(self.image, self.by_tilt)

    @property
    def squared(self) -> Float[np.ndarray, " view"]:
        """‖r‖² of every view, kept or not."""
        return self.comparison.products[:, -1, -1].astype(float)

    @cached_property
    def sums(self) -> Sums:
        squared, survey = self.squared[self.alignment.kept], self.survey
        each = survey.energy[self.alignment.kept].mean(), survey.holograms.field[0].size
        energy, entries = (np.full(len(squared), float(value)) for value in each)
        return Sums(energy, entries, entries, squared, entries, np.zeros(len(squared)))

    @cached_property
    def noise(self) -> PerGroup:
        variance = self.survey.noise_in(self.comparison.residuals.swapaxes(1, -1))
        return np.full(
            len(self.sums.squared),
            min(variance, self.survey.noise, float(np.mean(self.sums.squared / self.sums.entries))),
        )

    @cached_property
    def realignment(self) -> tuple[Alignment, Float[np.ndarray, " view"]]:
        """The alignment after one step, and by how much that should lower each view's ‖r‖²."""
        _, gains, products = self.comparison
        return realigned(self.alignment, products, gains.shape[1], self.survey.microscope)

    @property
    def misaligned_share(self) -> float:
        """The share of ‖r‖² that one step of the alignment should remove."""
        return float(self.realignment[1].sum() / (self.sums.squared.sum() + TINY))

    @property
    def shadow_share(self) -> float:
        """The share of ‖r‖² in the amplitude's coarse detail. It is absorption that casts such shadows."""
        rows = [row for row in phase.a_few(self.survey.holograms) if self.alignment.kept[row]]
        residuals = self.comparison.residuals[rows]
        return phase.shadow_power(residuals.real, self.survey.microscope) / (float(np.mean(abs(residuals) ** 2)) + TINY)

    @property
    def integral_by_phase(self) -> float | None:
        """∫(n − n₀) in metres. Every view's phase sums to the same, by the slant of its beam."""
        holograms, microscope = self.survey.holograms, self.survey.microscope
        if holograms.intensity_only:
            return None
        rows = [row for row in phase.a_few(holograms) if self.alignment.kept[row]]
        slants, pixels = np.sqrt(1 - (microscope.tilts**2).sum(1)), holograms.field[0]
        delay = np.mean([slants[row] * phase.logarithm(holograms, row).imag.sum(dtype=float) for row in rows])
        return float(delay) / (2 * np.pi) * microscope.wavelength * microscope.pixel**pixels.ndim

    @property
    def refined(self) -> dict[str, Any]:
        """The instrument's own errors, in physical units, and what was left out."""
        survey, holograms = self.survey, self.survey.holograms
        numbers, found = np.array(holograms.numbers), dict[str, Any]()
        # The survey's slopes are along y and x, and those of the comparison along x and y.
        brightness, phases = (survey.gains[:, :2] + self.comparison.gains[:, :2]).T
        ramps = survey.gains[:, :1:-1] + self.comparison.gains[:, 2:]
        if holograms.refine != "none":
            found |= self.alignment.in_metres(survey.microscope)
            if not holograms.intensity_only:
                found |= {"view_phases": np.angle(np.exp(1j * phases)), "view_ramps": ramps / survey.microscope.pixel}
        if holograms.intensity_only or (holograms.refine != "none" and not holograms.phase_only):
            found["view_brightness"] = np.exp(2 * brightness)
        if survey.rescaled != 1 and survey.microscope.angles is not None:
            found["angles"] = survey.microscope.angles
        if holograms.view_numbers is not None:
            found["view_numbers"] = numbers
        spoilt, hot = numbers[~self.alignment.kept].tolist(), survey.hot_pixels
        return found | {name: each for name, each in (("spoilt_views", spoilt), ("hot_pixels", hot)) if each}
