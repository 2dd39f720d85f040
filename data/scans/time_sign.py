"""Tell the sign of time from a field that is known: under exp(−iωt), its phase rises with distance."""

import numpy as np

from hpscnn.data.scans.gains import AntennaFit, Ratio, fit_antennas, ratio_of
from hpscnn.physics.antennas import Antennas
from hpscnn.runtime.errors import InputError


def check_time_sign(
    measured: Ratio, model: Ratio, fit: AntennaFit, antennas: Antennas, where: str, *, conjugated: bool
) -> None:
    """Refuse a field that plainly follows the other sign. `fit` is that of measured/model."""
    if fit.spread < 0.02:
        return
    # Cables turn each antenna's phase at will, so each sign gets its own gains.
    other = fit_antennas(ratio_of(measured.conj(), model), antennas).spread
    if fit.spread < other / 2:
        return
    if 2 * other + 0.02 < fit.spread < np.inf or _beams_disagree(measured, model):
        factor, flag = ("exp(−iωt)", "minus") if conjugated else ("exp(+iωt)", "plus")
        raise InputError(
            f"{where}: wrong sign of time: the phase of the field that calibrates follows {factor}. "
            f"Pass --time_sign={flag}"
        )


def _beams_disagree(measured: Ratio, model: Ratio) -> bool:
    """The test for horns, whose field is a line source's only where it is strong."""
    usable = ~np.isnan(ratio_of(measured, model))
    if np.maximum(usable.sum(axis=1) - 1, 0).sum() < 12:  # a few phases agree with anything
        return False
    strength = np.where(usable, abs(measured), 0)
    weights = np.minimum(strength, np.quantile(strength[usable], 0.9)) ** 2  # the cap keeps wild ones from deciding

    def scatter(sign: int) -> float:
        """0 if the phase against the model's is constant within each view, and near 1 if it is random."""
        turns = np.exp(1j * np.where(usable, np.angle(measured) - sign * np.angle(model), 0))
        return float(1 - abs((weights * turns).sum(axis=1)).sum() / weights.sum())

    # Line sources leave almost no scatter at the right sign, and horns up to a half. The wrong sign leaves 0.8.
    return scatter(1) > min(3 * scatter(-1) + 0.02, scatter(-1) + 0.3)
