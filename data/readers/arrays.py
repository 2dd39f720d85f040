"""Files whose arrays have our names: d and kbar, or fields with frequencies and positions in physical units."""

import difflib
from typing import Any

import numpy as np
from jaxtyping import Float

from hpscnn.data import limits
from hpscnn.data.readers.archive import NUMBERS, Archive, Shape
from hpscnn.data.readers.checks import checked_fields, checked_truth, in_rising_order
from hpscnn.data.readers.positions import read_layout, usual_arrays
from hpscnn.data.readers.starting_rig import unknown_names
from hpscnn.data.rig import FIELDS, Rig
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.layout import Layout
from hpscnn.data.scans.scan import Scan
from hpscnn.physics.antennas import Antennas, Places
from hpscnn.physics.known import Body, Known, Picture
from hpscnn.physics.measurements import CALIBRATIONS, Debye, Measurements
from hpscnn.physics.medium import WAVES, Medium
from hpscnn.runtime.errors import InputError

FORMAT_VERSION = 4  # a file says the lowest version whose readers do not misread it
GEOMETRY = ("receiver_angles", "source_angles", "receiver_radius", "source_radius")
PICKLED = "a pickled array, and unpickling could run code"


def read_arrays(archive: Archive, rig: Rig, frequencies: Float[np.ndarray, " frequency"] | None) -> Scan:
    """Read the fields, and what the file says of them. The rig and `frequencies`, in hertz, fill in the rest."""
    where = archive.where
    # An empty optional array, such as MATLAB's [], stands for an absent one.
    shapes = {name: entry.shape for name, entry in archive.entries.items() if entry.size or name in ("d", "kbar")}
    names = _field_names(archive, shapes, rig, frequencies)
    version = _scalar(archive, "format_version") if "format_version" in shapes else 1
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{where}: its format_version is not one of 1 to {FORMAT_VERSION}. Read it with a newer hpscnn"
        )

    axis = next((name for name in ("kbar", "frequency") if name in shapes), None)
    count = archive.numeric(axis).size if axis else 0 if frequencies is None else len(frequencies)
    field_shapes = {name: _field_shape(archive, shapes, name, count, rig) for name in names.values()}
    main, shape = next(iter(field_shapes.items()))
    for name, found in field_shapes.items():
        if found[1:] != shape[1:] or found[0] not in (shape[0], 1 if name.startswith("incident") else shape[0]):
            raise InputError(f"{where}: {name} has shape {shapes[name]}, which does not fit {main}'s {shapes[main]}")
    if axis:
        _check_length(archive, axis, {shape[1]}, main)
        frequencies = archive.reals(axis).ravel()
    elif count != shape[1]:
        raise InputError(
            f"{where}: {main} has shape {shapes[main]}, but {count} frequencies were given. "
            "Its axes are [sample,] frequency, receiver, source"
        )
    assert frequencies is not None
    if axis == "kbar":
        limits.check_kbar(frequencies, where, most=limits.MAX_SWEEP)

    layout = _layout(archive, shapes, shape, main, rig)
    arrays = {key: archive.numbers(name).reshape(field_shapes[name]) for key, name in names.items()}
    is_unitless = axis == "kbar"
    scan = Scan(
        where,
        checked_fields(arrays, names, layout, where),
        frequencies,
        layout,
        in_kbar=is_unitless,
        frequencies_were_given=axis is None,
        side=_side(archive) if "side" in shapes and not is_unitless else None,
        wave=stated_wave(archive),
        truth=read_truth(archive, shape[0], layout.dimensions) if "q" in shapes else None,
        stated=_stated(archive, shapes, version) if "format_version" in shapes and is_unitless else None,
        known=_stored_known(archive, shapes) if version > 2 else None,
    )
    return in_rising_order(scan)


