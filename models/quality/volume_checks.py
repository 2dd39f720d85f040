"""The checks of a volume from holograms, in tables like those of `checks`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpscnn.models.inversion.plan.passes import Found, Specimen
from hpscnn.models.inversion.priors.local import height
from hpscnn.models.inversion.volumes.views import Sums, compare
from hpscnn.physics.holography.march import HIGHEST_CONTRAST, STEEPEST_TILT
from hpscnn.physics.holography.microscope import Microscope

CLOSE, POOR = 0.06, 0.15  # misfits beyond the noise: what a right volume leaves, and what only a wrong one does
NOISY, DEAFENING = 0.5, 0.85  # shares of the fields' change that are noise
FEWEST, WIDE_GAP, WIDEST_GAP = 8, 35, 100  # distinct views; and degrees between the lines along which they look
SHALLOW = 20  # degrees of tilt that tell no depth
UNSETTLED = 0.03
RIM, TOUCH = 0.93, 0.02  # where a volume's rim begins, and the share of the object that may lie on it


@dataclass(frozen=True, eq=False)
class VolumeCase:
    """A volume, and its fit to all views."""

    specimen: Specimen
    found: Found

    @property
    def microscope(self) -> Microscope:
        return self.specimen.holograms.microscope

    @cached_property
    def sums(self) -> Sums:
        return compare(self.specimen.views, self.found.q, gradient=False)

    @property
    def misfit(self) -> float:
        """‖field − model‖/‖field − 1‖."""
        return self._relative(float(self.sums.plain))

    @property
    def noise(self) -> float:
        return self._relative(float(min(self.sums.noise, self.sums.plain)))

    @property
    def unexplained(self) -> float:
        """The misfit beyond the noise, relative to the signal. The noise's level is only an estimate."""
        return (max(self.misfit**2 - 1.1 * self.noise**2, 0) / max(1 - self.noise**2, 0.1)) ** 0.5

    @property
    def tilt(self) -> float:
        """The steepest, in degrees."""
        return float(np.degrees(np.arcsin(self.microscope.steepest)))

    @property
    def gap(self) -> float:
        """The widest angle, in degrees, along which no view of a turning object looks from either side."""
        if self.microscope.angles is None:
            return 0.0
        around = np.sort(np.degrees(self.microscope.angles) % 180)
        return max(float(np.diff(around, append=around[0] + 180).max()) - 2 * self.tilt, 0.0)

    def _relative(self, squared: float) -> float:
        return (squared / (self.specimen.energy + 1e-12 * self.specimen.holograms.field.size)) ** 0.5


def few_views(case: VolumeCase) -> str | None:
    microscope = case.microscope
    poses = np.column_stack([microscope.tilts, *[microscope.angles] * (microscope.angles is not None)])
    if (count := len(np.unique(poses.round(3), axis=0))) < FEWEST:
        return f"too few views: {count} different ones fit many different objects. Record more"
    if case.gap > WIDEST_GAP:
        return f"the views leave a gap of {case.gap:.0f}° in half a turn. Check that the angles are in radians"
    if microscope.angles is None and case.tilt < SHALLOW:
        return f"tilts of at most {case.tilt:.0f}° tell too little of the depth. Check the directions, or tilt further"
    return None


def noise_alone(case: VolumeCase) -> str | None:
    if case.noise > DEAFENING:
        return "the holograms look like noise alone, or the object fills them. Check that they are total/incident"
    return None


def beyond_the_model(case: VolumeCase) -> str | None:
    contrast = (1 + float(height(case.found.q[None]))) ** 0.5 - 1 if case.found.q.any() else 0.0
    if contrast > HIGHEST_CONTRAST:
        return (
            f"the index differs from the medium's by {contrast:.0%}, and the model holds only up to "
            f"{HIGHEST_CONTRAST:.0%}. Check the pixel and the wavelength, or use a medium of a nearer index"
        )
    if case.tilt > STEEPEST_TILT:
        return (
            f"the beam tilts by {case.tilt:.0f}°, and the model holds only up to {STEEPEST_TILT}°. Leave such views out"
        )
    return None


def poor_fit(case: VolumeCase) -> str | None:
    if not case.unexplained <= POOR:
        return (
            f"the volume leaves {min(case.unexplained, 9.99):.0%} of the signal unexplained, beyond the noise. Check "
            "the angles or directions, the distance, and that any axis of turning runs along y through the images' "
            "centre. The object may also be too dense, and fbp's linear image fits only a faint one"
        )
    return None


def beyond_the_noise(case: VolumeCase) -> str | None:
    if case.unexplained > CLOSE:
        return f"{case.unexplained:.0%} of the signal stays unexplained. Shapes hold; values may not"
    return None


def noisy(case: VolumeCase) -> str | None:
    return f"{case.noise:.0%} of the fields' change is noise, which hides faint parts" * (case.noise > NOISY)


def reaches_the_border(case: VolumeCase) -> str | None:
    power = case.found.q**2
    if power[~case.specimen.region(RIM)].sum() > TOUCH * power.sum():
        return "the object touches the volume's border, and is wrong there. Cut the images out with more room"
    return None


def unseen_cone(case: VolumeCase) -> str | None:
    if case.microscope.angles is None:
        return "no tilt shows the faces that lie across z, so the prior has placed them. Heights and values may be off"
    return f"no view looks along {case.gap:.0f}° of half a turn, so some edges may be smeared" * (case.gap > WIDE_GAP)


def unsettled(case: VolumeCase) -> str | None:
    if case.found.unsettled > UNSETTLED:
        return f"the last pass still changed the volume by {case.found.unsettled:.0%}"
    return None


DOUBTS = few_views, noise_alone, beyond_the_model, poor_fit
CAVEATS = beyond_the_noise, noisy, reaches_the_border, unseen_cone, unsettled
