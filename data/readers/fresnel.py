"""Institut Fresnel's 2D microwave measurements (Belkebir and Saillard 2001; Geffrin, Sabouroux and Eyraud 2005).

Columns: source number, receiver number, GHz, total field (real, imaginary), incident field (real, imaginary).
"""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from hpscnn.data import limits
from hpscnn.data.readers.polarization import polarization
from hpscnn.data.readers.readings import assemble
from hpscnn.data.readers.text import (
    COMMENT,
    NUMBER,
    PREAMBLE_LINES,
    SEPARATORS,
    Rows,
    Text,
    parse_numbers,
    split_line,
    split_rows,
)
from hpscnn.data.scans.layout import Layout
from hpscnn.data.scans.scan import Scan
from hpscnn.physics.antennas import Antennas
from hpscnn.runtime.errors import InputError

DEFAULT_SIDE = 0.16  # metres
_COLUMNS = 7
_HIGHEST_GIGAHERTZ = 500
_BLIND_ANGLE = 60  # degrees; no receiver comes closer to the source


@dataclass(frozen=True)
class _SetUp:
    """Antennas stand at even steps around circles, whose radii are in metres."""

    sources: int
    source_radius: float
    receivers: int
    receiver_radius: float

    @property
    def receivers_per_view(self) -> int:
        return self.receivers * (360 - 2 * _BLIND_ANGLE) // 360 + 1

    def share_explained(self, receiver: Int[np.ndarray, " row"], source: Int[np.ndarray, " row"]) -> float:
        """The share of the rows whose pair of antennas this set-up measures."""
        if source.max() >= self.sources or receiver.max() >= self.receivers:
            return 0.0
        apart = (receiver * 360 // self.receivers - source * 360 // self.sources) % 360
        return float(np.mean((apart >= _BLIND_ANGLE) & (apart <= 360 - _BLIND_ANGLE)))

    @property
    def layout(self) -> Layout:
        ring = Antennas.ring(self.receivers, self.sources)
        receiver_radii = np.full(self.receivers, self.receiver_radius)
        return Layout(
            ring.receiver_angles, receiver_radii, ring.source_angles, np.full(self.sources, self.source_radius)
        )


_SET_UPS = (_SetUp(36, 0.72, 72, 0.76), _SetUp(8, 1.67, 360, 1.67), _SetUp(18, 1.67, 360, 1.67))


def is_fresnel(text: Text) -> bool:
    """Whether the first row of numbers starts with what could be the numbers of two antennas."""
    if (found := _find_numbers(text)) is None:
        return False
    labels = split_line(text.lines[found[0]], found[1])[:2]
    values = [float(label.lower().replace(",", ".").replace("d", "e")) for label in labels if NUMBER.fullmatch(label)]
    return all(value.is_integer() and 1 <= value <= 360 for value in values)


def read_fresnel(text: Text) -> Scan:
    """Read a file of either series. Outliers stay in."""
    where = str(text.path)
    found = _find_numbers(text)
    header = text.lines[: PREAMBLE_LINES if found is None else found[0]]
    if found is None:
        raise InputError(
            f"{where}: found neither a table's header (frequency_hz, source_x, …) nor a Fresnel file's rows of "
            f"{_COLUMNS} numbers. Is the file cut short, or of another format?"
        )
    rows = split_rows(text, *found)
    usual_width = int(np.median([len(row) for row in rows.cells]))
    numbers = parse_numbers(rows, range(_COLUMNS), max(usual_width, _COLUMNS))
    _check_labels(numbers, rows)
    source, receiver = numbers[:, :2].T.astype(int) - 1
    gigahertz, frequency = np.unique(numbers[:, 2], return_inverse=True)
    index = np.stack([frequency, receiver, source], axis=1)

    set_up = max(_SET_UPS, key=lambda candidate: candidate.share_explained(receiver, source))
    if set_up.share_explained(receiver, source) < 0.98:
        raise InputError(
            f"{where}: sources up to {source.max() + 1} and receivers up to {receiver.max() + 1}, paired as here, are "
            "neither of Institut Fresnel's set-ups. For another rig, write a table with antenna positions"
        )
    _check_complete(np.unique(index, axis=0), set_up, "\n".join(header), where)

    if gigahertz[-1] > _HIGHEST_GIGAHERTZ:
        raise InputError(f"{where}: the third column reaches {gigahertz[-1]:g}. It must be the frequency in GHz")
    readings = {"total": numbers[:, 3] + 1j * numbers[:, 4], "incident": numbers[:, 5] + 1j * numbers[:, 6]}
    fields = assemble(rows, index, readings, (len(gigahertz), *set_up.layout.shape))
    known: dict = {"side": DEFAULT_SIDE, "time_sign": "plus", "sign_is_certain": True}
    return Scan(where, fields, gigahertz * 1e9, set_up.layout, wave=polarization(text.path, header), **known)


def _find_numbers(text: Text) -> tuple[int, str] | None:
    """The index of the first line that is a row of numbers, and their separator."""
    for index, line in enumerate(text.lines[:PREAMBLE_LINES]):
        for separator in SEPARATORS:
            cells = split_line(line, separator)[:_COLUMNS]
            numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
            # A header may list its frequencies. A row with one bad cell is still a row, to be refused later.
            fields = [cell for cell in numbers[-4:] if not re.fullmatch(r"\d+(?:[.,]\d)?", cell)]
            if len(numbers) >= max(4, len(cells) - 1) and fields and not COMMENT.match(line):
                return index, separator
    return None


def _check_labels(numbers: np.ndarray, rows: Rows) -> None:
    labels = numbers[:, :2]
    valid = ((labels == labels.round()) & (labels >= 1) & (labels <= 360)).all(axis=1) & (numbers[:, 2] > 0)
    if not valid.all():
        raise rows.error(
            valid.argmin(),
            "a Fresnel row starts with a source number, a receiver number (both 1 to 360) and GHz. "
            "A table of another rig needs its header: frequency_hz, source_x, …",
        )


def _check_complete(index: Int[np.ndarray, "row 3"], set_up: _SetUp, header: str, where: str) -> None:
    """Refuse a file that was cut between two rows. Without a header's counts, scattered gaps are taken as such."""
    frequencies = int(index[:, 0].max()) + 1
    limits.check_frequency_count(frequencies, where)
    stated = [
        re.search(rf"(?i)(?:number|nb\.?) of (?:{words})[\s:=]*(\d{{1,6}})", header)
        for words in ("frequencies", "views|sources|emitters", "receivers")
    ]
    if any(stated):
        usual = (frequencies, set_up.sources, set_up.receivers_per_view)
        counts = [int(match[1]) if match else count for match, count in zip(stated, usual, strict=True)]
        promised = counts[0] * counts[1] * min(counts[2], set_up.receivers_per_view)
        if len(index) < promised:
            raise InputError(f"{where}: {len(index)} rows where the header promises {promised}. Is the file cut short?")
        return
    # Files run view by view, or frequency by frequency. Either way the last view is what a cut takes first.
    for part in (index, index[index[:, 0] == frequencies - 1]):
        *earlier, last = np.bincount(part[:, 2], minlength=set_up.sources)
        fewest = min((count for count in earlier if count), default=0)
        if last == 0 or (part is index and last < 0.85 * fewest):
            raise InputError(
                f"{where}: the rows stop early, in view {part[:, 2].max() + 1} of {set_up.sources}. "
                "Is the file cut short?"
            )
