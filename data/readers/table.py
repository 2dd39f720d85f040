"""A user's own rig as a CSV table: one row per measurement, with positions in metres and line sources."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy.constants import speed_of_light

from hpscnn.data import limits
from hpscnn.data.readers.checks import checked_antennas
from hpscnn.data.readers.columns import POSITIONS, Column, Header, is_units_row
from hpscnn.data.readers.polarization import refuse_te
from hpscnn.data.readers.readings import Readings, assemble
from hpscnn.data.readers.text import Rows, Text, parse_numbers, split_rows
from hpscnn.physics.measurements import MEASURED_MODEL_ERROR, Acquisition, Measurements
from hpscnn.runtime.errors import InputError

HEADER = "frequency_hz,source_x,source_y,receiver_x,receiver_y,scattered_re,scattered_im"
DEFAULT_MAX_KBAR = 10
_FIELD_CHOICES = (("total", "incident"), ("scattered", "incident"), ("scattered",))  # the first that is there is read


def read_table(
    text: Text, header: Header, *, side: float | None = None, speed: float | None = None, time_sign: str | None = None
) -> Measurements:
    """Read the rows below `header`. Antennas are ordered by angle, so the order of rows does not matter."""
    where = str(text.path)
    refuse_te(text.path, text.lines[: header.line])
    rows, header = _body(text, header)
    columns = _choose_columns(header, text)
    numbers = parse_numbers(rows, [column.place for column in columns], len(header.cells))
    values = {column.name: numbers[:, i] * column.scale for i, column in enumerate(columns)}
    for name in ("frequency", *POSITIONS):
        valid = (abs(values[name]) < limits.MAX_MAGNITUDE) & ((values[name] > 0) | (name != "frequency"))
        if not valid.all():
            raise rows.error(valid.argmin(), f"{name} is missing or out of range. Fill it in, or remove the row")

    hertz, frequency = np.unique(values["frequency"], return_inverse=True)
    receivers, receiver = _distinct_points(values["receiver_x"] + 1j * values["receiver_y"])
    sources, source = _distinct_points(values["source_x"] + 1j * values["source_y"])
    acquisition = _acquisition(hertz, receivers, sources, side, speed_of_light if speed is None else speed, where)

    fields = {name[:-3]: values[name] + 1j * values[f"{name[:-3]}_im"] for name in values if name.endswith("_re")}
    scattered = fields["total"] - fields["incident"] if "total" in fields else fields["scattered"]
    readings = Readings(rows, np.stack([frequency, receiver, source], axis=1), scattered, fields.get("incident"))
    return assemble(readings, acquisition, conjugate=time_sign == "plus", verify_sign=True)


def write_table(path: str | Path, measurements: Measurements, speed: float = speed_of_light) -> None:
    """Write the measured entries of one sample. Read it back with the same speed and side (1 m for unitless input)."""
    acquisition, antennas = measurements.acquisition, measurements.acquisition.antennas
    if len(measurements) != 1 or antennas.source_radii is None:
        raise InputError(f"{path}: a table holds one sample, probed by line sources. Write an .npz file instead")
    side = acquisition.side or 1.0
    frequency, source, receiver = np.nonzero(~np.isnan(measurements.d[0].swapaxes(1, 2)))
    sources = _rounded(side * antennas.source_radii * np.exp(1j * antennas.source_angles))[source]
    receivers = _rounded(side * antennas.receiver_radii * np.exp(1j * antennas.receiver_angles))[receiver]
    pairs = (sources, receivers, measurements.d[0, frequency, receiver, source])
    columns = [acquisition.kbar[frequency] * speed / side, *(part for z in pairs for part in (z.real, z.imag))]
    np.savetxt(path, np.column_stack(columns), ["%.12g"] + 6 * ["%.9g"], ",", header=HEADER, comments="")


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
    rows = Rows(text, [rows.cells[i] for i in kept], [rows.lines[i] for i in kept])
    for place, name in enumerate(header.cells):
        if name.lower().startswith("pol"):
            refuse_te(text.path, list({f"polarization {row[place]}" for row in rows.cells if place < len(row)}))
    return rows, header


def _choose_columns(header: Header, text: Text) -> list[Column]:
    # A column under its usual name wins over an extra one that happens to look like it.
    recognised = header.columns
    usual = [column for column in recognised if header.cells[column.place].lower() in HEADER.split(",")]
    columns = usual + [column for column in recognised if column.name not in {other.name for other in usual}]
    names = [column.name for column in columns]
    choices = [[f"{field}_{part}" for field in fields for part in ("re", "im")] for fields in _FIELD_CHOICES]
    nearest = choices[0] if "total_re" in names and "scattered_re" not in names else choices[-1]
    wanted = ["frequency", *POSITIONS, *next((choice for choice in choices if set(choice) <= set(names)), nearest)]
    if missing := [name for name in wanted if name not in names]:
        unknown = [repr(cell[:30]) for i, cell in enumerate(header.cells) if all(c.place != i for c in recognised)]
        hint = f" (not understood: {', '.join(unknown[:6])})" if unknown else ""
        remedy = f"The usual header is {HEADER}"
        if all(name.endswith(("_re", "_im")) for name in missing):
            remedy = "Give real and imaginary parts of the scattered field, or of the total and incident fields: "
            remedy += "magnitudes without phase cannot be imaged"
        raise text.error(header.line, f"no column for {', '.join(missing)}{hint}.\n{remedy}")
    for name in wanted:
        if names.count(name) > 1:
            cells = " and ".join(repr(header.cells[column.place]) for column in columns if column.name == name)
            raise text.error(header.line, f"the columns {cells} both mean {name}, which is ambiguous. Remove one")
    return [columns[names.index(name)] for name in wanted]


def _rounded(points: Complex[np.ndarray, " point"]) -> Complex[np.ndarray, " point"]:
    """Keep nine digits of the rig's size, so that 6e-17 and −0 both are 0."""
    return points.round(8 - math.floor(math.log10(np.abs(points).max(initial=1e-30)))) + 0.0j


