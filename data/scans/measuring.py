"""Apply the options to a scan: its units, the choice of frequencies, the sign of time and the calibration."""

from dataclasses import replace

import numpy as np
from jaxtyping import Complex64, Float, Inexact, Int

from hpscnn.data import limits
from hpscnn.data.options import InputOptions
from hpscnn.data.scans import sweep, units
from hpscnn.data.scans.calibration import Calibration, Standard, calibrate, calibrate_magnitudes
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.reference import cylinder_field
from hpscnn.data.scans.scan import Scan
from hpscnn.data.synthetic.layouts import within_gap
from hpscnn.physics.measurements import Acquisition, Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn


def measure(scan: Scan, options: InputOptions, gap: float = 0, reference: Scan | None = None) -> Measurements:
    """Make measurements of unit sources from a scan. `reference` is one of the known cylinder, in the same form."""
    scan.check_complete()
    acquisition, chosen, notes = _acquisition(scan, options)
    asked = options.calibration or "auto"
    conjugated = (options.time_sign or scan.time_sign) == "plus"

    def prepared(raw: Scan) -> Scan:
        raw = raw.at(chosen).without(within_gap(acquisition.antennas, gap))
        return replace(raw, fields={name: field.conj() for name, field in raw.fields.items()}) if conjugated else raw

    scan = prepared(scan)
    if scan.magnitudes:
        options.refuse(("reference",), scan.where, "magnitudes without phase")
        calibration, d, incident = calibrate_magnitudes(scan, acquisition, asked), scan.fields["total"], None
    else:
        d, incident = scan.scattered(), scan.fields.get("incident")
        standard = None
        if reference is not None:
            model = cylinder_field(acquisition, options, reference.where)
            standard = Standard("the known cylinder's field", reference.where, prepared(reference).scattered(), model)
        elif incident is not None:
            standard = Standard("the incident field", scan.where, incident.astype(complex), unit_field(acquisition))
        if standard is not None and len(standard.measured) not in (1, len(d)):
            raise InputError(
                f"{standard.where}: {len(standard.measured)} samples of {standard.name}. Give 1 or {len(d)}"
            )
        certain = scan.sign_is_certain and options.time_sign in (None, scan.time_sign)
        calibration = calibrate(standard, acquisition, asked, scan.where, conjugated=None if certain else conjugated)

    d = _calibrated(d, calibration, scan.where)
    if incident is not None:
        incident = np.where(np.isnan(d), np.complex64(np.nan), _calibrated(incident, calibration, scan.where))
    if len(empty := np.flatnonzero(np.isnan(d).all(axis=(1, 2, 3)))):
        sample = f" in sample {empty[0]}" if len(d) > 1 else ""
        raise InputError(f"{scan.where}: no measured entry{sample}: every value of the field is NaN or empty")
    applied = acquisition.calibration if asked == "auto" and calibration.applied == "none" else calibration.applied
    acquisition = replace(acquisition, magnitudes=scan.magnitudes, calibration=applied)
    gains = {"asked": asked} | ({"kbar": acquisition.kbar.tolist()} | calibration.gains if calibration.gains else {})
    notes += calibration.notes
    if acquisition.wave == "te" and options.wave is None and not scan.in_kbar:
        notes.append("read as TE, as the file or its name says. If it is TM, give --wave=tm")
    measurements = Measurements(d, acquisition, incident=incident, gains=gains, notes=tuple(notes), known=scan.known)
    if scan.truth is None:
        return measurements
    if scan.side is not None and not np.isclose(scan.side, acquisition.side or scan.side):
        return replace(measurements, notes=(*notes, f"the true q is left out: it is for a side of {scan.side:g} m"))
    return replace(measurements, q=scan.truth.q, loss=scan.truth.loss, density=scan.truth.density)


def _acquisition(scan: Scan, options: InputOptions) -> tuple[Acquisition, Int[np.ndarray, " chosen"], list[str]]:
    """The acquisition, the indices of its frequencies among the scan's, and notes on that choice."""
    where, layout, side = scan.where, scan.layout, options.side or scan.side
    if scan.in_kbar and side is None:
        antennas = units.antennas_of(layout, None, where)
        options.refuse(units.NEED_UNITS, where, "input in kbar, which has no units")
        chosen, notes = _choose(scan, scan.frequencies, 1, options)
        limits.check_kbar(scan.frequencies[chosen], where)
        stated: dict = {"top_kbar": float(scan.frequencies[-1])} | (scan.stated or {})
        wave = options.wave or scan.wave or "tm"
        return Acquisition(scan.frequencies[chosen], antennas, wave=wave, **stated), chosen, notes

    background = units.background_of(options, scan.wave, where)
    hertz = scan.frequencies * (background.speed / side if scan.in_kbar and side else 1)
    widest = side or units.default_side(layout, hertz[-1], background.speed, where)
    chosen, notes = _choose(scan, hertz, widest / background.speed, options)
    side = side or units.default_side(layout, hertz[chosen[-1]], background.speed, where)
    return units.acquisition_in_units(hertz[chosen], hertz[-1], layout, side, background, where), chosen, notes


def _choose(
    scan: Scan, frequencies: Float[np.ndarray, " frequency"], to_kbar: float, options: InputOptions
) -> tuple[Int[np.ndarray, " chosen"], list[str]]:
    in_kbar = scan.in_kbar and options.side is None
    field = scan.fields["total" if "total" in scan.fields else "scattered"]
    measured = ~np.isnan(field).all(axis=(0, 2, 3))
    if "total" in scan.fields and "incident" in scan.fields:
        measured &= ~np.isnan(scan.fields["incident"]).all(axis=(0, 2, 3))
    if not measured.any():
        raise InputError(f"{scan.where}: no measured entry: every value of the field is NaN or empty")
    if not measured.all():
        unused = units.spell_frequencies(frequencies[~measured][:10], in_kbar)
        warn(f"{scan.where}: nothing was measured at {unused}, which is left out")
    chosen, notes = np.flatnonzero(measured), []
    if options.frequencies is None and len(chosen) > sweep.LONG_SWEEP:
        strength = None
        if "incident" in scan.fields:
            levels = (abs(scan.fields["incident"][0, index]) for index in chosen)
            strength = np.array([np.median(level[level > 0]) if (level > 0).any() else 0 for level in levels], float)
        chosen = chosen[sweep.useful(frequencies[chosen] * to_kbar, max(scan.layout.shape), strength)]
        used = units.spell_frequencies(frequencies[chosen], in_kbar)
        notes.append(f"chose {len(chosen)} of the sweep's {measured.sum()} frequencies: {used}. See --frequencies")
    elif options.frequencies is not None and not isinstance(options.frequencies, str):
        chosen = chosen[sweep.nearest(frequencies[chosen], options.frequencies, scan.where, in_kbar)]
        notes += sweep.describe_choice(frequencies[chosen], options.frequencies, in_kbar)
    return chosen, notes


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
