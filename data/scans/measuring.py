"""Apply the options to a scan: its units, the choice of frequencies, the sign of time and the calibration."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex64, Inexact

from hpscnn.data import limits
from hpscnn.data.options import InputOptions
from hpscnn.data.rig import Rig
from hpscnn.data.scans import units
from hpscnn.data.scans.calibration import Calibration, Standard, as_pairs, calibrate, calibrate_magnitudes
from hpscnn.data.scans.clear_paths import FIRST_SHARE, LARGEST_ERROR, passing_distances
from hpscnn.data.scans.corrections import corrected_by, what_moved
from hpscnn.data.scans.delays import without_delays
from hpscnn.data.scans.gains import Ratio, unit_field
from hpscnn.data.scans.known_medium import StatedMedium, StatedPicture, known_field, start_of
from hpscnn.data.scans.model_error import model_error_of
from hpscnn.data.scans.reference import FAINTEST, cylinder_field
from hpscnn.data.scans.reference_media import ReferenceMedia
from hpscnn.data.scans.refinement import CLEARLY
from hpscnn.data.scans.scan import Scan
from hpscnn.data.scans.self_calibration import calibrate_on_clear_paths
from hpscnn.data.scans.setting import setting_of
from hpscnn.data.scans.square import needed_width
from hpscnn.data.synthetic.layouts import within_gap
from hpscnn.physics.antennas import Antennas
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn

WELL_DESCRIBED = 0.05  # what a known medium leaves of its scan, if it is described well
OTHER_GAINS = 0.7  # no echo changes the paths that graze the antennas by as much
CROSSED = 0.1  # of the coupling of two parallel dipoles
USUAL_STRENGTH = 0.1  # of a scattered field over the incident one: where the fit of an unknown pulse starts

Model = Callable[[Acquisition], Ratio]  # the total field of unit sources without the object


class _Fields(NamedTuple):
    """The change that the object makes and the field without it, with the factors that calibrate both."""

    acquisition: Acquisition
    calibration: Calibration
    d: np.ndarray
    incident: np.ndarray | None = None


def measure(
    scan: Scan,
    options: InputOptions,
    rig: Rig | None = None,
    reference: Scan | None = None,
    picture: StatedPicture | None = None,
    start: StatedPicture | None = None,
) -> list[Measurements]:
    """Each sample as measurements of unit sources. `reference` scans a cylinder or known media.

    `picture` is a known medium, and `start` one to start from.
    The samples share only what belongs to the rig: its frequencies, and the positions and the speed that the first
    one corrects. Each has its own gains, model error and square.
    """
    where, asked, rig = scan.where, options.calibration or "auto", rig or Rig()
    if set(scan.fields) == {"incident"}:
        raise InputError(f"{where}: only an incident field. Give the scan of the object as --input")
    stated, chosen, notes, of_pulse = setting_of(scan, options, rig.debye)
    if stated.dimensions == 3:
        options = _for_3d(options, scan, rig)
    medium = StatedMedium(rig.cylinders, picture, scan.layout.middle)
    known = medium.on(stated)
    if known is not None and (scan.magnitudes or reference is not None or scan.known):
        other = "magnitudes without phase" if scan.magnitudes else "one that is stored" if scan.known else "--reference"
        raise InputError(f"{where}: a known medium does not go with {other}. Leave out one of them")
    if scan.known is not None and options.centre:
        raise InputError(f"{where}: --centre does not apply to a file that holds its known medium. Leave it out")

    @lru_cache(2)
    def model(acquisition: Acquisition) -> Ratio:
        there = scan.known or medium.on(acquisition)
        return unit_field(acquisition) + (0 if there is None else known_field(there, acquisition))

    conjugated = (options.time_sign or scan.time_sign) == "plus"
    scan = _prepared(scan.at(chosen), stated, rig.gap, conjugated)
    reference = reference and _prepared(reference.at(chosen), stated, rig.gap, conjugated)
    sign = None if scan.sign_is_certain and options.time_sign in (None, scan.time_sign) else conjugated
    count = max(map(len, scan.fields.values()))
    media = None
    if reference is not None and reference.truth is not None and options.reference_radius is None:
        _check_for_mixing(scan, options)
        media, reference = ReferenceMedia.of(reference, stated, asked), None
    standards = [scan.fields.get("incident"), None if reference is None else next(iter(reference.fields.values()))]
    if reference is not None and (given := max(map(len, reference.fields.values()))) not in (1, count):
        raise InputError(f"{reference.where}: {given} samples of the known cylinder's field. Give 1 or {count}")
    if standards[0] is not None and len(standards[0]) not in (1, count):
        raise InputError(f"{where}: {len(standards[0])} samples of the incident field. Give 1 or {count}")
    one_standard = all(each is None or len(each) == 1 for each in standards)
    samples, acquisition, shared = [], stated, None
    for index in range(count):
        one, known_scan = scan.sample(index), reference and reference.sample(index)
        one, delays = without_delays(one, acquisition)
        if media is not None:
            fields = _Fields(media.acquisition, media.calibration, media.undone(one.scattered().astype(complex)))
        elif "total" in one.fields and not one.magnitudes and (asked == "self" or set(one.fields) == {"total"}):
            fields = _from_total(one, acquisition, model, options, known_scan, sign)
        elif one.magnitudes or (reference is None and "incident" not in one.fields):
            if set(options.refine or ()) & {"positions", "speed"}:
                raise InputError(f"{where}: --refine needs the phase of a total or an incident field. Leave it out")
            fields = _from_one_field(one, acquisition, model if known else None, options, of_pulse or one.from_traces)
            if options.baseline is not None:  # a scan and its baseline must keep one unit
                shared = shared or fields
                fields = fields._replace(calibration=shared.calibration)
        else:
            if shared is None or not one_standard:
                shared = _from_standard(one, acquisition, model, options, known_scan, sign)
            fields = shared._replace(d=one.scattered())
            if asked == "auto" and reference is None and "total" in one.fields:
                fields = _unless_gains_changed(fields, one, model)
        if index == 0:
            acquisition = replace(fields.acquisition, model_error=stated.model_error)
            moved, corrections = what_moved(stated, acquisition, where)
            known_there, options = scan.known or medium.on(acquisition), replace(options, refine="none")
            first_guess = None if start is None else start_of(start, known_there, acquisition)
        if acquisition.wave == "te" and options.wave is None and not scan.in_kbar and index == 0:
            corrections.append("read as TE, as the file or its name says. If it is TM, give --wave=tm")
        made = _as_measurements(one, fields, asked, model, f" in sample {index}" if count > 1 else "")
        said = (*notes, *scan.notes, *made.notes, *corrections)
        gains = (made.gains or {}) | moved | ({} if delays is None else {"shot_delays": delays.tolist()})
        made = replace(made, gains=gains, notes=said, known=known_there, start=first_guess)
        samples.append(_on_its_square(made, one))
    return samples


def _for_3d(options: InputOptions, scan: Scan, rig: Rig) -> InputOptions:
    """Refuse what is built for 2D alone. No geometry is refined."""
    asked = {
        "--reference": options.reference is not None,
        "--refine": bool(set(options.refine or ()) - {"auto", "none"}),
        "--calibration=self": options.calibration == "self",
        "[[cylinders]]": bool(rig.cylinders),
    }
    for name in (name for name, given in asked.items() if given):
        remedy = "Give that medium as --known" if rig.cylinders else "Give a scan without the object as --incident"
        raise InputError(f"{scan.where}: {name} works in 2D only, and these antennas are in 3D. {remedy} instead")
    return replace(options, refine="none")


def _check_for_mixing(scan: Scan, options: InputOptions) -> None:
    if scan.magnitudes:
        options.refuse(("reference",), scan.where, "magnitudes without phase")
    cylinder = "reference_material", "reference_density", "reference_centre"
    options.refuse(cylinder, scan.where, "a reference that holds its q, without --reference_radius")
    if set(options.refine or ()) & {"positions", "speed"}:
        raise InputError(f"{scan.where}: --refine does not go with a reference of known media. Leave it out")


def _as_measurements(scan: Scan, fields: _Fields, asked: str, model: Model, which: str) -> Measurements:
    """One sample's calibrated fields, with the calibration's gains and notes."""
    acquisition, calibration, where = fields.acquisition, fields.calibration, scan.where
    d, incident = _calibrated(fields.d, calibration, where), None
    if fields.incident is not None:
        incident = np.where(np.isnan(d), np.complex64(np.nan), _calibrated(fields.incident, calibration, where))
    if np.isnan(d).all():
        raise InputError(f"{where}: no measured entry{which}: every value of the field is NaN or empty")
    applied = acquisition.calibration if asked == "auto" and calibration.applied == "none" else calibration.applied
    if applied == "self" and incident is None:  # a file of ours, which was calibrated before it was stored
        incident = np.where(np.isnan(d), np.nan, model(acquisition)).astype(np.complex64)
    gains = {"asked": asked} | ({"kbar": acquisition.kbar.tolist()} | calibration.gains if calibration.gains else {})
    acquisition = replace(acquisition, magnitudes=scan.magnitudes, calibration=applied)
    return Measurements(d, acquisition, incident=incident, gains=gains, notes=calibration.notes)


def _on_its_square(measurements: Measurements, scan: Scan) -> Measurements:
    """With the scan's truth, which fixes the square. Without one, a square that nobody chose may be widened."""
    acquisition = measurements.acquisition
    if scan.truth is None:
        return _widened(measurements) if acquisition.may_grow and acquisition.side else measurements
    if scan.side is not None and not np.isclose(scan.side, acquisition.side or scan.side):
        note = f"the true q is left out: it is for a side of {scan.side:g} m"
        return replace(measurements, notes=(*measurements.notes, note))
    return replace(measurements, q=scan.truth.q, loss=scan.truth.loss, density=scan.truth.density)


