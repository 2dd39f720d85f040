"""A rig's readings, one per row of a text file, and their way into matrices."""

import numpy as np
from jaxtyping import Inexact, Int

from hpscnn.data import limits
from hpscnn.data.readers.checks import WITHOUT_PHASE
from hpscnn.data.readers.text import Rows
from hpscnn.data.scans.scan import Fields
from hpscnn.runtime.errors import InputError


def assemble(
    rows: Rows,
    index: Int[np.ndarray, "row 3"],
    readings: dict[str, Inexact[np.ndarray, " row"]],
    shape: tuple[int, int, int],
) -> Fields:
    """Put each row's readings at its `index`: its frequency, receiver and source. The first field is the object's."""
    where = str(rows.text.path)
    limits.check_sample_shape(*shape, where, most=limits.MAX_SWEEP)
    main = next(iter(readings.values()))
    if np.iscomplexobj(main) and {"total", "incident"} <= set(readings):
        main = readings["total"] - readings["incident"]
    kept = _distinct_measured_rows(rows, index, main, shape)
    if np.iscomplexobj(main) and main[kept].real.any() and not main[kept].imag.any():
        raise InputError(f"{where}: every imaginary part is zero. {WITHOUT_PHASE}")
    if "incident" not in readings and len(wild := np.flatnonzero(abs(main) > limits.MAX_MAGNITUDE)):
        raise rows.error(wild[0], f"the field is above {limits.MAX_MAGNITUDE:g}. Remove the row")
    fields = {name: np.full((1, *shape), np.nan, values.dtype) for name, values in readings.items()}
    for name, field in fields.items():
        field[0, *index[kept].T] = readings[name][kept]
    return fields


def _distinct_measured_rows(
    rows: Rows, index: Int[np.ndarray, "row 3"], values: Inexact[np.ndarray, " row"], shape: tuple[int, int, int]
) -> Int[np.ndarray, " kept"]:
    """One row per entry. Rows that repeat an entry must agree, so that their order cannot change the result."""
    measured = np.flatnonzero(~np.isnan(values))
    if not len(measured):
        raise InputError(f"{rows.text.path}: no measured entry: every value of the field is NaN or empty")
    entries = np.ravel_multi_index(tuple(index[measured].T), shape)
    _, first, entry_of_row = np.unique(entries, return_index=True, return_inverse=True)
    original = measured[first[entry_of_row]]
    if len(conflicts := np.flatnonzero(values[measured] != values[original])):
        raise rows.error(
            measured[conflicts[0]],
            f"the same frequency, source and receiver as line {rows.lines[original[conflicts[0]]] + 1}, with another "
            "field. Keep one row or their mean, and one scene to a file",
        )
    return measured[first]
