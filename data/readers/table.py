"""A user's own rig as a CSV table: one row per measurement, with positions in metres."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact, Int

from hpscnn.data import limits
from hpscnn.data.readers.checks import WITHOUT_PHASE, linear_magnitudes
from hpscnn.data.readers.columns import DIPOLES, HEIGHTS, POSITIONS, Column, Header, is_units_row
from hpscnn.data.readers.polarization import polarization
from hpscnn.data.readers.readings import assemble
from hpscnn.data.readers.text import Rows, Text, parse_numbers, split_rows
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.layout import Layout, polar
from hpscnn.data.scans.scan import Scan
from hpscnn.data.scans.units import SPEED_OF_LIGHT
from hpscnn.physics.antennas import Places, Points
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError, about

HEADER = "frequency_hz,source_x,source_y,receiver_x,receiver_y,scattered_re,scattered_im"
_KINDS = ("source", "receiver")
_WITH_PHASE = (("re", "im"), ("abs", "phase"), ("db", "phase"))
_MAGNITUDES = (("abs",), ("db",))
_FIELD_CHOICES = (  # the first that is there is read
    (("total", "incident"), _WITH_PHASE),
    (("scattered", "incident"), _WITH_PHASE),
    (("scattered",), _WITH_PHASE),
    (("total",), _WITH_PHASE),
    (("total", "incident"), _MAGNITUDES),
    (("total",), _MAGNITUDES),
    (("incident",), _WITH_PHASE + _MAGNITUDES),
)


def read_table(text: Text, header: Header, *, paired: bool = False, solid: bool = False) -> Scan:
    """Read the rows below `header`. Antennas are ordered by angle, so the order of rows does not matter.

    A table that is `paired` with another may hold only the total magnitudes, or only the incident field.
    One whose antennas share a single z and have no polarizations is in 2D, unless it is known to be `solid`.
    """
    rows, header = _body(text, header)
    columns = _choose_columns(header, text, paired)
    numbers = parse_numbers(rows, [column.place for column in columns], len(header.cells))
    values = {column.name: numbers[:, i] * column.scale for i, column in enumerate(columns)}
    heights, notes = np.unique([values[name] for name in HEIGHTS if name in values]), tuple[str, ...]()
    if len(heights) == 1 and not (solid or set(DIPOLES) & set(values)):
        values = {name: each for name, each in values.items() if name not in HEIGHTS}
        notes = ("all antennas have the same z, so they are taken as lines in 2D. For points, give --wave=scalar",)
    for name in (name for name in ("frequency", *POSITIONS, *HEIGHTS, *DIPOLES) if name in values):
        valid = (abs(values[name]) < limits.MAX_MAGNITUDE) & ((values[name] > 0) | (name != "frequency"))
        if not valid.all():
            raise rows.error(valid.argmin(), f"{name} is missing or out of range. Fill it in, or remove the row")

    hertz, frequency = np.unique(values["frequency"], return_inverse=True)
    (receivers, receiver), (sources, source) = (_distinct_antennas(values, kind, rows) for kind in _KINDS[::-1])
    with about(text.path):
        layout = Layout.of(receivers, sources)
    index = np.stack([frequency, receiver, source], axis=1)
    fields = assemble(rows, index, _readings(values, rows), (len(hertz), *layout.shape))
    statements = text.lines[: header.line]
    for place in (place for place, name in enumerate(header.cells) if name.lower().startswith("pol")):
        statements += {f"polarization {row[place]}" for row in rows.cells if place < len(row)}
    wave = None if layout.aims else polarization(text.path, statements)
    return Scan(str(text.path), fields, hertz, layout, wave=wave, notes=notes)


def write_table(path: str | Path, measurements: Measurements, speed: float | None = None) -> None:
    """Write the measured entries of one sample. Read it back with the same side and background.

    The side is 1 m for unitless input. `speed` defaults to the acquisition's, or else to that of light.
    """
    acquisition, antennas = measurements.acquisition, measurements.acquisition.antennas
    if len(measurements) != 1 or antennas.source_radii is None:
        raise InputError(f"{path}: a table holds one sample, probed by line sources. Write an .npz file instead")
    if measurements.known is not None:
        raise InputError(f"{path}: a table cannot hold a known medium. Write an .npz file instead")
    side, speed = acquisition.side or 1.0, speed or acquisition.speed or SPEED_OF_LIGHT
    frequency, source, receiver = np.nonzero(~np.isnan(measurements.d[0].swapaxes(1, 2)))
    columns = {"frequency_hz": acquisition.kbar[frequency] * speed / side}
    for kind, places, index in zip(_KINDS, antennas.sets[::-1], (source, receiver), strict=True):
        for prefix, vectors in (("", acquisition.centre + side * places.points), ("p", places.polarizations)):
            if vectors is not None:
                columns |= {
                    f"{kind}_{prefix}{axis}": each
                    for axis, each in zip("xyz", _rounded(vectors)[index].T, strict=False)
                }
    field = measurements.d[0, frequency, receiver, source]
    if acquisition.magnitudes:
        columns |= {"total_abs": field.real, "incident_abs": abs(unit_field(acquisition))[frequency, receiver, source]}
    else:
        columns |= {"scattered_re": field.real, "scattered_im": field.imag}
    header = ("# polarization: TE\n" if acquisition.wave == "te" else "") + ",".join(columns)
    formats = ["%.12g"] + (len(columns) - 1) * ["%.9g"]
    np.savetxt(path, np.column_stack(list(columns.values())), formats, ",", header=header, comments="")


def _body(text: Text, header: Header) -> tuple[Rows, Header]:
    """The rows of data, without copies of the header, and the header with the units that a second row may give."""
    rows = split_rows(text, header.line + 1, header.separator)
    skipped = [header.cells]
    if rows.cells and is_units_row(units := rows.cells[0]):
        skipped.append(units)
        padded = zip(header.cells, units + [""] * len(header.cells), strict=False)
        header = replace(header, cells=[f"{name} {unit}" for name, unit in padded])
    kept = [i for i, row in enumerate(rows.cells) if row not in skipped]
    if not kept:
        raise InputError(f"{text.path}: no measured entry: there is no row below the header. Is the file cut short?")
    return Rows(text, [rows.cells[i] for i in kept], [rows.lines[i] for i in kept]), header


def _choose_columns(header: Header, text: Text, paired: bool) -> list[Column]:
    # A column under its usual name wins over an extra one that happens to look like it.
    recognised = header.columns
    usual = [column for column in recognised if header.cells[column.place].lower() in HEADER.split(",")]
    columns = usual + [column for column in recognised if column.name not in {other.name for other in usual}]
    names = [column.name for column in columns]
    spatial = [name for name in HEIGHTS if name in names]
    for parts in (DIPOLES[:3], DIPOLES[3:]):
        spatial += parts if set(parts) & set(names) else ()
    wanted = ["frequency", *POSITIONS, *spatial, *_field_columns(names, paired)]
    if missing := [name for name in wanted if name not in names]:
        unknown = [repr(cell[:30]) for i, cell in enumerate(header.cells) if all(c.place != i for c in recognised)]
        hint = f" (not understood: {', '.join(unknown[:6])})" if unknown else ""
        remedy = f"The usual header is {HEADER}"
        if set(missing) & set(DIPOLES):
            remedy = "A polarization has three parts, along x, y and z"
        elif not set(missing) & {"frequency", *POSITIONS}:
            remedy = "Give real and imaginary parts of the scattered field, or of the total and incident fields "
            remedy += f"(the second may come from --incident). {WITHOUT_PHASE}"
        raise text.error(header.line, f"no column for {', '.join(missing)}{hint}.\n{remedy}")
    for name in wanted:
        if names.count(name) > 1:
            cells = " and ".join(repr(header.cells[column.place]) for column in columns if column.name == name)
            raise text.error(header.line, f"the columns {cells} both mean {name}, which is ambiguous. Remove one")
    chosen = [columns[names.index(name)] for name in wanted]
    for cell in (header.cells[column.place] for column in chosen if math.isnan(column.scale)):
        raise text.error(header.line, f"the phase {cell[:40]!r} has no unit. End its name with _deg or _rad")
    return chosen


def _field_columns(names: list[str], paired: bool) -> list[str]:
    """The columns of the fields: a choice that is all there, or else the one that the header comes nearest to."""
    for fields, forms in _FIELD_CHOICES:
        if not paired and (fields == ("incident",) or (fields, forms) == (("total",), _MAGNITUDES)):
            continue
        spellings = [[[f"{field}_{part}" for part in form] for form in forms] for field in fields]
        found = [next((columns for columns in field if set(columns) <= set(names)), None) for field in spellings]
        if all(found):
            return [name for columns in found for name in columns or ()]
    for form in (("re", "im"), *_MAGNITUDES):
        if f"total_{form[0]}" in names and "scattered_re" not in names:
            return [f"{field}_{part}" for field in ("total", "incident") for part in form]
    return ["scattered_re", "scattered_im"]


def _readings(values: dict[str, Float[np.ndarray, " row"]], rows: Rows) -> dict[str, Inexact[np.ndarray, " row"]]:
    """Each field from its columns: complex, or real for magnitudes without phase."""
    readings = {}
    for name, numbers in values.items():
        field, _, part = name.partition("_")
        if part == "re":
            readings[field] = numbers + 1j * values[f"{field}_im"]
        elif part in ("abs", "db"):
            size = linear_magnitudes(numbers, name)
            if len(wrong := np.flatnonzero((size < 0) | np.isinf(size))):
                remedy = f"If it is in dB, name the column {field}_db" if part == "abs" else "Correct it"
                raise rows.error(wrong[0], f"{name} = {numbers[wrong[0]]:g} is no magnitude. {remedy}")
            readings[field] = size * np.exp(1j * values[f"{field}_phase"]) if f"{field}_phase" in values else size
    return readings


def _rounded(points: Points) -> Points:
    """Keep nine digits of the rig's size, so that 6e-17 and −0 both are 0."""
    return points.round(8 - math.floor(math.log10(np.linalg.norm(points, axis=1).max(initial=1e-30)))) + 0.0


def _distinct_antennas(
    values: dict[str, Float[np.ndarray, " row"]], kind: str, rows: Rows
) -> tuple[Places, Int[np.ndarray, " row"]]:
    """The distinct antennas of a kind by rising angle, and which of them each row has. Dipoles may share a place."""
    parts = [np.column_stack([values[f"{kind}_{axis}"] for axis in "xyz" if f"{kind}_{axis}" in values])]
    if f"{kind}_px" in values:
        parts.append(np.column_stack([values[f"{kind}_p{axis}"] for axis in "xyz"]))
        if not (given := parts[1].any(axis=1)).all():
            raise rows.error(given.argmin(), f"the {kind}'s polarization has length zero. Give its dipole's direction")
    distinct, inverse = np.unique(np.hstack(list(map(_rounded, parts))), axis=0, return_inverse=True)
    order = np.lexsort(polar(distinct[:, 0] + 1j * distinct[:, 1])[::-1])
    positions, polarizations = np.hsplit(distinct[order], [parts[0].shape[1]])
    with about(rows.text.path):
        places = Places.at(positions, polarizations if polarizations.size else None, f"{kind}s")
    return places, np.argsort(order)[inverse.ravel()]
