"""Open any input: recognise its format from its content, and hand it to that format's reader."""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from hpscnn.data.readers.checks import reading
from hpscnn.data.readers.columns import POSITIONS, find_header
from hpscnn.data.readers.fresnel import is_fresnel, read_fresnel
from hpscnn.data.readers.mat import read_mat
from hpscnn.data.readers.npz import read_npz
from hpscnn.data.readers.published import open_published, published_splits
from hpscnn.data.readers.table import read_table
from hpscnn.data.readers.text import read_text
from hpscnn.data.source import InMemory, Source
from hpscnn.data.storage import dataset
from hpscnn.physics.measurements import Measurements
from hpscnn.runtime.errors import InputError

_SPLITS = {"train": "train", "validation": "validation", "val": "validation", "test": "test"}
_OTHER_FORMATS = {
    b"\x93NUMPY": "a single .npy array. Save d and kbar together with numpy.savez",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    **{bytes([0x80, protocol]): "a pickle, which could run code. Save an .npz file" for protocol in (2, 3, 4, 5)},
}


def open_input(
    path: str | Path,
    *,
    split: str | None = None,
    side: float | None = None,
    speed: float | None = None,
    time_sign: str | None = None,
) -> Source:
    """Open a dataset, a directory in the authors' HDF5 layout, an .npz or .mat file, a Fresnel file or a table.

    `split` is train, validation or test (the default). `side` is that of the imaged square in metres, and `speed`
    that of the background's waves in m/s. `time_sign` is "minus" for exp(−iωt) or "plus" for exp(+iωt), whose fields
    are conjugated; Fresnel files default to "plus", all else to "minus". An option that the format has no use for
    is refused.
    """
    options = _Options(str(path), split, None if side is None else float(side), speed, time_sign)
    if "://" in str(path) or Path(path).is_dir():
        return _open_directory(options)
    # Wild numbers may overflow on their way to the checks that refuse them.
    with np.errstate(all="ignore"):
        return InMemory(_read_file(Path(path), options))


@dataclass(frozen=True)
class _Options:
    location: str
    split: str | None
    side: float | None
    speed: float | None
    time_sign: str | None

    def __post_init__(self) -> None:
        if not self.location:
            raise InputError("the input's path is empty. Give a file or a directory")
        if self.split not in (None, *_SPLITS):
            raise InputError(f"--split={self.split} is unknown. Use train, validation or test")
        if self.time_sign not in (None, "minus", "plus"):
            raise InputError(f"--time_sign={self.time_sign} is unknown. Use minus for exp(−iωt) or plus for exp(+iωt)")
        for name, value, unit in (("side", self.side, "metres"), ("speed", self.speed, "metres per second")):
            if value is not None and not 1e-12 <= value <= 1e12:
                raise InputError(f"--{name}={value:g} is out of range. Give a positive number of {unit}")

    def allow(self, *names: str, kind: str) -> None:
        """Refuse every other option that was given."""
        for name in ("split", "side", "speed", "time_sign"):
            if name not in names and getattr(self, name) is not None:
                raise InputError(f"{self.location}: --{name} does not apply to {kind}. Leave it out")


def _open_directory(options: _Options) -> Source:
    location, split = options.location, _SPLITS[options.split or "test"]
    if "://" not in location and published_splits(Path(location)):
        options.allow("split", kind="the authors' HDF5 layout")
        return open_published(Path(location), split)
    if not dataset.is_dataset(location):
        raise InputError(
            f"{location}: neither a dataset nor the authors' layout (folders such as test_measurements_nu_1). "
            "Give such a directory, or a single file"
        )
    options.allow("split", kind="a dataset")
    return dataset.open_split(location, split)


def _read_file(path: Path, options: _Options) -> Measurements:
    with reading(path, "file"):
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file or directory'}")
        with path.open("rb") as file:
            start = file.read(128)
        is_matlab = (start.startswith(b"MATLAB") and start[126:] in (b"IM", b"MI")) or h5py.is_hdf5(path)
    if not start:
        raise InputError(f"{path}: the file is empty")
    for magic, description in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"{path}: this is {description}")

    is_zip = start.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if not (is_zip or is_matlab or path.suffix.lower() in (".npz", ".mat")):
        return _read_text_file(path, options)
    options.allow("time_sign", kind="an .npz or .mat file, which has no units and no splits")
    measurements = read_npz(path) if is_zip or (path.suffix.lower() == ".npz" and not is_matlab) else read_mat(path)
    return replace(measurements, d=measurements.d.conj()) if options.time_sign == "plus" else measurements


def _read_text_file(path: Path, options: _Options) -> Measurements:
    text = read_text(path)
    header = find_header(text)
    # A Fresnel file may name its columns too, but none of them is a position.
    if header and (any(column.name in POSITIONS for column in header.columns) or not is_fresnel(text)):
        options.allow("side", "speed", "time_sign", kind="a table")
        return read_table(text, header, side=options.side, speed=options.speed, time_sign=options.time_sign)
    if is_fresnel(text):
        options.allow("side", "time_sign", kind="an Institut Fresnel file, which is one scene in air")
    return read_fresnel(text, side=options.side, time_sign=options.time_sign)
