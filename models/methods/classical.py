"""The paper's baselines without learning. Each step minimises ‖r − DF·δq‖²/`Survey.opaque` + ε·mean(δq²).

The paper gives ε under a normalisation that it does not state, so ours were chosen on validation data.
"""

from typing import ClassVar

import numpy as np

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion.antennas.posing import pose, with_weights
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.descent import DescentOptions, descend
from hpscnn.models.inversion.holograms.survey import HologramSurvey
from hpscnn.models.inversion.limits import Limits
from hpscnn.models.inversion.priors.spectral import Spectral, Square
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.models.method import Inverting
from hpscnn.physics import grid
from hpscnn.physics.hps.set_up import work_grid
from hpscnn.physics.images import GridImage
from hpscnn.physics.medium import Medium, densest
from hpscnn.physics.operator import Needs
from hpscnn.runtime.errors import InputError

ITERATIONS = 30  # of CG


def _tikhonov(
    survey: Survey, frequency: int, q: Square | None, damping: float, steps: int, linear: float = 0
) -> Square:
    """Up to so many steps at one frequency, from q or from zero."""
    n = work_grid(float(survey.acquisition.kbar[-1]))
    prior = Spectral(survey.region(n), np.full(grid.cycles(n).shape, n**2 / damping), adaptive=False)
    q = np.zeros((n, n), np.float32) if q is None else q
    problem = pose(survey, [frequency], n, Unknowns(), Needs(densest(Medium(q)), cells=False, compact=survey.compact))
    data = with_weights(problem, [1 / float(survey.opaque[frequency])]).linearise(q[None])
    return descend(data, prior, DescentOptions(steps, ITERATIONS, linear=linear, backtracking=False)).image[0]


class BackProjection(Inverting):
    """Tikhonov-regularised filtered back-projection of one frequency: the lowest, unless `kbar` names another.

    Of holograms it gives the linear image of Rytov's approximation.
    """

    name: ClassVar[str] = "fbp"
    kbar: float | None = None
    damping: float = 1.0

    def volume(self, specimen: HologramSurvey) -> Estimate:
        specimen.check(Limits())
        rows, unknowns = np.arange(specimen.microscope.views), 2 if len(specimen.shadow_views) else 1
        return Estimate(specimen.on_grid(specimen.linear_image(specimen.as_stated, rows, unknowns)), self.name)

    def estimate(self, survey: Survey) -> Estimate:
        available = survey.acquisition.kbar
        chosen = np.flatnonzero(np.isclose(available, available[0] if self.kbar is None else self.kbar, rtol=1e-3))
        if not len(chosen):
            raise InputError(
                f"--frequency={self.kbar:g} is not measured. Choose from {', '.join(f'{k:.4g}' for k in available)}"
            )
        return Estimate(
            GridImage.of_samples(_tikhonov(survey, int(chosen[0]), None, self.damping, 1, linear=np.inf)), self.name
        )


class RecursiveLinearization(Inverting):
    """The paper's modified recursive linearization: from zero, and a step is kept only if the misfit falls."""

    name: ClassVar[str] = "reclin"
    steps: tuple[int, int] = (10, 2)  # at the first frequency, and at each later one
    damping: float = 1.0

    def estimate(self, survey: Survey) -> Estimate:
        stages: list[Square] = []
        for frequency in range(len(survey.d)):
            stages.append(
                _tikhonov(survey, frequency, stages[-1] if stages else None, self.damping, self.steps[frequency > 0])
            )
        return Estimate(GridImage.of_samples(stages[-1]), self.name, stages[:-1])


class OriginalRecursiveLinearization(RecursiveLinearization):
    """One step at each frequency."""

    name: ClassVar[str] = "reclin_original"
    steps: tuple[int, int] = (1, 1)
