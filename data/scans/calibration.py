"""Bring a scan's fields to those of unit sources, and say how."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Inexact

from hpscnn.data.scans.gains import AntennaFit, Ratio, beam_gains, fit_antennas, ratio_of, spread_of, unit_field
from hpscnn.data.scans.scan import Scan
from hpscnn.data.scans.time_sign import check_time_sign
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError

NEGLIGIBLE_SPREAD = 0.005  # antennas that agree this well are not worth a gain each
LARGEST_SPREAD = 0.4  # a fit that leaves more says little about the gains


@dataclass(frozen=True, eq=False)
class Standard:
    """A field that was measured and is also known: the incident one, or that which a known cylinder scatters.

    One `of_medium` is the total field of a known medium, whose description is never exact.
    """

    name: str
    where: str
    measured: Ratio
    model: Ratio
    antennas: Antennas
    of_medium: bool = False

    @cached_property
    def ratio(self) -> Ratio:
        """The measured field over the known one."""
        return ratio_of(self.measured, self.model)

    @cached_property
    def fit(self) -> AntennaFit:
        """Each antenna's gain."""
        return fit_antennas(self.ratio, self.antennas)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The `factors` that turn readings into the fields of unit sources, NaN on a path that is left out.

    `applied` is the acquisition's word for them.
    """

    applied: str
    factors: Inexact[np.ndarray, "_frequency _receiver _source"] | None
    gains: dict[str, Any]
    notes: tuple[str, ...] = ()


def calibrate(
    standard: Standard | None, acquisition: Acquisition, asked: str, where: str, *, conjugated: bool | None
) -> Calibration:
    """Calibrate fields with phase. Unless `conjugated` is None, their sign of time is checked too."""
    if asked == "self":
        raise InputError(f"{where}: --calibration=self needs the total field, and this is a scattered one. Use fit")
    if standard is None and asked in ("frequency", "antenna"):
        raise InputError(
            f"{where}: --calibration={asked} needs the incident field. Give a scan without the object as --incident, "
            "or use --calibration=fit"
        )
    if standard is None:
        return Calibration("fit" if asked == "fit" else "none", None, {})
    antennas, ratio = acquisition.antennas, standard.ratio
    silent = np.isnan(ratio).all(axis=(1, 2))
    if silent.any() and asked not in ("none", "fit"):
        raise InputError(
            f"{standard.where}: {standard.name} is zero or missing at kbar = {acquisition.kbar[silent][0]:.4g}, so it "
            "cannot calibrate. Give it, or give the scattered field of unit line sources alone"
        )
    fit = standard.fit
    if conjugated is not None:
        check_time_sign(standard.measured, standard.model, fit, antennas, standard.where, conjugated=conjugated)
    if asked == "none" or silent.any():
        return Calibration(asked, None, {})

    common = beam_gains(ratio, antennas, broad=standard.of_medium)
    single = spread_of(np.where(fit.paths, abs(ratio / common[:, None, None] - 1), np.nan))
    share = 0.5 if standard.of_medium else 0.8  # the antennas' gains would take up a part of the description's error
    supported = single > NEGLIGIBLE_SPREAD and fit.spread < min(LARGEST_SPREAD, share * single)
    if asked == "antenna" or (asked != "frequency" and supported):
        found = by_antenna(ratio, fit, antennas)
        reason = f"a gain for each antenna fits {standard.name} to {fit.spread:.1%}"
        reason += f", and one per frequency to {single:.1%}" if single < 0.9 else ", and one per frequency does not"
    else:
        found = _by_frequency(ratio, antennas, standard.of_medium)
        reason = f"one gain per frequency, from {standard.name} opposite each source"
        if standard.of_medium:
            reason += f", which it fits to {single:.1%}"
        elif single > 0.2:
            reason += ". Elsewhere it is not a line source's: so with horns, or with wrong positions or a wrong speed"
    notes = found.notes
    if asked in ("auto", "fit"):
        notes = (f"calibration: {found.applied}{', before the fit' if asked == 'fit' else ''}: {reason}", *notes)
    elif asked == "antenna" and fit.spread > LARGEST_SPREAD:
        notes = (f"{standard.name} does not support a gain for each antenna. Try --calibration=frequency", *notes)
    return Calibration("fit" if asked == "fit" else found.applied, found.factors, found.gains, notes)


def calibrate_magnitudes(scan: Scan, acquisition: Acquisition, asked: str) -> Calibration:
    """Calibrate magnitudes. Without a phase there is nothing to fit, so each path gets its own gain."""
    if asked in ("fit", "self"):
        raise InputError(
            f"{scan.where}: --calibration={asked} needs a phase. Magnitudes take their gains from --incident"
        )
    if asked == "none":
        return Calibration("none", None, {})
    if "incident" not in scan.fields:
        raise InputError(
            f"{scan.where}: magnitudes without phase need those of the incident field. Add them, or give a scan "
            "without the object as --incident"
        )
    ratio = ratio_of(scan.fields["incident"][0] + 0j, abs(unit_field(acquisition)) + 0j)
    if asked == "frequency":
        found = _by_frequency(ratio, acquisition.antennas)
        return replace(found, factors=np.real(np.asarray(found.factors)))
    gains = {"frequency": as_pairs(beam_gains(ratio, acquisition.antennas))}
    note = "calibration: antenna: magnitudes without phase, with each path's gain from its incident magnitude"
    return Calibration("antenna", 1 / ratio.real, gains, (note,) if asked == "auto" else ())


def _by_frequency(ratio: Ratio, antennas: Antennas, broad: bool = False) -> Calibration:
    gains = beam_gains(ratio, antennas, broad=broad)
    return Calibration("frequency", 1 / gains[:, None, None], {"frequency": as_pairs(gains)})


def by_antenna(ratio: Ratio, fit: AntennaFit, antennas: Antennas | None) -> Calibration:
    """The fit's gains, without dead antennas. With `antennas`, a fit to some paths is one of their beams."""
    errors = np.where(fit.paths, abs(ratio / fit.products - 1), np.nan)
    gains, notes = {}, []
    for kind, values, others in (("receiver", fit.receivers, 2), ("source", fit.sources, 1)):
        # The gain of a dead port would only blow up its noise.
        dead = _mostly(errors > max(0.5, 5 * fit.spread), ~np.isnan(errors), others)
        gains[kind] = np.where(dead, np.nan, values)
        if dead.any():
            numbers = ", ".join(str(index + 1) for index in np.flatnonzero(dead.any(axis=0))[:20])
            notes.append(f"no gain explains {kind} {numbers} (counted from 1), which is left out where it fails")
    products = gains["receiver"][:, :, None] * gains["source"][:, None, :]
    if antennas is not None and not fit.paths.all():  # a beam is matched on its axis
        products = products * beam_gains(ratio / products, antennas)[:, None, None]
    # Only products are known. For the report, each kind is relative to its first working antenna.
    frequency = np.arange(len(ratio))
    receiver, source = (np.isfinite(gains[kind]).argmax(axis=1) for kind in ("receiver", "source"))
    report = {
        "frequency": as_pairs(products[frequency, receiver, source]),
        "receivers": as_pairs(gains["receiver"] / gains["receiver"][frequency, receiver, None]),
        "sources": as_pairs(gains["source"] / gains["source"][frequency, source, None]),
    }
    return Calibration("antenna", 1 / products, report, tuple(notes))


def _mostly(
    wrong: Bool[np.ndarray, "frequency receiver source"],
    known: Bool[np.ndarray, "frequency receiver source"],
    axis: int,
) -> Bool[np.ndarray, "frequency _antenna"]:
    return 2 * wrong.sum(axis) > known.sum(axis)


def as_pairs(gains: np.ndarray) -> list | None:
    """Complex numbers as JSON: [real, imaginary], or null where there is none."""
    if gains.ndim:
        return [as_pairs(np.asarray(gain)) for gain in gains]
    return [float(f"{part:.7g}") for part in (float(gains.real), float(gains.imag))] if np.isfinite(gains) else None