def _prepared(scan: Scan, acquisition: Acquisition, gap: float, conjugated: bool) -> Scan:
    """Without the gap, under exp(−iωt), and with plane waves whose phase is 0 at the square's centre."""
    scan, antennas = scan.without(within_gap(scan.layout.as_ring(), gap)), acquisition.antennas
    fields = {name: field.conj() for name, field in scan.fields.items()} if conjugated else scan.fields
    if scan.in_kbar and acquisition.field_unit != 1:  # its distances were in sides
        fields = {name: field * acquisition.field_unit for name, field in fields.items()}
    origin = complex(*(scan.stated or {}).get("centre", (0, 0))[:2])
    if (
        antennas.source_radii is None
        and abs(shift := complex(*acquisition.centre) / (acquisition.side or 1) - origin) > 1e-12
    ):
        k = 2 * np.pi * np.array([tone.complex_kbar for tone in acquisition.tones])[:, None, None]
        there = np.exp(1j * k * (shift * np.exp(-1j * antennas.source_angles)).real)
        fields = {name: field / (abs(there) if scan.magnitudes else there) for name, field in fields.items()}
    return replace(scan, fields=fields)


def _from_standard(
    scan: Scan, acquisition: Acquisition, model: Model, options: InputOptions, reference: Scan | None, sign: bool | None
) -> _Fields:
    """Calibrate on the scan without the object, or on that of a known cylinder."""
    d, incident, asked = scan.scattered(), scan.fields.get("incident"), options.calibration or "auto"
    refine = options.refine or ("auto",)
    if "auto" in refine and (asked == "none" or reference is not None):
        refine = ("none",)  # the user does not trust the incident field
    standard = None
    if incident is not None and (reference is None or "none" not in refine):
        standard = _incident_standard(scan, acquisition, model)
        if (better := corrected_by(standard, acquisition, refine)) is not acquisition:
            # The correction moved only the direct wave. A known medium's own errors can pass for it.
            checked = _incident_standard(scan, better, model)
            holds = checked.fit.spread < min(standard.fit.spread / CLEARLY, WELL_DESCRIBED)
            if holds or not checked.of_medium or "auto" not in refine:
                acquisition, standard = better, checked
    if reference is not None:
        exact = cylinder_field(acquisition, options, reference.where, complex(*scan.layout.middle))
        standard = Standard(
            "the known cylinder's field", reference.where, reference.scattered()[0], exact, acquisition.antennas
        )
    assert standard is not None
    calibration = calibrate(standard, acquisition, asked, scan.where, conjugated=sign)
    return _Fields(replace(acquisition, model_error=model_error_of(standard, calibration)), calibration, d, incident)


