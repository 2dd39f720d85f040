"""A rig's gains, from the ratio of a field that it measured to the one that unit sources would give.

A ratio is [frequency, receiver, source], and NaN where either field is not known.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float

from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition

Ratio = Complex[np.ndarray, "frequency receiver source"]

FEWEST_VOTES = 5  # readings per frequency, so that a median outvotes two wild ones
FACING_DEGREES = 50  # from the point opposite a source
LEAST_REDUNDANCY = 1.5  # readings per unknown gain; with fewer, any field fits


def unit_field(acquisition: Acquisition) -> Ratio:
    """The field of unit sources in the background. It is NaN where a receiver stands on a line source."""
    from hpscnn.physics.waves import incident_field  # SciPy is slow to import, and a scattered field has no need of it

    fields = np.stack([incident_field(tone.complex_kbar, acquisition.antennas) for tone in acquisition.tones])
    return acquisition.field_unit * fields


def ratio_of(measured: Ratio, model: Ratio) -> Ratio:
    """measured/model, where both are known and not zero."""
    ratio = measured / model
    return np.where(np.isfinite(ratio) & (ratio != 0), ratio, np.nan)


def beam_gains(ratio: Ratio, antennas: Antennas, *, broad: bool = False) -> Complex[np.ndarray, " frequency"]:
    """One gain per frequency, from the receivers opposite each source. It is NaN where there is no reading.

    A real antenna is no line source, but it looks like one along the beam that crosses the object. A body focuses
    echoes on that beam, so a `broad` gain comes from all receivers that face the source.
    """
    gains, alignment = np.full(len(ratio), np.nan, complex), antennas.alignment.round(9)
    for frequency, values in enumerate(ratio):
        receiver, source = np.nonzero(~np.isnan(values))
        if len(source):
            order = np.lexsort((alignment[receiver, source], source))
            receiver, source = receiver[order], source[order]
            rank = np.arange(len(source)) - np.searchsorted(source, source)
            facing = broad & (alignment[receiver, source] <= -np.cos(np.radians(FACING_DEGREES)))
            votes = values[receiver, source][facing | (rank < np.ceil(FEWEST_VOTES / np.count_nonzero(rank == 0)))]
            distance = abs(votes - complex(np.median(votes.real), np.median(votes.imag)))
            gains[frequency] = votes[distance <= 3 * np.median(distance)].mean()
    return gains


@dataclass(frozen=True, eq=False)
class AntennaFit:
    """ratio ≈ receivers × sources over `paths`. An antenna without readings has the gain NaN.

    `spread` is the typical relative error that is left, and infinite if the readings are too few to tell.
    """

    receivers: Complex[np.ndarray, "frequency receiver"]
    sources: Complex[np.ndarray, "frequency source"]
    paths: Bool[np.ndarray, "receiver source"]
    spread: float

    @property
    def products(self) -> Ratio:
        return self.receivers[:, :, None] * self.sources[:, None, :]


def fit_antennas(ratio: Ratio, antennas: Antennas) -> AntennaFit:
    """Each antenna's gain: from all paths or, if the antennas have beams, from those that cross the middle."""
    everywhere = _fit(ratio, np.ones(antennas.shape, bool))
    facing = antennas.alignment.round(9) <= -np.cos(np.radians(FACING_DEGREES))
    known = ~np.isnan(ratio)
    reaches_all = all(np.array_equal(known.any(axis), (known & facing).any(axis)) for axis in (1, 2))
    if everywhere.spread < 0.02 or not reaches_all:
        return everywhere
    across = _fit(ratio, facing)
    return across if across.spread < 0.5 * everywhere.spread else everywhere


def spread_of(errors: Float[np.ndarray, "frequency receiver source"]) -> float:
    """The median of relative errors at each frequency, averaged. Beyond 1 they all mean that nothing fits."""
    return float(np.mean([min(np.nanmedian(error), 1) for error in errors if not np.isnan(error).all()] or [1]))


def _fit(ratio: Ratio, paths: Bool[np.ndarray, "receiver source"]) -> AntennaFit:
    receivers, sources, spreads = zip(*(rank_one(np.where(paths, values, np.nan)) for values in ratio), strict=True)
    telling = [min(spread, 1) for spread in spreads if spread < np.inf]
    spread = float(np.mean(telling)) if 2 * len(telling) > len(spreads) else np.inf
    return AntennaFit(np.array(receivers), np.array(sources), paths, spread)


def rank_one(ratio: Complex[np.ndarray, "receiver source"], steps: int = 8) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit ratio ≈ a·bᵀ at one frequency, by least squares of logarithms, in which wild ones lose their weight."""
    rows, columns = (~np.isnan(ratio).all(axis) for axis in (1, 0))
    receivers, sources = (np.full(length, np.nan, complex) for length in ratio.shape)
    if not rows.any():
        return receivers, sources, np.inf
    ratio = ratio[np.ix_(rows, columns)]
    known = ~np.isnan(ratio)
    a, b = _first_guess(ratio)
    readings, unknowns = known.sum(), sum(ratio.shape) - 1
    # A fit can meet as many readings as it has unknowns, so the typical error is the median of the others.
    middle = min(int((readings + unknowns) // 2), readings - 1)
    for _ in range(steps):
        error = np.log(np.where(known, ratio / np.outer(a, b), 1))
        typical = max(float(np.partition(abs(error[known]), middle)[middle]), 1e-6)
        step_a, step_b = additive_fit(error, known / (1 + (abs(error) / (3 * typical)) ** 2) ** 2 + 1e-9 * known)
        a, b = a * np.exp(step_a), b * np.exp(step_b)
    receivers[rows], sources[columns] = a, b
    return receivers, sources, typical if readings >= LEAST_REDUNDANCY * unknowns else np.inf


def additive_fit(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least squares of values ≈ a[:, None] + b. With a eliminated, b solves a graph's Laplace equation."""
    if len(values) < values.shape[1]:
        return additive_fit(values.T, weights.T)[::-1]
    shares = weights / weights.sum(axis=1, keepdims=True)
    means = (shares * values).sum(axis=1)
    laplacian = np.diag(weights.sum(axis=0) * (1 + 1e-9)) - weights.T @ shares  # the shift fixes the free constant
    b = np.linalg.solve(laplacian, (weights * (values - means[:, None])).sum(axis=0))
    return means - shares @ b, b


def _first_guess(ratio: Complex[np.ndarray, "receiver source"]) -> tuple[np.ndarray, np.ndarray]:
    """Magnitudes from medians, and phases from the leading singular vectors, which need no unwrapping."""
    level = np.log(abs(ratio))
    log_a = np.nanmedian(level, axis=1)
    log_b = np.nanmedian(level - log_a[:, None], axis=0)
    log_a = np.nanmedian(level - log_b, axis=1)
    turns = np.nan_to_num(ratio / abs(ratio))
    b = np.exp(1j * np.arange(ratio.shape[1]) ** 2)  # any start that no symmetry of the rig cancels
    for _ in range(100):
        b = (turns @ b.conj()).conj() @ turns
        b /= abs(b).max()
    return np.exp(log_a + 1j * np.angle(turns @ b.conj())), np.exp(log_b + 1j * np.angle(b))
