"""A network analyser's Touchstone file, of version 1 or 2. Port j is antenna j, and Sᵢⱼ goes from port j to port i.

scikit-rf's text parser turns the numbers into matrices. It trusts a file and names no line, so the file's structure is
checked here first, and handed to it in one plain form.
"""

import io
import re
from dataclasses import dataclass, field

import numpy as np

from hpscnn.data import limits
from hpscnn.data.readers.checks import checked_fields, in_rising_order
from hpscnn.data.readers.polarization import polarization
from hpscnn.data.readers.text import PREAMBLE_LINES, Text
from hpscnn.data.rig import Rig
from hpscnn.data.scans.scan import Layout, Scan
from hpscnn.runtime.errors import InputError

_SUFFIX = re.compile(r"(?i)\.(?:[syzgh](\d{1,6})p|ts)")
_START = re.compile(r"(?i)\s*(?:\[\s*version\s*\]|#\s*[kmg]?hz\s+[syzgh]\s+(?:db|ma|ri)\b)")
_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")
_OPTIONS = {"unit": ("ghz", "hz", "khz", "mhz"), "parameter": ("s", "y", "z", "g", "h"), "form": ("ma", "db", "ri")}
_KEYWORDS = {"version", "number of ports", "two port data order", "number of frequencies", "matrix format"}
_KEYWORDS |= {"number of noise frequencies", "reference", "network data"}
_NOISE_WIDTH = 5  # numbers in a line of noise parameters
_FILLER = 1e-9  # analysers write 0 or −200 dB on a path that they did not measure


@dataclass
class _Parts:
    """A file without its comments. `data` pairs the index of each line with its numbers, as text."""

    options: dict[str, str] = field(default_factory=dict)
    keywords: dict[str, tuple[int, str]] = field(default_factory=dict)
    data: list[tuple[int, str]] = field(default_factory=list)


def is_touchstone(text: Text) -> bool:
    """Whether the file has the name or the first lines of one."""
    return bool(_SUFFIX.fullmatch(text.path.suffix)) or any(map(_START.match, text.lines[:PREAMBLE_LINES]))


def read_touchstone(text: Text, rig: Rig) -> Scan:
    """Read the transmissions as a total field. The diagonal holds reflections, and is left out."""
    where, parts = str(text.path), _split(text)
    layout = _ports(text, parts, rig)
    ports = layout.shape[0]
    matrix = _choice(text, parts, "matrix format", ("full", "lower", "upper"))
    order = _choice(text, parts, "two port data order", ("21_12", "12_21")) if matrix == "full" else "12_21"
    records = _records(text, parts, 1 + ports * (2 * ports if matrix == "full" else ports + 1), ports)
    if "number of frequencies" in parts.keywords and (count := _count(text, parts, "frequencies")) != len(records):
        raise InputError(f"{where}: {len(records)} frequencies where its header promises {count}. Is it cut short?")
    limits.check_sample_shape(len(records), ports, ports, where, most=limits.MAX_SWEEP)

    from skrf.io.touchstone import Touchstone  # slow to import. skrf.Network would try to unpickle the file

    plain = io.StringIO(
        f"[Version] 2.0\n# {parts.options['unit']} s {parts.options['form']} r 50\n[Number of Ports] {ports}\n"
        f"[Two-Port Data Order] {order}\n[Matrix Format] {matrix}\n[Network Data]\n" + "\n".join(records) + "\n[End]\n"
    )
    plain.name = "plain.ts"
    try:
        hertz, s = Touchstone(plain).get_sparameter_arrays()
    except ValueError as error:
        raise _bad_number(text, parts) or InputError(f"{where}: not a readable Touchstone file ({error})") from None
    if not np.isfinite(hertz).all():
        raise InputError(f"{where}: a frequency is NaN or infinite. Export the file again")
    hertz, first = np.unique(hertz, return_index=True)  # the segments of a sweep may share their ends
    total = np.where(np.eye(ports, dtype=bool) | (abs(s[first]) < _FILLER), np.nan, s[first])
    fields = checked_fields({"total": total[None]}, {"total": "S"}, layout, where)
    # Comments name cables and their makers, so only a plain statement counts there.
    stated = [line for line in text.lines[: parts.data[0][0]] if "polari" in line.lower()]
    return in_rising_order(Scan(where, fields, hertz, layout, wave=polarization(text.path, stated), time_sign="plus"))


def _split(text: Text) -> _Parts:
    parts, section = _Parts(), ""
    for index, whole in enumerate(text.lines):
        if not (line := whole.partition("!")[0].strip().lower()):
            continue
        if keyword := _KEYWORD.match(line):
            name = " ".join(keyword[1].replace("-", " ").replace("_", " ").split())
            if section == "begin information" and name != "end information":
                continue
            if name in ("noise data", "end"):
                break
            if name == "mixed mode order":
                raise text.error(index, "mixed-mode parameters. Export single-ended ones, with one port per antenna")
            if name not in _KEYWORDS and not name.endswith("information"):
                raise text.error(index, f"the keyword [{keyword[1][:40]}] is unknown. Correct it, or remove the line")
            parts.keywords[name], section = (index, keyword[2].strip()), name
        elif section == "begin information":
            continue
        elif line.startswith("#"):
            parts.options = parts.options or _options(text, index, line)  # the format says that later ones are ignored
        elif not parts.options:
            raise text.error(index, "data before the option line, such as # GHz S RI R 50. Start a comment with !")
        elif section != "reference":  # its impedances may run over several lines
            parts.data.append((index, line))
    if not parts.data:
        raise InputError(f"{text.path}: a Touchstone file without data. Is it cut short?")
    return parts