def _unless_gains_changed(fields: _Fields, scan: Scan, model: Model) -> _Fields:
    """Two scans through other cables differ even beside the object. Then the total field must calibrate itself."""
    assert fields.incident is not None
    distances, changes = passing_distances(fields.acquisition.antennas), abs(fields.d[0] / fields.incident[0])
    measured = np.isfinite(changes)
    if not measured.any():
        return fields
    outer = measured & (distances >= np.quantile(distances[measured.any(axis=0)], 1 - FIRST_SHARE))
    if (change := float(np.median(changes[outer]))) < OTHER_GAINS:
        return fields
    calibrated = fields.incident[0] * (1 if fields.calibration.factors is None else fields.calibration.factors)
    if not np.median(np.nan_to_num(abs(calibrated / model(fields.acquisition) - 1)[outer], nan=1)) < LARGEST_ERROR:
        return fields  # horns send next to nothing along those paths
    try:
        own = _from_total(scan, fields.acquisition, model, InputOptions(refine="none"), None, None)
    except InputError:  # no path is clear, so the object may well be the cause
        return fields
    if own.calibration.gains["clear_paths"]["error"] > change / 5:
        return fields
    note = f"the two scans have other gains: they differ by {change:.0%} beside the object. Only the object's is used"
    warn(f"{scan.where}: {note}")
    return own._replace(calibration=replace(own.calibration, notes=(*own.calibration.notes, note)))


