"""Open any input: recognise its format from its content, and hand it to that format's reader."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpscnn.data.holograms import NO_DATASETS, holds_holograms
from hpscnn.data.options import NAMES, OF_HOLOGRAMS, InputOptions
from hpscnn.data.readers.archive import Archive
from hpscnn.data.readers.arrays import read_arrays, stated_wave
from hpscnn.data.readers.checks import reading
from hpscnn.data.readers.columns import POSITIONS, find_header
from hpscnn.data.readers.formats import file_format, open_archive
from hpscnn.data.readers.fresnel import is_fresnel, read_fresnel
from hpscnn.data.readers.known_file import read_known
from hpscnn.data.readers.mat import OBJECT
from hpscnn.data.readers.own_arrays import arrays_named, field_names, layout_of, read_own_arrays, with_positions
from hpscnn.data.readers.pairs import read_pairs, two_port_files
from hpscnn.data.readers.table import read_table
from hpscnn.data.readers.text import read_text
from hpscnn.data.readers.touchstone import is_touchstone, read_touchstone
from hpscnn.data.readers.traces import UST_ARRAYS, as_ust, read_traces
from hpscnn.data.rig import Rig, read_rig
from hpscnn.data.scans import sweep
from hpscnn.data.scans.measuring import measure
from hpscnn.data.scans.scan import Scan
from hpscnn.data.scans.setting import choose_for_traces
from hpscnn.data.scans.units import NEED_UNITS, background_of, usual_wave
from hpscnn.data.source import Scans, Source, View
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.progress import warn

_FOR_STORED_DATA = ("split", "rig", "frequencies", "wave", "calibration")


def open_input(
    path: str | Path,
    *,
    split: str | None = None,
    side: float | None = None,
    speed: float | None = None,
    time_sign: str | None = None,
    wave: str | None = None,
    permittivity: float | None = None,
    conductivity: float | None = None,
    attenuation: float | None = None,
    frequencies: Sequence[float] | np.ndarray | float | str | None = None,
    calibration: str | None = None,
    rig: str | Path | None = None,
    incident: str | Path | None = None,
    reference: str | Path | None = None,
    reference_radius: float | None = None,
    reference_material: complex | str | None = None,
    reference_density: float | None = None,
    reference_centre: Sequence[float] | np.ndarray | str | None = None,
    centre: Sequence[float] | np.ndarray | str | None = None,
    known: str | Path | None = None,
    refine: Sequence[str] | str | None = None,
    start: str | Path | None = None,
    baseline: str | Path | None = None,
    **microscope: Any,
) -> Source:
    """Open a dataset, the authors' HDF5 layout, an .npz, .mat or HDF5 file, a table, or a Fresnel or Touchstone file.

    A folder of two-port Touchstone files is one scan. Arrays may hold time traces.

    - `split` is train, validation or test (the default).
    - `rig` is a rig file. It says what the data file does not, and any other option may be one of its keys.
    - `side` and `centre` are those of the imaged square or cube, in metres.
    - `frequencies` are in hertz, or "all". The input's nearest are used; by default all, or a few from a long sweep.
    - `wave` is "tm", "te" or "sound", or in 3D "em", "scalar" or "sound". The background has a `speed` in m/s or a
      relative `permittivity`, and a `conductivity` in S/m or an `attenuation` in dB/cm/MHz.
    - `time_sign` is "minus" for exp(−iωt) or "plus" for exp(+iωt), whose fields are conjugated. Fresnel and Touchstone
      files default to "plus", all else to "minus".
    - `incident` is a second file of the same form, measured without the object.
    - `known` is a file with a medium that is there in both scans. `d` is then the change.
    - `start` is a file with a medium to start from. `baseline` is an earlier scan of the same body, in the same form.
    - `calibration` is "auto", "none", "frequency", "antenna", "fit" or "self". It rests on the incident field, on the
      paths beside the object, or on `reference`: scans of media with their `q`, to which a mixing of the antennas is
      fitted, or the scan of a cylinder that the options of that name describe.
    - `refine` is "positions", "speed", "both", "none" or "auto": the errors of the rig that are corrected.

    An option that the format has no use for is refused. A rig file's key is then passed over. Holograms, and
    the options of their `microscope`, are for `open_holograms`.
    """
    arguments = locals()
    given = {name: arguments[name] for name in NAMES if name not in OF_HOLOGRAMS} | microscope
    flags = InputOptions(**given)
    if holds_holograms(path, given):
        raise InputError(f"{path}: {NO_DATASETS}, or to data.open_holograms")
    flags.refuse(OF_HOLOGRAMS, str(path), "input without a microscope's field, phase, intensity or interferogram")
    if not str(path):
        raise InputError("the input's path is empty. Give a file or a directory")
    described = read_rig(flags.rig)
    location = Path(path).expanduser()
    with reading(location, "path"):
        is_directory = "://" in str(path) or location.is_dir()
    if is_directory and ("://" in str(path) or not two_port_files(location)):
        return _open_directory(str(path) if "://" in str(path) else str(location), flags, described)
    # Wild numbers may overflow on their way to the checks that refuse them.
    with np.errstate(all="ignore"):
        return Scans(_read_files(location, flags, described))


def _open_directory(location: str, flags: InputOptions, rig: Rig) -> Source:
    from hpscnn.data.storage import dataset  # tensorstore is slow to import, and so is h5py below

    options = rig.under(flags)
    if options.calibration in ("frequency", "antenna", "self"):  # a key that was applied when the data were stored
        options = replace(options, calibration=flags.calibration)
    split = {None: "test", "val": "validation"}.get(options.split, str(options.split))
    unused = set(NAMES) - set(_FOR_STORED_DATA)
    if dataset.is_dataset(location):
        flags.refuse(unused, location, "a dataset")
        return _view(dataset.open_split(location, split), options, flags, location)
    from hpscnn.data.readers.published import open_published, published_splits

    if "://" in location or not published_splits(Path(location)):
        raise InputError(
            f"{location}: neither a dataset nor the authors' layout (folders such as test_measurements_nu_1). "
            "Give such a directory, a folder of .s2p or TIFF files, or a single file"
        )
    flags.refuse(unused, location, "the authors' HDF5 layout")
    return _view(open_published(Path(location), split), options, flags, location)


def _view(source: Source, options: InputOptions, flags: InputOptions, where: str) -> Source:
    """Stored data are calibrated already. The options can choose among their frequencies, and say what they are."""
    acquisition, asked = source.acquisition, options.calibration
    if asked in ("frequency", "antenna", "self") and asked != acquisition.calibration:
        raise InputError(f"{where}: --calibration={asked} does not apply to stored data. Convert their input with it")
    if options.wave not in (None, acquisition.wave) and (acquisition.background_loss or acquisition.debye):
        raise InputError(
            f"{where}: --wave={options.wave} does not apply: its lossy background is for {acquisition.wave}"
        )
    chosen, notes = np.arange(len(acquisition.kbar)), []
    in_kbar = acquisition.hertz is None
    if isinstance(wanted := flags.frequencies if in_kbar else options.frequencies, tuple):
        available = acquisition.kbar if acquisition.hertz is None else acquisition.hertz
        chosen = sweep.nearest(available, wanted, where, in_kbar)
        notes = sweep.describe_choice(available[chosen], wanted, in_kbar)
    applied = asked if asked == "fit" or (asked, acquisition.calibration) == ("none", "fit") else None
    wave, calibration = options.wave or acquisition.wave, applied or acquisition.calibration
    acquisition = replace(acquisition, kbar=acquisition.kbar[chosen], wave=wave, calibration=calibration)
    return View(source, acquisition, chosen.tolist(), asked, tuple(notes))


def _read_files(path: Path, flags: InputOptions, rig: Rig) -> list[Measurements]:
    options = rig.under(flags, needs_files=True)
    if options.reference is None:
        flags.refuse([name for name in NAMES if name.startswith("reference_")], str(path), "input without --reference")
    picture, start = (None if each is None else read_known(Path(each)) for each in (options.known, options.start))
    scan = _read_scan(path, flags, rig, paired=options.incident is not None)
    if options.baseline is not None:  # as a first sample, it gets the same positions, speed and frequencies
        scan = scan.after(
            _read_scan(Path(options.baseline), flags, rig, paired=options.incident is not None, beside=scan)
        )
    others = {
        name: _read_scan(Path(getattr(options, name)), flags, rig, paired=True, beside=scan)
        for name in ("incident", "reference")
        if getattr(options, name) is not None
    }
    if options.baseline is not None:  # where each sample has such a scan of its own, the baseline shares the first
        others = {name: other.with_first_twice() for name, other in others.items()}
    for other in others.values():
        scan.check_same_form(other)
        counts, scan = {len(scan.frequencies), len(other.frequencies)}, scan.sharing(other)
        if counts != {shared := len(scan.frequencies)}:
            warn(f"{other.where} has other frequencies than {scan.where}. Only the {shared} that both have are read")
    empty, reference = (others[name].sharing(scan) if name in others else None for name in ("incident", "reference"))
    if reference is not None and "total" in reference.fields and "incident" in scan.fields:
        reference = replace(reference, fields={"incident": scan.fields["incident"][:1]} | reference.fields)
    if empty is not None:
        scan, reference = scan.with_incident(empty), reference and reference.with_incident(empty)
    if scan.from_traces:
        flags.refuse(["time_sign"], str(path), "traces, which have no time factor")
        options = replace(options, frequencies="all", time_sign=None)
    elif scan.frequencies_were_given and not (flags.frequencies and "frequencies" in rig.keys):
        options = replace(options, frequencies="all" if flags.frequencies else None)  # they are no choice among others
    if options.side is None and scan.in_kbar:  # the rest of a rig's keys have nothing to bear on
        options = replace(options, **{name: getattr(flags, name) for name in (*NEED_UNITS, "frequencies", "centre")})
    samples = measure(scan, options, rig, reference, picture, start)
    return samples if options.baseline is None else [sample.since(samples[0]) for sample in samples[1:]]


def _read_scan(path: Path, flags: InputOptions, rig: Rig, *, paired: bool, beside: Scan | None = None) -> Scan:
    """One file's numbers. A file that is `paired` may hold a single field. One `beside` a scan follows that scan."""
    flags.refuse(["split"], str(path), "a single file, which has no splits")
    with reading(path, "path"):
        format = "folder" if path.is_dir() else file_format(path)
    if format == "npy":
        raise InputError(f"{path}: this is a single .npy array. Save d and kbar together with numpy.savez")
    if format in ("folder", "text") and rig.named is not None:
        raise InputError(f"{rig.where}: positions names an array, and {path} has none. List them as [x, y]")
    if format in ("folder", "text"):
        return read_pairs(path, rig) if format == "folder" else _read_text_file(path, flags, rig, paired)
    with open_archive(path, format) as archive:
        return _read_archive(archive, flags, rig, paired, beside)


