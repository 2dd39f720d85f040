"""Text as people and spreadsheets save it: encodings, separators and spellings of numbers."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from hpscnn.data import limits
from hpscnn.data.readers.checks import check_is_file, reading
from hpscnn.runtime.errors import InputError

SEPARATORS = ("\t", ";", ",", "|", " ")  # a space stands for any run of blanks
NUMBER = re.compile(r"(?i)[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan")
PREAMBLE_LINES = 200  # how far down the data may start

COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//|```)")  # a spreadsheet's #DIV/0! is a cell
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LOOKALIKES = {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": "", "\x1a": ""}

# These work on a whole table at once, one cell to a line.
_NOT_MEASURED = re.compile(r"(?im)^(?:|#?n/?a|null|none|-+)$")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.,])(?:[dD](?=[+-]?\d+$)|(?=[+-]\d{3}$))", re.MULTILINE)
_GROUPED = re.compile(
    r"(?m)^[+-]?[1-9]\d{0,2}(?:([ '’])\d{3}(?:\1\d{3})*|([.,])\d{3}(?:(?:\2\d{3})+|(?=[.,])))(?:(?!\2)[.,]\d+)?$"
)
_DECIMAL_OR_GROUPED = r"[+-]?[1-9]\d{{0,2}}[{}]\d{{3}}$"


@dataclass(frozen=True)
class Text:
    """A decoded file. The last of its lines is empty if the file ends with a line break."""

    path: Path
    lines: list[str]

    def error(self, line: int, message: str) -> InputError:
        """An error about the line with this index."""
        return InputError(f"{self.path}, line {line + 1}: {message}")


@dataclass(frozen=True)
class Rows:
    """Rows of cells, and the index of the line on which each begins."""

    text: Text
    cells: list[list[str]]
    lines: list[int]

    def error(self, row: int | np.integer, message: str) -> InputError:
        """An error about the row with this index."""
        return self.text.error(self.lines[row], message)


def read_text(path: Path, most_bytes: int = limits.MAX_TEXT_FILE_BYTES, *, verbatim: bool = False) -> Text:
    """Decode UTF-8, UTF-16 or UTF-32, else Windows-1252. Other code pages differ from that only in titles and notes.

    Unless the text is wanted `verbatim`, dashes and blanks that only look like ASCII's are replaced by those.
    """
    with reading(path, "text file"):
        check_is_file(path)
        limits.check_file_size(path, most_bytes)
        raw = path.read_bytes()
        try:
            content = raw.decode(_unicode_encoding(raw))
        except UnicodeDecodeError:
            if _unicode_encoding(raw) != "utf-8":
                raise
            content = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in content:
        raise InputError(f"{path}: binary or damaged content, where text is expected. Is it of another format?")
    for old, new in {**({} if verbatim else LOOKALIKES), "\r\r\n": "\n", "\r\n": "\n", "\r": "\n"}.items():
        content = content.replace(old, new)
    if not content.strip():
        raise InputError(f"{path}: the file is empty")
    if content.count("\n") > limits.MAX_TEXT_LINES:
        raise InputError(f"{path}: over the limit of {limits.MAX_TEXT_LINES:,} lines. Save the data as .npz")
    return Text(path, content.split("\n"))


def split_line(line: str, separator: str) -> list[str]:
    """Split one line that may be a title, a header or data; if it cannot be split, it has no cells."""
    try:
        return [cell.strip() for cell in next(_csv_reader([line], separator))]
    except csv.Error:
        return []


def split_rows(text: Text, start: int, separator: str) -> Rows:
    """Split the lines from `start` on, without blank rows and comments."""
    kept = [i for i in range(start, len(text.lines)) if not COMMENT.match(text.lines[i])]
    reader = _csv_reader([text.lines[i] for i in kept], separator)
    cells, lines, consumed = [], [], 0
    try:
        for row in reader:
            # A quoted note may span lines, but one that holds a row's worth of cells has swallowed data.
            if reader.line_num > consumed + 1 and any(cell.count(separator) >= 6 for cell in row):
                raise csv.Error("a cell runs over the following rows")
            stripped = [cell.strip() for cell in row]
            if any(stripped):
                cells.append(stripped)
                lines.append(kept[consumed])
            consumed = reader.line_num
    except csv.Error as error:
        raise text.error(kept[consumed], f"cannot be split into cells ({error}). Is a quote left open?") from error
    return Rows(text, cells, lines)


def parse_numbers(rows: Rows, columns: Sequence[int], width: int) -> Float[np.ndarray, "row column"]:
    """Read these columns of rows that are `width` cells wide. Empty cells give NaN, and infinite values are refused."""
    _check_widths(rows, max(columns) + 1, width)
    _check_last_cell(rows, columns)
    cells = [row[column] for row in rows.cells for column in columns]
    try:
        # Python would read 1_0 as 10.
        numbers = np.array([cell.replace("_", "?") for cell in cells], float)
    except ValueError:
        numbers = _parse_spellings(cells, rows, len(columns))
    if len(infinite := np.flatnonzero(np.isinf(numbers))):
        message = f"{cells[infinite[0]][:40]!r} is infinite. Write NaN for what was not measured, or remove the row"
        raise rows.error(infinite[0] // len(columns), message)
    return numbers.reshape(-1, len(columns))


def _unicode_encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of digits and Latin letters.
    even, odd = (raw[start:4096:2].count(0) / len(raw[:4096] or b" ") for start in (0, 1))
    if max(even, odd) > 0.3 and min(even, odd) < 0.05:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _csv_reader(lines: list[str], separator: str) -> Any:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    elif separator != "\t":
        lines = [line.rstrip() for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _check_widths(rows: Rows, needed: int, width: int) -> None:
    # A row may leave out a closing note, but not a closing number: its other cells could have moved up.
    usual = sorted(rows.cells, key=len)[len(rows.cells) // 2][:width]
    needed = max([needed, *(place + 1 for place, cell in enumerate(usual) if NUMBER.fullmatch(cell))])
    for index, row in enumerate(rows.cells):
        if len(row) < needed:
            raise rows.error(index, f"{len(row)} columns where {width} are expected. Is the file cut short?")
        if any(row[width:]):
            raise rows.error(
                index,
                f"{len(row)} columns where {width} are expected. "
                "Are two rows joined, or do commas both separate cells and mark decimals?",
            )


def _check_last_cell(rows: Rows, columns: Sequence[int]) -> None:
    """A file cut inside its last number still parses: 1.5E-003 becomes 1.5. The format of the rest gives it away."""
    column = len(rows.cells[-1]) - 1
    if rows.lines[-1] < len(rows.text.lines) - 1 or column not in columns:
        return
    *above, last = (re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", row[column])) for row in rows.cells[-200:])
    # Where trailing zeros are dropped, a few numbers can have the same length by chance.
    fixed = len(set(above)) == 1 and len(above) >= (4 if re.search("[eEdD]", above[0]) else 100)
    before, cell = ["", *rows.cells[-1]][-2:]
    if (cell and fixed and above[0].startswith(last) and above[0] != last) or (NUMBER.fullmatch(before) and not cell):
        message = f"the file ends inside a number, at {cell[:40]!r}. Is it cut short? If not, end it with a line break"
        raise rows.error(-1, message)


def _parse_spellings(cells: list[str], rows: Rows, width: int) -> Float[np.ndarray, " cell"]:
    """Read Fortran exponents, decimal commas and grouped thousands, unless 1,234 could be either of the last two."""
    column = _FORTRAN_EXPONENT.sub("e", _NOT_MEASURED.sub("nan", "\n".join(cells)))
    column = _GROUPED.sub(lambda match: match[0].replace(match[1] or match[2], "") + "e0", column)
    decimal = {mark for mark in ".," if re.search(rf"(?m)^(?!{_DECIMAL_OR_GROUPED.format(mark)}).*[{mark}]", column)}
    doubtful = {",": ".", ".": ",", "": ","}.get("".join(decimal), ".,")
    if match := re.search(f"(?m)^{_DECIMAL_OR_GROUPED.format(doubtful)}", column):
        raise rows.error(
            column.count("\n", 0, match.start()) // width,
            f"{match[0]!r} is ambiguous: its mark may be decimal or group thousands. "
            "Use one decimal mark throughout, and no grouping",
        )
    numbers = np.empty(len(cells))
    for index, cell in enumerate(column.replace(",", ".").replace("_", "?").split("\n")):
        try:
            numbers[index] = float(cell)
        except ValueError:
            message = f"{cells[index][:40]!r} is not a number. Correct it, or start the line with # to skip it"
            raise rows.error(index // width, message) from None
    return numbers
