"""Undo a linear mixing of the antennas, which is fitted to scans of media whose q is known.

The model is measured = M·exact·Nᵀ at each frequency. M covers receivers that leak into each other, stand a little
aside, or average the field over an area, and N the same of the sources.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex

Fields = Complex[np.ndarray, "scan receiver source"]  # at one frequency, and NaN where not measured
Matrix = Complex[np.ndarray, "_antenna _antenna"]

# A sweep goes from one side to the other, and fills in the missing readings anew.
MOST_SWEEPS, STALLED = 300, 0.997  # of the misfit before the sweep
# Of the strongest mode's amplitude. In weaker modes a fit would follow the simulation's own error, which is no noise.
EXCITED = 0.01
RIDGES = EXCITED**2 * 3 ** np.arange(13)


@dataclass(frozen=True, eq=False)
class Mixing:
    """One frequency's M and N. `covariance` is that of the receivers' readings, by which gaps are bridged."""

    receivers: Matrix
    sources: Matrix
    covariance: Matrix
    known: Bool[np.ndarray, "receiver source"]  # the paths between antennas that the scans have calibrated

    @classmethod
    def fitted(cls, measured: Fields, exact: Fields, of_sources: bool) -> "Mixing":
        """The least-squares fit. Without `of_sources`, N is the identity."""
        missing = np.isnan(measured)
        measured, exact = np.where(missing, 0, measured), np.nan_to_num(exact)
        heard = measured != 0
        known = heard.any((0, 2))[:, None] & heard.any((0, 1))
        # Cables give each antenna any phase. Their products lead the correlation of the two fields.
        right = np.linalg.svd((measured * exact.conj()).sum(0))[2]
        sources = np.diag(np.exp(1j * np.angle(right[0])) if of_sources else np.ones(len(right), complex))
        sent = exact @ sources.T
        receivers = np.diag(_gains(_by_row(measured), _by_row(np.where(missing, 0, sent))))
        model, misfit = receivers @ sent, np.inf
        for _ in range(MOST_SWEEPS):
            measured = np.where(missing, model, measured)
            receivers = _regression(_by_row(measured), _by_row(exact @ sources.T))
            if of_sources:
                sources = _regression(_by_row(measured.mT), _by_row((receivers @ exact).mT))
            model = receivers @ exact @ sources.T
            before, misfit = misfit, float(np.linalg.norm((model - measured)[~missing]))
            if not misfit < STALLED * before:
                break
        rows = _by_row(measured)
        return cls(receivers, sources, rows @ rows.conj().T, known)

    def undone(self, measured: Fields) -> Fields:
        """What exact antennas would have read. A reading that was missing stays so."""
        missing = np.isnan(measured) | ~self.known
        filled = np.where(missing, 0, measured).astype(complex)
        if missing.any():
            floor = EXCITED**2 * np.diag(self.covariance.diagonal())
            precision = np.linalg.pinv(self.covariance + floor, hermitian=True)
            for scan, source in np.argwhere(missing.any(1)):
                gap = missing[scan, :, source]
                pull = precision[gap] @ filled[scan, :, source]
                filled[scan, gap, source] = -np.linalg.lstsq(precision[np.ix_(gap, gap)], pull)[0]
        exact = np.linalg.solve(self.sources, np.linalg.solve(self.receivers, filled).mT).mT
        return np.where(missing, np.nan, exact)


def held_out(measured: Fields, exact: Fields, of_sources: bool) -> Fields:
    """Each scan, undone by the mixing that the other scans give."""
    return np.concatenate(
        [
            Mixing.fitted(np.delete(measured, scan, 0), np.delete(exact, scan, 0), of_sources).undone(measured[[scan]])
            for scan in range(len(measured))
        ]
    )


def share_beyond(exact: Fields, wanted: Complex[np.ndarray, "receiver point"]) -> float:
    """The share of the `wanted` fields' power that lies in modes which the scans do not excite."""
    modes, strengths, _ = np.linalg.svd(_by_row(np.nan_to_num(exact)), full_matrices=False)
    within = modes[:, strengths > EXCITED * strengths[0]].conj().T @ wanted
    return float(1 - (np.linalg.norm(within) / np.linalg.norm(wanted)) ** 2)


def _by_row(fields: Complex[np.ndarray, "scan row column"]) -> Complex[np.ndarray, "row reading"]:
    return np.concatenate(list(fields), axis=1)


def _gains(
    measured: Complex[np.ndarray, "row reading"], exact: Complex[np.ndarray, "row reading"]
) -> Complex[np.ndarray, " row"]:
    """Their sizes come from the powers, so that not even two swapped cables give a gain of 0."""
    heard, expected = np.linalg.norm(measured, axis=1), np.linalg.norm(exact, axis=1)
    sizes = np.divide(heard, expected, out=np.ones_like(heard), where=heard * expected > 0)
    return sizes * np.exp(1j * np.angle((measured * exact.conj()).sum(1)))


def _regression(measured: Complex[np.ndarray, "row reading"], exact: Complex[np.ndarray, "row reading"]) -> Matrix:
    """The matrix that turns `exact` into `measured`, by ridge regression towards a gain for each antenna.

    Modes that the media hardly excite thus keep those gains. Generalised cross-validation chooses the ridge.
    """
    gains = _gains(measured, exact)
    departure = measured / gains[:, None] - exact
    left, strengths, right = np.linalg.svd(exact, full_matrices=False)
    projected, power = departure @ right.conj().T, strengths**2
    along, rest = (abs(projected) ** 2).sum(0), np.linalg.norm(departure - projected @ right) ** 2
    kept = power / (power + RIDGES[:, None] * power[0])
    scores = (rest + (1 - kept) ** 2 @ along) / (exact.shape[1] - kept.sum(1)) ** 2
    weights = strengths / (power + RIDGES[scores.argmin()] * power[0])
    return gains[:, None] * (np.eye(len(gains)) + (projected * weights) @ left.conj().T)
