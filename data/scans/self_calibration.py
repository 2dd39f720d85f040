"""Calibrate a total field that has no scan without the object, on the paths that pass beside it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpscnn.data.scans.calibration import Calibration, by_antenna
from hpscnn.data.scans.clear_paths import LARGEST_ERROR, fit_clear_paths, passing_distances
from hpscnn.data.scans.corrections import check_refinable
from hpscnn.data.scans.gains import LEAST_REDUNDANCY, AntennaFit, Ratio, ratio_of
from hpscnn.data.scans.refinement import CLEARLY, RING_SIZE_ERROR, RigFit, Trust, corrected, typical_errors
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError

GRAZING = 0.5  # of the antennas' distance from the centre: a path that comes nearer crosses most objects


def calibrate_on_clear_paths(
    total: Ratio,
    acquisition: Acquisition,
    model: Callable[[Acquisition], Ratio],
    refine: tuple[str, ...],
    where: str,
    *,
    conjugated: bool | None,
) -> tuple[Acquisition, Calibration]:
    """The corrected acquisition, and the gains. `model` gives the total field without the object.

    Unless `conjugated` is None, a wrong sign of time is looked for.
    """
    check_refinable(acquisition, where)
    ratio, antennas = ratio_of(total, model(acquisition)), acquisition.antennas
    distances = passing_distances(antennas)
    outermost = np.where(np.isnan(ratio).all(axis=0), 0, distances).max(axis=0)
    if np.median(outermost) < GRAZING * min(antennas.nearest, 1):
        raise _no_clear_path(where, "all that were measured cross the middle")
    fit, trust = fit_clear_paths(ratio, acquisition, refine)
    error = _error(fit, trust)
    if conjugated is not None and error > LARGEST_ERROR / 4:
        other = _error(*fit_clear_paths(ratio_of(total.conj(), model(acquisition)), acquisition, refine))
        if other < min(error / 2, LARGEST_ERROR):
            raise InputError(
                f"{where}: wrong sign of time, as the phase on the paths beside the object shows. "
                f"Pass --time_sign={'minus' if conjugated else 'plus'}"
            )
    if error > LARGEST_ERROR:
        left = (
            "too few were measured"
            if error == np.inf
            else f"even the outermost are {error:.0%} from the background's field"
        )
        raise _no_clear_path(where, left)

    if "auto" in refine and abs(fit.stretch) > RING_SIZE_ERROR and not _grazing_paths_agree(fit, trust, acquisition):
        raise _no_clear_path(
            where,
            f"the outermost show a speed {1 / (1 + fit.stretch) - 1:+.1%} off. If the bath's is, pass --refine=both",
        )

    acquisition = corrected(acquisition, fit, refine)
    clear = ((trust > 0).mean(axis=0) >= 0.5) & ~np.isnan(ratio).all(axis=0)
    ratio = ratio_of(total, model(acquisition))
    receivers, sources = _pooled(RigFit.begin(ratio, acquisition, trust).converged(trust), trust)
    found = by_antenna(ratio, AntennaFit(receivers, sources, clear, error), None)
    share = clear.sum() / (~np.isnan(total).all(axis=0)).sum()
    nearest = (acquisition.side or 1) * np.where(clear, distances, np.inf).min(axis=0)
    paths = {
        "share": float(share),
        "error": error,
        "nearest": [float(f"{each:.5g}") if each < np.inf else None for each in nearest],
    }
    note = f"calibration: self: the gains fit the {share:.0%} of paths that pass beside the object to {error:.1%}"
    gains = found.gains | {"clear_paths": paths}
    return acquisition, replace(found, applied="self", gains=gains, notes=(note, *found.notes))


def _grazing_paths_agree(fit: RigFit, trust: Trust, acquisition: Acquisition) -> bool:
    """Whether the shortest paths were measured, and fit. If not, a body that fills the ring has set the speed."""
    if acquisition.antennas.source_radii is None:
        return False
    lengths = np.where(np.isnan(fit.ratio).all(axis=0), np.inf, fit.paths.spans()[0])
    shortest = lengths <= 2.1 * lengths.min(axis=0)
    is_short = np.median(lengths.min(axis=0)) < acquisition.antennas.nearest
    return bool(
        is_short
        and typical_errors(fit.errors, shortest[None] * 1.0)[1] < CLEARLY * typical_errors(fit.errors, trust)[1]
    )


def _pooled(fit: RigFit, trust: Trust) -> tuple[np.ndarray, np.ndarray]:
    """The gains, with one for all antennas of a kind where theirs differ by less than the object's echo could cause."""
    echo, gains = np.hypot(*typical_errors(fit.errors, trust)), []
    for own in (fit.receivers, fit.sources):
        stored = np.ma.masked_invalid(own)
        common = stored.mean(axis=1, keepdims=True)
        are_alike = np.ma.median(abs(stored / common - 1), axis=0).max() < echo
        gains.append(own * 0 + common.filled(np.nan) if are_alike else own)
    return gains[0], gains[1]


def _error(fit: RigFit, trust: Trust) -> float:
    """The typical relative error on the clear paths, or infinity if they are too few to tell."""
    readings = np.count_nonzero(np.isfinite(fit.ratio) & (trust > 0))
    unknowns = np.isfinite(fit.receivers).sum() + np.isfinite(fit.sources).sum() - len(fit.k)
    if readings < LEAST_REDUNDANCY * unknowns or not readings:
        return np.inf
    return float(np.hypot(*typical_errors(fit.errors, trust)) / np.sqrt(1 - unknowns / readings))


def _no_clear_path(where: str, cause: str) -> InputError:
    return InputError(
        f"{where}: a total field alone, and no path is clear of the object: {cause}. Give a scan without the object "
        "as --incident, or check the background and the antennas' positions and order"
    )
