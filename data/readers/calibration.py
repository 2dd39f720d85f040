"""Compare a measured incident field with that of unit line sources: the rig's gain, and its sign of time.

Each reading comes with a row of `index`: its frequency, receiver and source.
"""

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.special import hankel1

from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError

_FEWEST_VOTES = 5  # readings per frequency, so that a median outvotes two wild ones


def calibrate(
    incident: Complex[np.ndarray, " row"], index: Int[np.ndarray, "row 3"], acquisition: Acquisition, where: str
) -> Complex[np.ndarray, " frequency"]:
    """The factor per frequency that turns the incident field opposite each source into a unit line source's.

    A real antenna is no line source, but it looks like one along the beam that crosses the object.
    """
    antennas = acquisition.antennas
    frequency, receiver, source = index.T
    alignment = np.cos(antennas.receiver_angles[receiver] - antennas.source_angles[source]).round(9)  # −1 opposite
    model = _line_source_field(index, acquisition)
    factors = np.full(len(acquisition.kbar), np.nan, complex)
    for chosen in np.unique(frequency):
        rows = np.flatnonzero((frequency == chosen) & np.isfinite(model * incident) & (incident != 0))
        if not len(rows):
            raise InputError(
                f"{where}: the incident field is zero or missing at kbar = {acquisition.kbar[chosen]:.4g}, so it "
                "cannot calibrate. Give it, or give the scattered field of unit line sources alone"
            )
        rows = rows[np.lexsort((alignment[rows], source[rows]))]
        rank = np.arange(len(rows)) - np.searchsorted(source[rows], source[rows])
        opposite = rows[rank < np.ceil(_FEWEST_VOTES / np.count_nonzero(rank == 0))]
        factors[chosen] = 1 / _robust_mean(incident[opposite] / model[opposite])
    return factors


def check_time_sign(
    incident: Complex[np.ndarray, " row"],
    index: Int[np.ndarray, "row 3"],
    acquisition: Acquisition,
    where: str,
    *,
    conjugated: bool,
) -> None:
    """Refuse an incident field whose phase plainly falls with distance, where exp(−iωt) makes it rise."""
    model = _line_source_field(index, acquisition)
    usable = np.isfinite(model * incident) & (incident != 0)
    _, view, sizes = np.unique(index[usable][:, ::2], axis=0, return_inverse=True, return_counts=True)
    if (sizes - 1).sum() < 12:  # a few phases agree with anything
        return
    # Strong readings lie in the beam, where the phase is a line source's. The cap keeps wild ones from deciding.
    weights = np.minimum(abs(incident[usable]), np.quantile(abs(incident[usable]), 0.9)) ** 2
    measured, expected = np.angle(incident[usable]), np.angle(model[usable])
    as_read, reversed_ = (_phase_scatter(measured - sign * expected, weights, view.ravel()) for sign in (1, -1))
    # Line sources leave almost no scatter at the right sign, and horns up to a half. The wrong sign leaves 0.8.
    if as_read > min(3 * reversed_ + 0.02, reversed_ + 0.3):
        factor, flag = ("exp(−iωt)", "minus") if conjugated else ("exp(+iωt)", "plus")
        raise InputError(
            f"{where}: wrong sign of time: the phase of the incident field follows {factor}. Pass --time_sign={flag}"
        )


def _line_source_field(index: Int[np.ndarray, "row 3"], acquisition: Acquisition) -> Complex[np.ndarray, " row"]:
    """(i/4)H₀⁽¹⁾(k·distance), which is NaN where a receiver stands on the source."""
    antennas = acquisition.antennas
    assert antennas.source_radii is not None
    receivers = antennas.receiver_radii * np.exp(1j * antennas.receiver_angles)
    sources = antennas.source_radii * np.exp(1j * antennas.source_angles)
    distance = abs(receivers[index[:, 1]] - sources[index[:, 2]])
    return 0.25j * hankel1(0, 2 * np.pi * acquisition.kbar[index[:, 0]] * np.where(distance > 1e-6, distance, np.nan))


def _robust_mean(values: Complex[np.ndarray, " vote"]) -> complex:
    """The mean of the values that lie near their median."""
    distance = abs(values - complex(np.median(values.real), np.median(values.imag)))
    return complex(values[distance <= 3 * np.median(distance)].mean())


def _phase_scatter(
    phases: Float[np.ndarray, " row"], weights: Float[np.ndarray, " row"], view: Int[np.ndarray, " row"]
) -> float:
    """0 if the phases are constant within each view, and near 1 if they are random."""
    sums = np.bincount(view, weights * np.cos(phases)) + 1j * np.bincount(view, weights * np.sin(phases))
    return float(1 - abs(sums).sum() / weights.sum())
