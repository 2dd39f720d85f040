"""The paper's baselines without learning. Each step minimises ‖r − DF·δq‖²/`Survey.opaque` + ε·mean(δq²).

The paper gives ε under a normalisation that it does not state, so ours were chosen on validation data.
"""

from typing import ClassVar

import numpy as np

from hpscnn.models.inversion.bands import work_grid
from hpscnn.models.inversion.gauss_newton import Effort, Prior, descend
from hpscnn.models.inversion.priors import Estimates, region
from hpscnn.models.inversion.survey import Survey, by_extent
from hpscnn.models.method import Images, Method
from hpscnn.physics import grid
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError

ITERATIONS = 30  # of CG


def _tikhonov(survey: Survey, frequency: int, q: Estimates, damping: float, effort: Effort) -> Estimates:
    power = np.full((len(survey), *grid.cycles(survey.n).shape), survey.n**2 / damping)
    prior = Prior(region(survey), power, adaptive=False)
    return descend(survey, [frequency], q, prior, effort, variance=np.full((len(q), 1), 2 * survey.opaque[frequency])).q


class BackProjection(Method):
    """Tikhonov-regularised filtered back-projection of one frequency: the lowest, unless `kbar` names another."""

    name: ClassVar[str] = "fbp"
    kbar: float | None = None
    damping: float = 1.0

    def estimates(self, measurements: Measurements) -> list[Images]:
        available = measurements.acquisition.kbar
        chosen = np.flatnonzero(np.isclose(available, available[0] if self.kbar is None else self.kbar, rtol=1e-3))
        if not len(chosen):
            raise InputError(
                f"--frequency={self.kbar:g} is not measured. Choose from {', '.join(f'{k:.4g}' for k in available)}"
            )

        def job(survey: Survey, _: np.ndarray) -> list[Estimates]:
            effort = Effort(1, ITERATIONS, linear=np.inf)
            return [_tikhonov(survey, int(chosen[0]), 0 * region(survey), self.damping, effort)]

        return list(by_extent(measurements, work_grid(float(available[-1])), job))


class RecursiveLinearization(Method):
    """The paper's modified recursive linearization: from zero, and a step is kept only if the misfit falls."""

    name: ClassVar[str] = "reclin"
    steps: tuple[int, int] = (10, 2)  # at the first frequency, and at each later one
    damping: float = 1.0

    def estimates(self, measurements: Measurements) -> list[Images]:
        def job(survey: Survey, _: np.ndarray) -> list[Estimates]:
            estimates = [0 * region(survey)]
            for frequency in range(len(survey.bands)):
                effort = Effort(self.steps[frequency > 0], ITERATIONS, patient=False)
                estimates.append(_tikhonov(survey, frequency, estimates[-1], self.damping, effort))
            return estimates[1:]

        return list(by_extent(measurements, work_grid(float(measurements.acquisition.kbar[-1])), job))


class OriginalRecursiveLinearization(RecursiveLinearization):
    """One step at each frequency."""

    name: ClassVar[str] = "reclin_original"
    steps: tuple[int, int] = (1, 1)