def _read_archive(archive: Archive, flags: InputOptions, rig: Rig, paired: bool, beside: Scan | None) -> Scan:
    where, options = archive.where, rig.under(flags)
    if "wave" in archive.entries and archive.entries["wave"].kind == OBJECT and options.wave is None:
        raise InputError(f"{where}: wave is {OBJECT}, which cannot be read. Save it in 'single quotes', or give --wave")
    is_ust = rig.arrays is None and set(UST_ARRAYS) <= set(archive.entries)
    rig = as_ust(archive, rig) if is_ust else rig
    if beside is not None and not all(map(archive.find, arrays_named(rig))):
        rig = replace(rig, layout=beside.layout, named=None)
    rig = with_positions(rig, archive)
    if rig.arrays is not None and "time" in rig.arrays.axes:
        wave, layout = "sound" if is_ust else stated_wave(archive), layout_of(archive, rig)
        background = background_of(options, usual_wave(wave, layout), where, rig.debye)
        choose = (
            partial(choose_for_traces, options, background.speed, where)
            if beside is None
            else lambda *_: beside.frequencies
        )
        names = field_names(archive, rig, paired=paired)
        scan = read_traces(archive, rig, names, layout, background.speed, choose)
        return replace(scan, wave=wave)
    lists = (rig.keys.get("frequencies"), flags.frequencies)
    frequencies = next((np.array(values) for values in lists if isinstance(values, tuple)), None)
    named = rig.arrays is not None and any(archive.find(parts[0]) for parts in rig.arrays.fields.values())
    if named or (rig.arrays is not None and not {"d", "total"} & set(archive.entries)):
        return read_own_arrays(archive, rig, frequencies, paired=paired)
    scan = read_arrays(archive, rig, frequencies)
    if scan.in_kbar and flags.rig is None:
        flags.refuse(NEED_UNITS, where, "a file in kbar, which has no units")
    return scan


def _read_text_file(path: Path, flags: InputOptions, rig: Rig, paired: bool) -> Scan:
    text = read_text(path)
    if is_touchstone(text):
        return read_touchstone(text, rig)
    header = find_header(text)
    # A Fresnel file may name its columns too, but none of them is a position.
    if header and (any(column.name in POSITIONS for column in header.columns) or not is_fresnel(text)):
        return read_table(text, header, paired=paired, solid=rig.under(flags).wave == "scalar")
    if is_fresnel(text):
        flags.refuse(NEED_UNITS[1:], str(path), "an Institut Fresnel file, which is one scene in air")
    return read_fresnel(text)
