"""What the data say before any medium is guessed: their outliers, their noise and how far the object reaches.

Whatever the medium, each source's field at the receivers is a sum of a few outgoing modes. The part of d that no
such sum explains is noise, or a wild entry.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float

from hpscnn.models.inversion.noise import FEWEST_DEGREES, Leftover, noise_variance
from hpscnn.models.inversion.unknowns import TINY
from hpscnn.physics import waves
from hpscnn.physics.antennas import CLOSE, Antennas
from hpscnn.physics.space.set_up import cube_modes, opaque_ball
from hpscnn.runtime.stopwatch import set_up
from hpscnn.runtime.tables import kept_tables

OUTLIER_DEVIATIONS = 5.0
OUTLIER_FLOOR = 0.03  # of the typical peak of |d|: the least that counts as one deviation
SILENT, WEAK = 1e-8, 0.01  # the power of a mode that holds next to nothing of a scattered field; and of its residual
FILLINGS = 6  # alternating projections, which fill scattered gaps to a tenth of their error
SYMMETRISED = 1e-6  # of the noise: with less asymmetry, the file holds each path's mean over its two directions

Matrix = Complex[np.ndarray, "receiver source"]


def without_outliers(kbar: float | complex, antennas: Antennas, d: Matrix) -> Matrix:
    """Set to NaN the entries that their neighbours contradict, each source's worst first."""
    d, flipped = _longer_side_first(d.copy())
    scores = np.zeros(d.shape, np.float32)  # the error of each entry when predicted from the others, over its deviation
    stale, used = np.arange(d.shape[1]), ~np.isnan(d).all(1)
    basis, strength = _range(kbar, antennas, flipped, antennas.reach, used.tobytes())
    precision = np.eye(len(basis)) - basis * (strength / (strength + OUTLIER_FLOOR**2)) @ basis.conj().T
    while len(stale):
        errors = np.zeros((len(basis), d.shape[1]), complex)
        errors[:, stale] = precision @ np.nan_to_num(d[used][:, stale])
        for gaps, columns in _patterns(d[used], stale):
            # A Schur complement leaves the gaps out, so that one factorisation serves every pattern.
            through = np.linalg.solve(precision[np.ix_(gaps, gaps)], precision[gaps])
            error = errors[:, columns] - through.conj().T @ errors[np.ix_(gaps, columns)]
            variance = (precision.diagonal() - (through.conj() * precision[gaps]).sum(0)).real
            scores[np.ix_(used, columns)] = abs(error) ** 2 * (~gaps / np.where(gaps, 1, variance))[:, None]
        measured = ~np.isnan(d)
        if not measured.any():
            break
        peak = np.median(np.nanmax(abs(d[:, measured.any(0)]), axis=0))
        typical = max(np.median(scores[measured]) / np.log(2), (OUTLIER_FLOOR * float(peak)) ** 2)
        stale = np.flatnonzero(scores.max(0) > OUTLIER_DEVIATIONS**2 * typical)
        d[scores[:, stale].argmax(0), stale] = np.nan
    return d.T if flipped else d


def leftover(kbar: float | complex, antennas: Antennas, d: Matrix, reach: float, faintest: float = SILENT) -> Leftover:
    """What no object within `reach` of the centre can have scattered, unless with a power below `faintest`."""
    d, flipped = _longer_side_first(d)
    basis, strength = _range(kbar, antennas, flipped, reach, (used := ~np.isnan(d).all(1)).tobytes())
    basis, filled = basis[:, strength > faintest], np.nan_to_num(d[used])
    rest, energy, degrees = filled - basis @ (basis.conj().T @ filled), 0.0, 0.0
    for gaps, columns in _patterns(d[used], np.arange(d.shape[1])):
        # A gap may hold whatever leaves least, except in a way that the measured entries all but miss.
        shares, ways = np.linalg.eigh(np.eye(gaps.sum()) - basis[gaps] @ basis[gaps].conj().T)
        filling = (ways / np.sqrt(shares.clip(faintest)))[:, shares > faintest]
        energy += np.linalg.norm(rest[:, columns]) ** 2 - np.linalg.norm(filling.conj().T @ rest[gaps][:, columns]) ** 2
        degrees += (len(basis) - basis.shape[1] - filling.shape[1]) * len(columns)
    return Leftover(max(float(energy), 0.0), degrees)


