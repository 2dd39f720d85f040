"""What the stages of the plan for antennas hand on to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from hpscnn.models.inversion.antennas.fit import AntennaFit
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.plan.search import Search
from hpscnn.models.inversion.priors.interface import Prior
from hpscnn.models.inversion.priors.spectral import Square
from hpscnn.models.inversion.starts.interface import Start
from hpscnn.models.inversion.unknowns import Unknowns


@dataclass(frozen=True, eq=False)
class AntennaState:
    """The first fields are what the user has asked for, and the others what the stages have found."""

    survey: Survey
    limits: Limits
    prior: Prior | None = None
    starts: Sequence[Start] = ()  # the user's own
    rounds: int = 3
    continued: Sequence[Square] | None = None  # a frequency continuation of a smooth medium, if the caller has made one

    result: AntennaFit | None = None
    earlier: tuple[Float[np.ndarray, "..."], ...] = ()  # q after each earlier stage, on that stage's grid
    smooth: Square | None = None  # a smooth medium that came near to explaining the data
    search: Search | None = None  # None while the pixels are samples of a smooth medium, and not cells
    opening: AntennaFit | None = None  # the fit of the lowest frequencies, with its unknowns chosen
    before_final: AntennaFit | None = None  # where the final descent began
    strength: float = 1.0  # of the prior in the final descent
    conjugate: bool = False  # whether the data fit far better with the other sign of time
    finished: bool = False

    @property
    def fit(self) -> AntennaFit:
        """The result, for the stages that come after the first fit."""
        assert self.result is not None
        return self.result

    @cached_property
    def unknowns(self) -> tuple[Unknowns, Unknowns]:
        """The narrowest and the widest. The data choose between them."""
        narrowest, widest = self.limits.range_for(self.survey.acquisition)
        if self.survey.measurements.start is None:
            return narrowest, widest
        start = self.survey.known(64)  # each of its images may be wrong
        names = tuple(name for name in widest.names if name in narrowest.names or getattr(start, name) is not None)
        return replace(widest, names=names), widest

    def after(self, fit: AntennaFit) -> "AntennaState":
        """With this fit as the result, and the last one among the earlier images."""
        return self if fit is self.result else replace(self, result=fit, earlier=(*self.earlier, self.fit.image[0]))