def to_arrays(measurements: Measurements) -> dict[str, Any]:
    """The arrays from which `read_arrays` makes these measurements again, without their units."""
    acquisition, antennas = measurements.acquisition, measurements.acquisition.antennas
    arrays: dict[str, Any] = {
        "d": (measurements.d / acquisition.field_unit).astype(np.complex64),
        "kbar": acquisition.kbar,
    }
    for kind, places in zip(("receiver", "source"), antennas.sets, strict=True):
        arrays |= _arrays_of(kind, places)
    for name in ("q", "loss", "density"):
        if getattr(measurements, name) is not None:
            arrays[name] = getattr(measurements, name).astype(np.float32)
    if acquisition.magnitudes:
        arrays |= {
            "total_abs": arrays.pop("d").real,
            "incident_abs": abs(unit_field(acquisition)) / acquisition.field_unit,
        }
    if acquisition.wave != "tm":
        arrays["wave"] = acquisition.wave
    if acquisition.may_grow:
        arrays["may_grow"] = True
    later: dict[str, Any] = {}
    if acquisition.calibration in ("fit", "self"):  # gains that are still to be found with the image
        later["calibration"] = acquisition.calibration
    if any(acquisition.centre):
        later["centre"] = np.array(acquisition.centre) / (acquisition.side or 1)
    if acquisition.debye is not None:
        later["debye"] = np.array(acquisition.debye)
    if measurements.known is not None:
        later |= {f"known_{name}": array for name, array in measurements.known.to_arrays().items()}
    if acquisition.background_loss:
        later["background_loss"] = acquisition.background_loss
    is_lossy = acquisition.background_loss or acquisition.debye or measurements.known or "loss" in arrays
    if is_lossy and acquisition.top_kbar != acquisition.kbar[-1]:
        later["top_kbar"] = acquisition.top_kbar
    version = 3 if measurements.known else 2 if later or acquisition.wave == "te" else 1
    return {"format_version": max(version, acquisition.stored_since)} | arrays | later


def _arrays_of(kind: str, places: Places) -> dict[str, Any]:
    arrays = {f"{kind}s": places.points, f"{kind}_polarizations": places.polarizations}
    if places.aim is None:
        radii = places.radii
        arrays = {
            f"{kind}_angles": places.angles,
            f"{kind}_radius": radii if radii is None or np.ptp(radii) else radii[0],
        }
    return {name: array for name, array in arrays.items() if array is not None}


def stated_wave(archive: Archive) -> str | None:
    """The file's `wave`, if it is one of our words."""
    return word if (word := archive.word("wave")) in WAVES else None


def read_truth(archive: Archive, samples: int, dimensions: int = 2) -> Medium:
    """`q`, and `loss` and `density` where they have its shape. A complex q is q + iℓ."""
    where, found = archive.where, archive.numeric("q").shape
    pixels, leading = found[-dimensions:], found[:-dimensions]
    if len(found) - dimensions not in (0, 1) or len(set(pixels)) > 1 or np.prod(leading) != samples:
        wanted = "square image(s): [sample,] y, x" if dimensions == 2 else "cube(s): [sample,] z, y, x"
        raise InputError(f"{where}: q has shape {found}, but the field needs {samples} {wanted}")
    limits.check_grid(found[-1], f"{where}, array q")
    images = {"q": archive.numbers("q")}
    for name in ("loss", "density"):
        if (entry := archive.entries.get(name)) and entry.kind == "real" and entry.shape == found:
            images[name] = archive.numbers(name)
    if np.iscomplexobj(q := images["q"]):
        images = ({"loss": q.imag} if q.imag.any() else {}) | images | {"q": q.real}
    return Medium(**{name: checked_truth(image, where, name).reshape(-1, *pixels) for name, image in images.items()})


