"""dataset.json: what a dataset holds, how it was made, and which of its splits are finished."""

from dataclasses import asdict, dataclass, field
from typing import Any

from hpscnn.data.storage import store
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import seal, unseal

NAME = "dataset.json"
FORMAT = "hpscnn dataset"
VERSION = 1
SPLITS = ("train", "validation", "test")


@dataclass(frozen=True)
class Split:
    """One split's entry. It can be read once `finished` has reached `samples`."""

    samples: int
    n: int | None  # the grid of q, or None without q
    fingerprint: str  # set when the split is begun; extending it changes nothing
    finished: int = 0
    content: str | None = None  # of converted data: the digest of all `samples`


@dataclass(frozen=True, eq=False)
class Manifest:
    """`recipe` holds the settings, besides the acquisition, that decide what a sample is."""

    acquisition: Acquisition
    recipe: dict[str, Any]
    splits: dict[str, Split] = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        """All that must stay the same when work on the dataset goes on."""
        return self.recipe | self.acquisition.to_plain()


def check_split(name: str) -> None:
    """Refuse a name that is not a split's."""
    if name not in SPLITS:
        raise InputError(f"there is no split {name!r}. Choose one of {', '.join(SPLITS)}")


def write_manifest(location: str, manifest: Manifest) -> None:
    """Replace the manifest atomically."""
    body = {
        "format": FORMAT,
        "version": VERSION,
        "recipe": manifest.recipe,
        "splits": {name: asdict(manifest.splits[name]) for name in SPLITS if name in manifest.splits},
        "acquisition": manifest.acquisition.to_plain(),
    }
    store.write_file(location, NAME, seal(body))


def read_manifest(location: str) -> Manifest | None:
    """The manifest, or None if there is none."""
    text = store.read_file(location, NAME)
    if text is None:
        return None
    where = store.place(location, NAME)
    body = unseal(text, VERSION, where)
    if body is None or body.get("format") != FORMAT:
        raise InputError(f"{where} is damaged or was edited. Restore it from a copy, or make the dataset anew")
    splits = {name: Split(**entry) for name, entry in body["splits"].items()}
    return Manifest(Acquisition.from_plain(body["acquisition"]), body["recipe"], splits)
