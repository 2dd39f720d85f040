"""Correct a rig's positions and speed from a scan without the object, or from the clear paths, and say what moved."""

from typing import Any

import numpy as np

from hpscnn.data import limits
from hpscnn.data.scans.calibration import Standard, as_pairs
from hpscnn.data.scans.refinement import LARGEST_PHASE, asks_for_geometry, corrected, refined, typical_errors
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn


def check_refinable(acquisition: Acquisition, where: str) -> None:
    """Refuse more antennas than the dense equations of a refinement can hold."""
    if (count := max(acquisition.antennas.shape)) > limits.MAX_REFINED:
        raise InputError(
            f"{where}: {count} antennas, and --refine and --calibration=self take at most {limits.MAX_REFINED}. "
            "Keep fewer, or give a scan without the object as --incident and no --refine"
        )


def corrected_by(standard: Standard, acquisition: Acquisition, refine: tuple[str, ...]) -> Acquisition:
    """The acquisition that explains this scan. It is the same object if nothing is to be corrected."""
    if "none" in refine or ("auto" in refine and max(acquisition.antennas.shape) > limits.MAX_REFINED):
        return acquisition
    check_refinable(acquisition, standard.where)
    ratio, fit = standard.ratio, standard.fit
    errors, trust = np.log(ratio / fit.products), np.ones((1, *fit.paths.shape))
    if has_beams := typical_errors(errors, trust)[0] > LARGEST_PHASE:
        trust = trust * fit.paths  # only there are such antennas line sources
    # A horn's phase centre is not where it stands, which the gains make good unless the phases are far off.
    is_asked = asks_for_geometry(errors, trust) and (
        not has_beams or typical_errors(errors, trust)[1] > 2 * LARGEST_PHASE
    )
    if np.isnan(errors).all() or ("auto" in refine and not is_asked):
        return acquisition
    return corrected(acquisition, refined(ratio, acquisition, trust, refine), refine)


def what_moved(stated: Acquisition, used: Acquisition, where: str) -> tuple[dict[str, Any], list[str]]:
    """The corrections as JSON and in words. A change of speed is also warned of."""
    facts, notes = dict[str, Any](), []
    if used.antennas != stated.antennas:
        kinds = ("receivers", "sources")[: 1 if used.antennas.source_radii is None else 2]
        pairs = zip(kinds, used.antennas.places, stated.antennas.places, strict=False)
        moves = {kind: (stated.side or 1) * (after - before) for kind, after, before in pairs}
        sizes = abs(np.concatenate(list(moves.values())))
        usual, largest = float(np.sqrt(np.mean(sizes**2))), float(sizes.max())
        facts["moved"] = {"rms": usual, "largest": largest} | {kind: as_pairs(each) for kind, each in moves.items()}
        scale, unit = (1, "sides") if stated.side is None else (1e3, "mm")
        notes.append(
            f"refined the antennas' positions: they moved by {scale * usual:.2g} {unit} (rms), and at most by "
            f"{scale * largest:.2g} {unit}. See --refine"
        )
    if (factor := float(stated.kbar[-1] / used.kbar[-1])) != 1:
        facts["speed"] = {"stated": stated.speed, "used": used.speed, "factor": factor}
        values = "" if used.speed is None else f": it is {used.speed:.5g} m/s, not {stated.speed:.5g}"
        notes.append(
            f"refined the background's speed by {factor - 1:+.2%}{values}. If the speed was right, the antennas' "
            "distances are off by as much. See --refine"
        )
        warn(f"{where}: {notes[-1]}")
    return facts, notes
