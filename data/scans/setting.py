"""A scan's acquisition: its square, its background, and which of its frequencies are used."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from hpscnn.data import limits
from hpscnn.data.options import InputOptions
from hpscnn.data.scans import sweep, units
from hpscnn.data.scans.layout import Layout
from hpscnn.data.scans.scan import Scan
from hpscnn.physics.measurements import Acquisition, Debye
from hpscnn.runtime.errors import InputError, about
from hpscnn.runtime.progress import warn

ENOUGH, ENOUGH_OF_TOTAL = 3.0, 20.0  # signal over noise; most of a total field is the direct wave
BODY_IN_RING = 1.3  # the usual side around a body in a large ring, over the ring's radius


class Setting(NamedTuple):
    """`chosen` indexes the scan's frequencies. `of_pulse` says that they come from a spectrum that ends in noise."""

    acquisition: Acquisition
    chosen: Int[np.ndarray, " chosen"]
    notes: list[str]
    of_pulse: bool


def setting_of(scan: Scan, options: InputOptions, debye: Debye | None) -> Setting:
    """The acquisition as the file and the options state it."""
    where, side, stated = scan.where, options.side or scan.side, scan.stated or {}
    with about(where):
        centre, usual = scan.layout.centre_for(options.centre), units.usual_wave(scan.wave, scan.layout)
    if scan.layout.in_sides:
        unit, origin = side or 1, np.zeros(len(centre)) + stated.get("centre", 0)
        layout = scan.layout.around(tuple(np.divide(centre, unit) - origin)) if options.centre else scan.layout
        centre = centre if options.centre else tuple(unit * origin)
    else:
        layout = scan.layout.around(centre)
    if scan.in_kbar and side is None:
        antennas = units.antennas_of(layout, None, where)
        options.refuse(units.NEED_UNITS, where, "input in kbar, which has no units")
        chosen, notes, of_pulse = _choose(scan, scan.frequencies, options, layout, 1.0, 1.0)
        limits.check_kbar(scan.frequencies[chosen], where)
        stated = {"top_kbar": float(scan.frequencies[-1])} | stated | {"centre": centre}
        with about(where):
            acquisition = Acquisition(scan.frequencies[chosen], antennas, wave=options.wave or usual, **stated)
        return Setting(acquisition, chosen, notes, of_pulse)

    background = units.background_of(options, usual, where, debye)
    hertz = scan.frequencies * (background.speed / side if scan.in_kbar and side else 1)
    chosen, notes, of_pulse = _choose(scan, hertz, options, layout, side, background.speed)
    width = side or units.default_side(layout, hertz[chosen[-1]], background.speed, where)
    acquisition = units.acquisition_in_units(hertz[chosen], hertz[-1], layout, width, background, where)
    if any(centre) and not options.centre and not layout.in_sides:
        place = ", ".join(f"{each:.4g}" for each in centre)
        notes.append(f"the {acquisition.region} is centred on the antennas' middle, at ({place}) m. See --centre")
    if acquisition.wave == "scalar" and "scalar" not in (options.wave, scan.wave):
        notes.append("there are no polarizations, so the waves are taken as scalar. Give them for Maxwell's equations")
    calibration = "self" if stated.get("calibration") == "self" else "none"
    acquisition = replace(acquisition, centre=centre, may_grow=side is None, calibration=calibration)
    return Setting(acquisition, chosen, notes, of_pulse)


def choose_for_traces(
    options: InputOptions,
    speed: float,
    where: str,
    hertz: Float[np.ndarray, " bin"],
    spectra: dict[str, Complex[np.ndarray, "bin path"]],
    layout: Layout,
) -> Float[np.ndarray, " chosen"]:
    """The frequencies at which traces are transformed: the very ones asked for, or some of their FFT's."""
    if isinstance(options.frequencies, tuple):
        return np.unique(options.frequencies)
    if options.frequencies == "all":
        return hertz[_heard(spectra)]
    centred = layout.around(layout.centre_for(options.centre))
    return hertz[_thinned(hertz, spectra, centred, options.side, speed, where)[0]]


def _choose(
    scan: Scan,
    frequencies: Float[np.ndarray, " frequency"],
    options: InputOptions,
    layout: Layout,
    side: float | None,
    speed: float,
) -> tuple[Int[np.ndarray, " chosen"], list[str], bool]:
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
    chosen, notes, of_pulse = np.flatnonzero(measured), [], False
    if scan.from_traces:
        notes.append(f"the traces are transformed at {units.spell_frequencies(frequencies[:12])}. See --frequencies")
    elif options.frequencies is None and len(chosen) > sweep.LONG_SWEEP:
        spectra = {name: field[0, chosen].reshape(len(chosen), -1) for name, field in scan.fields.items()}
        kept, of_pulse = _thinned(frequencies[chosen], spectra, layout, side, speed, scan.where)
        chosen = chosen[kept]
        used = units.spell_frequencies(frequencies[chosen], in_kbar)
        notes.append(f"chose {len(chosen)} of the sweep's {measured.sum()} frequencies: {used}. See --frequencies")
    elif options.frequencies is not None and not isinstance(options.frequencies, str):
        chosen = chosen[sweep.nearest(frequencies[chosen], options.frequencies, scan.where, in_kbar)]
        notes += sweep.describe_choice(frequencies[chosen], options.frequencies, in_kbar)
    return chosen, notes, of_pulse


def _heard(spectra: dict[str, np.ndarray]) -> Bool[np.ndarray, " frequency"]:
    """Where what tells of the object stands above the noise."""
    if not all(map(np.iscomplexobj, spectra.values())):
        return np.ones(len(next(iter(spectra.values()))), bool)
    if {"total", "incident"} <= set(spectra):
        return sweep.above_noise(spectra["total"] - spectra["incident"], ENOUGH)
    if "scattered" in spectra:
        return sweep.above_noise(spectra["scattered"], ENOUGH)
    return sweep.above_noise(next(iter(spectra.values())), ENOUGH_OF_TOTAL)


def _thinned(
    frequencies: Float[np.ndarray, " frequency"],
    spectra: dict[str, np.ndarray],
    layout: Layout,
    side: float | None,
    speed: float,
    where: str,
) -> tuple[Int[np.ndarray, " chosen"], bool]:
    """A few of a long sweep's frequencies, and whether its upper end is noise. `spectra` are [frequency, path]."""
    heard, strength = _heard(spectra), None
    if (direct := spectra.get("incident", spectra.get("total"))) is not None:
        strength = np.array(
            [np.median(level[level > 0]) if (level > 0).any() else 0 for level in abs(direct[heard])], float
        )
    antennas = max(layout.shape)
    if side is None:
        side = units.default_side(layout, frequencies[heard][-1], speed, where)
        if layout.aims is None and antennas / 4 > units.DEFAULT_MAX_KBAR and side < units.rounded_down(layout.nearest):
            side = BODY_IN_RING * layout.nearest  # so many antennas serve a body of many wavelengths
    return np.flatnonzero(heard)[sweep.useful(frequencies[heard] * side / speed, antennas, strength)], not heard[-1]
