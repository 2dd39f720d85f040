"""Recognise TE polarization from what a text file says, or from its name."""

import re
from collections.abc import Sequence
from pathlib import Path

from hpscnn.runtime.errors import InputError

_TE = r"(?<![A-Z])TE(?![A-Za-z])"  # FoamDielExtTE and rectTE_8f, but neither TEST nor PLATE
_TE_NAME = re.compile(rf"{_TE}|(?i:(?:(?<![a-z])|ext|int|diel|rect)te(?![a-z]))")
_STATED = re.compile(r"(?i)polari[sz].*?\b(?:(TE\b|H ?//)|TM\b|E ?//)")


def polarization(path: Path, header: Sequence[str]) -> str | None:
    """ "te" or "tm" if the header states it, else "te" if the header mentions it or the file's own name says so."""
    stated = {"te" if match[1] else "tm" for line in header if (match := _STATED.search(line[:500]))}
    if len(stated) > 1:
        raise InputError(f"{path}: it holds both TE and TM polarization. Give each a file of its own")
    if stated:
        return stated.pop()
    mentioned = any(re.search(_TE, line) for line in header) and not any("TM" in line for line in header)
    return "te" if mentioned or _TE_NAME.search(path.stem) else None
