"""What the verdict knows of holograms, and the checks of their volumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.fit import PerGroup, root_mean_square
from hpscnn.models.inversion.holograms.fit import HologramFit
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.quality.case import LEEWAY, Case
from hpscnn.physics.holography.march import HIGHEST_CONTRAST, STEEPEST_TILT
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.physics.holography.screening import listed
from hpscnn.physics.measurements import SIMULATED_MODEL_ERROR

NOISY, DEAFENING = 0.5, 0.85  # shares of the fields' change that are noise
FEWEST, WIDE_GAP, WIDEST_GAP = 8, 35, 100  # distinct views; and degrees between the lines along which they look
SHALLOW = 20  # degrees of tilt that tell no depth, unless the aperture is as narrow
MOST_MISFIT = 0.3  # that LEDs or tissue may leave
MOST_HELD_OUT = 1.5  # the misfit of views that were left out of the fit, over that of the others
RIM, TOUCH = 0.93, 0.02  # where a volume's rim begins, and the share of the object that may lie on it


@dataclass(frozen=True, eq=False)
class HologramCase(Case):
    """A volume, and its fit to all views."""

    estimate: Estimate
    fit: HologramFit

    @classmethod
    def of(cls, survey: HologramSurvey, estimate: Estimate) -> "HologramCase":
        return cls(estimate, estimate.views or HologramFit(survey, survey.from_grid(estimate.medium), survey.as_stated))

    @property
    def microscope(self) -> Microscope:
        return self.fit.survey.microscope

    @property
    def model_error(self) -> float:
        return SIMULATED_MODEL_ERROR

    @property
    def limit(self) -> float:
        """LEDs are neither points nor of one colour, and tissue goes on beyond any volume. Both leave a misfit.

        That is borne if the usual faults have been fitted, and views that were left out are predicted nearly as well.
        """
        is_predictive = self.fit.held_out is not None and self.fit.held_out < MOST_HELD_OUT
        return MOST_MISFIT if is_predictive and self.fit.survey.holograms.refine != "none" else super().limit

    @property
    def tilt(self) -> float:
        """The steepest, in degrees."""
        return float(np.degrees(np.arcsin(self.microscope.steepest)))

    @property
    def gap(self) -> float:
        """The widest angle, in degrees, along which no view of a turning object looks from either side."""
        if self.microscope.angles is None:
            return 0.0
        around = np.sort(self.microscope.angles[self.fit.alignment.kept] % np.pi)
        return max(float(np.degrees(np.diff(around, append=around[0] + np.pi).max())) - 2 * self.tilt, 0.0)

    @property
    def data_faults(self) -> list[str]:
        microscope = self.microscope
        poses = microscope.tilts if microscope.angles is None else np.c_[microscope.tilts, microscope.angles]
        count = len(np.unique(poses[self.fit.alignment.kept].round(3), axis=0))
        is_slab = self.fit.survey.shown.is_wide and 2 * microscope.steepest > microscope.widest
        faults = {
            f"too few views: {count} different ones fit many different objects. Record more": count < FEWEST,
            f"the views leave a gap of {self.gap:.0f}° in half a turn. Check that the angles are in radians": (
                self.gap > WIDEST_GAP
            ),
            f"tilts of at most {self.tilt:.0f}° tell too little of the depth. Check the directions, or tilt further": (
                microscope.angles is None and self.tilt < SHALLOW and not is_slab
            ),
            "the holograms look like noise alone. Check that they are total/incident": (
                self.fit.relative_noise > DEAFENING
            ),
        }
        return [fault for fault, found in faults.items() if found]

    @property
    def refined(self) -> dict[str, Any]:
        return self.fit.refined

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out or corrected."""
        refined, alignment, notes = self.refined, self.fit.alignment, []
        if "spoilt_views" in refined:
            notes.append(f"spoilt views were left out (counted from 0): {listed(refined['spoilt_views'])}")
        if (factor := self.fit.survey.rescaled) != 1:
            cause = "Is a full turn stated as half of one, or half of one as a full turn?"
            if self.microscope.angles is None:
                cause = "--directions takes sines in the medium, and --illumination takes n·sin θ"
            what = "directions" if self.microscope.angles is None else "angles"
            notes.append(f"the {what} were multiplied by {factor:.3g}, which fits far better. {cause}")
        if alignment.shifts.any():
            lengths = {
                "the axis lies at x =": refined.get("axis"),
                "the focus lies at z =": refined["focus"],
                "each view is shifted by about": root_mean_square(np.hypot(*refined["view_shifts"][alignment.kept].T)),
            }
            found = [f"{name} {length * 1e6:.2f} µm" for name, length in lengths.items() if length is not None]
            if "directions" in refined:
                off = root_mean_square(np.hypot(*(alignment.tilts - self.microscope.tilts)[alignment.kept].T))
                found.append(f"the beams are off by {np.degrees(off):.2f}°")
            notes.append(f"the views were aligned: {', '.join(found)}")
        return tuple(notes)

    def name_of(self, group: int) -> str:
        number = self.fit.survey.holograms.numbers[np.flatnonzero(self.fit.alignment.kept)[group]]
        return f"in view {number} (counted from 0)"

    def likely_causes(self) -> str:
        holograms = self.fit.survey.holograms
        faults = ["wrong angles, such as a full turn stated as half of one", "an axis of turning that is not along y"]
        if self.microscope.angles is None:
            faults = ["wrong directions, such as sines that were not divided by the medium's index"]
            faults += ["views in another order than their directions", "a sample beyond the --depth"]
        if holograms.refine == "none" or self.estimate.views is None:
            faults += ["an axis off the centre, a shift (jitter) or a drift of each view, a wrong focus, absorption"]
        faults.append("a wrong aperture" if holograms.intensity_only else "a phase in other units than radians")
        return (
            f"These faults were not fitted: {'; '.join(faults)}. The object may also have moved or be too dense, and "
            "fbp's linear image fits only a faint one"
        )

    def by_frequency(self, values: PerGroup) -> np.ndarray:
        return np.array([root_mean_square(values)])


