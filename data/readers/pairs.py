"""A folder of two-port Touchstone files, one for each pair of antennas, as a switched analyser saves them."""

import re
from pathlib import Path

import numpy as np

from hpscnn.data import limits
from hpscnn.data.readers.checks import reading
from hpscnn.data.readers.text import read_text
from hpscnn.data.readers.touchstone import Sweep, port_layout, ports_scan, read_two_port
from hpscnn.data.rig import Rig
from hpscnn.data.scans.scan import Scan
from hpscnn.runtime.errors import InputError


def two_port_files(folder: Path) -> list[Path]:
    """The folder's two-port files. Hidden ones, such as those that macOS leaves, do not count."""
    with reading(folder, "folder"):
        return sorted(
            path for path in folder.iterdir() if path.suffix.lower() in (".s2p", ".ts") and path.name[0] != "."
        )


def read_pairs(folder: Path, rig: Rig) -> Scan:
    """In the file of ports i and j, S21 goes from i to j, and S12 back."""
    files = _by_ports(folder)
    ports = port_layout(rig, str(folder), None if rig.layout else 1 + max(map(max, files))).shape[0]
    for pair, path in files.items():
        if max(pair) >= ports:
            raise InputError(
                f"{path}: its name has a port beyond the {ports} antennas of {rig.where}. Port j is antenna j"
            )
    first_path = next(iter(files.values()))
    first = read_two_port(read_text(first_path))
    limits.check_sample_shape(len(first.hertz), ports, ports, str(folder), most=limits.MAX_SWEEP)
    forth, back = (np.full((len(first.hertz), ports, ports), np.nan, complex) for _ in range(2))
    for (i, j), path in files.items():
        sweep = read_two_port(read_text(path))
        _check_alike(sweep, path, first, first_path)
        forth[:, j, i], back[:, i, j] = sweep.s[:, 1, 0], sweep.s[:, 0, 1]
    # A switch that visits every pair in both orders measures each path twice. Any other repeat is a stray file.
    twice = (~np.isnan(forth) & ~np.isnan(back)).any(axis=0)
    if twice.any() and not all((j, i) in files for i, j in files):
        j, i = np.argwhere(twice)[0].tolist()
        raise _two_files(files[i, j], files[j, i])
    assert rig.layout is not None
    whole = first._replace(s=np.where(np.isnan(forth), back, forth), impedances=first.impedances[:1] * ports)
    return ports_scan(str(folder), whole, rig.layout)


def _by_ports(folder: Path) -> dict[tuple[int, int], Path]:
    """The files by their ports, counted from 0. One between a port and itself holds only reflections."""
    files: dict[tuple[int, int], Path] = {}
    paths = two_port_files(folder)
    if len(paths) > limits.MAX_PAIR_FILES:
        raise InputError(f"{folder}: {len(paths):,} two-port files, over the limit of {limits.MAX_PAIR_FILES:,}")
    for path in paths:
        if len(numbers := re.findall(r"[0-9]+", path.stem)) < 2:
            raise InputError(f"{path}: its name does not give two ports. Name it like scan_3_12.s2p, or move it away")
        if (earlier := files.setdefault((int(numbers[-2]), int(numbers[-1])), path)) != path:
            raise _two_files(earlier, path)
    start = min(min(map(min, files), default=1), 1)
    if not (files := {(i - start, j - start): path for (i, j), path in files.items() if i != j}):
        raise InputError(f"{folder}: no two-port file (.s2p) between two antennas. Check the folder")
    return files


def _two_files(one: Path, other: Path) -> InputError:
    return InputError(f"{one} and {other.name} are two files for one pair of ports. Keep one scan to a folder")


def _check_alike(sweep: Sweep, path: Path, first: Sweep, first_path: Path) -> None:
    if sweep.hertz.shape != first.hertz.shape or not np.allclose(sweep.hertz, first.hertz, 1e-6, 0):
        spans = [f"{len(hertz)} from {hertz[0]:g} to {hertz[-1]:g} Hz" for hertz in (sweep.hertz, first.hertz)]
        raise InputError(
            f"{path}: other frequencies than {first_path.name}: {' against '.join(spans)}. Is it cut short?"
        )
    if not np.allclose(sweep.impedances, first.impedances[0], 1e-4, 0):
        raise InputError(f"{path}: another reference impedance than {first_path.name}. Export all at one impedance")
