"""Start from the unwrapped phase, which is nearly linear in q where the field itself is not (Rytov)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Complex

from hpscnn.models.inversion.antennas.fit import solve
from hpscnn.models.inversion.antennas.survey import Survey
from hpscnn.models.inversion.descent import DescentOptions, descend
from hpscnn.models.inversion.instrument import NO_GAINS, UNIT
from hpscnn.models.inversion.priors import spectral
from hpscnn.models.inversion.priors.local import amplitude
from hpscnn.models.inversion.starts.interface import Attempts, Guess, Start
from hpscnn.models.inversion.unknowns import TINY, Unknowns
from hpscnn.physics import waves

Matrix = Complex[np.ndarray, "receiver source"]

SHORT = 6.0  # kbar. Longer waves bend around a body instead of crossing it, and have no phase to follow
NOTABLE = 1.5  # radians: a descent from nothing finds a smaller delay by itself
SMOOTHING = 1.0  # receivers. It bridges the nulls of the field, where the phase jumps
ITERATIONS = 16
STRONG = 0.2  # a q that refracts so much that the phase gives only a rough image, as a skull's does


class Phase(Start):
    """For a wide body that delays the lowest frequency by half a period or more."""

    def guesses(self, attempts: Attempts) -> Iterator[Guess]:
        survey, lowest = attempts.survey, attempts.survey.frequencies[0]
        if survey.acquisition.kbar[lowest] < SHORT or survey.gains == UNIT or survey.acquisition.magnitudes:
            return
        if survey.measurements.start is not None:  # the phase shows the whole body, and not what the start lacks
            return
        direct = waves.incident_field(survey.acquisition.tones[lowest].complex_kbar, survey.acquisition.antennas)
        direct = direct if survey.measurements.known is None or survey.incident is None else survey.incident[lowest]
        logarithm = unwrapped(survey, 1 + survey.d[lowest] / np.where(direct == 0, np.nan, direct))
        if not np.isfinite(logarithm).any() or np.nanquantile(abs(logarithm.imag), 0.98) < NOTABLE:
            return
        d = np.full_like(survey.d, np.nan)
        d[lowest] = direct * logarithm
        linear = replace(survey, d=d, incident=None, gains=NO_GAINS, noise=0 * survey.noise)
        unknowns = Unknowns(background_loss=attempts.widest.background_loss)
        nothing = solve(linear, [lowest], survey.known(attempts.n), unknowns)
        prior = spectral.damping(survey.region(attempts.n, 0.5))
        q = descend(nothing.data, prior, DescentOptions(1, ITERATIONS, linear=np.inf)).image[0] - nothing.image[0]
        is_rough = bool(amplitude(q[None]) > STRONG)
        yield from (Guess(q, relaxed=is_rough), Guess(q, relaxed=not is_rough))


def unwrapped(survey: Survey, ratio: Matrix) -> Matrix:
    """log(total/direct), with each source's phase followed around the receivers from those behind it.

    A source whose phase does not come back to where it began is left out.
    """
    antennas = survey.acquisition.antennas
    behind = antennas.source_angles + np.pi * (antennas.source_radii is None)
    order = np.argsort((antennas.receiver_angles[:, None] - behind) % (2 * np.pi), axis=0)
    around = np.take_along_axis(ratio, order, axis=0)
    smooth = scipy.ndimage.gaussian_filter1d(np.nan_to_num(around), SMOOTHING, axis=0) + TINY
    weights = scipy.ndimage.gaussian_filter1d(np.isfinite(around) * 1.0, SMOOTHING, axis=0) + TINY
    # A gap keeps the phase of the reading before it.
    last = np.maximum.accumulate(np.isfinite(around) * np.arange(len(order))[:, None], axis=0)
    phase = np.unwrap(np.take_along_axis(np.angle(smooth), last, axis=0), axis=0)
    sound = np.isfinite(around) & (abs(phase[-1]) < np.pi)
    logarithm = np.empty_like(ratio)
    np.put_along_axis(logarithm, order, np.where(sound, np.log(abs(smooth) / weights) + 1j * phase, np.nan), axis=0)
    return logarithm
