"""What the verdict looks at for any instrument, and the checks that need no more than that."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.fit import Fit, PerGroup, root_mean_square
from hpscnn.models.quality.spread import Spread

LEEWAY = 0.05  # the misfit that a right image may add to the model error; an error of 1% in q adds about 3%


class Case(ABC):
    """An estimate, and its fit to all readings. Each instrument says what it knows of them."""

    estimate: Estimate
    fit: Fit

    @property
    @abstractmethod
    def model_error(self) -> float:
        """The misfit that the true medium would leave, as far as the input itself accounts for it."""

    @property
    @abstractmethod
    def data_faults(self) -> list[str]:
        """What is wrong with the readings as such, whatever the image."""

    @abstractmethod
    def name_of(self, group: int) -> str:
        """A frequency or a view, as in "at kbar = 3"."""

    @abstractmethod
    def likely_causes(self) -> str:
        """Of a poor fit: the usual faults that were not fitted, and what to try."""

    @abstractmethod
    def by_frequency(self, values: PerGroup) -> np.ndarray:
        """Relative norms over the groups, as one for each frequency of the input."""

    @property
    def limit(self) -> float:
        """The misfit beyond the noise that this instrument and a right image may leave."""
        return self.model_error + LEEWAY

    @property
    def fits(self) -> bool:
        """Whether the residual is within that limit."""
        return is_within(self.fit.unexplained_shares, self.limit)

    @property
    def spread(self) -> Spread | None:
        """The error bars, where there are any."""
        return None

    @property
    def refined(self) -> dict[str, Any]:
        """The nuisance parameters that were fitted with the image, by name."""
        return {}


def is_within(shares: PerGroup, limit: float) -> bool:
    """Whether the groups keep a limit as a whole, and none is far beyond it."""
    return bool(root_mean_square(shares) <= limit and shares.max() <= 2 * limit)


def faulty_data(case: Case) -> str | None:
    return next(iter(case.data_faults), None)


def poor_fit(case: Case) -> str | None:
    if case.fits:
        return None
    return f"the estimate leaves {_worst(case)} unexplained, beyond noise and model error. {case.likely_causes()}"


def beyond_the_noise(case: Case) -> str | None:
    if case.fit.unexplained_shares.max() > LEEWAY:
        return f"{_worst(case)} stays unexplained, and is not noise. The image may be off by as much or more"
    return None


def _worst(case: Case) -> str:
    shares = case.fit.unexplained_shares
    size = f"{shares.max():.0%} of" if shares.max() <= 1 else "more than"
    return f"{size} the signal {case.name_of(int(shares.argmax()))}"
