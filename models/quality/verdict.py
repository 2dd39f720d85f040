"""Judge an estimate by the data alone: how well it explains them, and whether it can be trusted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from hpscnn.models.inversion.bands import work_grid
from hpscnn.models.inversion.priors import Estimates
from hpscnn.models.inversion.survey import Survey, Table, screen
from hpscnn.models.methods import newton
from hpscnn.physics import grid
from hpscnn.physics.measurements import Measurements

LEEWAY = 0.05  # the misfit that an estimate may add to the model error; an error of 1% in q adds about 3%
SUSPICIOUS = 0.05  # an unexplained misfit above this is worth a try with the other sign of time
# A dense shell can ring at one frequency, where a tiny error in q then leaves a large misfit. Data of another scene
# leave more than this.
RESONANCE = 0.5
MOST_OUTLIERS = 0.1


class Verdict(NamedTuple):
    """`misfit` and `noise` are relative to ‖d‖. A sample's doubt is None if it is trusted, else the reason why not."""

    misfit: Table
    noise: Table
    outliers: Int[np.ndarray, " sample"]
    doubts: list[str | None]


def judge(measurements: Measurements, q: Estimates) -> Verdict:
    """Solve for each estimate at every frequency, and compare with the data."""
    screened, acquisition, n = screen(measurements), measurements.acquisition, q.shape[-1]
    beyond = np.linalg.norm(q * (grid.radius(n) > 0.5), axis=(1, 2))
    compact = bool(screened.compact.all() and (beyond <= 0.003 * np.linalg.norm(q, axis=(1, 2))).all())
    survey, every = screened.survey(np.arange(len(q)), compact, n), range(len(acquisition.kbar))
    residuals = survey.residuals(q, every)
    unexplained = np.nan_to_num(survey.unexplained(residuals, every), nan=np.inf)

    doubts = [_poor_fit(each, survey) for each in unexplained]
    for sample in np.flatnonzero(_only_noise(survey)):
        doubts[sample] = "the data look like noise alone. Check the antennas' order and positions"
    for sample in np.flatnonzero(screened.outliers > MOST_OUTLIERS * survey.entries.sum(1)):
        doubts[sample] = (
            f"{screened.outliers[sample]} entries contradict their neighbours. Check the antennas' positions"
        )
    if (suspicious := unexplained.max(1) > SUSPICIOUS).any():
        for sample in np.flatnonzero(suspicious & _prefers_conjugate(screened.measurements, unexplained)):
            doubts[sample] = (
                "the data fit far better with the other sign of time. Conjugate them, or change --time_sign"
            )
    noise = np.sqrt(survey.noise * survey.entries / np.maximum(survey.energy, 1e-30))
    return Verdict(survey.misfit(residuals), noise, screened.outliers, doubts)


def _poor_fit(unexplained: Float[np.ndarray, " frequency"], survey: Survey) -> str | None:
    limit = survey.acquisition.model_error + LEEWAY
    rest = unexplained
    if unexplained.argmax() >= newton.OPENING and unexplained.max() <= RESONANCE:
        rest = np.delete(unexplained, unexplained.argmax())
    if np.sqrt(np.mean(rest**2)) <= limit and rest.max() <= 2 * limit:
        return None
    return (
        f"the estimate leaves {unexplained.max():.0%} of the signal at kbar = "
        f"{survey.acquisition.kbar[unexplained.argmax()]:.3g} unexplained, beyond noise and model error. "
        "The contrast may be too high for this method and these frequencies, or the data may not all be of one scene"
    )


def _only_noise(survey: Survey) -> np.ndarray:
    """Whether no frequency holds a signal that stands out from its noise. Data that are all zero hold no noise."""
    within = survey.energy - survey.outside
    return (survey.unexplained(within, range(len(survey.bands))) == 0).all(1) & survey.noise.any(1)


def _prefers_conjugate(measurements: Measurements, unexplained: Table) -> np.ndarray:
    """Whether the lowest frequencies of the complex conjugate fit far better than the data's own do."""
    n = work_grid(float(measurements.acquisition.kbar[-1]))
    opening = range(min(newton.OPENING, len(measurements.acquisition.kbar)))
    lowest = measurements.frequencies(np.array(opening))

    def searched(d: Complex[np.ndarray, "sample frequency receiver source"]) -> Float[np.ndarray, " sample"]:
        screened = screen(replace(lowest, d=d))
        survey = screened.survey(np.arange(len(d)), bool(screened.compact.all()), n)
        return survey.unexplained(survey.residuals(newton.search(survey), opening), opening).mean(1)

    needed = (searched(lowest.d.conj()) + 0.02) / 0.6
    # The estimate usually settles it. But a weak method's poor fit is no evidence, so then a search must fail too.
    worse = unexplained[:, opening].mean(1) > needed
    return worse & (searched(lowest.d) > needed) if worse.any() else worse
