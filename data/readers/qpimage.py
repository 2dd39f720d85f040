"""qpimage's series of retrieved fields. Their shapes are known before they are read."""

import re
from typing import Any

import numpy as np

from hpscnn.data.readers.archive import Archive, Entry
from hpscnn.runtime.errors import InputError

_QPIMAGE = {
    "wavelength": "wavelength",
    "pixel": "pixel size",
    "medium_index": "medium index",
    "aperture": "numerical aperture",
}


def series_members(archive: Archive) -> list[str]:
    """The groups of a qpimage series, in their order. There are none in any other file."""
    return sorted((name for name in archive.entries if re.fullmatch(r"qpi_\d+", name)), key=lambda name: int(name[4:]))


def from_series(archive: Archive) -> Archive:
    """A qpimage series under our own names. Each image's backgrounds are taken out, as qpimage itself does."""
    members, where = series_members(archive), archive.where
    if missing := sorted({f"qpi_{index}" for index in range(len(members))} - set(members)):
        raise InputError(f"{where}: the series has no {missing[0]}. Is the file complete?")
    shape, stated = archive.numeric(f"{members[0]}/phase/raw").shape, [archive.attributes(name) for name in members]
    backgrounds: dict[str, list[str]] = {}
    for name in archive.everything:
        backgrounds.setdefault(name.partition("/bg_data/")[0], []).append(name)

    def image(name: str) -> np.ndarray:
        if archive.numeric(name).shape != shape:
            raise InputError(f"{where}: {name} has shape {archive.numeric(name).shape}, and the first image {shape}")
        return archive.numbers(name).astype(np.float32)

    def stack(kind: str, remove: np.ufunc) -> Entry:
        def corrected(group: str) -> np.ndarray:
            raw = image(f"{group}/raw")
            for name in (name for name in backgrounds[group] if name != group):
                raw = remove(raw, image(name))
            return raw

        return Entry(
            (len(members), *shape), "real", lambda: np.stack([corrected(f"{each}/{kind}") for each in members])
        )

    entries = {"phase": stack("phase", np.subtract)}
    if all(f"{name}/amplitude/raw" in archive.everything for name in members):
        entries["amplitude"] = stack("amplitude", np.divide)
    for ours, theirs in _QPIMAGE.items():
        values = [each[theirs] for each in stated if theirs in each and np.isfinite(each[theirs])]
        if values and not np.allclose(values, values[0], rtol=1e-3, atol=0):
            raise InputError(f"{where}: the images differ in their {theirs}. Keep those of one recording")
        entries |= {ours: _held(values[0])} if values else {}
    if all(np.isfinite(each.get("angle", np.nan)) for each in stated):
        entries["angles"] = _held([each["angle"] for each in stated])
    return Archive(where, "numpy", entries)


def _held(values: Any) -> Entry:
    return Entry(np.shape(values), "real", lambda: np.asarray(values, float))
