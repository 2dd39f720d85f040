"""dataset.json: what a dataset holds, how it was made, and which of its splits are finished."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from hpscnn.data.storage import store
from hpscnn.physics.known import Known
from hpscnn.physics.measurements import Acquisition
from hpscnn.runtime.errors import InputError
from hpscnn.runtime.formats import seal, unseal

NAME = "dataset.json"
FORMAT = "hpscnn dataset"
VERSION = 3  # a dataset says the lowest version that holds all of it
SPLITS = ("train", "validation", "test")
EXTRAS = ("loss", "density", "incident")


@dataclass(frozen=True)
class Split:
    """One split's entry. It can be read once `finished` has reached `samples`."""

    samples: int
    n: int | None  # the grid of q, or None without q
    fingerprint: str  # set when the split is begun; extending it changes nothing
    finished: int = 0
    content: str | None = None  # of converted data: the digest of all `samples`
    # From version 2 on:
    extras: tuple[str, ...] = ()  # the arrays beside d and q
    gains: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()
    media: list[list[int]] | None = None  # of a file's media: the runs [start, stop] that belong to this split
    # From version 3 on:
    known: dict[str, list] | None = None  # the arrays of a known medium, of which d is the change

    def to_plain(self) -> dict[str, Any]:
        """The same as JSON, without those entries of later versions that are empty."""
        return {name: value for name, value in asdict(self).items() if value or name not in _LATER}


_LATER = ("extras", "gains", "notes", "media", "known")


@dataclass(frozen=True, eq=False)
class Manifest:
    """`recipe` holds the settings, besides the acquisition, that decide what a sample is."""

    acquisition: Acquisition
    recipe: dict[str, Any]
    splits: dict[str, Split] = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        """All that must stay the same when work on the dataset goes on."""
        return self.recipe | replace(self.acquisition, may_grow=False).to_plain()  # that bears on no stored number

    @property
    def version(self) -> int:
        """The lowest version whose readers understand all of it."""
        if self.acquisition.stored_since > 2 or any(split.known for split in self.splits.values()):
            return 3
        return 1 if all(map(self.began_in_version_1, SPLITS)) else 2

    def began_in_version_1(self, split: str) -> bool:
        """Whether version 1 holds the recipe, the acquisition, and this split if there is one."""
        later_entry = split in self.splits and any(key in _LATER for key in self.splits[split].to_plain())
        later_physics = self.acquisition.to_plain() != bare(self.acquisition).to_plain()
        return not (later_entry or later_physics or "media" in self.recipe)


def bare(acquisition: Acquisition) -> Acquisition:
    """As much of an acquisition as version 1 holds."""
    return Acquisition(acquisition.kbar, acquisition.antennas, acquisition.side, acquisition.model_error)


def plain_known(known: Known | None) -> dict[str, list] | None:
    """A known medium as a split stores it."""
    return None if known is None else {name: array.tolist() for name, array in known.to_arrays().items()}


def check_split(name: str) -> None:
    """Refuse a name that is not a split's."""
    if name not in SPLITS:
        raise InputError(f"there is no split {name!r}. Choose one of {', '.join(SPLITS)}")


def write_manifest(location: str, manifest: Manifest) -> None:
    """Replace the manifest atomically."""
    body = {
        "format": FORMAT,
        "version": manifest.version,
        "recipe": manifest.recipe,
        "splits": {name: manifest.splits[name].to_plain() for name in SPLITS if name in manifest.splits},
        "acquisition": manifest.acquisition.to_plain(),
    }
    store.write_file(location, NAME, seal(body))


def read_manifest(location: str | Path) -> Manifest | None:
    """The manifest, or None if there is none."""
    text = store.read_file(location, NAME)
    if text is None:
        return None
    where = store.place(location, NAME)
    body = unseal(text, VERSION, where)
    if body is None or body.get("format") != FORMAT:
        raise InputError(f"{where} is damaged or was edited. Restore it from a copy, or make the dataset anew")
    splits = {
        name: Split(**entry | {key: tuple(entry.get(key, ())) for key in ("extras", "notes")})
        for name, entry in body["splits"].items()
    }
    return Manifest(Acquisition.from_plain(body["acquisition"]), body["recipe"], splits)
