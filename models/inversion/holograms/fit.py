"""A volume, and its fit to every view."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.inversion.fit import Fit, PerGroup, Sums
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.unknowns import Image


@dataclass(frozen=True, eq=False)
class HologramFit(Fit):
    """Each view is a group. All show the same object, so each one's residual is set against their mean energy."""

    survey: HologramSurvey
    image: Image

    @property
    def object(self) -> Image:
        return self.image

    @property
    def phases(self) -> Float[np.ndarray, " view"]:
        """Each view's own phase, in radians."""
        return np.angle(np.exp(1j * (self.survey.phases + self._residuals[1])))

    @cached_property
    def sums(self) -> Sums:
        residuals = self._residuals[0]
        squared = np.array([float(np.linalg.norm(each)) ** 2 for each in residuals])
        energy, entries = (
            np.full(len(squared), float(each)) for each in (self.survey.energy.mean(), residuals[0].size)
        )
        return Sums(energy, entries, entries, squared, entries, np.zeros(len(squared)))

    @cached_property
    def noise(self) -> PerGroup:
        variance = self.survey.noise_in(self._residuals[0].swapaxes(1, -1))
        return np.full(
            len(self.sums.squared),
            min(variance, self.survey.noise, float(np.mean(self.sums.squared / self.sums.entries))),
        )

    @cached_property
    def _residuals(self) -> tuple[Complex[np.ndarray, "view *_pixel"], Float[np.ndarray, " view"]]:
        return self.survey.views()[0].residuals(self.image)
