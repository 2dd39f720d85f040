"""Recognise TE polarization, which obeys another wave equation than the one that we invert."""

import re
from collections.abc import Sequence
from pathlib import Path

from hpscnn.runtime.errors import InputError

_TE = r"(?<![A-Z])TE(?![A-Za-z])"  # FoamDielExtTE and rectTE_8f, but neither TEST nor PLATE
_TE_NAME = re.compile(rf"{_TE}|(?i:(?:(?<![a-z])|ext|int|diel|rect)te(?![a-z]))")
_STATED = re.compile(r"(?i)polari[sz].*?\b(?:(TE\b|H ?//)|TM\b|E ?//)")
_REASON = "which obeys another equation than the one solved here. Use TM data (electric field along the cylinder)"


def refuse_te(path: Path, header: Sequence[str]) -> None:
    """Refuse a file whose header or own name says that it holds TE data."""
    stated = [bool(match[1]) for line in header if (match := _STATED.search(line[:500]))]
    mentioned = any(re.search(_TE, line) for line in header) and not any("TM" in line for line in header)
    if any(stated) or (mentioned and not stated):
        raise InputError(f"{path}: the header says TE polarization, {_REASON}")
    if _TE_NAME.search(path.stem):
        raise InputError(f"{path}: the name says TE polarization, {_REASON}, or rename the file if it is TM")