def _incident_standard(scan: Scan, acquisition: Acquisition, model: Model) -> Standard:
    measured, total, unit = scan.fields["incident"][0].astype(complex), model(acquisition), unit_field(acquisition)
    is_empty = np.array_equal(total, unit, equal_nan=True)
    if acquisition.wave == "em":  # crossed dipoles hardly couple, so such a path says nothing of the gains
        scalar = unit_field(replace(acquisition, antennas=Antennas.at(*acquisition.antennas.positions), wave="scalar"))
        total = np.where(abs(unit) < CROSSED * abs(scalar), np.nan, total)
    if is_empty:
        return Standard("the incident field", scan.where, measured, total, acquisition.antennas)
    # In the known medium's nulls and shadows, the least error of its description is a large one of the gain.
    faint = abs(total) < np.minimum(FAINTEST, np.nanmedian(abs(total / unit), axis=(1, 2), keepdims=True)) * abs(unit)
    total = np.where(faint, np.nan, total)
    return Standard("the known medium's field", scan.where, measured, total, acquisition.antennas, of_medium=True)


def _from_total(
    scan: Scan, acquisition: Acquisition, model: Model, options: InputOptions, reference: Scan | None, sign: bool | None
) -> _Fields:
    """Calibrate a total field on itself, and subtract the model's."""
    total, asked = scan.fields["total"].astype(complex), options.calibration or "auto"
    if reference is not None or asked not in ("auto", "self", "none"):
        flag = "--reference" if reference is not None else f"--calibration={asked}"
        raise InputError(
            f"{scan.where}: {flag} needs an incident field beside the total one. Give a scan without the object as "
            "--incident, or use --calibration=self alone"
        )
    if asked == "none":
        return _Fields(acquisition, Calibration("none", None, {}), total - model(acquisition))
    if acquisition.dimensions == 3:
        raise InputError(
            f"{scan.where}: only the total field, and in 3D it cannot calibrate itself. Give a scan without the object "
            "as --incident, or --calibration=none if these are the fields of unit sources"
        )
    refine = options.refine or ("auto",)
    acquisition, found = calibrate_on_clear_paths(total[0], acquisition, model, refine, scan.where, conjugated=sign)
    d = total * found.factors - model(acquisition)
    return _Fields(acquisition, replace(found, factors=None), d, model(acquisition)[None])


