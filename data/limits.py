"""The limits on input. They lie well above real use, and are checked before anything large is allocated."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpscnn.runtime.errors import InputError

MIN_KBAR, MAX_KBAR = 0.01, 160
MIN_GRID, MAX_GRID = 4, 2048
MAX_FREQUENCIES = 256  # that are used
MAX_SWEEP = 100_001  # frequencies in a file, to choose from
MAX_ANTENNAS = 4096  # receivers, and sources
MAX_RADIUS = 1e6  # in sides; farther out, the phase k·r means nothing in single precision
MIN_FARTHEST = 0.2  # in sides; antennas that all huddle within this are in another unit than the side
MAX_MAGNITUDE = 1e18  # its square must fit in single precision
MAX_SAMPLES = 10_000_000
MAX_SAMPLE_ENTRIES = 2**25  # frequencies × receivers × sources; the paper has 368,640
MAX_HELD_ENTRIES = 2**28  # of an array that is read whole
MAX_ARRAY_FILE_BYTES = 4 * 2**30
MAX_TRACE_FILE_BYTES = 64 * 2**30  # of a file that can be read a piece at a time
MAX_TRACE_LENGTH = 2**16  # samples
MAX_TRACE_ENTRIES = 2**33  # 512 × 512 traces of 2,000 samples are 2²⁹
MAX_PAIR_FILES = 2**16  # two-port files in a folder
MAX_VIEWS, MIN_PIXELS, MAX_PIXELS = 10_000, 16, 8192  # holograms, and along a side of one
MAX_VOXELS = 400**3
MAX_CYLINDERS = 64
MAX_KNOWN_EXTENT = 32  # in sides
MAX_REFINED = 1024  # antennas whose positions are fitted, or whose gains come from clear paths
MAX_TEXT_FILE_BYTES = 256 * 2**20
MAX_RIG_FILE_BYTES = 2**20
MAX_TEXT_LINES = 2_000_000


def check_kbar(
    values: Sequence[float] | np.ndarray,
    where: str,
    remedy: str = "It counts wavelengths per side (frequency × side / wave speed), not hertz",
    most: int = MAX_FREQUENCIES,
) -> None:
    """Refuse too many frequencies, repeated ones, and any outside the limits. The order is free."""
    check_frequency_count(len(values), where, most)
    kbar = np.sort(np.asarray(values, float))
    outside = kbar[~((kbar >= MIN_KBAR * (1 - 1e-6)) & (kbar <= MAX_KBAR * (1 + 1e-6)))]
    if len(outside):
        raise InputError(f"{where}: kbar = {outside[-1]:.4g} is outside {MIN_KBAR} to {MAX_KBAR}. {remedy}")
    repeated = kbar[1:][np.diff(kbar) == 0]
    if len(repeated):
        raise InputError(f"{where}: kbar = {repeated[0]:.4g} occurs twice. Give each frequency once")


def check_frequency_count(frequencies: int, where: str, most: int = MAX_FREQUENCIES) -> None:
    """Refuse no frequency, or too many."""
    if not 1 <= frequencies <= most:
        raise InputError(f"{where}: {frequencies} frequencies. Give between 1 and {most:,}")


def check_grid(n: int, where: str) -> None:
    """Refuse a grid that is too coarse or too fine."""
    if not MIN_GRID <= n <= MAX_GRID:
        raise InputError(f"{where}: a grid of {n} pixels per side. Use between {MIN_GRID} and {MAX_GRID}")


def check_antenna_counts(receivers: int, sources: int, where: str) -> None:
    """Refuse no antenna of a kind, or too many."""
    if not (1 <= receivers <= MAX_ANTENNAS and 1 <= sources <= MAX_ANTENNAS):
        raise InputError(
            f"{where}: {receivers} receivers and {sources} sources. Use between 1 and {MAX_ANTENNAS} of each"
        )


def check_sample_shape(frequencies: int, receivers: int, sources: int, where: str, most: int = MAX_FREQUENCIES) -> None:
    """Refuse a sample whose counts, or their product, pass the limits."""
    check_frequency_count(frequencies, where, most)
    check_antenna_counts(receivers, sources, where)
    if frequencies * receivers * sources > MAX_SAMPLE_ENTRIES:
        raise InputError(
            f"{where}: {frequencies} frequencies × {receivers} receivers × {sources} sources is over the limit of "
            f"{MAX_SAMPLE_ENTRIES:,} entries per sample. Keep fewer frequencies or antennas"
        )


def check_traces(length: int, entries: int, where: str) -> None:
    """Refuse traces that are too short to hold a pulse, too long, or too many."""
    if not 16 <= length <= MAX_TRACE_LENGTH or entries > MAX_TRACE_ENTRIES:
        raise InputError(
            f"{where}: traces of {length:,} samples, and {entries:,} in all. The limits are "
            f"16 to {MAX_TRACE_LENGTH:,}, and {MAX_TRACE_ENTRIES:,}. Check the axes, or cut the traces shorter"
        )


def check_holograms(shape: tuple[int, ...], voxels: tuple[int, ...], where: str) -> None:
    """Refuse views that are too many, too small or too large, and a volume that would not fit in memory."""
    views, *pixels = shape
    if views > MAX_VIEWS or not MIN_PIXELS <= min(pixels) <= max(pixels) <= MAX_PIXELS:
        raise InputError(
            f"{where}: {views:,} views of {' × '.join(map(str, pixels))} pixels. The limits are {MAX_VIEWS:,} views, "
            f"and {MIN_PIXELS} to {MAX_PIXELS:,} pixels a side"
        )
    if math.prod(shape) > MAX_HELD_ENTRIES:
        raise InputError(
            f"{where}: {views:,} views of {' × '.join(map(str, pixels))} pixels are over the limit of "
            f"{MAX_HELD_ENTRIES:,} pixels in all. Cut the images smaller, or keep fewer views"
        )
    if math.prod(voxels) > MAX_VOXELS:
        raise InputError(
            f"{where}: these views need {' × '.join(map(str, voxels))} voxels, over the limit of {MAX_VOXELS:,}. "
            "Cut the images to one object, about the same centre, or under a tilting beam give a smaller --depth"
        )


def check_file_size(path: Path, limit: int) -> None:
    """Refuse a file of more than `limit` bytes."""
    size = path.stat().st_size
    if size > limit:
        raise InputError(
            f"{path}: {size / 2**20:,.0f} MiB is over this format's limit of {limit // 2**20:,} MiB. Split the file"
        )
