"""The inversion's setting for smooth, lossless media under rich data: start from a disc, march up, then fit all.

Stored `newton_cnn` weights were trained on what `start` and `march` give, so their numbers must stay.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hpscnn.models.inversion import spectral
from hpscnn.models.inversion.bands import Band
from hpscnn.models.inversion.gauss_newton import Descent, Effort, Variance, descend
from hpscnn.models.inversion.spectral import Spectral, Square
from hpscnn.models.inversion.survey import Survey
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics import grid
from hpscnn.physics.medium import Medium, densest

# Uniform discs, as (radius, height). From zero the descent goes astray once a wave is delayed by half a period.
STARTS = ((0.4, 0.0), (0.4, 0.8), (0.4, 1.6), (0.4, 2.6), (0.25, 1.6), (0.4, -0.4))
OPENING = 3  # frequencies that judge a start
GOOD_START = 0.03  # unexplained misfit that ends the search
SLACK = 0.03
# Model error is not white: it looks like a medium. Counting the residual many times over keeps it out of the image.
POLISH_SLACK = 10.0

ONLY_Q = Unknowns()


def measured_noise(survey: Survey, slack: float = 0.0) -> Variance:
    """The noise that the survey has measured. `slack` is the share of a further residual that counts as noise too."""
    return partial(_variance, float(survey.acquisition.kbar[-1]), slack)


def _variance(top: float, slack: float, band: Band, squared: float) -> float:
    # No fit is asked to be closer than this. Only long waves see some detail near a dense object's rim, and CG would
    # need several times the iterations to find it if short waves were trusted as much.
    tolerance = max(0.01 * (band.tone.kbar / top) ** 2, 1e-4)
    variance, noise = band.noise + tolerance**2 * band.signal / band.rank, band.noise * band.inside
    return variance + slack * max(squared - noise - 3 * (noise * variance) ** 0.5, 0) / band.rank


def fit(survey: Survey, frequencies: Sequence[int], q: Square, prior: Spectral, effort: Effort) -> Descent:
    """Descend from q, with solvers that are sized for it."""
    permittivity = densest(Medium(q))
    bands = [survey.smooth_band(index, len(q), permittivity) for index in frequencies]
    return descend(bands, ONLY_Q, np.asarray(q, np.float32)[None], prior, effort)


def start(survey: Survey, n: int) -> Descent:
    """Descend through the lowest frequencies from one disc after another, likeliest first, until the data fit."""
    discs = [
        height * (1 - np.tanh((grid.radius(n) - radius) / 0.02)) / 2 * survey.region(n) for radius, height in STARTS
    ]
    lowest = survey.smooth_band(survey.frequencies[0], n)
    discs.sort(key=lambda disc: lowest.linearise(ONLY_Q, disc[None].astype(np.float32)).residual.squared)
    descents = []
    for disc in discs:
        descents.append(open_from(survey, disc))
        if descents[-1].unexplained <= GOOD_START:
            break
    return min(descents, key=lambda descent: np.nan_to_num(descent.unexplained, nan=np.inf))


def open_from(survey: Survey, q: Square) -> Descent:
    """Fit each of the lowest frequencies in turn."""
    damping, variance = spectral.damping(survey, len(q)), measured_noise(survey, SLACK)
    for place, index in enumerate(survey.frequencies[:OPENING]):
        descent = fit(survey, [index], q, damping, Effort(4 if place else 8, 8, variance, linear=GOOD_START))
        q = descent.image[0]
    return descent


def march(survey: Survey, q: Square) -> list[Square]:
    """Go on to each higher frequency in turn: one step where the last estimate predicts it well, more where not."""
    estimates, damping = [q], spectral.damping(survey, len(q))
    effort = Effort(4, 10, measured_noise(survey, SLACK), linear=0.2)
    for index in survey.frequencies[OPENING:]:
        estimates.append(fit(survey, [index], estimates[-1], damping, effort).image[0])
    return estimates


def polish(survey: Survey, q: Square, rounds: int) -> Descent:
    """Fit all frequencies at once, under a prior measured from the estimate itself."""
    effort = Effort(2, 20, measured_noise(survey, POLISH_SLACK), linear=0.1)
    for _ in range(rounds):
        descent = fit(survey, survey.frequencies, q, spectral.resembling(survey, q), effort)
        q = descent.image[0]
    return descent