def beyond_the_model(case: HologramCase) -> str | None:
    permittivity = 1 + float(amplitude(case.fit.image[:1]))
    if not case.fit.survey.views(case.fit.alignment).operator.resolves(permittivity):
        return (
            f"the index differs from the medium's by {np.sqrt(permittivity) - 1:.0%}, and the model holds only up to "
            f"{HIGHEST_CONTRAST:.0%}. Check the pixel and the wavelength, or use a medium of a nearer index"
        )
    if case.tilt > STEEPEST_TILT:
        return (
            f"the beam tilts by {case.tilt:.0f}°, and the model holds only up to {STEEPEST_TILT}°. Leave such views out"
        )
    return None


def poorly_aligned(case: HologramCase) -> str | None:
    """Shifts of their own let the views take up most of what wrong angles would show."""
    fit = case.fit
    if case.microscope.angles is not None and fit.alignment.varies and fit.unexplained > LEEWAY * 2 / 3:
        return f"{fit.unexplained:.0%} of the signal stays unexplained after the alignment. Check the angles"
    return None


def noisy_views(case: HologramCase) -> str | None:
    if case.fit.relative_noise > NOISY:
        return f"{case.fit.relative_noise:.0%} of the fields' change is noise, which hides faint parts"
    return None


def fills_the_volume(case: HologramCase) -> str | None:
    power, survey = case.fit.image[0] ** 2, case.fit.survey
    if survey.extent.is_wide and not survey.has_free_border:
        return "the sample runs out of the picture, so nothing shows the medium's own index"
    if power[~case.fit.survey.region(RIM)].sum() > TOUCH * power.sum():
        return "the object touches the volume's border, and is wrong there. Cut the images out with more room"
    return None


def without_phase(case: HologramCase) -> str | None:
    if case.fit.survey.holograms.intensity_only:
        return "intensities hardly tell the coarse part of the index, so the dry mass may be off by a third or more"
    return None


def missing_cone(case: HologramCase) -> str | None:
    if case.microscope.angles is None:
        return "a tilting beam leaves a missing cone, so the extent along z comes from the prior. Values may be off"
    if case.gap > WIDE_GAP:
        return f"no view looks along {case.gap:.0f}° of half a turn, so some edges may be smeared"
    return None