def _field_names(
    archive: Archive, shapes: dict[str, Shape], rig: Rig, frequencies: np.ndarray | None
) -> dict[str, str]:
    """The array of each field that the file has."""
    for name, entry in archive.entries.items():
        if entry.kind == PICKLED:
            raise InputError(f"{archive.where}: {name[:30]!r} is {PICKLED}. Save arrays of numbers only")
    names = {name: name for name in FIELDS if name in shapes and archive.entries[name].kind in NUMBERS}
    if "d" in shapes:  # beside d and kbar, any other name has always been free for the user's own use
        names = {"scattered": "d"} | ({"incident": "incident"} if "incident" in names and "kbar" not in shapes else {})
    are_traces = "time" in shapes and all(
        archive.entries[name].kind == "real" and "_" not in name for name in names.values()
    )
    if not names or archive.origin == "hdf5" or are_traces:
        raise unknown_names(archive, rig)
    if not {"kbar", "frequency"} & set(shapes) and frequencies is None:
        raise InputError(
            f"{archive.where}: no array named kbar or frequency; the file holds {archive.listing()}. "
            "Add one, or give the frequencies in a rig file"
        )
    # A misspelt optional array would silently give the default geometry.
    for name in shapes.keys() - set(GEOMETRY):
        for meant in difflib.get_close_matches(name.lower(), GEOMETRY, n=1, cutoff=0.86):
            if meant not in shapes:
                raise InputError(f"{archive.where}: the array {name!r} is unknown. If it means {meant}, rename it so")
    return names


