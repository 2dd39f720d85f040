"""A network analyser's Touchstone file, of version 1 or 2. Port j is antenna j, and Sᵢⱼ goes from port j to port i.

scikit-rf's text parser turns the numbers into matrices. It trusts a file and names no line, so the file's structure is
checked here first, and handed to it in one plain form.
"""

import io
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from hpscnn.data import limits
from hpscnn.data.readers.checks import checked_fields, in_rising_order
from hpscnn.data.readers.polarization import polarization
from hpscnn.data.readers.text import PREAMBLE_LINES, Text
from hpscnn.data.rig import Rig
from hpscnn.data.scans.layout import Layout
from hpscnn.data.scans.scan import Scan
from hpscnn.runtime.errors import InputError

_SUFFIX = re.compile(r"(?i)\.(?:[syzgh](\d{1,6})p|ts)")
_START = re.compile(r"(?i)\s*(?:\[\s*version\s*\]|#\s*[kmg]?hz\s+[syzgh]\s+(?:db|ma|ri)\b)")
_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")
_OPTIONS = {"unit": ("ghz", "hz", "khz", "mhz"), "parameter": ("s", "y", "z", "g", "h"), "form": ("ma", "db", "ri")}
_KEYWORDS = {"version", "number of ports", "two port data order", "number of frequencies", "matrix format"}
_KEYWORDS |= {"number of noise frequencies", "reference", "network data"}
_IMPEDANCES = re.compile(r"\br((?:\s*[-+\d.,][-+\d.,ej]*)*)(?!\S)")
_NUMBERS = re.compile(r"[-+.\d][-+\d.,ed\s]*")
_PORT_IMPEDANCE = re.compile(rf"port\s+impedances?\s*[:=]?\s*({_NUMBERS.pattern})")
_SECOND_SWEEP = "Keep one sweep to a file, or their mean"
_NOISE_WIDTH = 5  # numbers in a line of noise parameters
_FILLER = 1e-9  # −180 dB, which is below any analyser's noise


class Sweep(NamedTuple):
    """`s` is NaN on its diagonal, and wherever it was not measured."""

    hertz: Float[np.ndarray, " frequency"]
    s: Complex[np.ndarray, "frequency port port"]
    impedances: tuple[complex, ...]
    wave: str | None


@dataclass
class _Parts:
    """A file without its comments. `data` pairs the index of each line with its numbers, as text."""

    options: dict[str, str] = field(default_factory=dict)
    keywords: dict[str, tuple[int, str]] = field(default_factory=dict)
    data: list[tuple[int, str]] = field(default_factory=list)
    impedances: tuple[int, str] = (0, "")  # the line that gives them, and their text
    port_impedances: list[tuple[int, str]] = field(default_factory=list)  # the same from comments, by frequency
    comment_end: int | None = None  # the last line of the latest such comment


def is_touchstone(text: Text) -> bool:
    """Whether the file has the name or the first lines of one."""
    return bool(_SUFFIX.fullmatch(text.path.suffix)) or any(map(_START.match, text.lines[:PREAMBLE_LINES]))


def read_touchstone(text: Text, rig: Rig) -> Scan:
    """Read the transmissions as a total field. The diagonal holds reflections, and is left out."""
    where, parts = str(text.path), _split(text)
    layout = port_layout(rig, where, _stated_ports(text, parts))
    return ports_scan(where, _sweep(text, parts, layout.shape[0]), layout)


def read_two_port(text: Text) -> Sweep:
    """One file of a folder that has one for each pair of ports."""
    parts = _split(text)
    if (ports := _stated_ports(text, parts)) not in (None, 2):
        raise InputError(f"{text.path}: {ports} ports, in a folder of two-port files. Move it, or give it alone")
    return _sweep(text, parts, 2)


def ports_scan(where: str, sweep: Sweep, layout: Layout) -> Scan:
    """The scan that an analyser's transmissions are."""
    fields = checked_fields({"total": sweep.s[None]}, {"total": "S"}, layout, where)
    scan = Scan(where, fields, sweep.hertz, layout, wave=sweep.wave, time_sign="plus", impedances=sweep.impedances)
    return in_rising_order(scan)