def _distinct_points(points: Complex[np.ndarray, " row"]) -> tuple[Complex[np.ndarray, " at"], Int[np.ndarray, " row"]]:
    """The distinct points x + iy by rising angle, and which of them each row has."""
    distinct, inverse = np.unique(_rounded(points), return_inverse=True)
    order = np.lexsort((abs(distinct), _angles(distinct)))
    return distinct[order], np.argsort(order)[inverse]


def _angles(points: Complex[np.ndarray, " point"]) -> Float[np.ndarray, " point"]:
    return np.angle(points) % (2 * np.pi)


def _acquisition(
    hertz: Float[np.ndarray, " frequency"],
    receivers: Complex[np.ndarray, " receiver"],
    sources: Complex[np.ndarray, " source"],
    side: float | None,
    speed: float,
    where: str,
) -> Acquisition:
    limits.check_sample_shape(len(hertz), len(receivers), len(sources), where)
    if side is None:
        nearest = min(abs(receivers).min(), abs(sources).min())
        if nearest == 0:
            raise InputError(f"{where}: an antenna stands at (0, 0). Measure positions from the centre of the scene")
        side = _three_digits_down(float(min(nearest, DEFAULT_MAX_KBAR * speed / hertz[-1])))
    antennas = checked_antennas(
        _angles(receivers),
        abs(receivers) / side,
        _angles(sources),
        abs(sources) / side,
        f"{where}, with --side={side:g}",
    )
    kbar = hertz * side / speed
    remedy = (
        f"It comes from {hertz[0]:g} to {hertz[-1]:g} Hz, --side={side:g} m and --speed={speed:g} m/s: "
        "check those, and name other units in the header (frequency_ghz)"
    )
    limits.check_kbar(kbar, where, remedy)
    return Acquisition(kbar, antennas, side, MEASURED_MODEL_ERROR)


def _three_digits_down(length: float) -> float:
    step = 10.0 ** (math.floor(math.log10(length * 1.0001)) - 2)
    return float(f"{math.floor(length * 1.0001 / step) * step:.3g}")
