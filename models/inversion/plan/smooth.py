"""Smooth, lossless media under rich data: start from a disc, continue up the frequencies, then fit all.

The shipped `newton_cnn` was trained on what `start` and `continuation` give, so their numbers must stay.
"""

from collections.abc import Sequence

import numpy as np

from hpscnn.models.inversion.antennas.fit import AntennaFit, moved
from hpscnn.models.inversion.antennas.posing import Weighting, pose
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.descent import Descent, DescentOptions, descend
from hpscnn.models.inversion.priors import spectral
from hpscnn.models.inversion.priors.spectral import Spectral, Square
from hpscnn.models.inversion.problem import Linearisation
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics import grid
from hpscnn.physics.medium import Medium, densest
from hpscnn.physics.operator import Needs

# Uniform discs, as (radius, q). From zero the descent skips a cycle once a wave is delayed by half a period.
DISCS = (*((0.4, level) for level in (0.0, 0.8, 1.6, 2.6, -0.4)), (0.25, 1.6))
RIM = 0.02  # sides over which a disc fades
OPENING = 3  # frequencies that judge a start
RUNG = np.sqrt(2)  # frequencies that lie closer together tell much the same, and only average the noise
GOOD_FIT = 0.03  # the misfit beyond the noise that a smooth, lossless medium may leave
SLACK = 0.03
# Model error is not white: it looks like a medium. Counting the residual many times over keeps it out of the image.
POLISH_SLACK = 10.0
# No fit is asked to be closer than this, at the top frequency and at any. Only long waves see some detail near a dense
# object's rim, and CG would need several times the iterations to find it if short waves were trusted as much.
TOLERANCES = 1e-2, 1e-4
OPEN, CONTINUE, POLISH = (
    DescentOptions(4, 8, linear=GOOD_FIT),
    DescentOptions(4, 10, linear=0.2),
    DescentOptions(2, 20, linear=0.1),
)


def weighting(survey: Survey, slack: float = 0.0) -> Weighting:
    """That of band-limited images."""
    kbar = survey.acquisition.kbar
    return Weighting(np.maximum(TOLERANCES[0] * (kbar / kbar[-1]) ** 2, TOLERANCES[1]), slack)


def linearise(
    survey: Survey, frequencies: Sequence[int], q: Square, slack: float = 0.0, some: Linearisation | None = None
) -> Linearisation:
    """About a band-limited q, with solvers that are sized for it, under the noise that the survey has measured.

    `some` of the frequencies may have been solved already.
    """
    needs = Needs(densest(Medium(q)), cells=False, compact=survey.compact)
    problem = pose(survey, frequencies, len(q), Unknowns(), needs, weighting(survey, slack))
    return problem.linearise(np.asarray(q, np.float32)[None], () if some is None else problem.kept_from(some))


def fit(
    survey: Survey, frequencies: Sequence[int], q: Square, prior: Spectral, options: DescentOptions, slack: float = 0.0
) -> Descent:
    """Descend from q."""
    return descend(linearise(survey, frequencies, prior.confined(q), slack), prior, options)


def start(survey: Survey, n: int) -> tuple[Square, float]:
    """Descend through the lowest frequencies from one disc after another, likeliest first, until the data fit."""
    discs = [level * (1 - np.tanh((grid.radius(n) - radius) / RIM)) / 2 * survey.region(n) for radius, level in DISCS]
    discs.sort(key=lambda disc: linearise(survey, survey.frequencies[:1], disc).squared.item())
    opened = []
    for disc in discs:
        opened.append(open_from(survey, disc))
        if opened[-1][1] <= GOOD_FIT:
            break
    return min(opened, key=lambda each: each[1])


def open_from(survey: Survey, q: Square) -> tuple[Square, float]:
    """Fit each of the lowest frequencies in turn. Return q, and what it leaves unexplained at the last."""
    damping = spectral.damping(survey.region(len(q)))
    for place, index in enumerate(survey.frequencies[:OPENING]):
        descent = fit(survey, [index], q, damping, OPEN if place else OPEN._replace(steps=2 * OPEN.steps), SLACK)
        q = descent.image[0]
    return q, AntennaFit(survey, (index,), Unknowns(), descent.data).unexplained


def ladder(survey: Survey) -> list[int]:
    """The highest frequency, and below it those that lie a rung apart."""
    kbar, chosen = survey.acquisition.kbar, survey.frequencies[-1:]
    for index in reversed(survey.frequencies):
        if RUNG * kbar[index] <= kbar[chosen[0]]:
            chosen.insert(0, index)
    return chosen


def continuation(survey: Survey, q: Square, frequencies: Sequence[int] | None = None) -> list[Square]:
    """Go on to each higher frequency in turn: one step where the last estimate predicts it well, more where not."""
    estimates, damping = [q], spectral.damping(survey.region(len(q)))
    for index in survey.frequencies[OPENING:]:
        if frequencies is None or index in frequencies:
            estimates.append(fit(survey, [index], estimates[-1], damping, CONTINUE, SLACK).image[0])
    return estimates


def polish(survey: Survey, q: Square, rounds: int) -> AntennaFit:
    """Fit all frequencies at once, under a prior measured from the estimate itself."""
    # Screening can miss a faint rim, so this last prior gives it a little more room.
    region, top = survey.region(len(q), 0.5), float(survey.acquisition.kbar[-1])
    data = None
    for _ in range(rounds):
        descent = fit(survey, survey.frequencies, q, spectral.resembling(q, region, top), POLISH, POLISH_SLACK)
        q, data = descent.image[0], descent.data
    data = linearise(survey, survey.frequencies, q, POLISH_SLACK) if data is None else moved(data, q[None])
    return AntennaFit(survey, tuple(survey.frequencies), Unknowns(), data)
