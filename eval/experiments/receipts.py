"""A finished job leaves a receipt: what it found, and the recipe of all that went into it."""

import json
from pathlib import Path
from typing import Any

from data.manifest import digest
from runtime.files import atomic_write, check_version

VERSION = 1


def write_receipt(path: Path, recipe: dict[str, Any], **findings: Any) -> None:
    """From here on the job counts as done."""
    body = {"version": VERSION, "recipe": recipe, **findings}
    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(body | {"checksum": digest(body)}, allow_nan=False) + "\n")


def read_receipt(path: Path, recipe: dict[str, Any]) -> dict[str, Any] | None:
    """The receipt, or None if it is missing, damaged or of another recipe: the job then has to run again."""
    try:
        body = json.loads(path.read_bytes())
        version, checksum = body["version"], body.pop("checksum", None)
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    check_version(version, VERSION, str(path))
    return body if checksum == digest(body) and digest(body["recipe"]) == digest(recipe) else None