def noise_variances(
    leftovers: list[Leftover], d: Complex[np.ndarray, "frequency receiver source"]
) -> Float[np.ndarray, " frequency"]:
    """The noise per entry. Where the modes outnumber the antennas, its share of the signal is that of below."""
    variances, share = [], 0.0
    for part, peak in zip(leftovers, np.fmax.reduce(abs(d), (1, 2), initial=0).astype(float), strict=True):
        if part.degrees >= FEWEST_DEGREES and peak > 0:
            share = noise_variance([part]) / peak**2
        variances.append(share * peak**2)
    return np.array(variances)


def residual_leftovers(kbar: float | complex, antennas: Antennas, residual: Matrix, noise: float) -> list[Leftover]:
    """The parts of a residual that bound its noise, beside the bound `noise` from the data alone, if that is not 0.

    Once the object's field is taken away, even the weak modes hold only noise.
    """
    parts = [Leftover(noise * residual.size, float(residual.size))] if noise else []
    if not antennas.close and np.isfinite(residual).any():
        parts.append(_beyond_both_sides(kbar, antennas, residual))
        if not noise:
            parts.append(leftover(kbar, antennas, residual, antennas.reach / np.sqrt(2), WEAK))
    odd = _nonreciprocal(antennas, residual)
    return [*parts, odd] if odd.energy > SYMMETRISED * odd.degrees * noise_variance(parts) else parts


def _beyond_both_sides(kbar: float | complex, antennas: Antennas, residual: Matrix) -> Leftover:
    """What lies outside the modes of the receivers, and outside those of the sources too.

    An error of one receiver, such as its gain or its place, is a medium's field along the sources, and the reverse.
    """
    gaps, bases = np.isnan(residual), []
    for flipped, count in zip((False, True), residual.shape, strict=True):
        basis, strength = _range(kbar, antennas, flipped, antennas.reach, np.ones(count, bool).tobytes())
        bases.append(basis[:, strength > WEAK].astype(residual.dtype))

    def beyond(rest: Matrix) -> Matrix:
        for basis in bases:
            rest = (rest - basis @ (basis.conj().T @ rest)).T
        return rest

    def energies(matrix: Matrix) -> tuple[float, float]:
        """With zeros in the gaps, which break any structure, and after they have been filled to continue it."""
        first = rest = beyond(matrix := np.where(gaps, 0, matrix))
        for _ in range(FILLINGS * gaps.any()):
            rest = beyond(matrix := matrix - gaps * rest)
        return float(np.linalg.norm(first)) ** 2, float(np.linalg.norm(rest)) ** 2

    receivers, sources = (1 - (abs(basis) ** 2).sum(1) for basis in bases)
    degrees = float(receivers @ ~gaps @ sources)
    if gaps.any():  # the filling also takes up some noise, and a draw of noise tells how much
        before, after = energies(np.exp(2j * np.pi * np.random.default_rng(0).random(gaps.shape, np.float32)))
        degrees *= after / (before + TINY)
    return Leftover(energies(residual)[1], degrees)


def weights_by_level(d: Matrix, field: Matrix) -> Float[np.ndarray, "receiver source"]:
    """1/σ for the variance a + b·|field|² that makes d most likely, with a root mean square of 1."""
    measured = np.isfinite(d)
    if not (np.nan_to_num(d).any() and field[measured].any()):
        return np.ones(d.shape, np.float32)
    level, power = abs(field).astype(float) ** 2, abs(d[measured]).astype(float) ** 2
    floors = level[measured].max() * np.logspace(-8, 1, 37)
    shapes = floors[:, None] + level[measured]
    weights = (floors[(np.log((power / shapes).mean(1)) + np.log(shapes).mean(1)).argmin()] + level) ** -0.5
    return (weights / np.sqrt((weights[measured] ** 2).mean())).astype(np.float32)


def noise_by_reciprocity(antennas: Antennas, d: Matrix) -> float:
    """The variance of one reading, or 0 unless each antenna both sends and receives."""
    return noise_variance([_nonreciprocal(antennas, d)])


def _nonreciprocal(antennas: Antennas, residual: Matrix) -> Leftover:
    """What differs between the two directions of a path, as no medium and no misplaced port makes it."""
    if not antennas.are_ports:
        return Leftover(0.0, 0.0)
    odd = abs(residual - residual.T)[np.triu_indices(len(residual), 1)].astype(float) ** 2
    return Leftover(float(np.nansum(odd)) / 2, float(np.isfinite(odd).sum()))


