"""The misfit that a rig may leave, from how far a field that it measured departs from that of ideal sources."""

import numpy as np
from jaxtyping import Complex

from hpscnn.data.scans.calibration import Calibration, Standard
from hpscnn.data.scans.gains import Ratio, ratio_of
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import MEASURED_MODEL_ERROR, SIMULATED_MODEL_ERROR

CHANCE = 2.0  # standard errors: what noise alone seldom exceeds
FEWEST_PAIRS = 6  # four ports have as many; fewer have no standard error to speak of


def model_error_of(standard: Standard, calibration: Calibration | None = None) -> float:
    """The rms relative departure of the measured field, after the calibration's gains or else after each antenna's.

    Two readings share a rig's error but not their noise, so the mean product of their departures is free of noise.
    """
    factors = 1 / standard.fit.products if calibration is None or calibration.factors is None else calibration.factors
    errors = ratio_of(standard.measured * factors, standard.model) - 1
    products = _shared(errors / np.maximum(abs(errors), 1), standard.antennas)  # beyond 1, a reading is just wild
    if len(products) < FEWEST_PAIRS:
        return SIMULATED_MODEL_ERROR
    power = products.real.mean() - CHANCE * products.real.std() / np.sqrt(len(products))
    return float(np.clip(round(max(power, 0) ** 0.5, 3), SIMULATED_MODEL_ERROR, MEASURED_MODEL_ERROR))


def _shared(errors: Ratio, antennas: Antennas) -> Complex[np.ndarray, " pair"]:
    """Each path's error times that of its reverse or, where there is none, that of the next receiver."""
    if antennas.are_ports:
        there, back = np.triu_indices(errors.shape[1], 1)
        products = errors[:, there, back] * errors[:, back, there].conj()
        if np.isfinite(products).sum() >= FEWEST_PAIRS:
            return products[np.isfinite(products)]
    around = errors[:, np.argsort(antennas.receiver_angles % (2 * np.pi))]
    products = around[:, 1:] * around[:, :-1].conj()
    return products[np.isfinite(products)]
