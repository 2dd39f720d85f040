"""Judge an estimate by the data alone: how well it explains them, and whether it can be trusted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from hpscnn.models.estimate import Estimate
from hpscnn.models.inversion import diagnosis
from hpscnn.models.inversion.bands import Linearisation
from hpscnn.models.inversion.gauss_newton import linearise
from hpscnn.models.inversion.survey import PerFrequency, Survey
from hpscnn.models.inversion.unknowns import Unknowns
from hpscnn.physics import grid
from hpscnn.physics.medium import densest

LEEWAY = 0.05  # the misfit that an estimate may add to the model error; an error of 1% in q adds about 3%
# A dense shell can ring at one frequency, where a tiny error in q then leaves a large misfit. Data of another scene
# leave more than this.
RESONANCE = 0.5
TOO_LOW_TO_RING = 3  # frequencies
MOST_OUTLIERS = 0.1
NOTABLE_DRIFT = 2e-3


class Verdict(NamedTuple):
    """`misfit` and `noise` are relative to ‖d‖. `doubt` is None if the estimate is trusted, else the reason why not."""

    misfit: PerFrequency
    noise: PerFrequency
    doubt: str | None
    gains: Complex[np.ndarray, " frequency"] | None = None  # where they were free
    notes: tuple[str, ...] = ()


def judge(survey: Survey, estimate: Estimate) -> Verdict:
    """Compare an estimate's field with the data at every frequency."""
    noise = np.sqrt(survey.noise * survey.entries / np.maximum(survey.energy, 1e-300))
    if not all(np.isfinite(image).all() for image in vars(estimate.medium).values() if image is not None):
        doubt = f"{estimate.method} gave an estimate that is not finite. Check the scale of d, or use --method=newton"
        return Verdict(np.full(len(noise), np.nan), noise, doubt)
    parts = estimate.solved or _solve(survey, estimate)

    def by_frequency(values: Sequence[complex], unmeasured: float) -> np.ndarray:
        spread = np.full(len(noise), unmeasured, np.result_type(*values))
        spread[survey.frequencies] = values
        return spread

    misfit = by_frequency([part.band.misfit(part.residual.squared) for part in parts], 0)
    noise = by_frequency([(part.noise * part.band.entries / (part.band.energy or np.inf)) ** 0.5 for part in parts], 0)
    gains = by_frequency([part.residual.gain for part in parts], np.nan) if parts[0].band.readings.free_gain else None
    return Verdict(misfit, noise, _doubt(survey, estimate, parts), gains, _drift(survey, parts))


def _solve(survey: Survey, estimate: Estimate) -> list[Linearisation]:
    """With solvers that are sized for this estimate alone."""
    q = estimate.medium.q
    with np.errstate(over="ignore", invalid="ignore"):
        compact = survey.compact and bool(np.linalg.norm(q * (grid.radius(len(q)) > 0.5)) <= 0.003 * np.linalg.norm(q))
        bands = [survey.smooth_band(index, len(q), densest(estimate.medium), compact) for index in survey.frequencies]
        return linearise(bands, Unknowns(), q[None])


def _doubt(survey: Survey, estimate: Estimate, parts: Sequence[Linearisation]) -> str | None:
    """The first test that fails, from the causes to their effects."""
    parts = parts[: len(parts) - estimate.set_aside]
    unexplained = np.nan_to_num([part.unexplained for part in parts], nan=np.inf)
    if survey.outliers > MOST_OUTLIERS * survey.entries.sum():
        return f"{survey.outliers} entries contradict their neighbours. Check the antennas' positions"
    if survey.noise.any() and not survey.stands_out and not survey.drift.any():
        return "the data look like noise alone. Check the antennas' order and positions"
    if estimate.doubt == diagnosis.WRONG_SIGN:
        return estimate.doubt
    if unresolved := [part.band.tone.kbar for part in parts if not part.resolved]:
        return (
            f"the solver cannot resolve the waves in this estimate at kbar = {unresolved[0]:.3g}: its contrast is too "
            "high. Leave out the top frequencies, or give --q_max"
        )
    poor_fit = _poor_fit(unexplained, [part.band.tone.kbar for part in parts], survey.acquisition.model_error)
    lowest = unexplained[:TOO_LOW_TO_RING].mean()
    if not estimate.cells and lowest > 2 * diagnosis.SUSPICIOUS and diagnosis.prefers_conjugate(survey):
        return diagnosis.WRONG_SIGN
    return poor_fit or estimate.doubt


def _poor_fit(unexplained: np.ndarray, kbar: list[float], model_error: float) -> str | None:
    limit, worst, rest = model_error + LEEWAY, int(unexplained.argmax()), unexplained
    if worst >= TOO_LOW_TO_RING and unexplained[worst] <= RESONANCE:
        rest = np.delete(unexplained, worst)
    if rest.max() <= 2 * limit and np.sqrt(np.mean(rest**2)) <= limit:
        return None
    return (
        f"the estimate leaves {min(unexplained[worst], 9.99):.0%} of the signal at kbar = {kbar[worst]:.3g} "
        "unexplained, beyond noise and model error. The contrast may be too high for this method and these "
        "frequencies, or the data may not all be of one scene. Check the side, the speed and the calibration, or add "
        "a lower frequency"
    )


def _drift(survey: Survey, parts: Sequence[Linearisation]) -> tuple[str, ...]:
    """A note, if the rig's gain changed between the two scans by more than the residual could make it seem."""
    if survey.incident is None or survey.acquisition.magnitudes:
        return ()
    drifts = []
    for index, part in zip(survey.frequencies, parts, strict=True):
        drift = (1 + survey.drift[index]) * (1 + part.residual.drift) - 1
        chance = (part.residual.squared / max(float(np.sum(abs(survey.incident[index]) ** 2)), 1e-300)) ** 0.5
        drifts.append(drift if abs(drift) > max(0.5 * chance, NOTABLE_DRIFT) else 0)
    if not (drift := max(drifts, key=abs)):
        return ()
    return (
        f"the gain drifted between the two scans, by up to {abs(1 + drift) - 1:+.1%} and "
        f"{np.angle(1 + drift, deg=True):+.1f}°. That drift was estimated, and is not in the image",
    )
