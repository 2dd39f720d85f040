"""What the verdict knows of holograms, and the checks of their volumes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.fit import PerGroup, root_mean_square
from hpscnn.models.inversion.holograms.fit import HologramFit
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.quality.case import Case
from hpscnn.physics.holography.march import HIGHEST_CONTRAST, STEEPEST_TILT
from hpscnn.physics.holography.microscope import Microscope
from hpscnn.physics.measurements import SIMULATED_MODEL_ERROR

NOISY, DEAFENING = 0.5, 0.85  # shares of the fields' change that are noise
FEWEST, WIDE_GAP, WIDEST_GAP = 8, 35, 100  # distinct views; and degrees between the lines along which they look
SHALLOW = 20  # degrees of tilt that tell no depth
RIM, TOUCH = 0.93, 0.02  # where a volume's rim begins, and the share of the object that may lie on it


@dataclass(frozen=True, eq=False)
class HologramCase(Case):
    """A volume, and its fit to all views."""

    estimate: Estimate
    fit: HologramFit

    @classmethod
    def of(cls, survey: HologramSurvey, estimate: Estimate) -> "HologramCase":
        return cls(estimate, HologramFit(survey, np.ascontiguousarray(estimate.medium.q.swapaxes(1, -1))[None]))

    @property
    def microscope(self) -> Microscope:
        return self.fit.survey.microscope

    @property
    def model_error(self) -> float:
        return SIMULATED_MODEL_ERROR

    @property
    def tilt(self) -> float:
        """The steepest, in degrees."""
        return float(np.degrees(np.arcsin(self.microscope.steepest)))

    @property
    def gap(self) -> float:
        """The widest angle, in degrees, along which no view of a turning object looks from either side."""
        if self.microscope.angles is None:
            return 0.0
        around = np.sort(self.microscope.angles % np.pi)
        return max(float(np.degrees(np.diff(around, append=around[0] + np.pi).max())) - 2 * self.tilt, 0.0)

    @property
    def data_faults(self) -> list[str]:
        microscope = self.microscope
        poses = microscope.tilts if microscope.angles is None else np.c_[microscope.tilts, microscope.angles]
        count = len(np.unique(poses.round(3), axis=0))
        faults = {
            f"too few views: {count} different ones fit many different objects. Record more": count < FEWEST,
            f"the views leave a gap of {self.gap:.0f}° in half a turn. Check that the angles are in radians": (
                self.gap > WIDEST_GAP
            ),
            f"tilts of at most {self.tilt:.0f}° tell too little of the depth. Check the directions, or tilt further": (
                microscope.angles is None and self.tilt < SHALLOW
            ),
            "the holograms look like noise alone. Check that they are total/incident": (
                self.fit.relative_noise > DEAFENING
            ),
        }
        return [fault for fault, found in faults.items() if found]

    @property
    def refined(self) -> dict[str, Any]:
        return {"view_phases": self.fit.phases}

    def name_of(self, group: int) -> str:
        return f"in view {group} (counted from 0)"

    def likely_causes(self) -> str:
        views = "wrong angles, such as a full turn stated as half of one; an axis of turning that does not run along y "
        views += "through the images' centre"
        if self.microscope.angles is None:
            views = "wrong directions, such as sines that were not divided by the medium's index"
        return (
            f"Each view's phase was fitted. These faults were not: {views}; a shift (jitter) of each view; a wrong "
            "distance to the focus; a ramp of phase or a change of brightness; a spoilt view; absorption; a phase in "
            "other units than radians. The object may also be too dense, and fbp's linear image fits only a faint one"
        )

    def by_frequency(self, values: PerGroup) -> np.ndarray:
        return np.array([root_mean_square(values)])


def beyond_the_model(case: HologramCase) -> str | None:
    permittivity = 1 + float(amplitude(case.fit.image))
    if not case.fit.survey.views()[0].operator.resolves(permittivity):
        return (
            f"the index differs from the medium's by {np.sqrt(permittivity) - 1:.0%}, and the model holds only up to "
            f"{HIGHEST_CONTRAST:.0%}. Check the pixel and the wavelength, or use a medium of a nearer index"
        )
    if case.tilt > STEEPEST_TILT:
        return (
            f"the beam tilts by {case.tilt:.0f}°, and the model holds only up to {STEEPEST_TILT}°. Leave such views out"
        )
    return None


def noisy_views(case: HologramCase) -> str | None:
    if case.fit.relative_noise > NOISY:
        return f"{case.fit.relative_noise:.0%} of the fields' change is noise, which hides faint parts"
    return None


def fills_the_volume(case: HologramCase) -> str | None:
    power = case.fit.image[0] ** 2
    if power[~case.fit.survey.region(RIM)].sum() > TOUCH * power.sum():
        return "the object touches the volume's border, and is wrong there. Cut the images out with more room"
    return None


def missing_cone(case: HologramCase) -> str | None:
    if case.microscope.angles is None:
        return "a tilting beam leaves a missing cone, so the extent along z comes from the prior. Values may be off"
    if case.gap > WIDE_GAP:
        return f"no view looks along {case.gap:.0f}° of half a turn, so some edges may be smeared"
    return None
