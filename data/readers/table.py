"""A user's own rig as a CSV table: one row per measurement, with positions in metres and line sources."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from hpscnn.data import limits
from hpscnn.data.readers.checks import WITHOUT_PHASE, linear_magnitudes
from hpscnn.data.readers.columns import POSITIONS, Column, Header, is_units_row
from hpscnn.data.readers.polarization import polarization
from hpscnn.data.readers.readings import assemble
from hpscnn.data.readers.text import Rows, Text, parse_numbers, split_rows
from hpscnn.data.scans.gains import unit_field
from hpscnn.data.scans.scan import Layout, Scan, polar
from hpscnn.data.scans.units import SPEED_OF_LIGHT
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError

HEADER = "frequency_hz,source_x,source_y,receiver_x,receiver_y,scattered_re,scattered_im"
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


def read_table(text: Text, header: Header, *, paired: bool = False) -> Scan:
    """Read the rows below `header`. Antennas are ordered by angle, so the order of rows does not matter.

    A table that is `paired` with another may hold only the total magnitudes, or only the incident field.
    """
    rows, header = _body(text, header)
    columns = _choose_columns(header, text, paired)
    numbers = parse_numbers(rows, [column.place for column in columns], len(header.cells))
    values = {column.name: numbers[:, i] * column.scale for i, column in enumerate(columns)}
    for name in ("frequency", *POSITIONS):
        valid = (abs(values[name]) < limits.MAX_MAGNITUDE) & ((values[name] > 0) | (name != "frequency"))
        if not valid.all():
            raise rows.error(valid.argmin(), f"{name} is missing or out of range. Fill it in, or remove the row")

    hertz, frequency = np.unique(values["frequency"], return_inverse=True)
    receivers, receiver = _distinct_points(values["receiver_x"] + 1j * values["receiver_y"])
    sources, source = _distinct_points(values["source_x"] + 1j * values["source_y"])
    layout = Layout(*polar(receivers), *polar(sources))
    index = np.stack([frequency, receiver, source], axis=1)
    fields = assemble(rows, index, _readings(values, rows), (len(hertz), *layout.shape))
    statements = text.lines[: header.line]
    for place in (place for place, name in enumerate(header.cells) if name.lower().startswith("pol")):
        statements += {f"polarization {row[place]}" for row in rows.cells if place < len(row)}
    return Scan(str(text.path), fields, hertz, layout, wave=polarization(text.path, statements))


def write_table(path: str | Path, measurements: Measurements, speed: float | None = None) -> None:
    """Write the measured entries of one sample. Read it back with the same side and background.

    The side is 1 m for unitless input. `speed` defaults to the acquisition's, or else to that of light.
    """
    acquisition, antennas = measurements.acquisition, measurements.acquisition.antennas
    if len(measurements) != 1 or antennas.source_radii is None:
        raise InputError(f"{path}: a table holds one sample, probed by line sources. Write an .npz file instead")
    if measurements.known is not None:
        raise InputError(f"{path}: a table cannot hold a known medium. Write an .npz file instead")
    centre = complex(*acquisition.centre)
    side, speed = acquisition.side or 1.0, speed or acquisition.speed or SPEED_OF_LIGHT
    frequency, source, receiver = np.nonzero(~np.isnan(measurements.d[0].swapaxes(1, 2)))
    sources = _rounded(centre + side * antennas.source_radii * np.exp(1j * antennas.source_angles))[source]
    receivers = _rounded(centre + side * antennas.receiver_radii * np.exp(1j * antennas.receiver_angles))[receiver]
    field, header = measurements.d[0, frequency, receiver, source], HEADER
    if acquisition.magnitudes:
        field = field.real + 1j * abs(unit_field(acquisition))[frequency, receiver, source]
        header = HEADER.replace("scattered_re,scattered_im", "total_abs,incident_abs")
    if acquisition.wave == "te":
        header = f"# polarization: TE\n{header}"
    parts = (part for pair in (sources, receivers, field) for part in (pair.real, pair.imag))
    columns = np.column_stack([acquisition.kbar[frequency] * speed / side, *parts])
    np.savetxt(path, columns, ["%.12g"] + 6 * ["%.9g"], ",", header=header, comments="")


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
    wanted = ["frequency", *POSITIONS, *_field_columns(names, paired)]
    if missing := [name for name in wanted if name not in names]:
        unknown = [repr(cell[:30]) for i, cell in enumerate(header.cells) if all(c.place != i for c in recognised)]
        hint = f" (not understood: {', '.join(unknown[:6])})" if unknown else ""
        remedy = f"The usual header is {HEADER}"
        if not set(missing) & {"frequency", *POSITIONS}:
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


def _rounded(points: Complex[np.ndarray, " point"]) -> Complex[np.ndarray, " point"]:
    """Keep nine digits of the rig's size, so that 6e-17 and −0 both are 0."""
    return points.round(8 - math.floor(math.log10(np.abs(points).max(initial=1e-30)))) + 0.0j


def _distinct_points(points: Complex[np.ndarray, " row"]) -> tuple[Complex[np.ndarray, " at"], Int[np.ndarray, " row"]]:
    """The distinct points x + iy by rising angle, and which of them each row has."""
    distinct, inverse = np.unique(_rounded(points), return_inverse=True)
    order = np.lexsort(polar(distinct)[::-1])
    return distinct[order], np.argsort(order)[inverse]
