"""The stage that leaves out wild readings, where the antennas are too few to show them before there is an image."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from hpscnn.models.inversion.antennas.fit import AntennaFit, solve
from hpscnn.models.inversion.antennas.screening import OUTLIER_DEVIATIONS
from hpscnn.models.inversion.plan import refinement
from hpscnn.models.inversion.plan.search import NEARLY
from hpscnn.models.inversion.plan.state import AntennaState

MOST_OF_IT = 0.7  # of the squared residual, which a few readings must hold to be the cause of it


def few_readings_spoil_it(state: AntennaState) -> bool:
    """Whether a poor fit is nearly all in readings that lie far beyond the others' misfit."""
    if state.fit.unexplained <= NEARLY or state.survey.acquisition.magnitudes:
        return False
    squared = _squared_residuals(state.fit)
    return bool(squared[_wild(squared)].sum() > MOST_OF_IT * np.nansum(squared))


def leave_out_outliers(state: AntennaState) -> AntennaState:
    """Take them as not measured, and repeat the final descent."""
    fit, d = state.fit, state.survey.d.copy()
    wild, fitted = _wild(_squared_residuals(fit)), list(fit.frequencies)
    d[fitted] = np.where(wild, np.nan, d[fitted])
    # The noise that the data alone have shown was partly theirs.
    survey = replace(state.survey, d=d, outliers=state.survey.outliers + int(wild.sum()), noise=0 * state.survey.noise)
    return refinement.final_descent(replace(state, survey=survey, result=solve(survey, fitted, fit, fit.unknowns)))


def _squared_residuals(fit: AntennaFit) -> np.ndarray:
    """[frequency, receiver, source], over the energy of each frequency."""
    residuals = np.stack([fit.residual(place) for place in range(len(fit.frequencies))])
    return abs(residuals).astype(float) ** 2 / fit.survey.energy[list(fit.frequencies), None, None].clip(1e-300)


def _wild(squared: np.ndarray) -> Bool[np.ndarray, "frequency receiver source"]:
    """Readings far beyond the usual misfit, and beyond their neighbours'. A model's error is smooth, and so is kept."""
    usual = np.nanmedian(squared, axis=(1, 2), keepdims=True) / np.log(2)
    around = np.nan_to_num([np.roll(squared, step, axis) for axis in (1, 2) for step in (-1, 1)])
    return squared > OUTLIER_DEVIATIONS**2 * np.maximum(usual, np.median(around, axis=0))