def _from_one_field(
    scan: Scan, acquisition: Acquisition, model: Model | None, options: InputOptions, of_pulse: bool
) -> _Fields:
    """Magnitudes, or a scattered field alone. `model` is given where there is a known medium."""
    asked = options.calibration or "auto"
    if scan.magnitudes:
        options.refuse(("reference",), scan.where, "magnitudes without phase")
        if "incident" in scan.fields:  # its calibration fits every path exactly, and so would hide any departure
            measured, ideal = scan.fields["incident"][0] + 0j, abs(unit_field(acquisition)) + 0j
            standard = Standard("the incident field", scan.where, measured, ideal, acquisition.antennas)
            acquisition = replace(acquisition, model_error=model_error_of(standard))
        return _Fields(acquisition, calibrate_magnitudes(scan, acquisition, asked), scan.fields["total"])
    d, calibration = scan.scattered(), calibrate(None, acquisition, asked, scan.where, conjugated=None)
    if of_pulse and asked in ("auto", "fit"):
        levels = [
            np.sqrt(np.nanmean(abs(each.astype(complex)) ** 2, axis=(1, 2))) for each in (d[0], unit_field(acquisition))
        ]
        gains = np.where(levels[0] > 0, levels[0] / (USUAL_STRENGTH * levels[1]), 1)
        note = "calibration: fit: this is the spectrum of a pulse, so each frequency's factor is found with the image"
        calibration = Calibration("fit", 1 / gains[:, None, None], {"frequency": as_pairs(gains + 0j)}, (note,))
    elif model is not None and asked != "fit":
        own = model(acquisition) - unit_field(acquisition)
        both = np.isfinite(d[0] - own)
        holds_it = np.linalg.norm((d[0] - own)[both]) < np.linalg.norm(d[0][both])
        d = d - own if holds_it else d
        note = (
            "holds the known medium's, which is subtracted"
            if holds_it
            else "is taken as the change from the known medium"
        )
        calibration = replace(calibration, notes=(f"the scattered field {note}",))
    return _Fields(acquisition, calibration, d)


def _widened(measurements: Measurements) -> Measurements:
    """On a square that holds what the data show, within the limits."""
    acquisition, side = measurements.acquisition, measurements.acquisition.side or 1.0
    # N antennas sample the field of a square of N/2π wavelengths, and tell little of one three times as wide.
    widest = min(max(units.DEFAULT_MAX_KBAR, max(acquisition.antennas.shape) / 2), limits.MAX_KBAR)
    factor = min(needed_width(measurements), widest / float(acquisition.kbar[-1]))
    if (wider := units.rounded_down(factor * side)) <= side:
        return measurements
    wide = measurements.on_square(wider / side)
    note = f"the {acquisition.region} is {wider:g} m wide, to hold the object. See --side"
    return replace(wide, acquisition=replace(wide.acquisition, side=wider), notes=(*wide.notes, note))


def _calibrated(
    field: Inexact[np.ndarray, "_sample frequency receiver source"], calibration: Calibration, where: str
) -> Complex64[np.ndarray, "_sample frequency receiver source"]:
    if calibration.factors is not None:
        field = field * calibration.factors
        if (abs(field) > limits.MAX_MAGNITUDE).any():
            raise InputError(f"{where}: a calibrated field is above {limits.MAX_MAGNITUDE:g}. Remove the wild reading")
    field = np.array(field, np.complex64, order="C")
    field[np.isnan(field)] = np.nan
    return field
