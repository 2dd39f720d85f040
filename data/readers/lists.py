"""A text file with a number or a pair of numbers for each view."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from hpscnn.data.readers.checks import reading
from hpscnn.data.readers.text import COMMENT, NUMBER, SEPARATORS, Text, parse_numbers, read_text, split_line, split_rows
from hpscnn.runtime.errors import InputError


def read_list(path: Path, width: int) -> Float[np.ndarray, "view {width}"]:
    """A line for each view, below any heading. Single numbers may also stand in one row.

    Pairs are x and y, unless the heading has another order. They may come with the z of their unit vector.
    """
    with reading(path, "list of numbers"):  # or a failure would be laid on the file that is open around this call
        return _parse(read_text(path), width)


def _parse(text: Text, width: int) -> Float[np.ndarray, "view {width}"]:
    path = text.path
    lines = [index for index, line in enumerate(text.lines) if line.strip() and not COMMENT.match(line)]
    start = next((index for index in lines if _holds_numbers(text.lines[index])), None)
    if start is None:
        raise InputError(f"{path}: it holds no numbers. Give {width} on each line, for one view")
    body = [text.lines[index] for index in lines if index >= start]

    def cells(line: str, separator: str) -> list[str]:
        return [cell for cell in split_line(line, separator) if cell]

    def fits(separator: str) -> bool:
        first = cells(body[0], separator)
        counted = len(first) in (2, 3) if width == 2 else 1 in (len(first), len(body))
        return counted and all(map(NUMBER.fullmatch, first))

    if (separator := next(filter(fits, SEPARATORS), None)) is None:
        raise text.error(start, f"{body[0].strip()[:40]!r} is not {'one number' if width == 1 else 'two numbers'}")
    rows, count = split_rows(text, start, separator), len(cells(body[0], separator))
    numbers = parse_numbers(rows, range(count), count)
    if np.isnan(numbers).any():
        raise rows.error(np.isnan(numbers).any(1).argmax(), "a number is missing. Give one for every view")
    if width == 1:
        return numbers.reshape(-1, 1)
    if count == 3 and (wrong := abs(np.linalg.norm(numbers, axis=1) - 1) > 0.01).any():
        raise rows.error(wrong.argmax(), "these three numbers are no unit vector. Give x and y, or x, y and z")
    axes, heading = "xyz"[:count], text.lines[start - 1].lower() if start - 1 in lines else ""
    named = [letter for letter in heading if letter in axes]
    columns = [named.index(axis) if sorted(named) == list(axes) else axes.index(axis) for axis in axes]
    if count == 3 and np.ptp(np.sign(numbers[:, columns[2]])):
        raise text.error(start, "z changes its sign. Name the columns x, y and z in a heading, with z along the beam")
    return numbers[:, columns[:2]]


def _holds_numbers(line: str) -> bool:
    """A row whose first cell is spoilt must not pass for a heading."""
    first, *others = (cell.strip(" \"'") for cell in re.split(r"[,;\t|]", line))
    return bool(NUMBER.match(first) or (others and NUMBER.fullmatch(others[-1])))