def _options(text: Text, index: int, line: str) -> dict[str, str]:
    """The option line's words may come in any order, and each has a default."""
    options = {name: words[0] for name, words in _OPTIONS.items()}
    for word in re.sub(r"\br(?:\s*[-+\d.,][-+\d.,ej]*)*(?!\S)", " ", line[1:]).split():
        name = next((name for name, words in _OPTIONS.items() if word in words), None)
        if name is None:
            raise text.error(index, f"{word[:20]!r} is no option of Touchstone. The line reads like # GHz S RI R 50")
        options[name] = word
    if options["parameter"] != "s":
        raise text.error(index, f"{options['parameter'].upper()}-parameters. Export S-parameters, which are the fields")
    return options


def _choice(text: Text, parts: _Parts, keyword: str, words: tuple[str, ...]) -> str:
    index, word = parts.keywords.get(keyword, (0, words[0]))
    if word not in words:
        raise text.error(index, f"{word[:20]!r} is no {keyword}. Use {' or '.join(words)}")
    return word


def _count(text: Text, parts: _Parts, things: str) -> int:
    index, word = parts.keywords[f"number of {things}"]
    if not re.fullmatch(r"\+?[0-9]{1,9}", word):
        raise text.error(index, f"{word[:20]!r} is no number of {things}")
    return int(word)


def _ports(text: Text, parts: _Parts, rig: Rig) -> Layout:
    """The rig's antennas, if there is one for each port."""
    named = _SUFFIX.fullmatch(text.path.suffix)
    ports = int(named[1]) if named and named[1] else None
    ports = _count(text, parts, "ports") if "number of ports" in parts.keywords else ports
    if rig.layout is None:
        raise InputError(
            f"{text.path}: a Touchstone file does not say where its antennas stand. Give a --rig file such as this:\n\n"
            "side = 0.1  # of the imaged square, in metres\n"
            f"[antennas]\nring = {{ count = {ports or 16}, radius = 0.2 }}"
        )
    receivers, sources = rig.layout.shape
    if receivers != sources or not rig.layout.coincident.diagonal().all():
        raise InputError(
            f"{text.path}: each port both sends and receives, but the receivers and sources of {rig.where} differ. "
            "Give it one table [antennas], in the order of the ports"
        )
    if ports not in (None, receivers):
        raise InputError(f"{text.path}: {ports} ports, but {rig.where} has {receivers} antennas. Port j is antenna j")
    if receivers < 2:
        raise InputError(f"{text.path}: one port has only its reflection. Measure between at least two antennas")
    return rig.layout


def _records(text: Text, parts: _Parts, size: int, ports: int) -> list[str]:
    """One line for each frequency. In the file each starts a line, and may run over several."""
    records: list[str] = []
    pending: list[str] = []
    start = 0
    for index, line in parts.data:
        numbers = _plain_numbers(line).split()
        if not pending:
            start = index
            if records and ports == 2 and len(numbers) == _NOISE_WIDTH and "version" not in parts.keywords:
                after, before = numbers[0], records[-1].partition(" ")[0]
                if _is_number(after) and _is_number(before) and float(after) <= float(before):
                    break  # noise parameters follow, from a lower frequency again
        pending += numbers
        # Version 1 breaks lines only between pairs, so there a stray number shows at once.
        if len(pending) > size or (len(pending) % 2 == 0 and "version" not in parts.keywords):
            cut = index == parts.data[-1][0]
            raise _bad_number(text, parts) or text.error(
                index,
                f"the frequency that starts in line {start + 1} does not have the {size - 1} numbers of {ports} ports. "
                + ("Is the file cut short?" if cut else "Is a number or a line missing, or are there other ports?"),
            )
        if len(pending) == size:
            records.append(" ".join(pending))
            pending = []
    if pending:
        raise text.error(
            parts.data[-1][0],
            f"the last frequency has {len(pending) - 1} of the {size - 1} numbers of {ports} ports. "
            "Is the file cut short?",
        )
    return records


def _plain_numbers(line: str) -> str:
    """Undo Fortran's exponents and a locale's decimal commas. Python would read 1_0 as 10."""
    if "," in line:  # between numbers that have points, or before a blank, a comma can only separate
        line = line.replace(",", " " if "." in line or ", " in line else ".")
    return line.replace("d", "e").replace("_", "?")


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _bad_number(text: Text, parts: _Parts) -> InputError | None:
    for index, line in parts.data:
        if not all(map(_is_number, _plain_numbers(line).split())):
            word = next(word for word in line.split() if not all(map(_is_number, _plain_numbers(word).split())))
            remedy = "Is the file cut short?" if index == parts.data[-1][0] else "Correct it. A comment starts with !"
            return text.error(index, f"{word[:40]!r} is not a number. {remedy}")
    return None
