"""The names and units that a table's header may use."""

import math
import re
import unicodedata
from dataclasses import dataclass

from hpscnn.data.readers.text import PREAMBLE_LINES, SEPARATORS, Text, split_line

POSITIONS = ("source_x", "source_y", "receiver_x", "receiver_y")
HEIGHTS = ("source_z", "receiver_z")
DIPOLES = tuple(f"{kind}_p{axis}" for kind in ("source", "receiver") for axis in "xyz")

_HERTZ = {"hz": 1.0, "hertz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_METRES = {"cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9, "km": 1e3, "inch": 0.0254, "ft": 0.3048}
_METRES |= dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0)
_RADIANS = dict.fromkeys(["rad", "radians"], 1.0) | dict.fromkeys(["deg", "degree", "degrees"], math.pi / 180)
_SYNONYMS = {
    "frequency": "frequency frequencies freq f",
    "source": "source src tx transmitter emitter",
    "receiver": "receiver rec recv rcv rx sensor detector",
    "scattered": "scattered scat sca sct sc es esca escat us usca uscat d",
    "total": "total tot et etot utot",
    "incident": "incident inc ei einc ui uinc",
    "re": "re real",
    "im": "im imag imaginary",
    "abs": "abs mag magnitude amp ampl amplitude modulus",
    "db": "db dbm dbv",
    "phase": "phase arg angle",
} | {word: word for word in ("x", "y", "z", "px", "py", "pz")}
_WORDS = {synonym: word for word, synonyms in _SYNONYMS.items() for synonym in synonyms.split()}
_FILLERS = {"field", "part", "pos", "position", "coordinate", "of", "e", "ez", "u", "p", "pressure"}
_FIELD_UNITS = {
    "v",
    "m",
    "pa",
    "a",
    "au",
    "arb",
    "lin",
    "linear",
}  # V/m, Pa, a.u.: none has a prefix, so fields share their scale
_NAMES = {
    frozenset(name.split("_")): name
    for name in (
        "frequency",
        *POSITIONS,
        *HEIGHTS,
        *DIPOLES,
        *(f"{field}_{part}" for field in ("scattered", "total", "incident") for part in ("re", "im")),
        *(f"{field}_{part}" for field in ("scattered", "total", "incident") for part in ("abs", "db", "phase")),
    )
} | {frozenset(["re"]): "scattered_re", frozenset(["im"]): "scattered_im"}


@dataclass(frozen=True)
class Column:
    """A recognised column: its canonical name, its place in a row, and its unit in hertz, metres or radians."""

    name: str
    place: int
    scale: float


@dataclass(frozen=True)
class Header:
    """The line that names a table's columns."""

    line: int
    separator: str
    cells: list[str]

    @property
    def columns(self) -> list[Column]:
        # Beside ty or ry, the names tx and rx are coordinates. Alone they are the antennas' numbers.
        cells = self.cells
        for letter in "tr":
            if any(re.match(f"(?i){letter}_?y(?![a-z])", cell) for cell in cells):
                cells = [re.sub(f"(?i)^{letter}_?([xyz])(?![a-z])", rf"{letter}x \1", cell) for cell in cells]
        return [column for place, cell in enumerate(cells) if (column := _recognise(cell, place))]


def find_header(text: Text) -> Header | None:
    """The line above the data that names the most columns, if any names two."""
    best, most = None, 1
    for index, line in enumerate(text.lines[:PREAMBLE_LINES]):
        if len(line) > 20_000 or not re.search(r"(?i)[a-z]{2}", line):
            continue
        for separator in SEPARATORS:
            names = line.lstrip("#%!/")
            if separator == " ":
                names = re.sub(r" +(?=[(\[])", "", names)  # "f (GHz)" is one cell
            header = Header(index, separator, split_line(names, separator))
            count = len({column.name for column in header.columns})
            if count > most:
                best, most = header, count
    return best


def _recognise(cell: str, place: int) -> Column | None:
    """Understand a name such as source_x_mm, "Tx X [m]" or ScatteredReal. An unknown word or unit gives None."""
    plain = unicodedata.normalize("NFKC", cell[:100])
    plain = re.sub(r"(?i)[kmgt]?hz", lambda unit: f" {unit[0].lower()} ", plain)
    plain = re.sub(r"d[Bb][mV]?(?![a-z])", " db ", plain.replace("°", " deg "))
    plain = re.sub(r"^\|(.*)\|", r"\1 abs ", plain)
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()
    plain = re.sub(r"\b(source|src|tx|receiver|rx)(p?[xyz])(?![a-z])", r"\1 \2", plain)
    plain = re.sub(r"(?<![a-z])(?:p|pol|polari[sz]ation)[ _]*([xyz])(?![a-z])", r"p\1", plain)
    plain = re.sub(r"\b(?:([xyz])_?s|s_?([xyz]))(?![a-z])", r"source \1\2", plain)
    plain = re.sub(r"\b([xyz])_?r(?![a-z])", r"receiver \1", plain)
    tokens = [token for token in re.findall(r"[^\W_]+", plain) if token not in _FILLERS]
    words = {_WORDS[token] for token in tokens if token in _WORDS}
    name = _NAMES.get(frozenset(words - {"abs"} if "db" in words else words))  # "magnitude (dB)"
    units = list(dict.fromkeys(token for token in tokens if token not in _WORDS))
    if name is None:
        return None
    if name.endswith("_phase"):  # without a unit it could be either, and the table is refused
        return Column(name, place, _RADIANS.get(" ".join(units), math.nan))
    if name.endswith(("_re", "_im", "_abs", "_db")):
        return Column(name, place, 1.0) if set(units) <= _FIELD_UNITS else None
    if name in DIPOLES:
        return None if units else Column(name, place, 1.0)
    scales = _HERTZ if name == "frequency" else _METRES
    if len(units) == 2 and units[0] == "in":  # "frequency in GHz"
        del units[0]
    if len(units) > 1 or (units and units[0] not in scales):
        return None
    return Column(name, place, scales[units[0]] if units else 1.0)


def is_units_row(cells: list[str]) -> bool:
    """Whether a row holds units, as some programs write them under the names."""
    units = {cell.strip("()[] ").lower() for cell in cells}
    return bool(units & (_HERTZ.keys() | _METRES.keys())) and not any(re.search(r"\d", cell) for cell in cells)
