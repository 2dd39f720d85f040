"""A finished job leaves a receipt: what it found, and the recipe of all that went into it."""

from pathlib import Path
from typing import Any

from hpscnn.runtime.files import atomic_write
from hpscnn.runtime.formats import digest, seal, unseal

VERSION = 1


def write_receipt(path: Path, recipe: dict[str, Any], **findings: Any) -> None:
    """From here on the job counts as done."""
    with atomic_write(path) as temporary:
        temporary.write_bytes(seal({"version": VERSION, "recipe": recipe, **findings}))


def read_receipt(path: Path, recipe: dict[str, Any]) -> dict[str, Any] | None:
    """The receipt, or None if it is missing, damaged or of another recipe: the job then has to run again."""
    body = unseal(path.read_bytes(), VERSION, str(path)) if path.is_file() else None
    return body if body and digest(body["recipe"]) == digest(recipe) else None
