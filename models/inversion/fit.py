"""How well an image explains its readings, for any instrument: in each group of them, a frequency or a view."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.unknowns import Image

PerGroup = Float[np.ndarray, " group"]


class Sums(NamedTuple):
    """Over each group. A residual is compared in `compared` numbers, and `outside` is the data's part beyond those."""

    energy: PerGroup  # ‖d‖² of what the object does to the readings
    faint: PerGroup  # what stands in for the energy where that is zero
    entries: PerGroup  # the number of readings
    squared: PerGroup  # ‖r‖²
    compared: PerGroup
    outside: PerGroup

    def relative(self, squared: PerGroup, energy: PerGroup) -> PerGroup:
        """The ratio of two norms, from their squares."""
        return np.sqrt(squared / np.where(energy > 0, energy, self.faint))


class Fit(ABC):
    """An image, and its residual."""

    @property
    @abstractmethod
    def object(self) -> Image:
        """The image less the background, or less the known medium."""

    @property
    @abstractmethod
    def sums(self) -> Sums: ...

    @property
    @abstractmethod
    def noise(self) -> PerGroup:
        """The variance of one reading, from `noise_variance`. It is 0 where it cannot be measured."""

    @cached_property
    def misfits(self) -> PerGroup:
        """‖d − F‖/‖d‖."""
        return self.sums.relative(self.sums.squared + self.sums.outside, self.sums.energy)

    @cached_property
    def noise_misfits(self) -> PerGroup:
        """The misfits that the noise alone would leave."""
        return self.sums.relative(self.noise * self.sums.entries, self.sums.energy)

    @cached_property
    def unexplained_shares(self) -> PerGroup:
        """The misfit that noise cannot account for, relative to the signal."""
        energy, _, entries, squared, count, _ = self.sums
        # The noise's sum varies from draw to draw, and its level is only an estimate.
        allowance = self.noise * (count * (1 + 6 / np.sqrt(entries)) + 4 * np.sqrt(count))
        signal = np.maximum(energy - self.noise * entries, self.noise * np.sqrt(count)) * (energy > 0)
        return np.nan_to_num(self.sums.relative(np.maximum(squared - allowance, 0), signal), nan=np.inf)

    @property
    def misfit(self) -> float:
        """The root mean square of the `misfits`."""
        return root_mean_square(self.misfits)

    @property
    def unexplained(self) -> float:
        """The root mean square of the `unexplained_shares`."""
        return root_mean_square(self.unexplained_shares)

    @property
    def relative_noise(self) -> float:
        """The `misfit` that the noise alone would leave."""
        return root_mean_square(self.noise_misfits)


def root_mean_square(values: PerGroup) -> float:
    return float(np.sqrt(np.mean(values**2)))