def _sweep(text: Text, parts: _Parts, ports: int) -> Sweep:
    where = str(text.path)
    matrix = _choice(text, parts, "matrix format", ("full", "lower", "upper"))
    order = _choice(text, parts, "two port data order", ("21_12", "12_21")) if matrix == "full" else "12_21"
    records = _records(text, parts, 1 + ports * (2 * ports if matrix == "full" else ports + 1), ports)
    if "number of frequencies" in parts.keywords and (count := _count(text, parts, "frequencies")) != len(records):
        raise InputError(f"{where}: {len(records)} frequencies where its header promises {count}. Is it cut short?")
    limits.check_sample_shape(len(records), ports, ports, where, most=limits.MAX_SWEEP)

    from skrf.io.touchstone import Touchstone  # slow to import. skrf.Network would try to unpickle the file

    plain = io.StringIO(
        f"[Version] 2.0\n# {parts.options['unit']} s {parts.options['form']} r 50\n[Number of Ports] {ports}\n"
        f"[Two-Port Data Order] {order}\n[Matrix Format] {matrix}\n[Network Data]\n"
        + "\n".join(records.values())
        + "\n[End]\n"
    )
    plain.name = "plain.ts"
    try:
        hertz, s = Touchstone(plain).get_sparameter_arrays()
    except ValueError as error:
        raise _bad_number(text, parts) or InputError(f"{where}: not a readable Touchstone file ({error})") from None
    if not np.isfinite(hertz).all():
        raise InputError(f"{where}: a frequency is NaN or infinite. Export the file again")
    _check_one_sweep(text, list(records), hertz, s)
    hertz, first = np.unique(hertz, return_index=True)
    # On a path that they did not measure, analysers write 0, −200 dB, or "0 0" in dB, which is exactly 1.
    unmeasured = np.eye(ports, dtype=bool) | (abs(s[first]) < _FILLER) | (s[first] == 1)
    # Comments name cables and their makers, so only a plain statement counts there.
    stated = [line for line in text.lines[: parts.data[0][0]] if "polari" in line.lower()]
    impedances = _impedances(text, parts, ports)
    return Sweep(hertz, np.where(unmeasured, np.nan, s[first]), impedances, polarization(text.path, stated))


def _check_one_sweep(
    text: Text, lines: list[int], hertz: Float[np.ndarray, " record"], s: Complex[np.ndarray, "record port port"]
) -> None:
    """A frequency may come again only with the same numbers, or where two segments of a sweep share their ends."""
    _, first, which = np.unique(hertz, return_index=True, return_inverse=True)
    for again in np.flatnonzero(first[which] < np.arange(len(hertz))):
        before = first[which[again]]
        is_seam = 0 < before == again - 1 < len(hertz) - 2
        if not is_seam and not np.array_equal(s[before], s[again], equal_nan=True):
            cause = f"a second sweep: {hertz[again]:g} Hz has other numbers in line {lines[before] + 1}"
            raise text.error(lines[again], f"{cause}. {_SECOND_SWEEP}")


