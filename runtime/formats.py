"""What every stored description is held to: a known version, its own checksum, and unchanged settings."""

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any

from hpscnn.runtime.errors import InputError

MOST_CHANGES_SHOWN = 6


def digest(value: Any) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def rounded(value: Any) -> Any:
    """Plain data without their floats' last digits, which differ between processors and would change a digest."""
    return json.loads(json.dumps(value), parse_float=lambda text: round(float(text), 8) + 0.0)  # the sum drops a −0


def seal(body: dict[str, Any], key: str = "checksum") -> bytes:
    """JSON that carries its own checksum under `key`. `body` must have a "version"."""
    return json.dumps(body | {key: digest(body)}, indent=1, allow_nan=False).encode() + b"\n"


def unseal(content: bytes, known: int, where: str, key: str = "checksum") -> dict[str, Any] | None:
    """The body that was sealed, or None if it is damaged, cut short or edited. A newer version is refused."""
    try:
        body = json.loads(content)
    except (ValueError, RecursionError):
        return None
    if not isinstance(body, dict) or type(body.get("version")) is not int or body["version"] < 1:
        return None
    check_version(body["version"], known, where)  # first, because a later format may be sealed in another way
    return body if body.pop(key, None) == digest(body) else None


def check_version(found: object, known: int, where: str) -> None:
    """Refuse a stored format that is newer than this program, or that has no version."""
    if type(found) is not int or found < 1:
        raise InputError(f"{where}: {found!r} is not a format version. The file is damaged, or hpscnn did not write it")
    if found > known:
        raise InputError(f"{where}: format version {found} is newer than this program's {known}. Upgrade hpscnn")


def refuse_changes(stored: dict, asked: dict, where: str) -> None:
    """Refuse to go on with stored work under other settings. They are compared as JSON, so a tuple equals a list."""
    changes = list(_changes("", *json.loads(json.dumps([stored, asked], default=_plain))))
    if changes:
        more = len(changes) - MOST_CHANGES_SHOWN
        shown = "; ".join(changes[:MOST_CHANGES_SHOWN]) + (f"; and {more} more" if more > 0 else "")
        raise InputError(f"{where} was made with other settings: {shown}.\nUse the same ones, or another directory")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _changes(name: str, stored: Any, asked: Any) -> Iterator[str]:
    if _same(stored, asked):
        return
    if isinstance(stored, dict) and isinstance(asked, dict):
        for key in stored | asked:
            yield from _changes(f"{name}.{key}" if name else key, stored.get(key), asked.get(key))
    elif _is_long(stored) and _is_long(asked) and len(stored) == len(asked):
        first = next(index for index, old in enumerate(stored) if not _same(old, asked[index]))
        yield from _changes(f"{name}[{first}]", stored[first], asked[first])
    else:
        old, new = (f"{len(value)} values" if _is_long(value) else json.dumps(value) for value in (stored, asked))
        yield f"{name} was {old}, now {new}"


def _same(stored: Any, asked: Any) -> bool:
    """Equal up to rounding: another processor gives other last digits for an antenna's angle."""
    if isinstance(stored, list) and isinstance(asked, list):
        return len(stored) == len(asked) and all(map(_same, stored, asked))
    if isinstance(stored, float) and isinstance(asked, float):
        return math.isclose(stored, asked, rel_tol=1e-12, abs_tol=1e-14)
    return bool(stored == asked)


def _is_long(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 10