@kept_tables
def samples_all_modes(kbar: float | complex, antennas: Antennas) -> bool:
    """Whether the receivers or the sources form a full ring that is dense enough for any object."""
    if antennas.dimensions == 3:
        return False
    rings = (np.sort(angles % (2 * np.pi)) for angles in (antennas.receiver_angles, antennas.source_angles))
    widest_gap = min(np.diff(angles, append=angles[0] + 2 * np.pi).max() for angles in rings)
    return bool(widest_gap * waves.mode_count(kbar, antennas.reach, antennas.nearest) <= 2 * np.pi)


def lies_within(kbar: float | complex, antennas: Antennas, d: Matrix, reach: float) -> bool:
    """Whether the data show that nothing scatters from beyond `reach`. Only a full, dense ring can show it."""
    if not samples_all_modes(kbar, antennas) or np.isnan(d).mean() > 0.03:
        return False
    anywhere = leftover(kbar, antennas, d, antennas.reach)
    if anywhere.degrees < FEWEST_DEGREES:
        return False
    variance = anywhere.variance
    # Noise hides an object's faint modes anyway, and to allow for them would also hide an object just beyond.
    noise_share = min(1.0, variance / (float(np.nanmean(abs(d) ** 2)) + TINY))
    # Modes fade gradually with order, so a smaller disc's can pass for the object's, the more so in long waves.
    blur = 0.06 * (10 / kbar.real) ** (2 / 3)
    within = leftover(kbar, antennas, d, max(reach - blur, 0.01), SILENT + 0.03 * noise_share)
    degrees = max(0, within.degrees - anywhere.degrees)
    excess = within.energy - anywhere.energy - variance * degrees
    return bool(excess <= 5 * variance * np.sqrt(degrees) + 1e-3**2 * np.nansum(abs(d) ** 2))


@kept_tables
def opaque(kbar: float | complex, antennas: Antennas) -> float:
    """About the ‖d‖² of a strong scatterer of radius 0.4."""
    if antennas.dimensions == 3:
        return opaque_ball(kbar, antennas)
    antennas = (
        antennas.on_square(min(antennas.nearest / CLOSE, 1) or 1)
        if antennas.nearest
        else Antennas.ring(*antennas.shape, 1, 1)
    )
    modes = 2 * int(2 * np.pi * kbar.real * 0.4) + 1
    receive, send = ((abs(matrix) ** 2).sum(0) for matrix in waves.antenna_matrices(kbar, modes, antennas))
    return float(receive @ send / 2)


def _longer_side_first(d: Complex[np.ndarray, "_ _"]) -> tuple[Complex[np.ndarray, "_ _"], bool]:
    """By reciprocity the modes constrain rows and columns alike. The longer has more to spare."""
    measured = ~np.isnan(d)
    flipped = bool(measured.sum(1).max() > measured.sum(0).max())
    return (d.T if flipped else d), flipped


def _patterns(d: Complex[np.ndarray, "_ _"], columns: np.ndarray) -> list[tuple[Bool[np.ndarray, " _"], np.ndarray]]:
    """Group the columns that are not empty by the rows that they lack."""
    groups: dict[bytes, list[int]] = {}
    for column, gaps in zip(columns.tolist(), np.isnan(d[:, columns].T), strict=True):
        groups.setdefault(gaps.tobytes(), []).append(column)
    return [(np.frombuffer(gaps, bool), np.array(members)) for gaps, members in groups.items() if not all(gaps)]


@kept_tables
@set_up
def _radiated(
    kbar: float | complex, antennas: Antennas, flipped: bool, reach: float
) -> Complex[np.ndarray, "antenna mode"]:
    """The modes at the antennas, each as strong as random sources within `reach` make it, with mean power 1."""
    if antennas.dimensions == 3:
        fields = np.multiply(*cube_modes(kbar, antennas, flipped, reach / antennas.reach))
    else:
        modes = waves.mode_count(kbar, reach, antennas.nearest, tolerance=1e-4)
        fields = waves.antenna_matrices(kbar, modes, antennas)[flipped] * waves.strengths(kbar, modes, reach)
    return fields / np.sqrt((abs(fields) ** 2).sum(1).mean())


@kept_tables
def _range(
    kbar: float | complex, antennas: Antennas, flipped: bool, reach: float, rows: bytes
) -> tuple[Complex[np.ndarray, "row rank"], Float[np.ndarray, " rank"]]:
    """An orthonormal basis of the fields that these rows can see, and the power of each."""
    basis, singular, _ = np.linalg.svd(_radiated(kbar, antennas, flipped, reach)[np.frombuffer(rows, bool)], False)
    return basis, singular**2