def _impedances(text: Text, parts: _Parts, ports: int) -> tuple[complex, ...]:
    """Each port's. Where they change with frequency, those of the first frequency stand for the file."""
    for index, words in parts.port_impedances[:1]:
        numbers = _plain_numbers(words).split()
        if len(numbers) == 2 * ports**2:  # a whole matrix
            numbers = [number for port in range(ports) for number in numbers[2 * port * (ports + 1) :][:2]]
        if len(numbers) == 2:  # one for all ports
            numbers *= ports
        if len(numbers) == 2 * ports and all(map(_is_number, numbers)):
            return tuple(np.array(numbers, float).view(complex).tolist())
        if len(numbers) > 1:  # a single number is somebody's remark
            raise text.error(index, f"{len(numbers)} numbers of port impedances, where {ports} ports have {2 * ports}")
    index, words = parts.impedances
    try:
        ohms = tuple(complex(word) for word in _plain_numbers(words).split()) or (50 + 0j,)
    except ValueError:
        ohms = ()
    if len(ohms) not in (1, ports):
        raise text.error(index, f"{words.strip()[:40]!r} is no reference impedance. Give one, or {ports}, in ohms")
    return ohms * (ports // len(ohms))


def _split(text: Text) -> _Parts:
    parts, section = _Parts(), ""
    for index, whole in enumerate(text.lines):
        line, _, comment = (part.strip() for part in whole.lower().partition("!"))
        if section != "begin information":
            _note_port_impedances(parts, index, line, comment)
        if not line:
            continue
        if keyword := _KEYWORD.match(line):
            name = " ".join(keyword[1].replace("-", " ").replace("_", " ").split())
            if section == "begin information" and name != "end information":
                continue
            if parts.data and name in ("version", "network data"):
                raise text.error(index, f"a second sweep starts here. {_SECOND_SWEEP}")
            if name in ("noise data", "end") or section in ("noise data", "end"):
                section = name if name in ("noise data", "end") else section
                continue
            if name == "mixed mode order":
                raise text.error(index, "mixed-mode parameters. Export single-ended ones, with one port per antenna")
            if name not in _KEYWORDS and not name.endswith("information"):
                raise text.error(index, f"the keyword [{keyword[1][:40]}] is unknown. Correct it, or remove the line")
            parts.keywords[name], section = (index, keyword[2].strip()), name
            parts.impedances = (index, keyword[2]) if name == "reference" else parts.impedances
        elif section == "begin information":
            continue
        elif line.startswith("#"):
            if not parts.options:  # the format says that later ones are ignored
                parts.options = _options(text, index, line)
                parts.impedances = parts.impedances if "reference" in parts.keywords else (index, parts.options["r"])
            elif parts.data and _START.match(line) and _options(text, index, line) != parts.options:
                raise text.error(index, f"a second sweep, with other options, starts here. {_SECOND_SWEEP}")
        elif section in ("noise data", "end"):
            words = _plain_numbers(line).split()
            if all(map(_is_number, words)) and len(words) > (_NOISE_WIDTH if section == "noise data" else 2):
                raise text.error(index, f"a second sweep follows [{section.title()}]. {_SECOND_SWEEP}")
        elif not parts.options:
            raise text.error(index, "data before the option line, such as # GHz S RI R 50. Start a comment with !")
        elif section == "reference" and _continues_reference(text, parts, line):
            parts.impedances = (parts.impedances[0], f"{parts.impedances[1]} {line}")
        else:
            parts.data.append((index, line))
            section = "network data"  # the keyword may be missing
    if not parts.data:
        raise InputError(f"{text.path}: a Touchstone file without data. Is it cut short?")
    return parts


def _continues_reference(text: Text, parts: _Parts, line: str) -> bool:
    """The impedances may run over several lines. They end when each port has one, or with a line that holds more."""
    ports = _stated_ports(text, parts)
    return ports is None or len(f"{parts.impedances[1]} {line}".split()) <= ports


def _note_port_impedances(parts: _Parts, index: int, line: str, comment: str) -> None:
    """HFSS gives each port's impedance in a comment after each frequency, which may run on over further comments."""
    stated = _PORT_IMPEDANCE.fullmatch(comment)
    if stated:
        parts.port_impedances.append((index, stated[1]))
        parts.comment_end = index
    elif not line and comment and parts.comment_end == index - 1 and _NUMBERS.fullmatch(comment):
        start, numbers = parts.port_impedances.pop()
        parts.port_impedances.append((start, f"{numbers} {comment}"))
        parts.comment_end = index


def _options(text: Text, index: int, line: str) -> dict[str, str]:
    """The option line's words may come in any order, and each has a default."""
    options = {name: words[0] for name, words in _OPTIONS.items()}
    options["r"] = " ".join(_IMPEDANCES.findall(line)).strip()
    for word in _IMPEDANCES.sub(" ", line[1:]).split():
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


def _stated_ports(text: Text, parts: _Parts) -> int | None:
    named = _SUFFIX.fullmatch(text.path.suffix)
    ports = int(named[1]) if named and named[1] else None
    return _count(text, parts, "ports") if "number of ports" in parts.keywords else ports


def port_layout(rig: Rig, where: str, ports: int | None) -> Layout:
    """The rig's antennas, if there is one for each port."""
    if rig.layout is None:
        raise InputError(
            f"{where}: a Touchstone file does not say where its antennas stand. Give a --rig file such as this:\n\n"
            "side = 0.1  # of the imaged square, in metres\n"
            f"[antennas]\nring = {{ count = {ports or 16}, radius = 0.2 }}"
        )
    receivers, sources = rig.layout.shape
    if receivers != sources or not rig.layout.coincident.diagonal().all():
        raise InputError(
            f"{where}: each port both sends and receives, but the receivers and sources of {rig.where} differ. "
            "Give it one table [antennas], in the order of the ports"
        )
    if ports not in (None, receivers):
        raise InputError(f"{where}: {ports} ports, but {rig.where} has {receivers} antennas. Port j is antenna j")
    if receivers < 2:
        raise InputError(f"{where}: one port has only its reflection. Measure between at least two antennas")
    return rig.layout


def _records(text: Text, parts: _Parts, size: int, ports: int) -> dict[int, str]:
    """Each frequency as one line, by the line where it starts. In the file it may run over several."""
    records: dict[int, str] = {}
    pending: list[str] = []
    start, in_noise = 0, False
    for index, line in parts.data:
        numbers = _plain_numbers(line).split()
        if not (pending or in_noise) and records and ports == 2 and "version" not in parts.keywords:
            # Noise parameters may follow, from a lower frequency again.
            ends = [numbers[0], records[start].partition(" ")[0]] if len(numbers) == _NOISE_WIDTH else []
            in_noise = bool(ends) and all(map(_is_number, ends)) and float(ends[0]) <= float(ends[1])
        if in_noise and len(numbers) > _NOISE_WIDTH:
            raise text.error(index, f"a second sweep follows the noise parameters. {_SECOND_SWEEP}")
        if in_noise:
            continue
        start = start if pending else index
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
            records[start] = " ".join(pending)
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
