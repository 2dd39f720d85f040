"""Reconstruction by physics alone: search for a start, march up the frequencies, then fit them all together."""

from typing import ClassVar

import numpy as np

from hpscnn.models.inversion import priors
from hpscnn.models.inversion.bands import work_grid
from hpscnn.models.inversion.gauss_newton import Effort, descend
from hpscnn.models.inversion.priors import Estimates
from hpscnn.models.inversion.survey import Survey, by_extent
from hpscnn.models.method import Images, Method
from hpscnn.physics import grid
from hpscnn.physics.measurements import Measurements

# Uniform discs, as (radius, height). From zero the descent goes astray once a wave is delayed by half a period.
STARTS = ((0.4, 0.0), (0.4, 0.8), (0.4, 1.6), (0.4, 2.6), (0.25, 1.6), (0.4, -0.4))
OPENING = 3  # frequencies that judge a start
GOOD_START = 0.03  # unexplained misfit that ends the search
SLACK = 0.03
# Model error is not white: it looks like a medium. Counting the residual many times over keeps it out of the image.
POLISH_SLACK = 10.0
ROUNDS = 3


def search(survey: Survey) -> Estimates:
    """Descend through the lowest frequencies from one disc after another, likeliest first, until the data fit."""
    opening, damping = range(min(OPENING, len(survey.bands))), priors.damping(survey)
    discs = np.stack([height * (1 - np.tanh((grid.radius(survey.n) - radius) / 0.02)) / 2 for radius, height in STARTS])
    discs = discs.astype(np.float32)[:, None] * damping.support
    first_misfits = np.stack([survey.residuals(disc, opening[:1])[:, 0] for disc in discs])
    best, lowest = discs[0], np.full(len(survey), np.inf)
    for choice in first_misfits.argsort(axis=0, kind="stable"):
        q = discs[choice, np.arange(len(survey))]
        for index in opening:
            q, unexplained, _ = descend(
                survey, [index], q, damping, Effort(4 if index else 8, 8, SLACK, linear=GOOD_START)
            )
        better = (lowest > GOOD_START) & (unexplained[:, 0] < lowest)
        best, lowest = np.where(better[:, None, None], q, best), np.where(better, unexplained[:, 0], lowest)
        if (lowest <= GOOD_START).all():
            break
    return best


def march(survey: Survey, q: Estimates) -> list[Estimates]:
    """Go on to each higher frequency in turn: one step where the last estimate predicts it well, more where not."""
    estimates, damping = [q], priors.damping(survey)
    for index in range(OPENING, len(survey.bands)):
        estimates.append(descend(survey, [index], estimates[-1], damping, Effort(4, 10, SLACK, linear=0.2)).q)
    return estimates


def polish(survey: Survey, q: Estimates, rounds: int = ROUNDS) -> Estimates:
    """Fit all frequencies at once, under a prior measured from the estimate itself."""
    for _ in range(rounds):
        q = descend(
            survey, range(len(survey.bands)), q, priors.resembling(survey, q), Effort(2, 20, POLISH_SLACK, linear=0.1)
        ).q
    return q


class Newton(Method):
    """Damped Gauss-Newton for any antennas and frequencies. It needs no training and no tuning."""

    name: ClassVar[str] = "newton"
    rounds: int = ROUNDS  # steps over all frequencies

    def hurried(self) -> "Newton":
        return Newton(rounds=1)

    def estimates(self, measurements: Measurements) -> list[Images]:
        def job(survey: Survey, _: np.ndarray) -> list[Estimates]:
            estimates = march(survey, search(survey))
            return [*estimates, polish(survey, estimates[-1], self.rounds)]

        return list(by_extent(measurements, work_grid(float(measurements.acquisition.kbar[-1])), job))