def _field_shape(archive: Archive, shapes: dict[str, Shape], name: str, frequencies: int, rig: Rig) -> Shape:
    """A field's shape as [sample, frequency, receiver, source], with the axes that the file leaves out put back."""
    stored, matlab = archive.numeric(name).shape, archive.origin == "matlab"
    sizes = {other: int(np.prod(shape)) for other, shape in shapes.items()}
    sources = sizes.get("source_angles", sizes["sources"] // 2 if "sources" in sizes and "kbar" not in sizes else None)
    sources = rig.layout.shape[1] if sources is None and rig.layout else sources
    # MATLAB drops the last axis when there is one source. With samples too, only another array can tell us so.
    one_source = matlab and sources == 1
    several_truths = len(shapes.get("q", ())) == 3 and 1 < shapes["q"][0] == (*stored, 0)[0] != frequencies
    shape: Shape
    if len(stored) == 3 and matlab and stored[1] == frequencies and stored[2] > 1 and (one_source or several_truths):
        shape = (*stored, 1)
    elif len(stored) == 2 and one_source and sizes.get("receiver_angles") == 1 and stored[1] == frequencies:
        shape = (*stored, 1, 1)
    elif len(stored) == 2 and matlab and stored[0] == frequencies and sources in (1, None):
        shape = (1, *stored, 1)
    elif len(stored) in (3, 4) or (len(stored) == 2 and frequencies == 1):
        shape = (1,) * (4 - len(stored)) + stored
    else:
        raise InputError(
            f"{archive.where}: {name} has shape {stored}, where [sample,] frequency, receiver, source is expected"
        )
    where = f"{archive.where}, array {name} of shape {stored}"
    limits.check_sample_shape(shape[1], shape[2], shape[3], where, most=limits.MAX_SWEEP)
    if shape[0] == 0:
        raise InputError(f"{archive.where}: {name} has shape {stored}, so there is no measured entry")
    return shape


def _check_length(archive: Archive, name: str, lengths: set[int], field: str) -> None:
    entry = archive.numeric(name)
    if entry.size not in lengths or entry.size != max(entry.shape, default=1):
        raise InputError(
            f"{archive.where}: {name} has shape {entry.shape}, but {field} of shape {archive.entries[field].shape} "
            f"needs length {' or '.join(map(str, sorted(lengths)))}. Its axes are [sample,] frequency, receiver, source"
        )


def _layout(archive: Archive, shapes: dict[str, Shape], shape: Shape, field: str, rig: Rig) -> Layout:
    """Positions in metres, or else angles and radii in sides, or else the rig's antennas, or else the paper's."""
    where, counts = archive.where, {"receiver": shape[2], "source": shape[3]}

    def vector(kind: str, name: str, default: Float[np.ndarray, " antenna"]) -> Float[np.ndarray, " antenna"]:
        if f"{kind}_{name}" not in shapes:
            return default
        _check_length(archive, f"{kind}_{name}", {counts[kind]} | ({1} if name == "radius" else set()), field)
        values = np.resize(archive.reals(f"{kind}_{name}"), len(default))
        if name == "angles" and abs(values).max() > 4 * np.pi + 1e-5:
            raise InputError(f"{where}: {kind}_angles reaches {abs(values).max():.4g}. Give radians, not degrees")
        return values

    ring = Antennas.ring(*shape[2:])
    # Beside kbar and our angles, or in 2D, the names of positions have always been free for the user's own use.
    is_solid = shapes.get("receivers") == (shape[2], 3) and "sources" in shapes and not set(GEOMETRY) & set(shapes)
    if "receivers" in shapes and ("kbar" not in shapes or is_solid):
        receivers = usual_arrays(archive, "receiver")
        if "sources" in shapes:
            layout = read_layout(archive, receivers, usual_arrays(archive, "source"), shape[2:], "kbar" in shapes)
            only_lacks_dipoles = rig.layout and layout.aims and layout.matches(rig.layout.without_polarizations())
            return rig.layout if rig.layout and only_lacks_dipoles else layout
        if "source_angles" in shapes and "source_radius" not in shapes:
            waves = Places(vector("source", "angles", ring.source_angles), None)
            return read_layout(archive, receivers, waves, shape[2:])
    elif set(GEOMETRY) & set(shapes) or ("kbar" in shapes and rig.layout is None):
        return Layout(
            vector("receiver", "angles", ring.receiver_angles),
            vector("receiver", "radius", ring.receiver_radii),
            vector("source", "angles", ring.source_angles),
            vector("source", "radius", np.empty(shape[3])) if "source_radius" in shapes else None,
            in_sides=True,
        )
    if rig.layout is None:
        raise InputError(
            f"{where}: the antennas are not known. Add the arrays receivers and sources ([antenna, 2 or 3], metres), "
            "or give a --rig"
        )
    if rig.layout.shape != shape[2:]:
        raise InputError(
            f"{where}: {field} of shape {shapes[field]} has {shape[2]} receivers and {shape[3]} sources, but "
            f"{rig.where} has {' and '.join(map(str, rig.layout.shape))}. For other axes, give it a table [arrays]"
        )
    return rig.layout


def _scalar(archive: Archive, name: str) -> float:
    if (entry := archive.numeric(name)).size != 1:
        raise InputError(f"{archive.where}: {name} has shape {entry.shape}, where one number is expected")
    return archive.reals(name).item()


def _side(archive: Archive) -> float:
    if not 1e-12 <= (side := _scalar(archive, "side")) <= 1e12:
        raise InputError(f"{archive.where}: side = {side:g}. Give a positive number of metres")
    return side


def _stated(archive: Archive, shapes: dict[str, Shape], version: float | int) -> dict[str, Any]:
    """The fields of the acquisition that `to_arrays` wrote. Before its version, each name is the user's own."""
    stated: dict[str, Any] = {"may_grow": True} if "may_grow" in shapes and _scalar(archive, "may_grow") else {}
    if version < 2:
        return stated
    for name in {"background_loss", "top_kbar"} & set(shapes):
        stated[name] = value = _scalar(archive, name)
        if value < 0:
            raise InputError(f"{archive.where}: {name} = {value:g}. Give 0 or more")
    if version > 2 and "centre" in shapes:
        stated["centre"] = tuple(archive.reals("centre").ravel().tolist())
    if version > 2 and "debye" in shapes:
        stated["debye"] = Debye(*archive.reals("debye").reshape(4).tolist())
    word = archive.word("calibration")
    return stated | ({"calibration": word} if word in CALIBRATIONS else {})


def _stored_known(archive: Archive, shapes: dict[str, Shape]) -> Known | None:
    arrays = {
        name: archive.reals(f"known_{name}") for name in ("bodies", *Picture._fields) if f"known_{name}" in shapes
    }
    if "bodies" in arrays:
        arrays["bodies"] = arrays["bodies"].reshape(-1, len(Body._fields))
    if "excess" in arrays:
        axes = {name: arrays[name].ravel() for name in "zyx" if name in arrays}
        arrays |= axes | {"excess": arrays["excess"].reshape(3, *map(len, axes.values()))}
    return Known.from_arrays(arrays) if arrays else None
