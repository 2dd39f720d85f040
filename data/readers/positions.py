"""Antennas from a file's arrays of positions and polarizations."""

import numpy as np

from hpscnn.data import limits
from hpscnn.data.readers.archive import Archive
from hpscnn.data.rig import Named
from hpscnn.data.scans.layout import Layout
from hpscnn.physics.antennas import Places, Points
from hpscnn.runtime.errors import InputError, about


def usual_arrays(archive: Archive, kind: str) -> Named:
    """The arrays of the "receiver" or the "source", under our names. Polarizations may be spelt with an s."""
    names = (f"{kind}_polari{letter}ation{plural}" for letter in "zs" for plural in ("s", ""))
    found = next((name for name in names if name in archive.entries and archive.entries[name].size), None)
    # In 2D these names have always been free for the user's own use, such as the word TM.
    is_vector = found is not None and 3 in archive.entries[found].shape and archive.entries[found].kind == "real"
    return Named(f"{kind}s", found if is_vector or 3 in archive.entries[f"{kind}s"].shape[1:] else None)


def read_layout(
    archive: Archive,
    receivers: Named | Places,
    sources: Named | Places,
    counts: tuple[int | None, ...] = (None, None),
    in_sides: bool = False,
) -> Layout:
    """`counts` are the numbers of receivers and sources, if the field has shown them."""
    sets = [
        _places(archive, each, kind, count) if isinstance(each, Named) else each
        for each, kind, count in zip((receivers, sources), ("receivers", "sources"), counts, strict=True)
    ]
    with about(archive.where):
        return Layout.of(sets[0], sets[1], in_sides)


def _places(archive: Archive, named: Named, kind: str, count: int | None) -> Places:
    positions, polarizations = named
    if isinstance(positions, str):
        positions = _positions(archive, positions, count)
    if isinstance(polarizations, str):
        polarizations = np.atleast_2d(archive.reals(polarizations).squeeze())
        if polarizations.shape == (3, len(positions)) != (3, 3):
            polarizations = polarizations.T
    with about(archive.where):
        return Places.at(positions, polarizations, kind)


def _positions(archive: Archive, name: str, count: int | None) -> Points:
    """An array [antenna, 2] or [antenna, 3], or its transpose."""
    stored = archive.numeric(name).shape
    shape = (1, *stored) if len(stored) == 1 else stored
    readings = [(False, shape), (True, shape[::-1])] if len(shape) == 2 else []
    fitting = [each for each in readings if each[1][1] in (2, 3) and count in (None, each[1][0])]
    if not fitting:
        wanted = "Give positions as 2 × N or N × 2" if count is None else f"The field needs ({count}, 2)"
        raise InputError(f"{archive.where}: {name} has shape {stored}. {wanted}: x and y in metres, and in 3D also z")
    transposed, (rows, _) = min(fitting, key=lambda each: each[1][1])  # 2 × 3 is three antennas in 2D
    limits.check_antenna_counts(rows, rows, f"{archive.where}, array {name}")
    values = archive.reals(name).reshape(shape)
    return values.T if transposed else values
