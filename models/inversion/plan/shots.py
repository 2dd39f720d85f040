"""The stage that finds a delay in each shot of ultrasound, where an object's echoes have hidden it from the reader."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.models.inversion.antennas.fit import AntennaFit
from hpscnn.models.inversion.antennas.survey import survey_of
from hpscnn.models.inversion.instrument import DRIFT
from hpscnn.models.inversion.plan import opening
from hpscnn.models.inversion.plan.refinement import SLIGHT
from hpscnn.models.inversion.plan.state import AntennaState
from hpscnn.models.inversion.unknowns import TINY

OF_THE_RESIDUAL = 0.2  # the share of its square that delays must explain. Chance gives one over the receivers
FEWEST_RECEIVERS = 12


def shots_jitter(state: AntennaState) -> bool:
    """Whether a delay for each shot would explain much of the residual."""
    survey, acquisition = state.survey, state.survey.acquisition
    if survey.gains != DRIFT or acquisition.wave != "sound" or acquisition.hertz is None:
        return False
    if state.fit.misfit <= SLIGHT or acquisition.antennas.shape[0] < FEWEST_RECEIVERS:
        return False
    slopes, residuals = _slopes_and_residuals(state.fit)
    # A wrong image errs alike in neighbouring shots, so only what differs between them counts.
    delays, order = _delays(slopes, residuals), np.argsort(acquisition.antennas.source_angles % (2 * np.pi))
    jitter = np.mean(np.diff(delays[order]) ** 2) / 2 if len(order) > 2 else 0.0
    return bool(jitter * np.sum(abs(slopes) ** 2) > OF_THE_RESIDUAL * np.sum(abs(residuals) ** 2))


def free_shots(state: AntennaState) -> AntennaState:
    """Take those delays out of the scan and start again, with each shot's gain free."""
    survey, scan = state.survey, state.survey.measurements
    assert scan.incident is not None and scan.acquisition.hertz is not None
    delays = _delays(*_slopes_and_residuals(state.fit))
    back = np.exp(-2j * np.pi * scan.acquisition.hertz[:, None, None] * delays)
    d = ((scan.d + scan.incident) * back - scan.incident).astype(np.complex64)
    in_time = survey_of(replace(scan, d=d, gains=(scan.gains or {}) | {"shot_delays": delays.tolist()}))
    return opening.first_descent(replace(state, survey=replace(in_time, extent=survey.extent, solver=survey.solver)))


def _slopes_and_residuals(fit: AntennaFit) -> Complex[np.ndarray, "2 frequency receiver source"]:
    """The derivative of the modelled total field by its shot's delay, and the residual. Both are 0 in the gaps."""
    survey, fitted = fit.survey, list(fit.frequencies)
    assert survey.incident is not None and survey.acquisition.hertz is not None
    residuals = np.stack([fit.residual(place) for place in range(len(fitted))]).astype(complex)
    modelled = survey.d[fitted] + survey.incident[fitted] - residuals
    return np.nan_to_num([2j * np.pi * survey.acquisition.hertz[fitted, None, None] * modelled, residuals])


def _delays(
    slopes: Complex[np.ndarray, "frequency receiver source"],
    residuals: Complex[np.ndarray, "frequency receiver source"],
) -> Float[np.ndarray, " source"]:
    return (slopes.conj() * residuals).real.sum((0, 1)) / ((abs(slopes) ** 2).sum((0, 1)) + TINY)
